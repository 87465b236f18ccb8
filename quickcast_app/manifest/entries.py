"""A file, folder or link as an agent knows it, and the limits on a transfer's entries."""

from collections.abc import Iterable, Iterator
from enum import IntEnum
from typing import Protocol, TypeVar

import msgspec
from blake3 import blake3

HASH_SIZE = 32
ZEROS = bytes(HASH_SIZE)  # in place of the hash of a run of zero bytes, which is never sent

MAX_ENTRIES = 100_000_000
MAX_DATA_BYTES = 500 * 10**12  # without holes
MAX_CONTENT_BYTES = 1 << 56  # with them
MAX_PATH_BYTES = 1 << 14
MODE_BITS = 0o1777  # not setuid or setgid, which would run as the receiving agent's user
EARLIEST, LATEST = -(2**63), 2**63 - 1

Stamp = tuple[int, int, int, int]  # size, modification time, change time, inode


class _HasPath(Protocol):
    @property
    def path(self) -> bytes: ...


_One = TypeVar("_One", bound=_HasPath)
_Other = TypeVar("_Other", bound=_HasPath)


class ManifestError(ValueError):
    pass


class Kind(IntEnum):
    FILE = 0
    FOLDER = 1
    LINK = 2
    UNREADABLE = 3  # `detail` says why
    GENERATED = 4  # bytes made from the seed in `detail`; they need no hashes
    # Only in a receiver's list of what it holds:
    SPECIAL = 5  # a device, socket or named pipe
    EXCLUDED = 6


class Entry(msgspec.Struct, array_like=True, gc=False):
    kind: Kind
    path: bytes  # relative to the transfer's own path; empty for the first entry, which is that path
    mode: int = 0
    modified: int = 0  # nanoseconds
    size: int = 0
    changed: int = 0  # with `inode`, proof that the file is as it was when it was hashed; 0 proves nothing
    inode: int = 0
    # A link's target. For a file the hash of its one chunk, or else of its list of chunks.
    detail: bytes = b""
    chunks: int = 0  # in its listing's table; 0 for a file that is one chunk of data
    first_chunk: int = 0
    number: int = 0  # its place in its listing
    start: int = 0  # where its bytes lie in the content, which is the files end to end
    names: int = 1  # how many hard links it has, anywhere
    leader: int = 0  # for a hard link, how many entries back the file's first name is
    sparse: bool = False
    real: bytes = b""  # its path from the root, where a symbolic link was followed to it
    mounted: bool = False  # it is, or lies in, another mount than the first entry's
    is_folder: bool = False  # for the kinds that do not tell

    @property
    def stamp(self) -> Stamp:
        return self.size, self.modified, self.changed, self.inode

    def same_bytes(self, other: "Entry") -> bool:
        return self.detail == other.detail and self.size == other.size and self.chunks == other.chunks


def digest(data: bytes | bytearray | memoryview) -> bytes:
    return blake3(data).digest()


def clamp_time(nanoseconds: int) -> int:
    """The nearest time that an entry can hold."""
    if EARLIEST <= nanoseconds <= LATEST:
        return nanoseconds
    return EARLIEST if nanoseconds < 0 else LATEST


def order(path: bytes) -> bytes:
    """Sorts paths as they are listed: each folder's names by their bytes, and a folder before what it holds."""
    return path.replace(b"/", b"\0")


def paired(ones: Iterable[_One], others: Iterable[_Other]) -> Iterator[tuple[_One | None, _Other | None]]:
    """Joins two listings by path."""
    rest = iter(others)
    other = next(rest, None)
    for one in ones:
        while other is not None and other.path != one.path and order(other.path) < order(one.path):
            yield None, other
            other = next(rest, None)
        if other is not None and other.path == one.path:
            yield one, other
            other = next(rest, None)
        else:
            yield one, None
    while other is not None:
        yield None, other
        other = next(rest, None)
