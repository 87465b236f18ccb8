"""Changes to the network under running transfers: what discovery finds, and what an operator adjusts."""

import logging
from typing import Unpack

from quickcast_app.control.adjustments import Adjustments, LinkChanges, SiteChanges
from quickcast_app.control.context import Context
from quickcast_app.control.discovery.reconcile import Reconciliation
from quickcast_app.control.discovery.sightings import Sightings
from quickcast_app.control.discovery.survey import Survey
from quickcast_app.control.ledger import Ledger
from quickcast_app.control.lifecycle import Lifecycle
from quickcast_app.control.model import Rewire, Route
from quickcast_app.control.store import Store, StoreError
from quickcast_app.control.streams import Streams
from quickcast_app.errors import InputError
from quickcast_app.network.topology import Topology
from quickcast_app.network.wiring import Wiring
from quickcast_app.text.units import format_rate

log = logging.getLogger("quickcast")

ADJUSTMENTS, SIGHTINGS = "adjustments", "sightings"  # their names in the database


class Reshaping:
    def __init__(
        self, context: Context, store: Store, ledger: Ledger, streams: Streams, lifecycle: Lifecycle
    ) -> None:
        self.survey: Survey | None = None
        self._context, self._fabric, self._store = context, context.fabric, store
        self._ledger, self._streams, self._lifecycle = ledger, streams, lifecycle

    def discover(self, filed: Topology) -> None:
        self.survey = Survey(self._context, filed, self._store.recall(SIGHTINGS, Sightings))
        self._follow(self.survey.reconcile())

    def look(self) -> None:
        if not (survey := self.survey) or not (found := survey.look()):
            return
        if survey.unsaved:
            try:
                self._context.offload(self._store.remember, SIGHTINGS, survey.seen)
                survey.unsaved = False
            except StoreError as error:
                log.debug("%s", error)  # the ledger reports it, and all of this can be seen again
        self._follow(found)

    def change_link(self, a: str, b: str, **changes: Unpack[LinkChanges]) -> None:
        fabric = self._fabric
        for site in (a, b):
            fabric.topology.check_site(site)
        if b not in fabric.topology.neighbours[a]:
            raise InputError(f"no link joins {a!r} and {b!r}")
        self._adjust(fabric.adjustments.with_link(a, b, **changes))
        (link,) = (link for link in fabric.topology.links if {link.source, link.target} == {a, b})
        rates = " and ".join(dict.fromkeys(format_rate(link.capacity_from(site)) for site in (a, b)))
        use = "is drained" if fabric.drained(a, b) else f"has {rates}, of which {link.share:.0%} may be used"
        log.info("by request, the link between %s and %s %s", a, b, use)
        if fabric.drained(a, b):
            for stream in self._streams.crossing(a, b):
                self._lifecycle.replan(stream, f"the link between {a} and {b} is drained")

    def change_site(self, site: str, **changes: Unpack[SiteChanges]) -> None:
        self._fabric.topology.check_site(site)
        self._adjust(self._fabric.adjustments.with_site(site, **changes))
        detail = self._fabric.topology.detail(site)
        limits = (format_rate(rate) if rate else "any rate" for rate in (detail.uplink, detail.downlink))
        log.info("by request, %s may send at %s and receive at %s", site, *limits)

    def _adjust(self, adjustments: Adjustments) -> None:
        """Raises StoreError, and changes nothing, unless they are safely on disk."""
        self._context.offload(self._store.remember, ADJUSTMENTS, adjustments)
        self._fabric.adjust(adjustments)
        self._streams.rates_stale = True
        self._ledger.reconsider_waiting()

    def _follow(self, found: Reconciliation) -> None:
        fabric = self._fabric
        for mismatch in found.mismatches:
            if mismatch not in fabric.contradictions:
                log.warning("wiring: %s", mismatch)
        fabric.contradictions = found.mismatches
        if (found.topology, found.wiring) != (fabric.unadjusted, fabric.wiring):
            self._rewire(found.topology, found.wiring)

    def _rewire(self, topology: Topology, wiring: Wiring) -> None:
        fabric, before = self._fabric, self._fabric.wiring
        for stream in list(self._streams.open.values()):
            if _sockets(stream.route, wiring) != _sockets(stream.route, before):
                self._lifecycle.replan(stream, "the wiring under it has changed")
        addresses = {site: fabric.host_address(site) for site in fabric.agents}
        fabric.lay_out(topology, wiring)
        for stream in self._streams.open.values():
            self._streams.enter_in_planner(stream)
        for site, address in addresses.items():
            if fabric.host_address(site) != address:
                self._context.welcome(site)
        self._context.commands.append(Rewire())
        self._ledger.reconsider_waiting()
        counts = _counts(wiring)
        if counts != _counts(before) and any(counts):
            log.info("discovery has found %d switch(es), %d link(s) and %d host(s)", *counts)


def _sockets(route: Route, wiring: Wiring) -> list[object] | None:
    """All of the wiring that the route's entries and its agents' sockets depend on."""
    if not all(site in wiring for site in route.sites):
        return None
    hosts = [(wiring[site].host_port, wiring[site].host_address) for site in (route.source, *route.receivers)]
    ports = [(wiring[a].ports.get(b), wiring[b].ports.get(a)) for a, b in route.tree]
    return [*(wiring[site].datapath_id for site in route.sites), *hosts, *ports]


def _counts(wiring: Wiring) -> tuple[int, int, int]:
    sites = wiring.values()
    links = sum(len(wired.ports) for wired in sites) // 2
    return (
        sum(bool(wired.datapath_id) for wired in sites),
        links,
        sum(bool(wired.host_port) for wired in sites),
    )
