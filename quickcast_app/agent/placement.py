"""The last step of a copy: verified files go from the staging folder to their final names, durably."""

import contextlib
import errno
import os
import secrets
import stat
import threading
from collections.abc import Container, Iterator, Sequence

from quickcast_app.agent import files
from quickcast_app.agent.root import READ_FLAGS, Cursor, Root, closing, lstat, open_subfolder
from quickcast_app.agent.state import stored_name
from quickcast_app.errors import QuickCastError
from quickcast_app.transport.manifest import Entry, EntryKind

_NAMED_FAULTS = 10
_FSYNC_EACH_UP_TO = 32  # entries; beyond that, one flush of the filesystem is quicker


class Faults:
    """The entries that could not be copied. One entry's fault does not stop the others."""

    def __init__(self, cursor: Cursor) -> None:
        self._cursor = cursor
        self._indexes: set[int] = set()
        self._named: list[str] = []

    def __contains__(self, index: int) -> bool:
        return index in self._indexes

    def add(self, index: int, entry: Entry, cause: str) -> None:
        if index not in self._indexes and len(self._named) < _NAMED_FAULTS:
            self._named.append(f"{self._cursor.show(entry.path)}: {cause}")
        self._indexes.add(index)

    @contextlib.contextmanager
    def catching(self, index: int, entry: Entry) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            self.add(index, entry, str(error.strerror))

    def raise_if_any(self) -> None:
        if self._indexes:
            more = len(self._indexes) - len(self._named)
            raise QuickCastError("; ".join(self._named) + (f"; and {more:,} more" if more else ""))


class Placement:
    def __init__(
        self, root: Root, top: Sequence[bytes], cursor: Cursor, staging: int, faults: Faults
    ) -> None:
        self._root = root
        self._top = top
        self._cursor = cursor
        self._staging = staging
        self._faults = faults

    def run(self, entries: Sequence[Entry], staged: Container[int], abandoned: threading.Event) -> None:
        fsync_each = len(entries) <= _FSYNC_EACH_UP_TO
        self._cursor.close()  # the folder that it holds may have been moved since the survey
        for index, entry in self._sound(entries, abandoned):
            if index in staged:
                with self._faults.catching(index, entry):
                    self._seal_staged(entry, fsync_each)
        if not fsync_each:
            files.sync_filesystem(self._staging)
        # Only now, with the bytes on disk, may a name point at them.
        for index, entry in self._sound(entries, abandoned):
            with self._faults.catching(index, entry):
                self._place(entry, index in staged)
        # Deepest first, since filling a folder changes its time and its mode may forbid it.
        for index, entry in reversed(list(self._sound(entries, abandoned))):
            if entry.kind == EntryKind.FOLDER:
                with self._faults.catching(index, entry):
                    self._seal_folder(entry, fsync_each)
        if not fsync_each:
            files.sync_filesystem(self._staging)
        for depth in range(len(self._top)):
            with closing(self._root.open_folder(self._top[:depth])) as ancestor:
                os.fsync(ancestor)

    def _sound(self, entries: Sequence[Entry], abandoned: threading.Event) -> Iterator[tuple[int, Entry]]:
        for index, entry in enumerate(entries):
            files.check_not_abandoned(abandoned)
            if index not in self._faults:
                yield index, entry

    def _seal_staged(self, entry: Entry, fsync: bool) -> None:
        # An empty file has had no write to create it. Any other must still be there.
        flags = os.O_RDWR | os.O_NOFOLLOW | (0 if entry.size else os.O_CREAT)
        with closing(os.open(stored_name(entry.path), flags, 0o600, dir_fd=self._staging)) as file:
            _stamp(file, entry, fsync)

    def _seal_folder(self, entry: Entry, fsync: bool) -> None:
        with closing(open_subfolder(*self._cursor.locate(entry.path))) as folder:
            # On another filesystem than the staging folder's, the flush at the end would miss it.
            _stamp(folder, entry, fsync or os.fstat(folder).st_dev != os.fstat(self._staging).st_dev)

    def _place(self, entry: Entry, staged: bool) -> None:
        if entry.kind == EntryKind.UNREADABLE:
            raise OSError(errno.EIO, f"the source cannot read it: {entry.detail.decode(errors='replace')}")
        folder, name = self._cursor.locate(entry.path)
        if entry.kind == EntryKind.FOLDER:
            with closing(open_subfolder(folder, name, 0o700)) as inside:
                if (mode := os.fstat(inside).st_mode) & 0o700 != 0o700:
                    os.fchmod(inside, stat.S_IMODE(mode) | 0o700)
        elif entry.kind == EntryKind.LINK:
            _place_link(folder, name, entry)
        elif staged:
            self._move(folder, name, entry)
        else:
            found = os.stat(name, dir_fd=folder, follow_symlinks=False)
            if (stat.S_IMODE(found.st_mode), found.st_mtime_ns) != (entry.mode, entry.modified):
                with closing(self._cursor.open_file(entry.path)) as file:
                    _stamp(file, entry, fsync=False)

    def _move(self, folder: int, name: bytes, entry: Entry) -> None:
        staged = stored_name(entry.path)
        try:
            os.rename(staged, name, src_dir_fd=self._staging, dst_dir_fd=folder)
        except OSError as error:
            if error.errno != errno.EXDEV:
                raise
            # Another filesystem is mounted inside the root.
            os.chmod(staged, 0o600, dir_fd=self._staging)
            with (
                _replacing(folder, name) as temporary,
                closing(os.open(staged, READ_FLAGS, dir_fd=self._staging)) as source,
                closing(
                    os.open(temporary, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600, dir_fd=folder)
                ) as target,
            ):
                files.copy_range(source, target, 0, entry.size)
                _stamp(target, entry, fsync=True)


def _stamp(descriptor: int, entry: Entry, fsync: bool) -> None:
    found = os.fstat(descriptor)
    if stat.S_IMODE(found.st_mode) != entry.mode:
        os.fchmod(descriptor, entry.mode)
    if found.st_mtime_ns != entry.modified:
        os.utime(descriptor, ns=(found.st_atime_ns, entry.modified))
    if fsync:
        os.fsync(descriptor)


def _place_link(folder: int, name: bytes, entry: Entry) -> None:
    found = lstat(folder, name)
    if not (found and stat.S_ISLNK(found.st_mode) and os.readlink(name, dir_fd=folder) == entry.detail):
        with _replacing(folder, name) as temporary:
            os.symlink(entry.detail, temporary, dir_fd=folder)
    os.utime(name, ns=(entry.modified, entry.modified), dir_fd=folder, follow_symlinks=False)


@contextlib.contextmanager
def _replacing(folder: int, name: bytes) -> Iterator[bytes]:
    """Gives a temporary name beside `name`. What is made there then takes its place in one step."""
    temporary = b".quickcast-" + secrets.token_hex(8).encode()
    try:
        yield temporary
        os.rename(temporary, name, src_dir_fd=folder, dst_dir_fd=folder)
    finally:
        with contextlib.suppress(FileNotFoundError):
            os.unlink(temporary, dir_fd=folder)
