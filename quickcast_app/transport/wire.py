"""The datagram format: a header in the clear, then a body sealed with the stream's key."""

import struct
from collections import Counter
from collections.abc import Iterable, Iterator
from enum import IntEnum
from itertools import chain, pairwise
from typing import Annotated

import msgspec
from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from quickcast_app.transport.ranges import Range

VERSION = 1
SOURCE = 0  # the origin of the sender's datagrams; receivers count from 1

_HEADER = struct.Struct("!BBIHQQ")  # version, kind, stream id, origin, packet number, offset
_NONCE = slice(4, 16)  # ends with the origin and the packet number, a pair that never repeats under one key
_HEADER_SIZE = _HEADER.size
OVERHEAD = _HEADER_SIZE + 16  # with the tag
IP_UDP_OVERHEAD = 28
FRAME_OVERHEAD = IP_UDP_OVERHEAD + 14  # what a switch port counts beyond the datagram

MAX_ROOM = 1 << 23  # bytes that may wait at a receiver; its socket's buffer should hold as many

Drops = Counter[str]  # datagrams that were ignored, by cause


class Kind(IntEnum):
    DATA = 1
    PROBE = 2  # asks for a status, and shows a receiver that the packets before it are lost
    WITHDRAWN = 3  # in place of data that the source no longer has; the body is where that range ends
    STATUS = 4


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
    return (datagram_size - OVERHEAD - 59) // 18


def allowances(key_packets: int, mtu: int, receivers: int) -> tuple[int, int]:
    """How many packets the sender, and each receiver, may seal with the key that they share.

    The limit is really one of bytes, so a jumbo frame counts as several.
    """
    total = key_packets * 1500 // max(1500, mtu)
    return total * 3 // 4, max(1, total // 4 // receivers)


class Sealer:
    """Seals one origin's datagrams and opens the others'. Each origin may have only one Sealer per key."""

    def __init__(self, stream_id: int, key: bytes, origin: int, drops: Drops, allowance: int = 2**28) -> None:
        self._stream_id = stream_id
        self._origin = origin
        self._cipher = AESGCM(key)
        self._drops = drops
        self._allowance = allowance
        self.last_number = 0

    @property
    def left(self) -> int:
        """How many more datagrams it may seal."""
        return self._allowance - self.last_number

    def seal(self, kind: Kind, body: bytes = b"", offset: int = 0) -> bytes:
        return self.seal_run(kind, [body], offset)[0]

    def seal_run(self, kind: Kind, bodies: list[bytes], offset: int) -> list[bytes]:
        """One datagram for each body, which follow each other from `offset`."""
        pack, encrypt, code = _HEADER.pack, self._cipher.encrypt, int(kind)
        stream_id, origin, first = self._stream_id, self._origin, self.last_number + 1
        self.last_number += len(bodies)
        datagrams = []
        for number, body in enumerate(bodies, first):
            header = pack(VERSION, code, stream_id, origin, number, offset)
            datagrams.append(header + encrypt(header[_NONCE], body, header))
            offset += len(body)
        return datagrams

    def open(self, datagrams: Iterable[bytes]) -> Iterator[tuple[int, int, int, int, bytes]]:
        """The kind, origin, packet number, offset and body of each that is genuine. The others are counted."""
        unpack, decrypt, ours = _HEADER.unpack, self._cipher.decrypt, self._stream_id
        for datagram in datagrams:
            if len(datagram) < OVERHEAD:
                self._drops["truncated"] += 1
                continue
            header = datagram[:_HEADER_SIZE]
            version, kind, stream_id, origin, number, offset = unpack(header)
            if version != VERSION or stream_id != ours:
                self._drops["stray"] += 1
                continue
            try:
                body = decrypt(header[_NONCE], datagram[_HEADER_SIZE:], header)
            except InvalidTag:
                self._drops["forged"] += 1
                continue
            yield kind, origin, number, offset, body
