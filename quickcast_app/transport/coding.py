"""Coded repair. One datagram is the XOR of several that were lost, of which no receiver lacks two.

Each receiver takes out those that it has, and is left with its own. Both ends keep recent data for this, but
only once a loss has been seen.
"""

import math
import struct
from bisect import bisect_left, bisect_right
from collections import deque
from collections.abc import Iterator
from typing import NamedTuple
from weakref import WeakSet

from quickcast_app.packets import Bytes
from quickcast_app.transport.ranges import Range

KEPT_BYTES = 40 << 20  # by all of a host's streams together
_MOST_MEMBERS = 16
_SPAN = 1 << 32  # between the offsets in one datagram
_RUN_COST = 250  # the memory that a run takes beside its data
_LONGEST_LOSS = 32  # packets; more in a row were never sent, or are best sent plain
_MOST_TRIES = 5  # coded; a receiver may lack a member that it never asked for
# Losses are gathered over so many packets or seconds, or for a moment when there is nothing else to send.
_WINDOW_PACKETS, _WINDOW_SECONDS, _IDLE_SECONDS = 600, 2.0, 0.01
_FORWARDED_WINDOW_SECONDS = 0.05  # a relay cannot forward a chunk that has a hole


def room_for_members(receivers: int) -> int:
    """The bytes that data must leave free in a datagram, so that a coded one fits."""
    return 1 + 4 * (min(receivers, _MOST_MEMBERS) - 1)


class Memory:
    """What a host's streams share for keeping recent data."""

    def __init__(self, size: int = KEPT_BYTES) -> None:
        self.size = size
        self.users: WeakSet[Recent] = WeakSet()


class Recent:
    """The runs of packets that a stream has carried lately, found by offset."""

    def __init__(self, memory: Memory) -> None:
        self._memory = memory
        self._starts: list[int] = []
        self._runs: dict[int, tuple[Bytes, int]] = {}  # by start: the data, and its first packet's number
        self._order: deque[int] = deque()
        self._size = 0

    @property
    def capacity(self) -> int:
        users = self._memory.users
        return self._memory.size // (len(users) + (self not in users))

    def add(self, start: int, data: Bytes, number: int = 0) -> None:
        if start in self._runs or self.get(start, len(data)) is not None:
            return
        self._memory.users.add(self)
        self._starts.insert(bisect_left(self._starts, start), start)
        self._runs[start] = data, number
        self._order.append(start)
        self._size += len(data) + _RUN_COST
        capacity = self.capacity
        while self._size > capacity:
            del self._starts[bisect_left(self._starts, oldest := self._order.popleft())]
            self._size -= len(self._runs.pop(oldest)[0]) + _RUN_COST

    def get(self, offset: int, length: int) -> Bytes | None:
        start, data, _ = self.run_at(offset)
        return (
            data[offset - start : offset - start + length] if offset + length <= start + len(data) else None
        )

    def run_at(self, offset: int) -> tuple[int, Bytes, int]:
        """The last that starts at or before `offset`: its start, its data and its first number."""
        index = bisect_right(self._starts, offset)
        return (self._starts[index - 1], *self._runs[self._starts[index - 1]]) if index else (-1, b"", 0)

    def clear(self) -> None:
        self._memory.users.discard(self)
        self._starts, self._runs, self._order, self._size = [], {}, deque(), 0


class Repair(NamedTuple):
    """With one member, `body` is that packet's data."""

    offset: int
    body: Bytes
    members: int


class Repairs:
    """A sender's lost packets, from when they are asked for until they have gone again. All have `payload` bytes."""

    def __init__(self, memory: Memory, payload: int, forwarded: bool = False) -> None:
        self.recent, self.payload = Recent(memory), payload
        self._window = _FORWARDED_WINDOW_SECONDS if forwarded else _WINDOW_SECONDS
        self.ready: deque[list[int]] = deque()  # the members of each datagram
        self._lost: dict[int, list[int]] = {}  # by offset: who lacks it, as bits, and its last number
        self._resent: dict[int, tuple[float, int]] = {}  # by offset: its last number, and how often
        self._since = self._since_number = 0.0  # when the gathering began

    @property
    def size(self) -> int:
        return (len(self._lost) + len(self.ready)) * self.payload

    def take_losses(self, receiver: int, start: int, end: int, settled: int, now: float) -> Iterator[Range]:
        """Takes the packets that it can mend from a receiver's missing range, and gives back the rest."""
        payload, lost = self.payload, self._lost
        while start < end <= start + _LONGEST_LOSS * payload:
            run_start, data, first = self.recent.run_at(start)
            index = (start - run_start) // payload
            if (index + 1) * payload > len(data):
                break
            offset = run_start + index * payload
            number, start = self._resent.get(offset, (first + index,))[0], offset + payload
            if offset in lost:
                lost[offset][0] |= 1 << receiver
            elif number <= settled:
                if not lost:
                    self._since, self._since_number = now, number
                lost[offset] = [1 << receiver, int(number)]
        if start < end:
            yield start, end

    def due(self, last_number: int, reach: int, idle_until: float) -> float:
        """When to call `combine`. Every receiver keeps the last `reach` packets."""
        if not self._lost:
            return math.inf
        if last_number - self._since_number >= 2 * min(_WINDOW_PACKETS, reach // 8):
            return -math.inf
        soon = self._since + _IDLE_SECONDS
        return soon if soon < idle_until else self._since + self._window

    def combine(self, told_to: float, last_number: int, reach: int, now: float) -> None:
        """Every receiver has told of its losses up to the packet `told_to`. Later ones wait, unless they are old."""
        groups: list[list[int]] = []
        served: list[int] = []  # by each group, as bits
        oldest = last_number - reach * 3 // 4
        ripe = [
            (each, *it) for each, it in self._lost.items() if it[1] <= max(told_to, last_number - reach // 4)
        ]
        for offset, lackers, _ in sorted(ripe, key=lambda loss: -loss[1].bit_count()):
            del self._lost[offset]
            tries = self._resent.get(offset, (0, 0))[1]
            self._resent[offset] = math.inf, tries + 1
            start, _, first = self.recent.run_at(offset)
            if tries >= _MOST_TRIES or first + (offset - start) // self.payload < oldest:
                self.ready.append([offset])
                continue
            for index, taken in enumerate(served):
                if not taken & lackers and _fits(groups[index], offset):
                    groups[index].append(offset)
                    served[index] |= lackers
                    break
            else:
                groups.append([offset])
                served.append(lackers)
        self.ready += groups
        self._since, self._since_number = now, last_number - min(_WINDOW_PACKETS, reach // 8)
        if len(self._resent) > 2 * reach:
            self._resent = {offset: it for offset, it in self._resent.items() if it[0] > oldest}

    def next(self, number: int) -> Repair | None:
        """The datagram to send under this number. Members that are no longer kept will be asked for again."""
        members = []
        for offset in sorted(self.ready.popleft()):
            self._resent[offset] = number, self._resent[offset][1]
            if (data := self.recent.get(offset, self.payload)) is not None:
                members.append((offset, data))
        if len(members) < 2:
            return Repair(*members[0], 1) if members else None
        first, mixed = members[0][0], 0
        for _, data in members:
            mixed ^= int.from_bytes(data, "little")
        others = [offset - first for offset, _ in members[1:]]
        names = struct.pack(f"!B{len(others)}I", len(others), *others)
        return Repair(first, names + mixed.to_bytes(self.payload, "little"), len(members))


def _fits(group: list[int], offset: int) -> bool:
    return len(group) < _MOST_MEMBERS and abs(offset - group[0]) < _SPAN // 2


def recover(recent: Recent, first: int, body: bytes) -> tuple[int, bytes] | None:
    """The offset and data of the one member that is not recent, if there is just one."""
    if not body or (length := len(body) - 1 - 4 * body[0]) <= 0:
        return None
    offsets = [first, *(first + gap for gap in struct.unpack_from(f"!{body[0]}I", body, 1))]
    members = [recent.get(offset, length) for offset in offsets]
    if members.count(None) != 1:
        return None
    mixed = int.from_bytes(body[-length:], "little")
    for data in filter(None, members):
        mixed ^= int.from_bytes(data, "little")
    return offsets[members.index(None)], mixed.to_bytes(length, "little")
