"""Finds and counts transfers. There may be 70,000, so it takes the loop for one short slice at a time."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Generic, TypeVar, get_args
from urllib.parse import urlencode

import msgspec

from quickcast_app.api import schemas
from quickcast_app.api.operations import Controller
from quickcast_app.api.search import Search
from quickcast_app.control.engineer import TrafficEngineer
from quickcast_app.control.model import Transfer
from quickcast_app.control.tokens import Caller
from quickcast_app.network.topology import Topology

View = TypeVar("View")
LOOKED_AT_PER_TURN, SHOWN_PER_TURN = 5000, 100


@dataclass
class Listing(Generic[View]):
    """One page, newest first. It looks no further than the page needs, unless it is `counting`."""

    query: schemas.TransferQuery
    view: Callable[[Transfer, int], View]  # also takes the MTU
    caller: Caller
    counting: bool = False
    shown: list[View] = field(default_factory=list)
    now: float = 0.0  # by the controller's clock, at the last turn
    _counts: Counter[str] = field(default_factory=Counter)
    _unseen: list[Transfer] = field(default_factory=list)
    _matches: list[Transfer] = field(default_factory=list)  # in the slice being shown, oldest first
    _last_shown: int = 0
    _more: bool = False

    def fill(self, controller: Controller) -> "Listing[View]":
        going_on = controller.call(self._begin)
        while going_on:
            going_on = controller.call(self._take_turn)
        return self

    @property
    def counts(self) -> dict[schemas.State, int]:
        return {state: self._counts[state] for state in get_args(schemas.State)}

    def next_page(self, path: str) -> str | None:
        following = msgspec.to_builtins(self.query) | {"before": self._last_shown}
        return f"{path}?{urlencode(following, doseq=True)}" if self._more else None

    def _begin(self, engineer: TrafficEngineer) -> bool:
        for site in (self.query.source, self.query.receiver):
            if site is not None:
                engineer.fabric.topology.check_name(site)
        self._unseen = list(engineer.ledger.transfers.values())
        return self._take_turn(engineer)

    def _take_turn(self, engineer: TrafficEngineer) -> bool:
        query, topology, self.now = self.query, engineer.fabric.topology, engineer.now
        if not self._matches:
            passing = _passing(self._unseen[-LOOKED_AT_PER_TURN:], query, topology)
            del self._unseen[-LOOKED_AT_PER_TURN:]
            if self.caller.role != "admin":
                passing = [transfer for transfer in passing if self.caller.sees(transfer.order, topology)]
            if self.counting:
                self._counts.update([transfer.state for transfer in passing])
            if not self._more:
                self._matches = [t for t in passing if t.number < query.before] if query.before else passing
        full_turn = len(self.shown) + SHOWN_PER_TURN
        while self._matches and len(self.shown) < full_turn:
            transfer = self._matches.pop()
            # Tested in the same turn as the view is made, so that a row never contradicts the filter.
            if query.state and transfer.state not in query.state:
                continue
            if len(self.shown) == query.limit:
                self._more, self._matches = True, []
            else:
                self.shown.append(self.view(transfer, engineer.settings.mtu))
                self._last_shown = transfer.number
        return bool(self._matches or (self._unseen and (self.counting or not self._more)))


def _passing(found: list[Transfer], query: schemas.TransferQuery, topology: Topology) -> list[Transfer]:
    """Applies the filters other than `state`."""
    found = [t for t in found if t.order.options.purpose != "dry_run"]
    if query.source is not None:
        sources = set(topology.hosts_named(query.source))
        found = [t for t in found if t.order.source in sources]
    if query.receiver is not None:
        receivers = set(topology.hosts_named(query.receiver))
        found = [t for t in found if not t.receivers.keys().isdisjoint(receivers)]
    if query.label is not None:
        found = [t for t in found if t.order.label == query.label]
    if query.submitter is not None:
        found = [t for t in found if t.order.submitter == query.submitter]
    if query.since is not None:
        found = [t for t in found if t.submitted >= query.since]
    if query.until is not None:
        found = [t for t in found if t.submitted < query.until]
    if query.text:
        found = list(filter(Search(query.text, topology).finds, found))
    return found
