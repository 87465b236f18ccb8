"""Finds trees on which a transfer can end by its deadline, and books them as late as possible."""

import math
from collections import Counter
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from quickcast_app.planning import checked
from quickcast_app.planning.calendar import Ticket, cell_length
from quickcast_app.planning.cascades import Held
from quickcast_app.planning.kernel import Floats, Ints, kernel
from quickcast_app.planning.network import NetworkState, Transfer, Tree, relay_lag
from quickcast_app.planning.schemes import Scheme

_ROUNDING = 1 - 1e-9
_MOST_DOUBLINGS, _PRECISION = 30, 1.03


class Terms(NamedTuple):
    deadline: float
    max_rate: float = math.inf  # for each sender
    overhead: float = 1.0  # what it needs of an arc for each unit of content
    round_trips: float = 0.0  # that it needs before its first byte, and again after its last
    setup: float = 0.0  # other time before, on new trees
    spare: float = 0.0  # and after
    share: float = 1.0  # of each arc, that may be booked
    grain: float = 1.0  # the shortest booking, in slots


class Demand(NamedTuple):
    """Receivers to book for: on the trees that they have, or else on new ones."""

    transfer: Transfer
    held: Mapping[int, Held]
    trees: Sequence[Tree] = ()  # a partition's stripes, or cascades with parents first
    limits: Sequence[float] | float = math.inf  # on each tree's rate


Booked = list[tuple[Tree, Ticket]]  # trees that start and stop together


class Admission(NamedTuple):
    """Its methods change nothing."""

    state: NetworkState
    scheme: Scheme
    demands: Sequence[Demand]
    own: Collection[int] = ()  # the tickets that the new ones would replace
    has_room: Callable[[list[Tree]], bool] = lambda _: True  # in the switches, for new trees

    def book(self, terms: Terms) -> list[Booked] | None:
        if terms.deadline - terms.spare <= self.state.now:
            return None
        window, bookings, new = _Window(self.state, terms, self.own), [], list[Tree]()
        window.senders.update(tree.root for demand in self.demands for tree in demand.trees)
        for demand in self.demands:
            if demand.trees:
                bookings.append(window.divide(demand, list(demand.trees)))
                if not bookings[-1]:
                    return None
                continue
            for part in checked.parts(
                self.state, replace(demand.transfer, deadline=terms.deadline, receiving=())
            ):
                for plan in checked.plans_for_deadline(self.state, self.scheme, part, window.unreserved()):
                    trees = [tree for group in plan for tree in group]
                    if self.has_room(new + trees) and (booked := window.book_all(demand, plan)):
                        bookings, new = bookings + booked, new + trees
                        break
                else:
                    return None
        return bookings

    def earliest(self, terms: Terms) -> float | None:
        """A deadline that would be admitted, within a few percent of the earliest. That of `terms` is not."""
        state = self.state

        def fits(window: float) -> bool:
            return self.book(terms._replace(deadline=state.now + window)) is not None

        volume = max(demand.transfer.volume for demand in self.demands)
        fastest = min(terms.max_rate, state.capacity[state.capacity < np.inf].max())
        too_short = max(terms.deadline - state.now, state.slot * terms.grain)
        enough = max(2 * too_short, volume / fastest)
        for _ in range(_MOST_DOUBLINGS):
            if fits(enough):
                break
            too_short, enough = enough, 2 * enough
        else:
            return None
        while enough > _PRECISION * too_short:
            middle = math.sqrt(enough * too_short)
            too_short, enough = (too_short, middle) if fits(middle) else (middle, enough)
        return state.now + enough


class _Window:
    """The time until a deadline, with what is unreserved in it."""

    def __init__(self, state: NetworkState, terms: Terms, own: Collection[int]) -> None:
        self.senders: Counter[int | None] = Counter()  # how many trees share each one's `max_rate`
        self._state, self._terms = state, terms
        cell = cell_length(terms.deadline - state.now, state.slot * terms.grain)
        ends = cell * np.arange(state.now // cell, terms.deadline // cell + 2)
        self._edges, self._free = state.calendar.free(terms.share * state.lasting, ends, own)
        self._lengths = np.maximum(self._edges[1:] - np.maximum(self._edges[:-1], state.now), 0)

    def unreserved(self) -> Floats:
        """Each arc's mean rate."""
        lengths = self._lengths * (self._edges[1:] <= self._terms.deadline)
        with np.errstate(invalid="ignore"):
            mean = np.einsum("ij,j->i", self._free, lengths) / (lengths.sum() or 1)
        return np.where(self._state.capacity < np.inf, mean, np.inf)

    def book_all(self, demand: Demand, plan: list[list[Tree]]) -> list[Booked]:
        """Takes the capacity only if every partition fits."""
        crossed = np.concatenate([self._arcs(tree) for trees in plan for tree in trees])
        before, roots = self._free[crossed], [tree.root for trees in plan for tree in trees]
        self.senders.update(roots)
        bookings = []
        for trees in plan:
            bookings.append(self.divide(demand, trees))
            if not bookings[-1]:
                self._free[crossed] = before
                self.senders.subtract(roots)
                return []
        return bookings

    def divide(self, demand: Demand, trees: list[Tree]) -> Booked:
        """Stripes, or the two cascades, take equal parts if they can. Otherwise one takes what another cannot."""
        cascade, terms, arcs = checked.is_cascade(trees), self._terms, list(map(self._arcs, trees))
        lanes = np.array([tree.backwards for tree in trees] if cascade else range(len(trees)), np.int64)
        volume = max(demand.held[site].lacking for tree in trees for site in tree.receivers)
        parents, trips, lag = self._feeds(trees, arcs, relay_lag(demand.transfer) * demand.transfer.volume)
        lengths = self._lengths * (self._edges[1:] <= terms.deadline - terms.spare - trips - lag)
        if not demand.trees and terms.setup + trips:
            lengths *= self._edges[:-1] >= self._state.now + terms.setup + trips
        limits = np.minimum([terms.max_rate / self.senders[tree.root] for tree in trees], demand.limits)
        starts, crossed = np.cumsum([0, *map(len, arcs)]), np.concatenate(arcs)
        parts, before = np.full(lanes.max() + 1, volume / (lanes.max() + 1)), self._free[crossed]
        for _ in range(len(parts) + 1):
            needs = parts[lanes] * terms.overhead
            rates = _book_late(self._free, lengths, starts, crossed, parents, needs, limits)
            sent = (rates * lengths).sum(axis=1) / terms.overhead
            reached = np.array([sent[lanes == lane].min(initial=volume) for lane in range(len(parts))])
            if (fitted := reached >= parts * _ROUNDING).all():
                targets = parts[lanes].tolist() if cascade else [None] * len(trees)
                return [
                    (tree, Ticket(own, self._segments(row), target, terms.overhead, terms.deadline))
                    for tree, own, row, target in zip(trees, arcs, rates, targets, strict=True)
                ]
            self._free[crossed] = before
            if not fitted.any():
                break
            parts = reached + fitted * (volume - reached.sum()) / fitted.sum()
        return []

    def _feeds(self, trees: list[Tree], arcs: list[Ints], lag: float) -> tuple[Ints, float, float]:
        """Each tree's parent. Then, down the longest chain, the time for the round trips and for the relays' lag."""
        network, (trips, lags) = self._state.view, np.zeros((2, len(trees)))
        parents, feeds = [], dict[tuple[int | None, bool], int]()
        for at, tree in enumerate(trees):
            parents.append(parent := feeds.get((tree.root, tree.backwards), -1))
            feeds |= {(site, tree.backwards): at for site in tree.receivers}
            reach: dict[int, float] = {}
            for arc in tree.arcs.tolist() if self._terms.round_trips else ():
                reach[int(network.head[arc])] = reach.get(int(network.tail[arc]), 0.0) + network.delay[arc]
            trips[at] = 2 * max(reach.values(), default=0.0) * self._terms.round_trips
            if parent >= 0:
                trips[at] += trips[parent]
                lags[at] = lags[parent] + lag / network.capacity[arcs[at]].min()
        return np.array(parents), float(trips.max()), float(lags.max())

    def _segments(self, rates: Floats) -> Floats:
        firsts = np.flatnonzero(np.diff(rates, prepend=-1.0))
        ends = self._edges[np.append(firsts[1:], len(rates))]
        segments: Floats = np.column_stack((self._edges[firsts], ends, rates[firsts]))[rates[firsts] > 0]
        return segments

    def _arcs(self, tree: Tree) -> Ints:
        return self._state.view.crossed(0, tree)


@kernel
def _book_late(
    free: Floats, lengths: Floats, starts: Ints, arcs: Ints, parents: Ints, needs: Floats, limits: Floats
) -> Floats:
    """Goes back in time, children first. A parent never has more left to send than a child, so none leads it."""
    rates, later = np.zeros((len(needs), len(lengths))), np.zeros(len(needs))
    for cell in range(len(lengths) - 1, -1, -1):
        if not lengths[cell]:
            continue
        most = needs.copy()
        for tree in range(len(needs) - 1, -1, -1):
            rate = min(max(most[tree] - later[tree], 0.0) / lengths[cell], limits[tree])
            if rate and later[tree] < needs[tree] * _ROUNDING:
                for arc in arcs[starts[tree] : starts[tree + 1]]:
                    rate = min(rate, free[arc, cell])
                for arc in arcs[starts[tree] : starts[tree + 1]]:
                    free[arc, cell] -= rate
                rates[tree, cell] = rate
                later[tree] += rate * lengths[cell]
            if parents[tree] >= 0 and later[tree] < needs[tree] * _ROUNDING:
                most[parents[tree]] = min(most[parents[tree]], later[tree])
    return rates
