"""Keeps streams' samples in bounded memory.

A sample holds bits, not rates, so merging two loses no volume. Those that differ least are merged first, so a
step in the rate keeps its place however long the transfer runs.
"""

import copy
from array import array
from collections import deque
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from quickcast_app.history.format import FEWEST_SAMPLES, MOST_SAMPLES, RateSample, StreamRates

RUNNING_SAMPLES, ENDED_SAMPLES = 3_000_000, 1_000_000  # over all transfers, at 24 bytes each
_STREAM_COST = 16  # in samples: about the memory that a stream takes by itself
_FEWEST_PER_STREAM = 8
_ROOM_FOR_EACH_SLOT = 1024
_END, _ALLOTTED, _DELIVERED = range(3)


class Label(NamedTuple):
    source: str
    receivers: Sequence[str]
    tree: Sequence[tuple[str, str]]


class Track:
    """One stream. Each sample begins where the one before it ends."""

    __slots__ = ("history", "label", "number", "partition", "samples", "start", "stopped")

    def __init__(self, history: "TransferHistory", label: Label, start: float, partition: int) -> None:
        self.history, self.label, self.start = history, label, start
        self.number, self.partition = history.streams, partition
        self.samples = array("d")  # three numbers each
        self.stopped = False

    def __len__(self) -> int:
        return len(self.samples) // 3

    @property
    def end(self) -> float:
        return self.samples[-3] if self.samples else self.start

    @property
    def delivered(self) -> float:
        return sum(self.samples[_DELIVERED::3])

    def add(self, end: float, allotted: float, delivered: float) -> None:
        """The bits since the last sample, whose end must be earlier."""
        self.samples.fromlist([end, allotted, delivered])
        history = self.history
        history.room -= 1
        if history.room < 0:
            history.shrink()

    def lengthen(self, end: float, allotted: float, delivered: float) -> None:
        """Adds to the last sample."""
        samples = self.samples
        samples[-3], samples[-2], samples[-1] = end, samples[-2] + allotted, samples[-1] + delivered

    def take_back(self, delivered: float) -> None:
        """These bits have turned out to be lost. They come off the latest samples."""
        for index in range(len(self.samples) - 1, 0, -3):
            taken = min(delivered, self.samples[index])
            self.samples[index] -= taken
            if not (delivered := delivered - taken):
                return

    def thin(self) -> None:
        """Merges about a third of the samples into their neighbours, and spares the newest."""
        samples = np.array(self.samples).reshape(-1, 3)
        paired = (len(samples) - len(samples) // 8) // 2 * 2
        first, second = samples[0:paired:2], samples[1:paired:2]
        before = first[:, _END].copy()
        before[0] -= self.start
        before[1:] -= second[:-1, _END]
        after = second[:, _END] - first[:, _END]
        # The bits that merging each pair would move in time.
        moved = abs(first[:, 1:] * after[:, None] - second[:, 1:] * before[:, None])
        cost = (moved[:, 0] + moved[:, 1]) / (before + after)
        merged = cost.argsort(kind="stable")[: max(1, len(cost) * 3 // 4)] * 2
        samples[merged + 1, 1:] += samples[merged, 1:]
        kept = np.ones(len(samples), np.bool_)
        kept[merged] = False
        self.samples = array("d", samples[kept].tobytes())

    def shown(self, transfer: str, origin: float) -> StreamRates:
        """A run of samples with equal rates becomes one."""
        shown: list[RateSample] = []
        began, values = self.start, iter(self.samples)
        for end, *bits in zip(values, values, values, strict=True):
            allotted, delivered = (float(f"{each / (end - began):.6g}") for each in bits)
            if shown and (shown[-1].allotted, shown[-1].delivered) == (allotted, delivered):
                shown[-1].end = round(end - origin, 6)
            else:
                shown.append(
                    RateSample(round(began - origin, 6), round(end - origin, 6), allotted, delivered)
                )
            began = end
        source, receivers, tree = self.label
        return StreamRates(transfer, self.number, self.partition, source, list(receivers), list(tree), shown)


class TransferHistory:
    __slots__ = ("_partitions", "_receivers", "limit", "room", "streams", "tracks")

    def __init__(self, receivers: int, limit: int) -> None:
        self.tracks: list[Track] = []
        self.streams = 0  # ever begun
        self.limit = self.room = limit
        self._receivers, self._partitions = receivers, 0

    @property
    def size(self) -> int:
        return sum(map(len, self.tracks))

    @property
    def omitted(self) -> int:
        return self.streams - len(self.tracks)

    def begin(self, label: Label, start: float, beside: Track | None = None) -> Track:
        """`beside` is another stripe of its partition."""
        self.streams += 1
        self._partitions += beside is None
        track = Track(self, label, start, self._partitions if beside is None else beside.partition)
        self.tracks.append(track)
        self._drop_streams()
        return track

    def set_limit(self, limit: int) -> None:
        self.room += limit - self.limit
        self.limit = limit
        self._drop_streams()
        self.shrink()

    def shrink(self) -> None:
        limit, size = max(self.limit, _FEWEST_PER_STREAM * len(self.tracks)), self.size
        if size > limit:
            while size > limit * 3 // 4:
                longest = max(self.tracks, key=len)
                size -= len(longest)
                longest.thin()
                size += len(longest)
        self.room = limit - size

    def shown(self, transfer: str, origin: float, limit: int = MOST_SAMPLES) -> list[StreamRates]:
        brief = copy.copy(self)
        brief.tracks, brief.limit = (
            [copy.copy(track) for track in self.tracks if track],
            min(limit, self.limit),
        )
        brief.shrink()
        return [track.shown(transfer, origin) for track in brief.tracks]

    def _drop_streams(self) -> None:
        """A link that flaps for hours replaces streams without end. Those that delivered least go."""
        if (surplus := len(self.tracks) - self.limit // _STREAM_COST - 2 * self._receivers) > 0:
            stopped = sorted((it for it in self.tracks if it.stopped), key=lambda track: track.delivered)
            dropped = set(stopped[:surplus])
            self.tracks = [track for track in self.tracks if track not in dropped]


class Recorder:
    """Shares the samples out. Running transfers get equal parts, and of those that ended the latest keep theirs."""

    def __init__(self, running: int = RUNNING_SAMPLES, ended: int = ENDED_SAMPLES) -> None:
        self._budget, self._ended_room = running, ended
        self._limit = MOST_SAMPLES
        self.stride = 1  # the slots to a sample; with little room, finer ones would only be merged at a cost
        self._running: set[TransferHistory] = set()
        self._ended: deque[tuple[TransferHistory, int]] = deque()  # each with what it takes

    def begin(self, receivers: int) -> TransferHistory:
        history = TransferHistory(receivers, self._limit)
        self._running.add(history)
        if len(self._running) * self._limit > self._budget and self._limit > FEWEST_SAMPLES:
            self._set_limit(self._limit // 2)
        return history

    def end(self, history: TransferHistory) -> None:
        """Ending it again changes nothing."""
        if history not in self._running:
            return
        self._running.remove(history)
        for track in history.tracks:
            track.stopped = True
        self._ended.append((history, history.size + _STREAM_COST * (1 + len(history.tracks))))
        self._ended_room -= self._ended[-1][1]
        while self._ended_room < 0:
            oldest, taken = self._ended.popleft()
            oldest.set_limit(FEWEST_SAMPLES)
            self._ended_room += taken
        # With a margin, so that transfers which come and go do not change it each time.
        if 3 * len(self._running) * self._limit < self._budget and self._limit < MOST_SAMPLES:
            self._set_limit(self._limit * 2)

    def _set_limit(self, limit: int) -> None:
        self._limit, self.stride = limit, max(1, _ROOM_FOR_EACH_SLOT // limit)
        for history in self._running:
            history.set_limit(limit)
