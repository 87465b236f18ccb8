"""Remembers files' chunks under their stamps, so that neither end reads an unchanged file again.

See docs/protocol.md for the format. A catalog only saves time, so any fault in one gives no chunks.
"""

import contextlib
import os
import time
from collections.abc import Iterable, Iterator
from itertools import islice
from typing import NamedTuple

import msgspec
from blake3 import blake3

from quickcast_app.agent.disk.root import Root, closing
from quickcast_app.agent.disk.state_files import StateFiles, stored_name
from quickcast_app.manifest import version1
from quickcast_app.manifest.chunks import Cutter
from quickcast_app.manifest.entries import HASH_SIZE, Entry, Kind, Stamp, clamp_time
from quickcast_app.manifest.listing import CHUNK, Listing
from quickcast_app.manifest.spool import Scratch, Spool, Table
from quickcast_app.slices import RECORD_COST, Steps, patiently

_WORTH_BYTES, _WORTH_ENTRIES = 1 << 16, 100  # less is hashed sooner than its hashes are fetched
_FINE_TICK, _COARSE_TICK = 20_000_000, 2 * 10**9  # of a filesystem's clock, in nanoseconds
_MAX_UNSAVED = 8
_FRAME, _STEP = 256, 1 << 20
_TRAILER = 8 + HASH_SIZE


class KnownFile(msgspec.Struct, array_like=True, gc=False):
    path: bytes
    size: int
    modified: int
    changed: int
    inode: int
    detail: bytes
    chunks: int
    first_chunk: int


_FRAMES = msgspec.msgpack.Decoder(list[KnownFile])


class Known(NamedTuple):
    files: Iterable[KnownFile | Entry]  # in order
    table: Table

    @classmethod
    def of(cls, listing: Listing) -> "Known":
        return cls((entry for entry in listing if entry.kind is Kind.FILE and entry.size), listing.table)


def stamp_of(found: os.stat_result) -> Stamp:
    return found.st_size, clamp_time(found.st_mtime_ns), clamp_time(found.st_ctime_ns), found.st_ino


def is_settled(changed: int) -> bool:
    """Whether any later write will change the stamp. One in the same tick of the filesystem's clock would not."""
    return time.time_ns() - changed > (_FINE_TICK if changed % 10**9 else _COARSE_TICK)


def is_backdated(modified: int, changed: int) -> bool:
    """Whether a write even in this tick would show, unless its author also put the time back within the tick."""
    return bool(changed % 10**9) and changed - modified > _FINE_TICK


def is_worth_keeping(listing: Listing) -> bool:
    return listing.size > _WORTH_BYTES or listing.count > _WORTH_ENTRIES


class Catalogs:
    def __init__(self, root: Root) -> None:
        self._root = root
        self._files = StateFiles(root, b"catalogs-1")  # the number is the format's version
        self._released = StateFiles(root, b"hashes-1")
        # The latest few that a read-only root could not take.
        self._unsaved: dict[bytes, tuple[Spool, Table]] = {}

    def load(self, top: bytes, cutter: Cutter, scratch: Scratch) -> Steps[Known]:
        """What was known the last time that `top` was sent, received or used as a basis."""
        name = _name(top, cutter)
        if stored := self._unsaved.get(name) or (yield from patiently(self._read, name, scratch)):
            return Known(_known_files(stored[0]), stored[1])
        if isinstance(cutter, version1.BlockCutter):
            opening = patiently(self._released.open, stored_name(top))
            with contextlib.suppress(OSError), open((yield from opening), "rb") as file:
                return Known.of(version1.decode_hashes(file.read(), cutter.block_size, scratch))
        return Known.of(Listing(scratch))

    def save(
        self, top: bytes, cutter: Cutter, files: Iterable[tuple[KnownFile | Entry, Table]]
    ) -> Steps[None]:
        """Takes the files in order, each with the table that has its chunks."""
        scratch, name = Scratch(self._root.temporary_file), _name(top, cutter)
        frames, table = Spool(scratch), Table(scratch, CHUNK)
        rows = (_row(file, theirs, table) for file, theirs in files if file.changed and file.size)
        with contextlib.suppress(OSError):
            while frame := list(islice(rows, _FRAME)):
                body = msgspec.msgpack.encode(frame)
                frames.append(len(body).to_bytes(4) + body)
                yield _FRAME * RECORD_COST
            self._unsaved = dict([*self._unsaved.items(), (name, (frames, table))][-_MAX_UNSAVED:])
            yield from patiently(lambda: self._files.write(name, _sealed(frames, table)))
            self._unsaved = {other: stored for other, stored in self._unsaved.items() if other != name}

    def sweep(self, max_age: float) -> None:
        self._files.sweep(max_age)
        self._released.sweep(max_age)

    def _read(self, name: bytes, scratch: Scratch) -> tuple[Spool, Table] | None:
        frames, table, hasher = Spool(scratch), Table(scratch, CHUNK), blake3()
        with contextlib.suppress(OSError), closing(self._files.open(name)) as file:
            end = os.fstat(file).st_size - _TRAILER
            trailer = os.pread(file, _TRAILER, end)
            middle = min(end, int.from_bytes(trailer[:8]))
            for spool, low, high in ((frames, 0, middle), (table.spool, middle, end)):
                for offset in range(low, high, _STEP):
                    spool.append(data := os.pread(file, min(_STEP, high - offset), offset))
                    hasher.update(data)
            if hasher.update(trailer[:8]).digest() == trailer[8:]:
                with contextlib.suppress(OSError):
                    os.utime(file)  # so that it is not swept
                return frames, table
        return None


def _name(top: bytes, cutter: Cutter) -> bytes:
    return b"%s-%d" % (stored_name(top), cutter.name)


def _row(file: KnownFile | Entry, theirs: Table, table: Table) -> KnownFile:
    first = 0
    if file.chunks:
        first = table.copy(theirs, file.first_chunk, file.chunks)
    return KnownFile(
        file.path, file.size, file.modified, file.changed, file.inode, file.detail, file.chunks, first
    )


def _sealed(frames: Spool, table: Table) -> Iterator[bytes]:
    hasher = blake3()
    for parts in (frames.parts(), table.spool.parts(), [frames.size.to_bytes(8)]):
        for part in parts:
            hasher.update(part)
            yield part
    yield hasher.digest()


def _known_files(frames: Spool) -> Iterator[KnownFile]:
    at = 0
    while at < frames.size:
        length = int.from_bytes(frames.read(at, 4))
        yield from _FRAMES.decode(frames.read(at + 4, length))
        at += 4 + length
