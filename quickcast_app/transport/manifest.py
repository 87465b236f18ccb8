"""What a transfer holds: its entries, and a hash of each block of each file.

The files' bytes lie end to end in the order of the entries, so one datagram can carry many small files.
Each file is cut into blocks from its own start, so a change to one file leaves the others' hashes alone.
"""

import zlib
from array import array
from bisect import bisect_right
from collections.abc import Iterator
from enum import IntEnum
from itertools import accumulate
from typing import Annotated

import msgspec
from blake3 import blake3

VERSION = 1
HASH_SIZE = 32
MIN_BLOCK_SIZE = 1 << 18
MAX_BLOCK_SIZE = 1 << 30
MAX_ENCODED_BYTES = 1 << 29
MAX_CONTENT_BYTES = 1 << 60
_EARLIEST, _LATEST = -(2**63), 2**63 - 1
_TARGET_BLOCKS = 1 << 17  # 4 MB of hashes, however large the content


class ManifestError(ValueError):
    pass


class EntryKind(IntEnum):
    FILE = 0
    FOLDER = 1
    LINK = 2
    UNREADABLE = 3  # the source could not read it, and `detail` says why
    GENERATED = 4  # bytes made from the seed in `detail`; they need no hashes


class Entry(msgspec.Struct, array_like=True, gc=False):
    kind: EntryKind
    path: bytes  # relative to the transfer's own path; empty for the first entry, which is that path
    mode: Annotated[int, msgspec.Meta(ge=0, le=0o1777)] = 0
    modified: Annotated[int, msgspec.Meta(ge=_EARLIEST, le=_LATEST)] = 0  # nanoseconds
    size: Annotated[int, msgspec.Meta(ge=0, le=MAX_CONTENT_BYTES)] = 0
    detail: bytes = b""  # a file's block hashes, or a link's target


class _Encoded(msgspec.Struct, array_like=True):
    block_size: Annotated[int, msgspec.Meta(ge=1, le=MAX_BLOCK_SIZE)]
    entries: Annotated[list[Entry], msgspec.Meta(min_length=1)]


def digest(data: bytes | bytearray) -> bytes:
    return blake3(data).digest()


def choose_block_size(content_size: int) -> int:
    block_size = MIN_BLOCK_SIZE
    while content_size > block_size * _TARGET_BLOCKS and block_size < MAX_BLOCK_SIZE:
        block_size *= 2
    return block_size


def clamp_time(nanoseconds: int) -> int:
    """The nearest time that an entry can hold."""
    if _EARLIEST <= nanoseconds <= _LATEST:
        return nanoseconds
    return _EARLIEST if nanoseconds < 0 else _LATEST


def generated_bytes(seed: bytes, offset: int, length: int) -> bytes:
    return blake3(seed).digest(length, seek=offset)


class Manifest:
    def __init__(self, block_size: int, entries: list[Entry]) -> None:
        self.block_size = block_size
        self.entries = entries
        self.starts = array("q", accumulate((entry.size for entry in entries), initial=0))
        self.size = self.starts[-1]

    def encode(self) -> bytes:
        body = msgspec.msgpack.encode(_Encoded(self.block_size, self.entries))
        if len(body) > MAX_ENCODED_BYTES:
            raise ManifestError(f"{len(self.entries):,} files are too many for one transfer")
        return bytes([VERSION]) + zlib.compress(body, 1)

    @classmethod
    def decode(cls, data: bytes | bytearray) -> "Manifest":
        if not data or data[0] != VERSION:
            raise ManifestError(f"the manifest is not in format {VERSION}; are both agents of one release?")
        try:
            body = zlib.decompressobj().decompress(data[1:], MAX_ENCODED_BYTES)
            decoded = msgspec.msgpack.decode(body, type=_Encoded)
        except (zlib.error, ValueError, RecursionError) as error:
            raise ManifestError(f"the manifest is malformed: {error}") from None
        _check_paths(decoded.entries)
        _check_sizes(decoded.entries, decoded.block_size)
        return cls(decoded.block_size, decoded.entries)

    def span(self, index: int) -> tuple[int, int]:
        """Where an entry's bytes lie in the content."""
        return self.starts[index], self.starts[index + 1]

    def pieces(self, start: int, end: int) -> Iterator[tuple[int, int, int]]:
        """Cuts a range of the content at file boundaries: the entry's index, and the range within that file."""
        while start < end:
            index = bisect_right(self.starts, start) - 1
            base, stop = self.starts[index], min(end, self.starts[index + 1])
            yield index, start - base, stop - base
            start = stop

    def blocks(self, index: int, start: int, end: int) -> Iterator[tuple[int, int]]:
        """The whole blocks that a range of one file touches."""
        size = self.entries[index].size
        for offset in range(start - start % self.block_size, end, self.block_size):
            yield offset, min(size, offset + self.block_size)

    def block_hash(self, index: int, offset: int) -> bytes:
        at = offset // self.block_size * HASH_SIZE
        return self.entries[index].detail[at : at + HASH_SIZE]


def _check_paths(entries: list[Entry]) -> None:
    """Every entry must lie directly in a folder listed before it. That leaves no way out of the destination."""
    if entries[0].path:
        raise ManifestError("the manifest's first entry has a path")
    kinds = {b"": entries[0].kind}
    for entry in entries[1:]:
        parent, _, name = entry.path.rpartition(b"/")
        bad_name = name in (b"", b".", b"..") or b"\0" in name or entry.path.startswith(b"/")
        misplaced = kinds.get(parent) != EntryKind.FOLDER or entry.kind == EntryKind.GENERATED
        if bad_name or misplaced or entry.path in kinds:
            raise ManifestError(f"the manifest has a forbidden path: {entry.path[:200]!r}")
        kinds[entry.path] = entry.kind


def _check_sizes(entries: list[Entry], block_size: int) -> None:
    if sum(entry.size for entry in entries) > MAX_CONTENT_BYTES:
        raise ManifestError("the manifest's files are impossibly large")
    for entry in entries:
        if entry.kind == EntryKind.FILE:
            sound = len(entry.detail) == -(-entry.size // block_size) * HASH_SIZE
        elif entry.kind == EntryKind.LINK:
            sound = not entry.size and bool(entry.detail) and b"\0" not in entry.detail
        else:
            sound = not entry.size or entry.kind == EntryKind.GENERATED
        if not sound:
            raise ManifestError(f"the manifest's entry for {entry.path[:200]!r} contradicts itself")
