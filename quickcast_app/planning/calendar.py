"""The capacity that is booked on each arc for transfers with deadlines, from now on.

Time is cut into cells, which are finer near the present, so their number does not grow with the bookings. A
ticket is one tree's bookings: segments of time, each with a rate.
"""

import math
from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from quickcast_app.planning.cascades import NOBODY
from quickcast_app.planning.kernel import Flags, Floats, Ints, inner_kernel, kernel
from quickcast_app.planning.streams import Streams, StreamTable

_CELLS = 64  # a window has up to twice as many cells of its own
_UNBOUND = -1


class Ticket(NamedTuple):
    arcs: Ints
    segments: Floats  # rows of start, end and rate, in order
    target: float | None  # in a cascade, the content that its stream will have carried in all
    overhead: float  # what it needs of an arc for each unit of content
    deadline: float


def cell_length(window: float, shortest: float) -> float:
    """A power of two of the shortest, so that the cells of different windows line up."""
    return shortest * 2.0 ** max(0, math.floor(math.log2(max(window, shortest) / shortest / _CELLS)))


class Calendar:
    def __init__(self, arc_count: int) -> None:
        self._edges = np.array([-math.inf, math.inf])
        self._booked = np.zeros((arc_count, 1))  # by arc and cell
        self._next_number = 0
        self._numbers = np.zeros(0, np.int64)  # the tickets', rising
        self._keys = np.zeros(0, np.int64)  # of their streams
        self._facts = np.zeros((0, 3))  # target, overhead and deadline
        self._arc_counts, self._arcs = np.zeros(0, np.int64), np.zeros(0, np.int64)
        self._segment_counts, self._segments = np.zeros(0, np.int64), np.zeros((0, 3))

    def __len__(self) -> int:
        return len(self._numbers)

    def free(self, capacity: Floats, edges: Floats, own: Collection[int] = ()) -> tuple[Floats, Floats]:
        """The edges with its own between them, and what is unreserved in each cell, were the `own` tickets gone."""
        edges = np.union1d(edges, self._edges[(self._edges > edges[0]) & (self._edges < edges[-1])])
        free = _unbooked(capacity, self._booked, self._cells(edges))
        if own:
            _add(edges, free, *self._layout, self._numbers.searchsorted(list(own)), 1.0)
        return edges, np.maximum(free, 0.0, out=free)

    def add(self, tickets: list[Ticket]) -> list[int]:
        """Returns their numbers."""
        segments = np.concatenate([ticket.segments for ticket in tickets])
        edges = np.union1d(self._edges, segments[:, :2].clip(self._edges[0]))
        if len(edges) > len(self._edges):
            self._edges, self._booked = edges, self._booked.take(self._cells(edges), axis=1)
        numbers, first = self._next_number + np.arange(len(tickets)), len(self)
        self._next_number += len(tickets)
        facts = [(math.inf if it.target is None else it.target, it.overhead, it.deadline) for it in tickets]
        self._numbers = np.concatenate((self._numbers, numbers))
        self._keys = np.concatenate((self._keys, np.full(len(tickets), _UNBOUND)))
        self._facts = np.concatenate((self._facts, facts))
        self._arc_counts = np.concatenate((self._arc_counts, [len(it.arcs) for it in tickets]))
        self._arcs = np.concatenate((self._arcs, *(it.arcs for it in tickets)))
        self._segment_counts = np.concatenate((self._segment_counts, [len(it.segments) for it in tickets]))
        self._segments = np.concatenate((self._segments, segments))
        _add(self._edges, self._booked, *self._layout, np.arange(first, len(self)), 1.0)
        return [int(number) for number in numbers]

    def remove(self, numbers: Collection[int]) -> None:
        gone = np.isin(self._numbers, list(numbers))
        _add(self._edges, self._booked, *self._layout, np.flatnonzero(gone), -1.0)
        self._arcs = self._arcs[~gone.repeat(self._arc_counts)]
        self._segments = self._segments[~gone.repeat(self._segment_counts)]
        self._numbers, self._keys, self._facts = self._numbers[~gone], self._keys[~gone], self._facts[~gone]
        self._arc_counts, self._segment_counts = self._arc_counts[~gone], self._segment_counts[~gone]
        if not len(self):  # rounding errors go too
            self._edges, self._booked = np.array([-math.inf, math.inf]), np.zeros((len(self._booked), 1))

    def bind(self, number: int, key: int | None) -> None:
        """The stream that gets a ticket's rates."""
        self._keys[self._numbers.searchsorted(number)] = _UNBOUND if key is None else key

    def follow(self, table: StreamTable, now: float) -> None:
        """Gives back what streams have sent ahead of their bookings, earliest first."""
        if (past := int(self._edges.searchsorted(now, "right")) - 1) > 0:
            self._edges, self._booked = self._edges[past:], self._booked[:, past:].copy()
        tickets, rows = self._bound(table)
        needs = np.full(len(self), np.inf)
        needs[tickets] = self.needs(table, now)[rows]
        _give_back(self._edges, self._booked, *self._layout, needs, self._facts[:, 0] < np.inf, float(now))

    def needs(self, table: StreamTable, now: float) -> Floats:
        """What each stream with a ticket has yet to put on its arcs."""
        tickets, rows = self._bound(table)
        # Stripes share what is left as they share what is booked, and equally once that is over.
        needs, ahead = np.zeros(table.count), self.volumes(table, now, math.inf) + 1e-100
        parts = Streams(table).residual * (ahead / table.sum_per_partition(ahead))
        target, overhead, _ = self._facts[tickets].T
        left = np.where(target < np.inf, np.maximum(target - table.carried[rows], 0), parts[rows])
        needs[rows] = overhead * left
        return needs

    def volumes(self, table: StreamTable, start: float, end: float) -> Floats:
        """What is booked for each stream in that time."""
        (tickets, rows), volumes = self._bound(table), np.zeros(table.count)
        volumes[rows] = self._volumes(start, end)[tickets]
        return volumes

    def deadlines(self, table: StreamTable) -> Floats:
        """Infinite for a stream that has no ticket."""
        (tickets, rows), deadlines = self._bound(table), np.full(table.count, np.inf)
        deadlines[rows] = self._facts[tickets, 2]
        return deadlines

    def behind(self, table: StreamTable, since: float, tolerance: float) -> Ints:
        """Tickets whose receivers lack more than is booked for them from `since` on."""
        tickets, rows = self._bound(table)
        ahead, cascades, in_cascades = np.zeros(table.count), table.cascades, table.cascade_rows
        ahead[rows] = self._volumes(since, math.inf)[tickets] / self._facts[tickets, 1] * (1 + tolerance)
        short = table.sum_per_partition(ahead) < Streams(table).residual
        intake = np.append(ahead[in_cascades], 0.0)[cascades.streams].sum(axis=1)
        streams = cascades.streams[intake < cascades.lacking]
        short[in_cascades] = False
        short[in_cascades[streams[streams != NOBODY]]] = True
        late: Ints = self._numbers[tickets[short[rows]]]
        return late

    def overbooked(self, capacity: Floats, tolerance: float) -> Ints:
        """The tickets that cross an arc which has lost some of the capacity that is booked on it."""
        if not (short := self._booked.max(axis=1) > capacity * (1 + tolerance)).any():
            return self._numbers[:0]
        return np.unique(self._numbers.repeat(self._arc_counts)[short[self._arcs]])

    @property
    def _layout(self) -> tuple[Ints, Ints, Ints, Floats]:
        starts = (np.concatenate(([0], np.cumsum(it))) for it in (self._arc_counts, self._segment_counts))
        return next(starts), self._arcs, next(starts), self._segments

    def _cells(self, edges: Floats) -> Ints:
        """Its own cell in which each of those begins."""
        return np.maximum(self._edges.searchsorted(edges[:-1], "right") - 1, 0)

    def _bound(self, table: StreamTable) -> tuple[Ints, Ints]:
        """The tickets whose streams exist, and those streams' rows."""
        rows = table.keys.searchsorted(self._keys)
        tickets = np.flatnonzero(np.append(table.keys, _UNBOUND - 1)[rows] == self._keys)
        return tickets, rows[tickets]

    def _volumes(self, start: float, end: float) -> Floats:
        first, last, rate = self._segments.T
        volumes = rate * np.maximum(np.minimum(last, end) - np.maximum(first, start), 0)
        owners = np.arange(len(self)).repeat(self._segment_counts)
        return np.bincount(owners, volumes, len(self)).astype(np.float64)


@kernel
def _unbooked(capacity: Floats, booked: Floats, cells: Ints) -> Floats:
    free = np.empty((len(capacity), len(cells)))
    for arc in range(len(capacity)):
        for at in range(len(cells)):
            free[arc, at] = capacity[arc] - booked[arc, cells[at]]
    return free


@inner_kernel
def _cell_at(edges: Floats, time: float) -> int:
    """The first that ends after it."""
    low, high = 0, len(edges) - 1
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if edges[middle + 1] <= time else (low, middle)
    return low


@inner_kernel
def _change(edges: Floats, booked: Floats, arcs: Ints, start: float, end: float, rate: float) -> None:
    cell = _cell_at(edges, start)
    while cell < len(edges) - 1 and edges[cell] < end:
        for arc in arcs:
            booked[arc, cell] += rate
        cell += 1


@kernel
def _add(
    edges: Floats,
    booked: Floats,
    first_arc: Ints,
    arcs: Ints,
    first: Ints,
    segments: Floats,
    tickets: Ints,
    sign: float,
) -> None:
    for ticket in tickets:
        own = arcs[first_arc[ticket] : first_arc[ticket + 1]]
        for at in range(first[ticket], first[ticket + 1]):
            _change(edges, booked, own, segments[at, 0], segments[at, 1], sign * segments[at, 2])


@kernel
def _give_back(
    edges: Floats,
    booked: Floats,
    first_arc: Ints,
    arcs: Ints,
    first: Ints,
    segments: Floats,
    needs: Floats,
    relayed: Flags,
    now: float,
) -> None:
    """Keeps each ticket's latest cells. A segment loses whole cells, and is then lowered for the rest.

    A relayed one is not lowered, as it could then be due to send what its parent has yet to bring.
    """
    for ticket, need in enumerate(needs):
        own = arcs[first_arc[ticket] : first_arc[ticket + 1]]
        for at in range(first[ticket + 1] - 1, first[ticket] - 1, -1):
            start, end, rate = segments[at, 0], segments[at, 1], segments[at, 2]
            if end <= now or not rate:
                continue
            volume = rate * (end - max(start, now))
            if volume > need * (1 + 1e-9):
                kept = (
                    max(start, edges[_cell_at(edges, max(end - need / rate * (1 - 1e-9), now))])
                    if need
                    else start
                )
                lower = need / (end - max(kept, now)) if need and kept < end else 0.0
                if relayed[ticket] and lower:
                    lower = rate
                _change(edges, booked, own, start, end, -rate)
                _change(edges, booked, own, kept, end, lower)
                segments[at, 0], segments[at, 2] = kept, lower
            need = max(need - volume, 0.0)
