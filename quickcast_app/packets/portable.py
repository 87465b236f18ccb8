"""The packet path in Python. native.c has the same functions, and gives the same results."""

import contextlib
import socket
import struct
import sys
from collections.abc import Iterable

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from quickcast_app.packets import SLOT_BYTES, Bytes, Run, Train

_VERSION, _DATA = 1, 1
_HEADER = struct.Struct("!BBIHQQ")  # version, kind, stream id, origin, packet number, offset
_NONCE = slice(4, 16)  # ends with the origin and the packet number, a pair that never repeats under one key
_OVERHEAD = _HEADER.size + 16  # with the tag
_UDP_SEGMENT = 103
_MAX_SEGMENTS, _MAX_CALL_BYTES = 64, 65_507


def seal(
    key: bytes, kind: int, stream: int, origin: int, number: int, offset: int, data: Bytes, payload: int
) -> bytes:
    """A train with `payload` bytes of `data` in each datagram. No data makes one datagram."""
    pack, encrypt, view, parts = _HEADER.pack, AESGCM(key).encrypt, memoryview(data), list[bytes]()
    for each, at in enumerate(range(0, len(view) or 1, payload), number):
        header = pack(_VERSION, kind, stream, origin, each, offset + at)
        parts += header, encrypt(header[_NONCE], view[at : at + payload], header)
    return b"".join(parts)


def unseal(key: bytes, stream: int, trains: Iterable[Train]) -> tuple[list[Run], int, int, int]:
    """The genuine datagrams, and how many others were truncated, stray and forged."""
    unpack, decrypt, split = _HEADER.unpack_from, AESGCM(key).decrypt, _HEADER.size
    runs: list[tuple[int, int, int, int, list[bytes]]] = []
    truncated = stray = forged = size = 0
    follower = None  # the header that would carry the last run on
    for train, length in trains:
        view = memoryview(train)
        for at in range(0, len(view) or 1, length):
            datagram, expected, follower = view[at : at + length], follower, None
            if len(datagram) < _OVERHEAD:
                truncated += 1
                continue
            version, kind, its_stream, origin, number, offset = fields = unpack(datagram)
            if version != _VERSION or its_stream != stream:
                stray += 1
                continue
            try:
                body = decrypt(datagram[_NONCE], datagram[split:], datagram[:split])
            except InvalidTag:
                forged += 1
                continue
            if fields == expected and 0 < len(body) <= size:
                runs[-1][4].append(body)
            else:
                runs.append((kind, origin, number, offset, [body]))
                size = len(body)
            if kind == _DATA and len(body) == size:
                follower = version, kind, stream, origin, number + 1, offset + size
    joined = [(*run[:4], b"".join(run[4]), len(run[4][0])) for run in runs]
    return joined, truncated, stray, forged


def send(descriptor: int, address: str, port: int, trains: Iterable[Train], segmenting: bool) -> None:
    """With `segmenting`, the kernel cuts the trains apart. Raises OSError at the first that it refuses."""
    with _Borrowed(descriptor) as sock:
        for train, size in trains:
            view, note = memoryview(train), [(socket.SOL_UDP, _UDP_SEGMENT, struct.pack("H", size))]
            step = size * max(1, min(_MAX_SEGMENTS, _MAX_CALL_BYTES // size)) if segmenting else size
            for at in range(0, len(view), step):
                part = view[at : at + step]
                sock.sendmsg([part], note if len(part) > size else [], 0, (address, port))


def receive(descriptor: int, buffer: memoryview) -> tuple[list[tuple[int, int, int]], bool]:
    """Each waiting train's start and end in the buffer, and its datagrams' size. Then whether more may wait."""
    places = []
    with _Borrowed(descriptor) as sock, contextlib.suppress(BlockingIOError):
        for start in range(0, len(buffer) - SLOT_BYTES + 1, SLOT_BYTES):
            length, notes, _, _ = sock.recvmsg_into([buffer[start : start + SLOT_BYTES]], 32)
            size = int.from_bytes(notes[0][2], sys.byteorder) if notes else length
            places.append((start, start + length, size or 1))
    return places, len(places) == len(buffer) // SLOT_BYTES


class _Borrowed(socket.socket):
    def __init__(self, descriptor: int) -> None:
        super().__init__(socket.AF_INET, socket.SOCK_DGRAM, 0, descriptor)

    def close(self) -> None:
        self.detach()
