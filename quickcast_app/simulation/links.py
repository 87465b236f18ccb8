"""The simulated links under events: which are up, and what other traffic leaves of their capacities."""

from collections.abc import Iterable
from functools import cached_property
from itertools import pairwise

import numpy as np

from quickcast_app.network import routes
from quickcast_app.network.topology import Topology
from quickcast_app.planning.network import NetworkState
from quickcast_app.planning.yielding import left_for_transfers
from quickcast_app.simulation.events import Event


class Links:
    def __init__(self, topology: Topology, state: NetworkState) -> None:
        self._topology, self._state = topology, state
        links = topology.scaled_to(1.0).links
        self._capacity = np.array([it.capacity_from(end) for it in links for end in (it.source, it.target)])
        self._share = np.repeat([link.share for link in links], 2)
        self._traffic: dict[tuple[str, str], float] = {}
        self._routes: routes.NextHops | None = (
            None  # over the links that are up, once traffic has needed them
        )

    @cached_property
    def _usual_routes(self) -> routes.NextHops:
        return routes.next_hops(self._topology.neighbours)

    def apply(self, events: Iterable[Event]) -> tuple[set[int], set[int]]:
        """Returns the links that have failed and those that are back, each as its even arc. One can be in both."""
        state, failed, back = self._state, set[int](), set[int]()
        for event in events:
            if event.kind == "traffic":
                self._traffic[event.source, event.target] = event.rate
                continue
            arc, up = self._arc(event.source, event.target), event.kind == "up"
            if event.kind == "capacity":
                self._capacity[[arc, arc ^ 1]] = event.rate, event.rate_back
            elif state.up[arc] != up:
                state.set_link_up(arc, up)
                (back if up else failed).add(arc & ~1)
                self._routes = None
        self._set_capacities()
        return failed, {arc for arc in back if state.up[arc]}

    def _set_capacities(self) -> None:
        other = np.zeros(len(self._capacity))
        self._traffic = {ends: rate for ends, rate in self._traffic.items() if rate}
        for ends, rate in self._traffic.items():
            for arc in [self._arc(*hop) for hop in pairwise(self._path(*ends))]:
                rate = min(rate, self._capacity[arc])  # what a narrow link drops reaches no later one
                other[arc] += rate
        self._state.set_link_capacities(left_for_transfers(self._capacity, self._share, other))

    def _path(self, source: str, target: str) -> list[str]:
        if self._routes is None:
            live = {
                site: [other for other in others if self._state.up[self._arc(site, other)]]
                for site, others in self._topology.neighbours.items()
            }
            self._routes = routes.next_hops(live, self._usual_routes)
        return routes.path(self._routes, source, target)

    def _arc(self, tail: str, head: str) -> int:
        return self._state.view.arc(self._state.number[tail], self._state.number[head])
