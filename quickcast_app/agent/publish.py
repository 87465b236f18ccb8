"""The last step of a copy: verified files go from the staging folder to their final names, durably."""

import contextlib
import errno
import os
import secrets
import stat
from collections.abc import Callable, Iterable, Iterator

from quickcast_app.agent import files
from quickcast_app.agent.attributes import Defaults, set_mode_and_time, tolerating_refusal
from quickcast_app.agent.clashes import Clashes
from quickcast_app.agent.faults import DISTURBED
from quickcast_app.agent.hashes import WORTH_CACHING, KnownHashes, is_backdated, is_settled, stamp_of
from quickcast_app.agent.notes import Notes
from quickcast_app.agent.root import closing, lstat, open_at, open_subfolder
from quickcast_app.agent.slices import Steps, patiently
from quickcast_app.agent.survey import may_restamp
from quickcast_app.agent.tree import FileTree
from quickcast_app.paths import join, show
from quickcast_app.transport.manifest import Entry, EntryKind

_FLUSH_EACH_UP_TO = 32  # entries; beyond that, one flush of the filesystem is quicker
_NOT_SET = "could not give {} the source's mode or time: the owner is another user, or the filesystem cannot keep them"
_CURE = "remove it at the receiver, and send again"


class Publication:
    def __init__(self, tree: FileTree, warnings: list[str]) -> None:
        self._tree = tree
        self._cursor, self._staging, self._entries = tree.cursor, tree.staging, tree.manifest.entries
        self._warnings = warnings
        self._notes = Notes()
        self._clashes = Clashes(self._entries)
        self._failed_folders: set[bytes] = set()
        self._flushed_whole: int | None = None  # the device, if one flush of it serves for all its files
        self._defaults: dict[bytes, Defaults] = {}  # by the folder's path from the root
        self._to_copy: set[int] = set()  # files that get their folder's defaults only by being made in it
        self._known: KnownHashes = {}

    def run(self) -> Steps[bool]:
        tree, manifest = self._tree, self._tree.manifest
        for start, end in tree.verified.gaps(0, manifest.size):
            for index, _, _ in manifest.pieces(start, end):
                tree.faults.add(index, "part of it never arrived")
        folders, others, staged = [], [], []
        for index, entry in enumerate(self._entries):
            if entry.kind == EntryKind.FOLDER:
                folders.append(index)
            else:
                others.append(index)
            if entry.kind == EntryKind.FILE and index not in tree.kept:
                staged.append(index)
        yield from patiently(self._prepare)
        yield from self._each(folders, self._make_folder)
        yield from self._each(staged, self._seal_staged)
        yield from patiently(self._flush_filesystem)
        # Only now, with the bytes on disk, may a name point at them.
        yield from self._each(others, self._place)
        # Deepest first, since filling a folder changes its time and its mode may forbid it.
        yield from self._each(reversed(folders), self._seal_folder)
        yield from patiently(self._flush_filesystem)
        yield from patiently(self._flush_ancestors)
        if tree.hashes_stand:
            yield from patiently(tree.hashes.renew, tree.top)
        elif self._known:
            yield from patiently(tree.hashes.save, tree.top, manifest.block_size, self._known)
        self._warnings += self._notes.lines()
        self._known, self._defaults = {}, {}
        return True

    def _each(self, indexes: Iterable[int], action: Callable[[int, Entry], None]) -> Steps[None]:
        faults = self._tree.faults
        for index in indexes:
            entry = self._entries[index]
            orphan = self._failed_folders and entry.path.rpartition(b"/")[0] in self._failed_folders
            if not orphan and index not in faults:
                try:
                    yield from patiently(action, index, entry)
                except OSError as error:
                    faults.add_error(index, error)
            if entry.kind == EntryKind.FOLDER and (orphan or index in faults):
                self._failed_folders.add(entry.path)

    def _prepare(self) -> None:
        self._cursor.go(self._tree.top.rpartition(b"/")[0], 0o777)
        if len(self._entries) > _FLUSH_EACH_UP_TO:
            folder, _ = self._staging.nearest_folder()
            if files.can_flush_filesystem(folder):
                self._flushed_whole = os.fstat(folder).st_dev

    def _flush_filesystem(self) -> None:
        if self._flushed_whole is not None:
            files.flush_filesystem(self._staging.nearest_folder()[0])

    def _flush_ancestors(self) -> None:
        path = b""
        for name in self._tree.top.split(b"/"):
            files.flush(self._cursor.go(path))
            path = join(path, name)

    def _locate(self, entry: Entry) -> tuple[int, bytes]:
        folder, name = self._cursor.locate(entry.path)
        if entry.path and (rival := self._clashes.rival(folder, entry.path)):
            raise OSError(errno.EEXIST, f"this filesystem takes it and {show(rival)} for one name")
        return folder, name

    def _make_folder(self, index: int, entry: Entry) -> None:
        try:
            inside = open_subfolder(*self._locate(entry), entry.mode | 0o700)
        except NotADirectoryError as error:
            raise OSError(error.errno, f"{error.strerror}; {_CURE}") from None
        with closing(inside):
            if (mode := os.fstat(inside).st_mode) & 0o700 != 0o700:
                with tolerating_refusal():
                    os.fchmod(inside, stat.S_IMODE(mode) | 0o700)

    def _seal_folder(self, index: int, entry: Entry) -> None:
        with closing(open_subfolder(*self._cursor.locate(entry.path))) as folder:
            self._set_attributes(folder, entry)
            if os.fstat(folder).st_dev != self._flushed_whole:
                files.flush(folder)

    def _seal_staged(self, index: int, entry: Entry) -> None:
        parent = join(self._tree.top, entry.path).rpartition(b"/")[0]
        if parent not in self._defaults:
            self._defaults[parent] = Defaults.of(self._cursor.go(parent))
        if self._staging.path not in self._defaults:
            self._defaults[self._staging.path] = Defaults.of(self._staging.folder())
        wanted, given = self._defaults[parent], self._defaults[self._staging.path]
        file = self._staging.file(index)
        if index in self._staging.disturbed and not self._is_right(file, index):
            raise OSError(errno.ESTALE, DISTURBED)
        if wanted != given:
            try:
                wanted.apply(file, given)
            except OSError:
                self._to_copy.add(index)
        if index not in self._to_copy:
            self._set_attributes(file, entry)
        if self._flushed_whole is None:
            os.fsync(file)
        self._staging.close_file(growing=False)

    def _is_right(self, file: int, index: int) -> bool:
        manifest, size = self._tree.manifest, self._entries[index].size
        return os.fstat(file).st_size == size and all(
            files.block_is_right(file, manifest, index, *block) for block in manifest.blocks(index, 0, size)
        )

    def _place(self, index: int, entry: Entry) -> None:
        if entry.kind == EntryKind.UNREADABLE:
            raise OSError(errno.EIO, f"the source cannot read it: {entry.detail.decode(errors='replace')}")
        folder, name = self._locate(entry)
        try:
            if entry.kind == EntryKind.LINK:
                _place_link(folder, name, entry)
            elif index in self._tree.kept:
                self._confirm(folder, name, index, entry)
            else:
                self._move(folder, name, index, entry)
        except IsADirectoryError:
            what = "symbolic link" if entry.kind == EntryKind.LINK else "file"
            raise OSError(errno.EISDIR, f"a folder is in the way of this {what}; {_CURE}") from None

    def _confirm(self, folder: int, name: bytes, index: int, entry: Entry) -> None:
        """A file that was right at the survey may have been changed since, by hand or by another transfer."""
        manifest, proof = self._tree.manifest, self._tree.kept[index]
        found = os.stat(name, dir_fd=folder, follow_symlinks=False)
        if stamp_of(found) == proof and (stat.S_IMODE(found.st_mode), proof[1]) == (
            entry.mode,
            entry.modified,
        ):
            if manifest.size > WORTH_CACHING:
                self._known[entry.path] = (proof, entry.detail)
            return
        changed = OSError(errno.ESTALE, "it was changed at the receiver during the transfer; send it again")
        if not stat.S_ISREG(found.st_mode) or found.st_size != entry.size or not may_restamp(found, entry):
            raise changed
        with closing(open_at(folder, name)) as file:
            if stamp_of(found) != proof and not self._is_right(file, index):
                raise changed
            if stamp_of(os.fstat(file)) != stamp_of(found):
                raise changed
            self._set_attributes(file, entry)
        self._remember(folder, name, entry)

    def _move(self, folder: int, name: bytes, index: int, entry: Entry) -> None:
        staging, staged = self._staging.folder(), self._staging.name(index)
        if index not in self._to_copy:
            try:
                os.rename(staged, name, src_dir_fd=staging, dst_dir_fd=folder)
            except OSError as error:
                if error.errno == errno.ENOENT and not lstat(staging, staged):
                    raise self._staging.removed() from None
                if error.errno != errno.EXDEV:  # which means that a filesystem is mounted inside the root
                    raise
                self._to_copy.add(index)
        if index in self._to_copy:
            with tolerating_refusal():
                os.chmod(staged, 0o600, dir_fd=staging)
            source, flags = self._staging.file(index), os.O_WRONLY | os.O_CREAT | os.O_EXCL
            with (
                _replacing(folder, name) as temporary,
                closing(open_at(folder, temporary, flags, entry.mode & 0o777)) as target,
            ):
                files.copy_range(source, target, 0, entry.size)
                self._set_attributes(target, entry)
                os.fsync(target)
            self._staging.close_file(growing=False)
            os.unlink(staged, dir_fd=staging)
        self._remember(folder, name, entry)

    def _remember(self, folder: int, name: bytes, entry: Entry) -> None:
        """Notes the stamp of a file that has just been verified, so that the next survey need not read it."""
        self._tree.hashes_stand = False
        if self._tree.manifest.size > WORTH_CACHING and (found := lstat(folder, name)):
            stamp = stamp_of(found)
            if stamp[:2] == (entry.size, entry.modified) and (is_backdated(stamp) or is_settled(stamp)):
                self._known[entry.path] = (stamp, entry.detail)

    def _set_attributes(self, descriptor: int, entry: Entry) -> None:
        if not set_mode_and_time(descriptor, entry):
            self._notes.add(_NOT_SET, join(self._tree.top, entry.path))


def _place_link(folder: int, name: bytes, entry: Entry) -> None:
    found = lstat(folder, name)
    if not (found and stat.S_ISLNK(found.st_mode) and os.readlink(name, dir_fd=folder) == entry.detail):
        with _replacing(folder, name) as temporary:
            os.symlink(entry.detail, temporary, dir_fd=folder)
    with tolerating_refusal():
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
