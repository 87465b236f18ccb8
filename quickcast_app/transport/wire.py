"""The datagram format: a header in the clear, then a body sealed with the stream's key."""

import math
from collections import Counter
from collections.abc import Callable, Iterable
from enum import IntEnum
from functools import partial
from itertools import chain, pairwise
from typing import Annotated, Any, NamedTuple

import msgspec

from quickcast_app.packets import Bytes, Run, Train, path
from quickcast_app.transport.ranges import Range

SOURCE = 0  # the origin of the sender's datagrams; receivers count from 1

OVERHEAD = 40  # the header and the tag
IP_UDP_OVERHEAD = 28
FRAME_OVERHEAD = IP_UDP_OVERHEAD + 14  # what a switch port counts beyond the datagram

MAX_ROOM = 1 << 23  # bytes that may wait at a receiver; its socket's buffer should hold as many

Drops = Counter[str]  # datagrams that were ignored, by cause
_DROP_CAUSES = ("truncated", "stray", "forged")
_LEAST_SHARE = 1 << 18  # bytes; less is done sooner than it is handed to another thread


class Kind(IntEnum):
    DATA = 1
    PROBE = 2  # asks for a status, and shows a receiver that the packets before it are lost
    WITHDRAWN = 3  # in place of data that the source no longer has; the body is where that range ends
    STATUS = 4
    CODED = 5  # the XOR of several data packets


class Phase(IntEnum):
    MANIFEST = 0  # collecting the manifest
    SURVEY = 1  # finding out what it already holds
    CONTENT = 2
    FINISHING = 3  # has every byte, and is putting them in place
    ENDED = 4  # done or failed: the controller is told which


Count = Annotated[int, msgspec.Meta(ge=0, le=2**62)]


class Status(msgspec.Struct, array_like=True):
    """A receiver's progress report and NAK."""

    phase: Phase
    settled: Count  # packets up to this number have arrived or are lost
    accepted: Count  # data packets taken in so far
    lost: Count  # packet numbers so far that have not arrived
    lacking: Count  # content bytes that it still needs
    room: Count  # bytes that it can take beyond the settled packets
    steps: list[Count]  # the missing ranges' bounds, each as the distance from the one before
    unpacked: Count = 0  # how far it has got in the log of parcels
    # The first release sends none of these, and so gets neither coded nor larger datagrams.
    keeps: Count = 0  # KiB of recent data, for coded repair
    largest: Count = 0  # the largest datagram that has reached it
    partial: bool = False  # more ranges follow in the next status
    since: Count = 0  # it names every missing range from here on, or up to its last if it is partial

    def missing(self) -> list[Range]:
        position, ranges = 0, []
        for gap, length in zip(self.steps[::2], self.steps[1::2], strict=False):
            ranges.append((position + gap, position := position + gap + length))
        return ranges


def to_steps(missing: list[Range]) -> list[int]:
    bounds = [0, *chain.from_iterable(missing)]
    return [after - before for before, after in pairwise(bounds)]


def encode_status(status: Status) -> bytes:
    return msgspec.msgpack.encode(status)


def decode_status(body: bytes) -> Status | None:
    try:
        return msgspec.msgpack.decode(body, type=Status)
    except (ValueError, RecursionError):
        return None


def payload_share(mtu: int) -> float:
    """The part of a rate on the wire that is left for content."""
    datagram = mtu - IP_UDP_OVERHEAD
    return (datagram - OVERHEAD) / (datagram + FRAME_OVERHEAD)


def ranges_per_status(datagram_size: int) -> int:
    """How many ranges fit, when every number takes its longest form of 9 bytes."""
    return (datagram_size - OVERHEAD - 86) // 18


def allowances(key_packets: int, mtu: int, receivers: int) -> tuple[int, int]:
    """How many packets the sender, and each receiver, may seal with the key that they share.

    The limit is really one of bytes, so a jumbo frame counts as several.
    """
    total = key_packets * 1500 // max(1500, mtu)
    return total * 3 // 4, max(1, total // 4 // receivers)


class Crew(NamedTuple):
    """The threads that share large batches. `map` is like the built-in one."""

    size: int = 1
    map: Callable[[Callable[[Any], Any], Iterable[Any]], Iterable[Any]] = map


ALONE = Crew()


class Sealer:
    """Seals one origin's datagrams and opens the others'. Each origin may have only one Sealer per key."""

    def __init__(
        self,
        stream_id: int,
        key: bytes,
        origin: int,
        drops: Drops,
        allowance: int = 2**28,
        crew: Crew = ALONE,
    ) -> None:
        self._stream_id, self._key, self._origin = stream_id, key, origin
        self._drops = drops
        self._crew = crew
        self.allowance = allowance
        self.last_number = 0

    @property
    def left(self) -> int:
        """How many more datagrams it may seal."""
        return self.allowance - self.last_number

    def enlarge(self, before: int, after: int) -> None:
        """Datagrams are about to grow from one size to another, so that fewer use the key up."""
        self.allowance = self.last_number + (self.allowance - self.last_number) * before // after

    def seal(self, kind: Kind, body: Bytes = b"", offset: int = 0) -> Train:
        self.last_number += 1
        header = self._key, kind, self._stream_id, self._origin, self.last_number, offset
        return path.seal(*header, body, len(body) or 1), len(body) + OVERHEAD

    def seal_data(self, data: Bytes, offset: int, payload: int) -> list[Train]:
        """Each worker gets a range of the data, and with it packet numbers, and so nonces, of its own."""
        first, count, view = self.last_number + 1, math.ceil(len(data) / payload), memoryview(data)
        self.last_number += count

        def seal(skipped: int) -> Train:
            at = skipped * payload
            header = self._key, Kind.DATA, self._stream_id, self._origin, first + skipped, offset + at
            return path.seal(*header, view[at : at + share * payload], payload), payload + OVERHEAD

        workers = self._workers_for(len(data))
        share = math.ceil(count / workers)
        return [seal(0)] if workers == 1 else list(self._crew.map(seal, range(0, count, share)))

    def open(self, trains: list[Train]) -> list[Run]:
        """The genuine datagrams, with neighbouring data joined. The others are counted."""
        unseal, runs = partial(path.unseal, self._key, self._stream_id), []
        workers = min(len(trains), self._workers_for(sum(len(data) for data, _ in trains)))
        if workers > 1:
            share = math.ceil(len(trains) / workers)
            results = self._crew.map(unseal, [trains[at : at + share] for at in range(0, len(trains), share)])
        else:
            results = [unseal(trains)]
        for opened, *dropped in results:
            runs += opened
            if any(dropped):
                self._drops.update({cause: it for cause, it in zip(_DROP_CAUSES, dropped, strict=True) if it})
        return runs

    def _workers_for(self, length: int) -> int:
        return max(1, min(self._crew.size, length // _LEAST_SHARE))
