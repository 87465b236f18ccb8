"""The back end for files. New ones grow in a staging folder, and each block is read back and checked as it fills."""

import contextlib
import errno
import itertools
import os

from quickcast_app.agent import files
from quickcast_app.agent.backend import Piece
from quickcast_app.agent.faults import CHANGED_AT_SOURCE, DISTURBED
from quickcast_app.agent.publish import Publication
from quickcast_app.agent.root import Cursor
from quickcast_app.agent.slices import Slices
from quickcast_app.agent.survey import Survey
from quickcast_app.agent.tree import FileTree
from quickcast_app.errors import QuickCastError
from quickcast_app.paths import join, show
from quickcast_app.transport.manifest import clamp_time, digest
from quickcast_app.transport.ranges import Range, RangeSet

# The file was readable when it was hashed, so these mean that it has been removed, replaced or locked away since.
_SIGNS_OF_CHANGE = {
    errno.ENOENT,
    errno.ENOTDIR,
    errno.ELOOP,
    errno.EISDIR,
    errno.ESPIPE,
    errno.ENXIO,
    errno.EACCES,
    errno.ESTALE,
}
_WRITE_BACK_BYTES = 1 << 23


class DiskBackend:
    def __init__(self, tree: FileTree, warnings: list[str], is_source: bool) -> None:
        self.manifest = tree.manifest
        self.warnings = warnings
        self._tree = tree
        self._is_source = is_source
        self._survey = Slices(Survey(tree).run(), tree.rest)
        self._publish: Slices[bool] | None = None
        self._written = RangeSet()
        self._since_write_back = 0

    def survey(self) -> RangeSet | None:
        return self._survey()

    def read(self, ranges: list[Range]) -> list[Piece]:
        pieces: list[Piece] = []
        with Cursor(self._tree.root, b"") as cursor:
            for start, end in ranges:
                parts = [self._read_part(cursor, *part) for part in self.manifest.pieces(start, end)]
                # Joined, so that one datagram can carry many small files.
                for gone, group in itertools.groupby(parts, lambda part: part.data is None):
                    run = list(group)
                    data = None if gone else b"".join(part.data or b"" for part in run)
                    pieces.append(Piece(run[0].start, run[-1].end, data))
        return pieces

    def write(self, pieces: list[Piece]) -> list[Range]:
        tree, verified = self._tree, []
        try:
            for start, end, data in pieces:
                for index, low, high in self.manifest.pieces(start, end):
                    if data is None:
                        tree.faults.add(index, CHANGED_AT_SOURCE)
                    elif index not in tree.faults:
                        at = self.manifest.starts[index] + low - start
                        verified += self._write_part(index, low, memoryview(data)[at : at + high - low])
        finally:
            tree.rest()
        return verified

    def publish(self) -> None:
        self._publish = self._publish or Slices(Publication(self._tree, self.warnings).run(), self._tree.rest)
        while not self._publish():
            pass
        self._tree.faults.raise_if_any()

    def close(self, keep: bool) -> None:
        # Holding on to the partial copy would leave the disk full for everything else.
        self._tree.staging.close(keep and not self._tree.faults.disk_full)

    def _read_part(self, cursor: Cursor, index: int, start: int, end: int) -> Piece:
        base, limit = self.manifest.span(index)
        path = join(self._tree.top, self.manifest.entries[index].path)
        try:
            if self._is_source:
                data = self._read_source(cursor.file(path), index, start, end)
            else:
                data = self._read_copy(self._open_copy(cursor, index, path), index, start, end)
        except OSError as error:
            if error.errno not in _SIGNS_OF_CHANGE:
                raise QuickCastError(f"cannot read {show(path)}: {error.strerror}") from None
            data = None
        return Piece(base + start, limit if data is None else base + end, data)

    def _read_source(self, file: int, index: int, start: int, end: int) -> bytes | None:
        data, entry = os.pread(file, end - start, start), self.manifest.entries[index]
        # Checked after the read, so that bytes of a newer version never leave.
        found = os.fstat(file)
        unchanged = (found.st_size, clamp_time(found.st_mtime_ns)) == (entry.size, entry.modified)
        return data if unchanged and len(data) == end - start else None

    def _open_copy(self, cursor: Cursor, index: int, path: bytes) -> int:
        staging = self._tree.staging
        if index in staging.begun:
            with contextlib.suppress(FileNotFoundError):  # it has been published
                return cursor.file(join(staging.path, staging.name(index)))
        return cursor.file(path)

    def _read_copy(self, file: int, index: int, start: int, end: int) -> bytes | None:
        """A copy's time is not its source's until the end, so only the hashes can show that it is still right."""
        parts = []
        for low, high in self.manifest.blocks(index, start, end):
            block = os.pread(file, high - low, low)
            if digest(block) != self.manifest.block_hash(index, low):
                return None
            parts.append(block[max(0, start - low) : end - low])
        return b"".join(parts)

    def _write_part(self, index: int, start: int, data: memoryview) -> list[Range]:
        tree, base, end = self._tree, self.manifest.starts[index], start + len(data)
        for low, high in tree.verified.gaps(base + start, base + end):
            file = tree.staging.file(index)
            files.write_all(file, data[low - base - start : high - base - start], low - base)
            self._written.add(low, high)
            self._write_back(file, high - low, high - base)
        verified = []
        for low, high in self.manifest.blocks(index, start, end):
            if not self._written.gaps(base + low, base + high):
                if tree.verify_staged(index, low, high):
                    verified.append((base + low, base + high))
                elif index in tree.staging.disturbed:
                    tree.faults.add(index, DISTURBED)
                else:
                    tree.faults.add(index, f"a block's hash is wrong: {CHANGED_AT_SOURCE}")
        return verified

    def _write_back(self, file: int, length: int, position: int) -> None:
        """Starts the disk on the bytes well behind `position`, so that the last fsync has little left to do."""
        self._since_write_back += length
        if self._since_write_back >= _WRITE_BACK_BYTES:
            self._since_write_back = 0
            if (behind := position - 2 * self.manifest.block_size) > 0:
                start = max(0, behind - 8 * _WRITE_BACK_BYTES)
                with contextlib.suppress(OSError):
                    os.posix_fadvise(file, start, behind - start, os.POSIX_FADV_DONTNEED)
