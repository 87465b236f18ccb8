"""Planning by site name, in bits and seconds: what the controller calls. It never logs or takes a lock."""

import copy
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from quickcast_app.errors import InputError
from quickcast_app.network.topology import Link, Topology
from quickcast_app.planning import checked, forecast
from quickcast_app.planning.checked import SchemeError
from quickcast_app.planning.kernel import Floats
from quickcast_app.planning.network import NetworkState, Transfer, Tree, most_stripes
from quickcast_app.planning.schemes import BUILT_IN, Scheme
from quickcast_app.text.extras import Extra

SMALLEST_STRIPE = 8 * 64_000  # bits; less would not repay a tree's entries

__all__ = ["Forecast", "Placement", "Planner", "SchemeError", "warm_up_kernels"]


@dataclass(frozen=True)
class Placement:
    """One stream. Its tree has site-to-site arcs only, parents before children."""

    key: int
    receivers: tuple[str, ...]
    tree: tuple[tuple[str, str], ...]
    partition: (
        int  # the same for stripes that share a residual: the key of the first, which has the best tree
    )


@dataclass(frozen=True)
class Forecast:
    placement: Placement  # its key names no stream, since none was started
    rate: float  # at first
    seconds: float  # until the stream's partition is done; infinite if it would never be


class Planner:
    def __init__(
        self, topology: Topology, scheme: Scheme, usable_share: float = 1.0, smallest_stripe: float = 0.0
    ) -> None:
        """`usable_share` scales the topology's capacities, but not the agents' limits.

        A partition gets no more stripes than give each a volume of `smallest_stripe`.
        """
        self._smallest_stripe = smallest_stripe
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

    def set_capacities(self, topology: Topology) -> None:
        """Takes the same sites and links, with other capacities, shares, uplinks and downlinks."""
        ends = [(link.source, link.target) for link in topology.links]
        if topology.sites != self._state.sites or ends != self._arc_names[::2]:
            raise InputError("only capacities can change, and not the sites or the links")
        self._state.set_capacities(topology)

    def set_agent_limits(self, site: str, send: float | None, receive: float | None) -> None:
        """None is unlimited."""
        if not all(limit is None or limit > 0 for limit in (send, receive)):
            raise InputError(f"the sending and receiving limits of {site!r} must be above zero")
        state, number = self._state, self._state.number[site]
        state.set_limit(state.view.uplink(number), send or np.inf)
        state.set_limit(state.view.downlink(number), receive or np.inf)

    def set_link_limit(self, tail: str, head: str, limit: float) -> None:
        """The most that one direction may be allotted, whatever its capacity."""
        state = self._state
        state.set_limit(state.view.arc(state.number[tail], state.number[head]), limit)

    def link_capacity(self, tail: str, head: str) -> float:
        state = self._state
        return float(state.capacity[state.view.arc(state.number[tail], state.number[head])])

    def sum_per_link(self, values: Mapping[int, float]) -> Floats:
        """Adds up streams' values, given by key, on both directions of each link in the topology's order."""
        table = self._state.table
        column = np.zeros(table.count)
        column[table.keys.searchsorted(np.fromiter(values, np.int64))] = np.fromiter(values.values(), float)
        return table.sum_per_arc(column)[: len(self._arc_names)]

    def receivers_per_link(self) -> Floats:
        """The same, of the streams' numbers of receivers."""
        state = self._state
        return state.table.sum_per_arc(state.view.streams.receiver_count.copy())[: len(self._arc_names)]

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
        extra: Extra | None = None,
    ) -> list[Placement]:
        """Plans a transfer and adds its load. Give the first `arrival` when planning one again."""
        transfer = self._transfer(
            source, receivers, volume, now if arrival is None else arrival, priority, extra
        )
        self._bring_up_to(now)
        return self._by_name(checked.place(self._state, self._scheme, transfer))

    def preview(
        self,
        source: str,
        receivers: Sequence[str],
        volume: float,
        now: float,
        priority: float = 1.0,
        extra: Extra | None = None,
    ) -> list[Forecast]:
        """What `place` would give, and how it would go if nothing else arrived. Changes nothing."""
        transfer = self._transfer(source, receivers, volume, now, priority, extra)
        self._bring_up_to(now)
        state, scheme = forecast.copies(self._state, self._scheme)
        placements = self._by_name(checked.place(state, scheme, transfer))
        rates, seconds = forecast.run_forward(state, scheme, len(placements))
        return [Forecast(*each) for each in zip(placements, rates.tolist(), seconds.tolist(), strict=True)]

    def copy(self) -> "Planner":
        """One in which streams can be tried out. The links stay shared."""
        self._bring_up_to(self._state.now)
        twin = copy.copy(self)
        twin._state, twin._scheme = forecast.copies(self._state, self._scheme)
        twin._new_residuals = {}
        return twin

    def finish_times(self, newest: int, now: float) -> dict[int, float]:
        """The seconds until each of the newest streams is done, by key. This uses the planner up, so ask a copy."""
        self._bring_up_to(now)
        keys = self._state.table.keys[-newest:].tolist()
        return dict(
            zip(keys, forecast.run_forward(self._state, self._scheme, newest)[1].tolist(), strict=True)
        )

    def adopt(
        self,
        source: str,
        receivers: Sequence[str],
        tree: Sequence[tuple[str, str]],
        volume: float,
        arrival: float,
        priority: float = 1.0,
        beside: int | None = None,
        extra: Extra | None = None,
    ) -> int:
        """Adds a stream that was placed elsewhere, whether or not its links are up, and returns its key.

        `beside` is the key of another stripe of its partition, whose residual and priority it then shares.
        """
        _check_priority(priority)
        state, number = self._state, self._state.number
        arcs = np.array([state.view.arc(number[tail], number[head]) for tail, head in tree], np.int64)
        crossed = state.view.crossed(number[source], Tree([number[site] for site in receivers], arcs))
        return state.table.add(crossed, float(volume), arrival, priority, len(receivers), beside, extra)

    def set_residual(self, key: int, residual: float) -> None:
        """For the stream's whole partition."""
        # Applied together when next needed, as thousands come each slot. Among stripes, the last one counts.
        self._new_residuals.pop(key, None)
        self._new_residuals[key] = residual

    def set_priority(self, key: int, priority: float) -> None:
        """For the stream's whole partition."""
        _check_priority(priority)
        self._state.table.set_priority(self._state.table.row_of(key), priority)

    def set_rate_cap(self, key: int, cap: float | None) -> None:
        """None is unlimited, and 0 is a stream that is not sending yet."""
        self._state.table.set_cap(self._state.table.row_of(key), np.inf if cap is None else max(cap, 0))

    def remove(self, key: int) -> None:
        """Its partition's other stripes carry on."""
        self._bring_up_to(self._state.now)
        table = self._state.table
        table.remove(np.arange(table.count) == table.row_of(key))

    def rates(self, now: float) -> dict[int, float]:
        """Every stream's rate. Residuals do not cap it, so ask again when a stream ends."""
        self._bring_up_to(now)
        rates = checked.rates(self._state, self._scheme)
        return dict(zip(self._state.table.keys.tolist(), rates.tolist(), strict=True))

    def _transfer(
        self,
        source: str,
        receivers: Sequence[str],
        volume: float,
        arrival: float,
        priority: float,
        extra: Extra | None,
    ) -> Transfer:
        self._topology.check_transfer(source, receivers)
        _check_priority(priority)
        state = self._state
        if not state.up.all() and (cut_off := sorted(set(receivers) - self.reachable(source))):
            raise InputError(f"no path that is up leads from {source!r} to {', '.join(map(repr, cut_off))}")
        ends, stripes = (
            tuple(state.number[site] for site in receivers),
            most_stripes(volume, self._smallest_stripe),
        )
        return Transfer(
            state.number[source], ends, float(volume), arrival, priority, stripes, dict(extra or {})
        )

    def _by_name(self, partitions: list[dict[int, Tree]]) -> list[Placement]:
        sites, placements = self._state.sites, []
        for stripes in partitions:
            first = min(stripes)
            receivers = tuple(sites[site] for site in stripes[first].receivers)
            for key, tree in stripes.items():
                named = tuple([self._arc_names[arc] for arc in tree.arcs.tolist()])
                placements.append(Placement(key, receivers, named, first))
        return placements

    def _bring_up_to(self, now: float) -> None:
        self._state.now = now
        if residuals := self._new_residuals:
            table, self._new_residuals = self._state.table, {}
            table.set_residual(
                table.keys.searchsorted(list(residuals)), np.maximum(list(residuals.values()), 0.0)
            )


def _check_priority(priority: float) -> None:
    if not 0 < priority < math.inf:
        raise InputError(f"a priority must be a number above zero, not {priority}")


def warm_up_kernels() -> None:
    """Compiles or loads every kernel, by running the built-in schemes on a network of their own."""
    links = [Link("hub", leaf) for leaf in "abc"] + [Link("a", "b"), Link("b", "c")]
    for scheme in BUILT_IN.values():
        planner = Planner(Topology.build("fan", links), scheme())
        placements = planner.place("hub", "abc", 1.0, 0.0)
        planner.rates(0.0)
        planner.remove(placements[0].key)
        planner.reachable("hub")
