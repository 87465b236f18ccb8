"""What the switches' side tells the engineer."""

from typing import NamedTuple

from quickcast_app.control.model import Counts
from quickcast_app.discovery.sightings import Sighting


class SwitchState(NamedTuple):
    datapath_id: int
    live_ports: frozenset[int] | None  # None while it is not connected
    ready: bool = False  # connected, and holding nothing of ours but what is wanted
    name: str = ""  # its own, where it has one
    room: int | None = None  # for our groups
    can_chain: bool = True
    counter_age: float = 0.0  # how many seconds old its counters may be


class Stranger(NamedTuple):
    """A switch that is not in the topology."""

    datapath_id: int
    connected: bool


class Replaced(NamedTuple):
    """A second connection has come with the same datapath id."""

    datapath_id: int
    old_peer: str
    new_peer: str
    again: bool  # so soon after the last time that both must be alive


class Undiscoverable(NamedTuple):
    """It has refused discovery's flows."""

    datapath_id: int
    error: str


class Confirmed(NamedTuple):
    stream: int
    switch: str


class Rejected(NamedTuple):
    stream: int
    cause: str


class Removed(NamedTuple):
    stream: int


class Counted(NamedTuple):
    stream: int
    counts: Counts


class Mended(NamedTuple):
    datapath_id: int
    streams: int


class PortCounter(NamedTuple):
    sent: int  # bytes
    rate: float | None  # bit/s, where known
    fresh: bool  # or else the rate has been given before


class PortUse(NamedTuple):
    datapath_id: int
    ports: dict[int, PortCounter]  # those that count


Event = (
    SwitchState
    | Stranger
    | Replaced
    | Undiscoverable
    | Confirmed
    | Rejected
    | Removed
    | Counted
    | Mended
    | PortUse
    | Sighting
)
