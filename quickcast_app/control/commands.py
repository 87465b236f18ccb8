"""What the engineer asks of the world. The service carries each out, and its result returns as an event."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from quickcast_app.control.model import Hop, Route, Transfer, Wishes
from quickcast_app.control.tokens import Tokens
from quickcast_app.discovery.sightings import Sightings
from quickcast_app.messages import ToAgent
from quickcast_app.network.adjustments import Adjustments


@dataclass(eq=False)
class Request:
    """A user's change: a new transfer, other wishes for one, an adjustment or a token. It takes effect once saved."""

    transfer: Transfer | None = None
    wishes: dict[str, Any] = field(default_factory=dict)
    adjust: Callable[[Adjustments], Adjustments] | None = None
    retoken: Callable[[Tokens], Tokens] | None = None
    summary: str = ""  # for the log
    by: str | None = None  # the token that asks
    in_effect: bool = False  # false for wishes that came after the transfer's end


class Tell(NamedTuple):
    """Dropped if the host's agent is away. What it missed is made good when it says Hello."""

    host: str
    message: ToAgent


class Install(NamedTuple):
    route: Route


class Remove(NamedTuple):
    route: Route


class Count(NamedTuple):
    """Read the stream's packet counters at these hops."""

    stream: int
    hops: list[Hop]


class ReadPorts(NamedTuple):
    """Read these switches' port counters now."""

    datapath_ids: list[int]


class Save(NamedTuple):
    """One transaction. The next is asked for only when this one has been answered."""

    transfers: dict[Transfer, Wishes]
    deleted: list[int]  # transfers' numbers
    adjustments: Adjustments | None
    sightings: Sightings | None
    tokens: Tokens | None
    durably: bool


class Notify(NamedTuple):
    """Send the transfer's next notice."""

    transfer: Transfer


class Reply(NamedTuple):
    request: Request
    error: str | None = None  # why it could not be saved, and so has changed nothing


Command = Tell | Install | Remove | Count | ReadPorts | Save | Notify | Reply
Emit = Callable[[Command], None]
