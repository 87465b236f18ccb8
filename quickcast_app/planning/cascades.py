"""How far the streams and receivers of relayed transfers have got.

A cascade is a set of streams in which receivers feed each other. One sends the content forwards, and a second
may send it backwards, so a receiver is done when its prefix meets its suffix. A relay forwards its prefix in the
first, its suffix in the second, and anything once it is complete.
"""

from collections.abc import Hashable, Mapping, Sequence
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from quickcast_app.planning.kernel import Flags, Floats, Ints, kernel

NOBODY = -1
Host = TypeVar("Host", bound=Hashable)


class Piece(NamedTuple, Generic[Host]):
    """One stream of a cascade."""

    key: int
    root: Host
    receivers: Sequence[Host]
    backwards: bool


class Held(NamedTuple):
    """What a receiver has of the content, and the volume between the two."""

    prefix: float
    lacking: float
    suffix: float = 0.0


def parents_first(pieces: Sequence[Piece[Host]]) -> list[Piece[Host]]:
    """Leaves out any that feed each other in a circle."""
    fed = {(host, piece.backwards) for piece in pieces for host in piece.receivers}
    children: dict[tuple[Host, bool], list[Piece[Host]]] = {}
    ordered = []
    for piece in pieces:
        if (piece.root, piece.backwards) in fed:
            children.setdefault((piece.root, piece.backwards), []).append(piece)
        else:
            ordered.append(piece)
    for piece in ordered:
        for host in piece.receivers:
            ordered += children.pop((host, piece.backwards), [])
    return ordered


class Cascades:
    """Its streams are in one set of arrays, parents first, and its receivers, or members, in another."""

    def __init__(self) -> None:
        self.keys = np.zeros(0, np.int64)
        self.backlog = np.zeros(0)  # what its root holds beyond its position; below 0 if that is behind
        self.lane = np.zeros(0, np.int64)  # 1 if it runs backwards
        self.feeder = np.zeros(0, np.int64)  # the member at its root, unless that began complete
        self.streams = np.zeros((0, 2), np.int64)  # each member's, by lane
        self.head_start = np.zeros((0, 2))  # what that stream sends before the member gains anything
        self.held = np.zeros((0, 2))  # its prefix and its suffix
        self.lacking = np.zeros(0)
        self.numbers = np.zeros(0, np.int64)  # they rise, and stay with a member while its position changes
        self._next_number = 0

    def __len__(self) -> int:
        return len(self.keys)

    def add(
        self, pieces: Sequence[Piece[Host]], held: Mapping[Host, Held], unverified: float = 0.0
    ) -> dict[Host, int]:
        """`pieces` are one transfer's, parents first. Returns each receiver's number.

        `unverified` is how much a relay has received, but cannot forward yet.
        """
        place = {host: at for at, host in enumerate(dict.fromkeys(h for it in pieces for h in it.receivers))}
        ends = np.array([(held[host].prefix, held[host].suffix) for host in place])
        streams, head_start = np.full((len(place), 2), NOBODY), np.zeros((len(place), 2))
        backlog, feeders = [], []
        for number, piece in enumerate(pieces, start=len(self.keys)):
            members, lane = [place[host] for host in piece.receivers], int(piece.backwards)
            position = ends[members, lane].min()
            streams[members, lane], head_start[members, lane] = number, ends[members, lane] - position
            root = place.get(piece.root)
            feeders.append(NOBODY if root is None else len(self.lacking) + root)
            backlog.append(np.inf if root is None else ends[root, lane] - position - unverified)
        numbers = self._next_number + np.arange(len(place))
        self._next_number += len(place)
        self.keys = np.concatenate((self.keys, [piece.key for piece in pieces]))
        self.lane = np.concatenate((self.lane, [int(piece.backwards) for piece in pieces]))
        self.backlog = np.concatenate((self.backlog, backlog))
        self.feeder = np.concatenate((self.feeder, feeders))
        self.streams = np.concatenate((self.streams, streams))
        self.head_start = np.concatenate((self.head_start, head_start))
        self.held = np.concatenate((self.held, ends))
        self.lacking = np.concatenate((self.lacking, [held[host].lacking for host in place]))
        self.numbers = np.concatenate((self.numbers, numbers))
        return dict(zip(place, numbers.tolist(), strict=True))

    def remove(self, unwanted: Flags) -> None:
        """Takes one flag for each of its streams. A member goes with the last of its own."""
        kept = ~unwanted
        streams = _renumbered(kept)[self.streams]
        stays = (streams != NOBODY).any(axis=1)
        self.keys, self.lane, self.backlog = self.keys[kept], self.lane[kept], self.backlog[kept]
        self.feeder = _renumbered(stays)[self.feeder[kept]]
        self.streams, self.head_start, self.held = streams[stays], self.head_start[stays], self.held[stays]
        self.lacking, self.numbers = self.lacking[stays], self.numbers[stays]

    def parents(self) -> Ints:
        """For each stream, the one that feeds its root, for as long as that root lacks anything."""
        growing = (self.feeder != NOBODY) & (self.lacking[self.feeder] > 0)
        return np.where(growing, self.streams[self.feeder, self.lane], NOBODY)

    def residuals(self) -> tuple[Floats, Floats]:
        """For each stream, the most that it may still have to send, and how many members lack anything."""
        return _residuals(self.streams, self.head_start, self.lacking, len(self))

    def sum_per_stream(self, values: Floats) -> Floats:
        """Takes a value for each member."""
        return np.bincount(self.streams.ravel() + 1, values.repeat(2), len(self) + 1)[1:].astype(np.float64)

    def advance(self, offered: Floats, rounding: float) -> Floats:
        """Lets each stream send up to so much, and returns what it has sent. Less than `rounding` is nothing."""
        members = self.streams, self.head_start, self.held, self.lacking
        return _advance(offered, self.backlog, self.lane, self.feeder, *members, rounding)


def _renumbered(kept: Flags) -> Ints:
    """The new positions, with a last element that keeps NOBODY as it is."""
    return np.append(np.where(kept, np.cumsum(kept) - 1, NOBODY), NOBODY)


@kernel
def _residuals(streams: Ints, head_start: Floats, lacking: Floats, count: int) -> tuple[Floats, Floats]:
    most, waiting = np.zeros(count), np.zeros(count)
    for member in range(len(lacking)):
        for lane in range(2):
            stream = streams[member, lane]
            if stream != NOBODY and lacking[member] > 0:
                most[stream] = max(most[stream], head_start[member, lane] + lacking[member])
                waiting[stream] += 1
    return most, waiting


@kernel
def _advance(
    offered: Floats,
    backlog: Floats,
    lanes: Ints,
    feeder: Ints,
    streams: Ints,
    head_start: Floats,
    held: Floats,
    lacking: Floats,
    rounding: float,
) -> Floats:
    sent, needed = offered.copy(), np.zeros(len(offered))
    for stream in range(len(sent)):
        root, lane = feeder[stream], lanes[stream]
        if root != NOBODY and lacking[root] > 0:
            parent = streams[root, lane]
            fed = 0.0 if parent == NOBODY else max(sent[parent] - head_start[root, lane], 0.0)
            backlog[stream] += fed
            if fed < lacking[root] - rounding:  # otherwise the root ends up with everything
                sent[stream] = min(sent[stream], max(backlog[stream], 0.0))
    gain = np.zeros(2)
    for member in range(len(lacking)):
        if lacking[member] <= 0:
            continue
        for lane in range(2):
            stream = streams[member, lane]
            gain[lane] = 0.0 if stream == NOBODY else max(sent[stream] - head_start[member, lane], 0.0)
        total = gain[0] + gain[1]
        done = total > 0 and total >= lacking[member] - rounding
        share = min(lacking[member] / total, 1.0) if done else 1.0
        lacking[member] = 0.0 if done else lacking[member] - total
        for lane in range(2):
            stream = streams[member, lane]
            if stream != NOBODY:
                passed = min(sent[stream], head_start[member, lane])
                head_start[member, lane] -= passed
                held[member, lane] += share * gain[lane]
                needed[stream] = max(needed[stream], passed + share * gain[lane])
    backlog -= needed
    return needed
