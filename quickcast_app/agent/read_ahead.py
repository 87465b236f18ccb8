"""Reads what one stream is about to send, so that the loop that paces never waits for a disk."""

from bisect import insort
from collections.abc import Callable
from operator import itemgetter

from quickcast_app.agent.backend import Piece
from quickcast_app.agent.jobs import explain
from quickcast_app.agent.sources import Offer
from quickcast_app.transport.ranges import Range, RangeSet
from quickcast_app.transport.sender import Withdrawn

# A read doubles whenever the stream runs dry, so only fast streams and slow disks take much memory.
MIN_READ_BYTES, MAX_READ_BYTES = 1 << 16, 1 << 21
_MAX_RANGES = 256


class ReadAhead:
    """A transport Source. `packet` is the payload of a full datagram, and `arrived` follows each read."""

    def __init__(
        self, offer: Offer, packet: int, arrived: Callable[[], None], failed: Callable[[str], None]
    ) -> None:
        self.manifest_size = offer.content.manifest_size
        self.size = self.manifest_size + offer.content.size
        self._offer = offer
        self._packet = packet
        self._callbacks: tuple[Callable[[], None], Callable[[str], None]] | None = (arrived, failed)
        self._pieces: list[Piece] = []  # in order, at their offsets in the stream
        self._held = RangeSet()  # the same ranges
        self._read_bytes = MIN_READ_BYTES
        self._reading = False
        self._ran_dry = False

    def at_hand(self, wanted: RangeSet) -> Range | None:
        start, end = wanted.first()
        if start < self.manifest_size:
            return start, min(end, self.manifest_size)
        if self._offer.small_content:
            return start, end
        lowest = self._lowest_held(wanted)
        if self._reading:
            self._ran_dry |= not lowest
        elif not lowest or self._held.size <= 2 * self._read_bytes:
            self._read_more(wanted, self.size)
        elif start < lowest[0]:
            self._read_more(wanted, lowest[0])  # repairs do not wait for room
        return lowest

    def read(self, offset: int, length: int) -> bytes:
        if offset < self.manifest_size:
            return self._offer.encoded[offset : offset + length]
        if small := self._offer.small_content:
            return small[offset - self.manifest_size :][:length]
        start, end, data = self._pieces[0]
        if data is None:
            raise Withdrawn(end)
        return data[offset - start : offset - start + length]

    def close(self) -> None:
        """Lets go of the stream, so that the manifest is freed without waiting for the garbage collector."""
        self._callbacks, self._pieces = None, []

    def _lowest_held(self, wanted: RangeSet) -> Range | None:
        while self._pieces:
            start, end, _ = self._pieces[0]
            if parts := wanted.within(start, end):
                return parts[0]
            del self._pieces[0]
            self._held.remove(start, end)
        return None

    def _read_more(self, wanted: RangeSet, limit: int) -> None:
        ranges, room = [], self._read_bytes
        for start, end in wanted.after(0, _MAX_RANGES):
            for low, high in self._held.gaps(start, min(end, limit)):
                # Whole packets, so that no read ends in a short one.
                if length := min(high - low, room - room % self._packet):
                    ranges.append((low - self.manifest_size, low + length - self.manifest_size))
                    room -= length
        if ranges:
            self._reading = True
            self._offer.replica.read(ranges, self._take)

    def _take(self, pieces: list[Piece], error: BaseException | None) -> None:
        if not self._callbacks:
            return
        arrived, failed = self._callbacks
        if error:
            failed(explain(error, "read the source"))
            return
        for start, end, data in pieces:
            piece = Piece(self.manifest_size + start, self.manifest_size + end, data)
            insort(self._pieces, piece, key=itemgetter(0))
            self._held.add(piece.start, piece.end)
        if self._ran_dry:
            self._read_bytes = min(MAX_READ_BYTES, 2 * self._read_bytes)
        self._reading = self._ran_dry = False
        arrived()
