"""The active streams, as one array per attribute."""

import heapq
from collections.abc import Mapping
from types import MappingProxyType
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from quickcast_app.planning.bits import flip
from quickcast_app.planning.cascades import NOBODY, Cascades
from quickcast_app.planning.kernel import Bits, Flags, Floats, Indices, Ints, kernel, read_only
from quickcast_app.text.extras import Extra

_RESIDUAL, _CAP, _ARRIVAL, _PRIORITY, _RECEIVERS, _VOLUME, _STRIPES, _CARRIED, _DEADLINE = range(9)
_TINY = 1e-300
_Array = TypeVar("_Array", bound=NDArray[Any])


class StreamTable:
    """The streams in the order of their placement. Only the planner and the simulator change it.

    The stripes of a partition each have a row, and each row holds the whole partition's residual.
    """

    def __init__(self, arc_count: int) -> None:
        self.count = 0
        self.extras: dict[int, Extra] = {}  # by key, of the streams that have any
        self.cascades = Cascades()
        self._next_key = 0
        self._keys = np.zeros(16, np.int64)
        self._columns = np.zeros((9, 16))
        self._leaders = np.zeros(16, np.int64)
        self._starts = np.zeros(17, np.int64)
        self._arcs: Indices = np.zeros(256, np.uint32)
        # Which streams cross each arc. A stream's row moves as others end, so it is known here by a seat.
        self._crossing: Bits = np.zeros((arc_count, 1), np.uint64)
        self._seats = np.zeros(16, np.int64)
        self._free_seats: list[int] = []
        self._load = np.zeros(arc_count)
        self._load_is_stale = False

    @property
    def keys(self) -> Ints:
        return self._keys[: self.count]

    @property
    def leaders(self) -> Ints:
        """For each stream, the row of the first stripe of its partition."""
        return self._leaders[: self.count]

    def column(self, which: int) -> Floats:
        return self._columns[which, : self.count]

    @property
    def carried(self) -> Floats:
        """The content that each stream has sent."""
        return self.column(_CARRIED)

    @property
    def deadlines(self) -> Floats:
        return self.column(_DEADLINE)

    @property
    def trees(self) -> tuple[Ints, Indices]:
        """Stream i crosses arcs[starts[i] : starts[i + 1]]."""
        return self._starts[: self.count + 1], self._arcs

    @property
    def crossings(self) -> tuple[Ints, Bits]:
        """Each stream's seat, and for each arc the set of the seats of the streams that cross it."""
        return self._seats[: self.count], self._crossing

    @property
    def load(self) -> Floats:
        # Summed afresh rather than adjusted, so that rounding errors never build up.
        if self._load_is_stale:
            self._load = self.sum_per_arc(self.column(_RESIDUAL) / self.column(_STRIPES))
            self._load_is_stale = False
        return self._load

    def sum_per_arc(self, values: Floats) -> Floats:
        return _sum_per_arc(*self.trees, values, len(self._load))

    def sum_per_partition(self, values: Floats) -> Floats:
        """For each stream, the sum over the stripes of its partition."""
        return np.bincount(self.leaders, values)[self.leaders].astype(np.float64, copy=False)

    def add(
        self,
        arcs: Ints,
        volume: float,
        arrival: float,
        priority: float,
        receivers: int,
        beside: int | None = None,
        extra: Extra | None = None,
    ) -> int:
        """Returns the new stream's key. Keys rise, and are never used again.

        With `beside`, the key of a stream, it becomes another stripe of that one's partition.
        """
        leader = self.count if beside is None else self.leaders[self.row_of(beside)]
        row, start = self.count, self._starts[self.count]
        self._keys = _with_room(self._keys, row + 1)
        self._columns = _with_room(self._columns, row + 1)
        self._leaders = _with_room(self._leaders, row + 1)
        self._starts = _with_room(self._starts, row + 2)
        self._arcs = _with_room(self._arcs, start + len(arcs))
        self._seats = _with_room(self._seats, row + 1)
        self._seats[row] = seat = heapq.heappop(self._free_seats) if self._free_seats else row
        self._crossing = _with_room(self._crossing, seat // 64 + 1)
        self._crossing[arcs, seat // 64] |= np.uint64(1 << seat % 64)
        self._keys[row], self._leaders[row] = self._next_key, leader
        self._columns[:, row] = volume, np.inf, arrival, priority, receivers, volume, 1, 0, np.inf
        self._starts[row + 1] = start + len(arcs)
        self._arcs[start : start + len(arcs)] = arcs
        self.count += 1
        if beside is None:
            self._load[arcs] += volume
        else:
            self._columns[:, row] = self._columns[:, leader]
            self._columns[[_CAP, _CARRIED], row] = np.inf, 0
            self.column(_STRIPES)[self.leaders == leader] += 1
            self._load_is_stale = True
        if extra:
            self.extras[self._next_key] = dict(extra)
        self._next_key += 1
        return self._next_key - 1

    def row_of(self, key: int) -> int:
        row = int(self.keys.searchsorted(key))
        if row == self.count or self._keys[row] != key:
            raise KeyError(key)
        return row

    def set_residual(self, rows: Ints | slice, residual: Floats) -> None:
        self._set_for_partition(_RESIDUAL, rows, residual)
        self._load_is_stale = True

    def set_priority(self, row: int, priority: float) -> None:
        self._set_for_partition(_PRIORITY, row, priority)

    def set_cap(self, rows: int | slice, cap: float | Floats) -> None:
        self.column(_CAP)[rows] = cap

    @property
    def cascade_rows(self) -> Ints:
        return self.keys.searchsorted(self.cascades.keys)

    def follow_cascades(self) -> None:
        """Gives their streams the residuals that follow from what their receivers lack."""
        if self.cascades:
            rows = self.cascade_rows
            self.column(_RESIDUAL)[rows], waiting = self.cascades.residuals()
            self.column(_RECEIVERS)[rows] = np.maximum(waiting, 1)
            self._load_is_stale = True

    def advance(self, offered: Floats, rounding: float) -> Floats:
        """Lets each stream send up to so much, and returns what each has sent. Less than `rounding` is nothing."""
        residual, together = self.column(_RESIDUAL), self.sum_per_partition(offered)
        # In their last slot, stripes may together be offered more than is left.
        sent = offered * (residual / np.maximum(np.maximum(together, residual), _TINY))
        residual -= together
        residual[(residual <= rounding) & (together > 0)] = 0
        self._load_is_stale = True
        if self.cascades:
            rows = self.cascade_rows
            sent[rows] = self.cascades.advance(offered[rows], rounding)
            self.follow_cascades()
        self.column(_CARRIED)[:] += sent
        return sent

    def remove(self, unwanted: Flags) -> None:
        if self.cascades and (ending := unwanted[self.cascade_rows]).any():
            self.cascades.remove(ending)
        for key in self.keys[unwanted].tolist() if self.extras else ():
            self.extras.pop(key, None)
        for seat in self._seats[: self.count][unwanted].tolist():
            heapq.heappush(self._free_seats, seat)  # lowest first, which keeps the sets short
        self.count = _compact(
            self._keys, self._leaders, self._columns, *self.trees, *self.crossings, unwanted
        )
        self._load_is_stale = True

    def _set_for_partition(self, which: int, rows: int | Ints | slice, values: float | Floats) -> None:
        column, leaders = self.column(which), self.leaders
        column[leaders[rows]] = values
        column[:] = column[leaders]


class Streams:
    """What a scheme sees of the active streams: read-only arrays with one element each, oldest first."""

    def __init__(self, table: StreamTable, stands_for: Ints | slice = slice(None)) -> None:
        self._table, self._stands_for = table, stands_for

    def __len__(self) -> int:
        return self._table.count

    @property
    def key(self) -> Ints:
        """A number that stays with the stream while its position changes."""
        return read_only(self._table.keys)

    @property
    def residual(self) -> Floats:
        """What its partition has still to deliver. On the controller it may be 0 while repairs are sent."""
        return read_only(self._table.column(_RESIDUAL))

    @property
    def volume(self) -> Floats:
        """The residual when the stream was placed."""
        return read_only(self._table.column(_VOLUME))

    @property
    def stripe_count(self) -> Floats:
        """How many streams, this one included, share its residual."""
        return read_only(self._table.column(_STRIPES))

    @property
    def cap(self) -> Floats:
        """The highest rate that the stream can use now, which may be 0 or infinite."""
        return read_only(self._table.column(_CAP))

    @property
    def arrival(self) -> Floats:
        """When the transfer was submitted. Its age is `network.now - arrival`."""
        return read_only(self._table.column(_ARRIVAL))

    @property
    def priority(self) -> Floats:
        return read_only(self._table.column(_PRIORITY))

    @property
    def deadline(self) -> Floats:
        """Infinite, unless capacity is booked for it."""
        return read_only(self._table.deadlines)

    @property
    def receiver_count(self) -> Floats:
        return read_only(self._table.column(_RECEIVERS))

    @property
    def parent(self) -> Ints:
        """The index of the stream that feeds its root, or -1 if that root holds everything."""
        parent, rows, above = (
            np.full(len(self), NOBODY),
            self._table.cascade_rows,
            self._table.cascades.parents(),
        )
        parent[rows] = np.where(above == NOBODY, NOBODY, rows[above])
        return parent

    @property
    def backlog(self) -> Floats:
        """What its root holds that it has yet to send, which is infinite if that root holds everything."""
        backlog, cascades = np.full(len(self), np.inf), self._table.cascades
        backlog[self._table.cascade_rows] = np.where(cascades.parents() == NOBODY, np.inf, cascades.backlog)
        return backlog

    @property
    def extra(self) -> list[Mapping[str, float | str | bool]]:
        """For each stream, its transfer's extra values by name."""
        return [MappingProxyType(self._table.extras.get(key, {})) for key in self._table.keys.tolist()]

    def arcs(self, index: int) -> Ints:
        """The arcs that one stream crosses, its root's uplink and its receivers' downlinks included."""
        starts, arcs = self._table.trees
        index = range(len(self))[index]
        return arcs[starts[index] : starts[index + 1]].astype(np.int64)

    def sum_per_arc(self, values: ArrayLike) -> Floats:
        """Given a value for each stream, each arc's sum over the streams that cross it."""
        return self._table.sum_per_arc(one_each(values, len(self), "stream"))[self._stands_for]


def one_each(values: ArrayLike, count: int, of_what: str) -> Floats:
    """A copy of a scheme's numbers that is safe to give a kernel, which checks no bounds."""
    array = np.array(values, np.float64)
    if array.ndim == 0 and values is not None:
        return np.full(count, array)
    if array.shape != (count,):
        given = "None" if values is None else f"shape {array.shape}"
        raise ValueError(f"expected one number per {of_what}, {count} in all, not {given}")
    return array


def _with_room(array: _Array, needed: int) -> _Array:
    if needed <= array.shape[-1]:
        return array
    larger: Any = np.zeros((*array.shape[:-1], needed * 3 // 2), array.dtype)
    larger[..., : array.shape[-1]] = array
    return larger  # type: ignore[no-any-return]


@kernel
def _sum_per_arc(starts: Ints, arcs: Indices, values: Floats, arc_count: int) -> Floats:
    total = np.zeros(arc_count)
    for stream, value in enumerate(values):
        if value != 0:
            for arc in arcs[starts[stream] : starts[stream + 1]]:
                total[arc] += value
    return total


@kernel
def _compact(
    keys: Ints,
    leaders: Ints,
    columns: Floats,
    starts: Ints,
    arcs: Indices,
    seats: Ints,
    crossing: Bits,
    unwanted: Flags,
) -> int:
    kept = 0
    new_leader, stripes = np.full(len(unwanted), -1), np.zeros(len(unwanted), np.int64)
    for row in range(len(unwanted)):
        if unwanted[row]:
            for arc in arcs[starts[row] : starts[row + 1]]:
                flip(crossing[arc], seats[row])
            continue
        if new_leader[leaders[row]] < 0:
            new_leader[leaders[row]] = kept
        leaders[kept] = new_leader[leaders[row]]
        stripes[leaders[kept]] += 1
        if kept < row:
            keys[kept], seats[kept] = keys[row], seats[row]
            for column in range(len(columns)):
                columns[column, kept] = columns[column, row]
            moved, target = arcs[starts[row] : starts[row + 1]], arcs[starts[kept] :]
            for at in range(len(moved)):
                target[at] = moved[at]
            starts[kept + 1] = starts[kept] + len(moved)
        kept += 1
    for row in range(kept):
        columns[_STRIPES, row] = stripes[leaders[row]]
    return kept
