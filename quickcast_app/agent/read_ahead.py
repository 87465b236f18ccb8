"""Reads what one stream is about to send, so that the loop that paces never waits for a disk."""

from bisect import insort
from collections.abc import Callable
from functools import partial
from operator import itemgetter
from typing import NamedTuple

from quickcast_app.agent.backend import Piece
from quickcast_app.agent.jobs import explain
from quickcast_app.agent.sources import Offer
from quickcast_app.messages import Send
from quickcast_app.packets import Bytes
from quickcast_app.transport import parcels
from quickcast_app.transport.parcels import Parcel
from quickcast_app.transport.ranges import Range, RangeSet
from quickcast_app.transport.sender import NotYet, Withdrawn

# A read doubles whenever the stream runs dry, so only fast streams and slow disks take much memory.
MIN_READ_BYTES, MAX_READ_BYTES = 1 << 16, 1 << 22
_MAX_RANGES = 256
_MOST_SKIPS = 16  # reads that are not even tried, after several that did not shrink


class _Packed(NamedTuple):
    start: int
    end: int
    parcel: Parcel


class ReadAhead:
    """A transport Source. `arrived` follows each read."""

    def __init__(
        self,
        offer: Offer,
        order: Send,
        arrived: Callable[[], None],
        failed: Callable[[str], None],
    ) -> None:
        self._offer, self._order = offer, order
        self._packet = 1
        self._compress = order.compress
        self._callbacks: tuple[Callable[[], None], Callable[[str], None]] | None = (arrived, failed)
        self._pieces: list[Piece | _Packed] = []  # in order
        self._held = RangeSet()  # the same ranges
        self._read_bytes = parcels.MAX_PLAIN_BYTES if order.compress else MIN_READ_BYTES
        self._reading = False
        self._ran_dry = False
        self._skips = self._next_skips = 0

    @property
    def stages(self) -> list[int]:
        return self._offer.stages

    @property
    def size(self) -> int:
        return self.stages[-1] + self._offer.content.size

    def held(self, wanted: RangeSet) -> list[Range]:
        self._offer.refresh()
        return self._offer.held(wanted, self._order.direction)

    def at_hand(self, wanted: RangeSet, packet: int) -> Range | Parcel | None:
        (start, end), root, self._packet = wanted.first(), len(self._offer.root), packet
        if start < root:
            return start, min(end, root)
        if self._is_small(start):
            return start, end
        lowest = self._lowest_held(wanted)
        if self._reading:
            self._ran_dry |= not lowest
        elif not lowest or self._held.size <= 2 * self._read_bytes:
            self._read_more(wanted, self.size)
        elif start < self._pieces[0].start:
            self._read_more(wanted, self._pieces[0].start)  # repairs do not wait for room
        return lowest

    def read(self, offset: int, length: int) -> Bytes:
        if offset < len(self._offer.root):
            return self._offer.root[offset : offset + length]
        if self._is_small(offset):
            return self._offer.small_content[offset - self.stages[-1] :][:length]
        piece = self._pieces[0]
        assert isinstance(piece, Piece)
        if piece.data is None and self._order.relayed:
            self._held.remove(*self._pieces.pop(0)[:2])  # so that it is read again
            raise NotYet(piece.end)
        if piece.data is None:
            raise Withdrawn(piece.end)
        return memoryview(piece.data)[offset - piece.start : offset - piece.start + length]

    def close(self) -> None:
        """Lets go of the stream, so that the manifest is freed without waiting for the garbage collector."""
        self._callbacks, self._pieces = None, []

    def _is_small(self, offset: int) -> bool:
        return bool(self._offer.small_content) and offset >= self.stages[-1] and not self._compress

    def _lowest_held(self, wanted: RangeSet) -> Range | Parcel | None:
        while self._pieces:
            piece = self._pieces[0]
            if isinstance(piece, _Packed):
                if not any(wanted.gaps(*part) for part in piece.parcel.ranges):
                    return piece.parcel
            elif parts := wanted.within(piece.start, piece.end):
                return parts[0]
            for part in _ranges(self._pieces.pop(0)):
                self._held.remove(*part)
        return None

    def _read_more(self, wanted: RangeSet, limit: int) -> None:
        ranges, room = list[Range](), self._read_bytes
        most = parcels.MAX_RANGES // 2 if self._compress else _MAX_RANGES
        for start, end in wanted.after(0, most + len(self._held)):
            for low, high in self._held.gaps(start, min(end, limit)):
                # Whole packets, so that no read ends in a short one.
                if len(ranges) < most and (length := min(high - low, room - room % self._packet)):
                    ranges.append((low, low + length))
                    room -= length
            if room < self._packet or start >= limit:
                break
        if ranges:
            self._reading = True
            take = partial(self._take, self._order.relayed and self._offer.complete)
            self._offer.replica.read(ranges, take, _packed if self._compress and not self._skips else list)

    def _take(self, needs_all: bool, pieces: list[Piece | _Packed], error: BaseException | None) -> None:
        if not self._callbacks:
            return
        arrived, failed = self._callbacks
        if error:
            failed(explain(error, "read its copy" if self._order.relayed else "read the source"))
            return
        if needs_all and any(piece[2] is None for piece in pieces):
            failed("its copy has changed, or cannot be read")
            return
        for piece in pieces:
            insort(self._pieces, piece, key=itemgetter(0))
            for part in _ranges(piece):
                self._held.add(*part)
        if self._compress:
            self._count_skips(any(isinstance(piece, _Packed) for piece in pieces))
        elif self._ran_dry:
            self._read_bytes = min(MAX_READ_BYTES, 2 * self._read_bytes)
        self._reading = self._ran_dry = False
        arrived()

    def _count_skips(self, shrank: bool) -> None:
        if self._skips:
            self._skips -= 1
        elif shrank:
            self._next_skips = 0
        else:
            self._next_skips += 1
            self._skips = min(_MOST_SKIPS, self._next_skips // 8)


def _packed(pieces: list[Piece]) -> list[Piece | _Packed]:
    parts = [(piece.start, piece.data) for piece in pieces if piece.data]
    if not (0 < len(parts) <= parcels.MAX_RANGES and (parcel := parcels.pack(parts))):
        return list(pieces)
    withdrawn = [piece for piece in pieces if piece.data is None]
    return [_Packed(parcel.ranges[0][0], parcel.ranges[-1][1], parcel), *withdrawn]


def _ranges(piece: Piece | _Packed) -> list[Range]:
    return piece.parcel.ranges if isinstance(piece, _Packed) else [(piece.start, piece.end)]
