"""Compression. Receivers ask for plain ranges, and the sender answers with parcels that hold many of them.

A stream's parcels lie end to end in a log, whose bytes have offsets of their own and are repaired like any others.
"""

import math
from collections import deque
from typing import Annotated, NamedTuple

import msgspec

from quickcast_app.transport.ranges import Range, RangeSet

LOG = 1 << 61  # the offset of the log's first byte
MAX_PLAIN_BYTES, MAX_RANGES = 1 << 20, 4096  # in one parcel
WINDOW = 1 << 24  # of the log, that either end keeps
_MAX_UNPACKED_BYTES = MAX_PLAIN_BYTES + 20 * MAX_RANGES
_PAYS_BELOW = 0.95
_LEVEL = 3

_Count = Annotated[int, msgspec.Meta(ge=0, le=LOG)]
_Body = Annotated[list[tuple[_Count, bytes]], msgspec.Meta(max_length=MAX_RANGES)]  # the gap before each part


class Parcel(NamedTuple):
    ranges: list[Range]
    data: bytes  # with its length in front


def pack(parts: list[tuple[int, bytes]]) -> Parcel | None:
    """Takes each part's offset and bytes, in order. None if that would not pay."""
    import zstandard  # here, so that an agent which never compresses stays small

    ranges = [(start, start + len(data)) for start, data in parts]
    ends = [0, *(end for _, end in ranges)]
    body = msgspec.msgpack.encode(
        [(start - end, data) for (start, data), end in zip(parts, ends, strict=False)]
    )
    packed = zstandard.compress(body, _LEVEL)
    if len(packed) > _PAYS_BELOW * sum(end - start for start, end in ranges):
        return None
    return Parcel(ranges, len(packed).to_bytes(4) + packed)


def unpack(packed: bytes) -> list[tuple[int, bytes]]:
    """Raises ValueError if it is malformed, or larger than any sender makes."""
    import zstandard

    try:
        if not 0 < zstandard.frame_content_size(packed) <= _MAX_UNPACKED_BYTES:
            raise ValueError("it is too large")
        body = msgspec.msgpack.decode(zstandard.decompress(packed), type=_Body)
    except (zstandard.ZstdError, RecursionError) as error:
        raise ValueError(str(error)) from None
    parts, end = [], 0
    for gap, data in body:
        parts.append((end + gap, data))
        end += gap + len(data)
    return parts


class Outbox:
    """The sender's end of the log."""

    def __init__(self) -> None:
        self.start = self.end = LOG
        self.sent_to = LOG
        self.wanted = RangeSet()
        self.shrunk_to = 1.0  # of the bytes lately sent, in parcels or not
        self._log = bytearray()
        self._parcels: deque[tuple[int, list[Range]]] = deque()  # where each ends
        self._plain = self._sent = 0.0
        self._under_way: tuple[int, int, RangeSet] = (0, 0, RangeSet())

    def add(self, parcel: Parcel) -> None:
        self.wanted.add(self.end, self.end + len(parcel.data))
        self._log += parcel.data
        self.end += len(parcel.data)
        self._parcels.append((self.end, parcel.ranges))
        self.count(sum(end - start for start, end in parcel.ranges), len(parcel.data))
        self.drop(self.end - WINDOW)  # a receiver that is so far behind asks for the plain ranges again

    def count(self, plain: int, sent: int) -> None:
        fading = math.exp(-plain / WINDOW)
        self._plain, self._sent = self._plain * fading + plain, self._sent * fading + sent
        self.shrunk_to = min(1.0, self._sent / self._plain)

    def take(self, most: int) -> tuple[int, bytes]:
        start, end = self.wanted.first()
        end = min(end, start + most)
        self.wanted.remove(start, end)
        self.sent_to = max(self.sent_to, end)
        return start, bytes(self._log[start - self.start : end - self.start])

    def want(self, start: int, end: int) -> None:
        self.wanted.add(max(start, self.start), min(end, self.end))

    def drop(self, before: int) -> None:
        while self._parcels and (end := self._parcels[0][0]) <= before:
            del self._log[: end - self.start]
            self.wanted.remove(self.start, end)
            self.start, self.sent_to = end, max(self.sent_to, end)
            self._parcels.popleft()

    def under_way(self, unpacked: int) -> RangeSet:
        """The plain ranges that a receiver will get, once it has unpacked more of the log."""
        if self._under_way[:2] != (max(unpacked, self.start), self.end):
            ranges = RangeSet(part for end, parts in self._parcels if end > unpacked for part in parts)
            self._under_way = max(unpacked, self.start), self.end, ranges
        return self._under_way[2]


class Inbox:
    """A receiver's end of the log."""

    def __init__(self) -> None:
        self.unpacked = LOG
        self.missing = RangeSet()
        self._log = bytearray()

    def expect(self, start: int, end: int) -> None:
        """The sender still has its log from `start`, and has sent it up to `end`."""
        if start > self.unpacked:
            self._advance(start)
        known, end = self.unpacked + len(self._log), min(end, self.unpacked + WINDOW + 2 * MAX_PLAIN_BYTES)
        if end > known:
            self._log += bytes(end - known)
            self.missing.add(known, end)

    def add(self, offset: int, data: bytes) -> None:
        self.expect(LOG, offset + len(data))
        for start, end in self.missing.within(offset, offset + len(data)):
            self._log[start - self.unpacked : end - self.unpacked] = data[start - offset : end - offset]
        self.missing.remove(offset, offset + len(data))

    @property
    def ready(self) -> bool:
        whole = self.missing.first()[0] - self.unpacked if self.missing else len(self._log)
        return whole >= 4 and not whole - 4 < int.from_bytes(self._log[:4]) <= MAX_PLAIN_BYTES

    def unpack_next(self) -> list[tuple[int, bytes]]:
        """Call only while it is `ready`. Raises ValueError if the parcel is malformed."""
        length = int.from_bytes(self._log[:4])
        packed = bytes(self._log[4 : 4 + length]) if length <= MAX_PLAIN_BYTES else b""
        self._advance(self.unpacked + 4 + length)
        return unpack(packed)

    def _advance(self, position: int) -> None:
        del self._log[: position - self.unpacked]
        self.missing.remove(self.unpacked, position)
        self.unpacked = position
