"""Fills the staged files, from the network and from local files alike, and checks each chunk as it becomes whole."""

import contextlib
import errno
import os
import time

from quickcast_app.agent.backend import Piece
from quickcast_app.agent.disk import files
from quickcast_app.agent.disk.attributes import NOT_SET, is_refusal, set_mode_and_time, tolerating_refusal
from quickcast_app.agent.disk.clashes import clash
from quickcast_app.agent.disk.notes import Notes
from quickcast_app.agent.disk.progress import CHANGED_AT_SOURCE, DISTURBED, Progress, Stage
from quickcast_app.agent.disk.root import closing, lstat, open_at
from quickcast_app.agent.disk.staging import Staging
from quickcast_app.agent.jobs import is_disk_full
from quickcast_app.manifest.entries import ZEROS, Entry, digest
from quickcast_app.manifest.listing import Listing
from quickcast_app.manifest.spool import write_all
from quickcast_app.paths import join
from quickcast_app.transport.ranges import Range, RangeSet

_MOST_RETRIES = 50_000
_NEW = os.O_RDWR | os.O_CREAT | os.O_EXCL


class Builder:
    """Offsets are those of the content."""

    def __init__(
        self, manifest: Listing, staging: Staging, progress: Progress, notes: Notes, top: bytes
    ) -> None:
        self.awaited = RangeSet()
        self._manifest, self._staging, self._progress = manifest, staging, progress
        self._notes, self._top = notes, top
        self._unchecked = RangeSet()  # written, in chunks that are not whole yet
        self._retried = RangeSet()
        self._verified = RangeSet()  # with the help of bytes from the network
        self._wrong: list[Range] = []
        self._began = time.time_ns()

    def take_wrong(self) -> list[Range]:
        """The chunks that have failed their check for the first time. They are awaited again."""
        wrong, self._wrong = self._wrong, []
        for chunk in wrong:
            self.awaited.add(*chunk)
        return wrong

    def take_verified(self) -> list[Range]:
        verified, self._verified = self._verified, RangeSet()
        return list(verified)

    def forgive(self) -> None:
        self._retried = RangeSet()

    def count_wrong(self) -> int:
        return len(self._wrong)

    def write(self, piece: Piece) -> None:
        view = memoryview(piece.data or b"")
        for start, end in self.awaited.within(piece.start, piece.end):
            reached = start
            try:
                for entry, low, high in self._manifest.pieces(start, end):
                    if piece.data is None:
                        self._fail(entry, CHANGED_AT_SOURCE)
                    else:
                        at = reached - piece.start
                        self._fill(entry, low, high, view[at : at + high - low])
                    reached += high - low
            finally:  # it is called again if descriptors run out
                self.awaited.remove(start, reached)

    def copy(self, entry: Entry, low: int, high: int, source: int | None, offset: int) -> None:
        """Fills part of a file from a local one. Whatever is wrong with that shows in the check."""
        self._fill(entry, low, high, None, source, offset)

    def _fill(
        self,
        entry: Entry,
        low: int,
        high: int,
        data: memoryview | None,
        source: int | None = None,
        offset: int = 0,
    ) -> None:
        stage, right, mark = self._progress.rows[entry.number]
        if stage == Stage.FAILED or (file := self._open(entry, stage)) is None:
            return
        try:
            if stage == Stage.PLANNED and (
                data is None or high - low < entry.size or digest(data) != entry.detail
            ):
                self._progress.enter(entry, stage := Stage.STAGED, right)
            if mark and mark != _mark(os.fstat(file)):
                stage = Stage.DISTURBED
            if data is not None:
                write_all(file, data, low)
            elif source is not None:
                _copy_if_readable(source, offset, file, low, high - low)
            if stage == Stage.PLANNED:  # the usual small file, which has come whole
                right = entry.size
                self._verified.add(entry.start, entry.start + right)
            elif (more := self._check(entry, file, low, high, data, stage)) is None:
                return
            else:
                right += more
                files.start_writing(file, low, high, needed_again=False)
            self._leave(entry, file, stage, right)
        finally:
            os.close(file)

    def _open(self, entry: Entry, stage: int) -> int | None:
        """Never makes a file a second time, as the chunks that were checked would then be holes."""
        new = stage == Stage.PLANNED
        try:
            folder, name = self._staging.locate(entry)
            try:
                file = open_at(folder, name, _NEW if new else os.O_RDWR, entry.mode & 0o777 | 0o600)
            except FileExistsError:
                raise clash(folder, name) from None
        except OSError as error:
            if is_disk_full(error):
                raise
            if error.errno == errno.ENOENT and not new:
                raise self._staging.removed() from None
            self._progress.fail(entry, error)
            return None
        self._staging.has_data = True
        return file

    def _check(
        self, entry: Entry, file: int, low: int, high: int, data: memoryview | None, stage: int
    ) -> int | None:
        """Returns how many more bytes are right, or None if the file has failed."""
        base, right = entry.start, 0
        if low == high:
            return 0
        self._unchecked.add(base + low, base + high)
        whole = [
            (hashed, start, end)
            for hashed, start, end in self._manifest.chunks(entry, low, high)
            if (low <= start and end <= high) or not self._unchecked.gaps(base + start, base + end)
        ]
        if whole:
            self._unchecked.remove(base + whole[0][1], base + whole[-1][2])
        for (hashed, start, end), found in zip(whole, _digests(file, whole, data, low), strict=True):
            if hashed == found:
                right += end - start
                if data is not None:
                    self._verified.add(base + start, base + end)
            elif stage == Stage.DISTURBED:
                self._fail(entry, DISTURBED)
                return None
            elif len(self._retried) < _MOST_RETRIES and self._retried.add(base + start, base + end):
                self._wrong.append((base + start, base + end))
            else:
                self._fail(entry, f"a chunk's hash is wrong: {CHANGED_AT_SOURCE}")
                return None
        return right

    def _leave(self, entry: Entry, file: int, stage: int, right: int) -> None:
        if right < entry.size:
            self._progress.rows[entry.number] = stage, right, _mark(os.fstat(file))
        elif stage == Stage.DISTURBED and not self._is_right(entry, file):
            self._fail(entry, DISTURBED)
        else:
            self._progress.rows[entry.number] = Stage.SEALED, right, _mark(self._seal(entry, file))

    def _seal(self, entry: Entry, file: int) -> os.stat_result:
        """It stays readable, as other files may be filled from it."""
        if entry.chunks:
            os.ftruncate(file, entry.size)
            if not entry.sparse and os.fstat(file).st_blocks * 512 < entry.size:
                with tolerating_refusal():
                    os.posix_fallocate(file, 0, entry.size)
        try:
            os.utime(file, ns=(self._began, entry.modified))
            if (found := os.fstat(file)).st_mode & 0o7777 == entry.mode | 0o400:
                return found
            os.fchmod(file, entry.mode | 0o400)
        except OSError as error:
            if not is_refusal(error):
                raise
        return os.fstat(file)

    def finish(self, entry: Entry, flush: bool) -> None:
        """Makes sure that a file which was planned is whole, and is as it was left."""
        stage, right, mark = self._progress.rows[entry.number]
        if stage < Stage.SEALED and right == entry.size:
            self._fill(entry, 0, 0, None)
            stage, right, mark = self._progress.rows[entry.number]
        if stage != Stage.SEALED:
            self._fail(entry, "part of it never arrived")
            return
        folder, name = self._staging.locate(entry)
        if not (found := lstat(folder, name)):
            raise self._staging.removed()
        as_left = mark == _mark(found)
        if (
            flush
            or not as_left
            or found.st_mode & 0o7777 != entry.mode
            or found.st_mtime_ns != entry.modified
        ):
            with closing(open_at(folder, name)) as file:
                if not as_left and (found.st_size != entry.size or not self._is_right(entry, file)):
                    self._fail(entry, DISTURBED)
                    return
                if not set_mode_and_time(file, entry):
                    self._notes.add(NOT_SET, join(self._top, entry.path))
                if flush:
                    os.fsync(file)
                found = os.fstat(file)
        trusted = found.st_mtime_ns == entry.modified
        self._progress.rows[entry.number] = Stage.READY, found.st_ino, found.st_ctime_ns if trusted else 0

    def _fail(self, entry: Entry, cause: str) -> None:
        """Its staged file goes, so that it cannot be published with its folder."""
        if Stage.STAGED <= self._progress.stage(entry) <= Stage.SEALED:
            folder, name = self._staging.locate(entry)
            with contextlib.suppress(FileNotFoundError):
                os.unlink(name, dir_fd=folder)
        self._unchecked.remove(entry.start, entry.start + entry.size)
        self._progress.fail(entry, cause)

    def _is_right(self, entry: Entry, file: int) -> bool:
        return all(
            files.is_zeros(file, low, high)
            if hashed == ZEROS
            else hashed == files.hash_range(file, low, high)
            for hashed, low, high in self._manifest.chunks(entry)
        )


def _digests(
    file: int, chunks: list[tuple[bytes, int, int]], data: memoryview | None, at: int
) -> list[bytes]:
    """`data` has just been written at `at`, and so need not be read back."""
    if data is None:
        return files.hash_ranges(file, [(start, end) for _, start, end in chunks])
    return [
        digest(data[start - at : end - at])
        if at <= start and end <= at + len(data)
        else files.hash_range(file, start, end)
        for _, start, end in chunks
    ]


def _mark(found: os.stat_result) -> int:
    return hash((found.st_size, found.st_mtime_ns, found.st_ctime_ns, found.st_ino)) or 1


def _copy_if_readable(source: int, offset: int, file: int, at: int, length: int) -> None:
    try:
        files.copy_range(source, offset, file, at, length)
    except OSError as error:
        if is_disk_full(error):
            raise
