"""Planning by site name, in bits and seconds: what the controller calls. It never logs or takes a lock."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from quickcast_app.errors import InputError
from quickcast_app.network.topology import Link, Topology
from quickcast_app.planning import checked
from quickcast_app.planning.checked import SchemeError
from quickcast_app.planning.network import NetworkState, Transfer, Tree
from quickcast_app.planning.schemes import BUILT_IN, Scheme

__all__ = ["Placement", "Planner", "SchemeError", "warm_up_kernels"]


@dataclass(frozen=True)
class Placement:
    """One stream. Its tree has site-to-site arcs only, parents before children."""

    key: int
    receivers: tuple[str, ...]
    tree: tuple[tuple[str, str], ...]


class Planner:
    def __init__(self, topology: Topology, scheme: Scheme, usable_share: float = 1.0) -> None:
        """`usable_share` scales the links' capacities, but not the agents' limits."""
        self._topology = topology
        self._scheme = scheme
        self._new_residuals: dict[int, float] = {}
        self._state = NetworkState(topology, usable_share)
        self._arc_names = [
            arc for link in topology.links for arc in ((link.source, link.target), (link.target, link.source))
        ]

    def warm_up(self) -> None:
        warm_up_kernels()

    def set_link_up(self, a: str, b: str, up: bool) -> None:
        state = self._state
        state.set_link_up(state.view.arc(state.number[a], state.number[b]), up)

    def set_agent_limits(self, site: str, send: float | None, receive: float | None) -> None:
        """None is unlimited."""
        if not all(limit is None or limit > 0 for limit in (send, receive)):
            raise InputError(f"the sending and receiving limits of {site!r} must be above zero")
        state, number = self._state, self._state.number[site]
        state.capacity[state.view.uplink(number)] = send or np.inf
        state.capacity[state.view.downlink(number)] = receive or np.inf

    def reachable(self, source: str) -> set[str]:
        """The sites that links which are up lead to, the source included."""
        sites = self._state.sites
        hops = self._state.hops_from(self._state.number[source])
        return {sites[number] for number in np.flatnonzero(hops < np.inf).tolist()}

    def place(
        self,
        source: str,
        receivers: Sequence[str],
        volume: float,
        now: float,
        arrival: float | None = None,
        priority: float = 1.0,
    ) -> list[Placement]:
        """Plans a transfer and adds its load. Give the first `arrival` when planning one again."""
        self._topology.check_transfer(source, receivers)
        state, sites = self._state, self._state.sites
        start, ends = state.number[source], tuple(state.number[site] for site in receivers)
        if not state.up.all() and (cut_off := sorted(set(receivers) - self.reachable(source))):
            raise InputError(f"no path that is up leads from {source!r} to {', '.join(map(repr, cut_off))}")
        self._bring_up_to(now)
        transfer = Transfer(start, ends, float(volume), now if arrival is None else arrival, priority)
        placements = []
        for key, tree in checked.place(state, self._scheme, transfer).items():
            named = tuple([self._arc_names[arc] for arc in tree.arcs.tolist()])
            placements.append(Placement(key, tuple(sites[site] for site in tree.receivers), named))
        return placements

    def adopt(
        self,
        source: str,
        receivers: Sequence[str],
        tree: Sequence[tuple[str, str]],
        volume: float,
        arrival: float,
    ) -> int:
        """Adds a stream that an earlier controller placed, whether or not its links are up, and returns its key."""
        state, number = self._state, self._state.number
        arcs = np.array([state.view.arc(number[tail], number[head]) for tail, head in tree], np.int64)
        crossed = state.view.crossed(number[source], Tree([number[site] for site in receivers], arcs))
        return state.table.add(crossed, float(volume), arrival, 1.0, len(receivers))

    def set_residual(self, key: int, residual: float) -> None:
        self._new_residuals[key] = residual  # applied together when next needed, as thousands come each slot

    def set_rate_cap(self, key: int, cap: float | None) -> None:
        """None is unlimited, and 0 is a stream that is not sending yet."""
        self._state.table.set_cap(self._state.table.row_of(key), np.inf if cap is None else max(cap, 0))

    def remove(self, key: int) -> None:
        self._new_residuals.pop(key, None)
        table = self._state.table
        table.remove(np.arange(table.count) == table.row_of(key))

    def rates(self, now: float) -> dict[int, float]:
        """Every stream's rate. Residuals do not cap it, so ask again when a stream ends."""
        self._bring_up_to(now)
        rates = checked.rates(self._state, self._scheme)
        return dict(zip(self._state.table.keys.tolist(), rates.tolist(), strict=True))

    def _bring_up_to(self, now: float) -> None:
        self._state.now = now
        if residuals := self._new_residuals:
            table, self._new_residuals = self._state.table, {}
            table.set_residual(
                table.keys.searchsorted(list(residuals)), np.maximum(list(residuals.values()), 0.0)
            )


def warm_up_kernels() -> None:
    """Compiles or loads every kernel, by running the built-in schemes on a network of their own."""
    star = Topology.build("star", [Link("hub", leaf) for leaf in "abc"])
    for scheme in BUILT_IN.values():
        planner = Planner(star, scheme())
        placements = planner.place("hub", "abc", 1.0, 0.0)
        planner.rates(0.0)
        planner.remove(placements[0].key)
        planner.reachable("hub")
