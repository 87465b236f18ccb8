"""Makes links, and gives folders their modes and times: at the destination, or in a tree that will replace it."""

import contextlib
import errno
import os
import secrets
from collections.abc import Iterator

from quickcast_app.agent.disk import files
from quickcast_app.agent.disk.attributes import NOT_SET, set_mode_and_time, tolerating_refusal
from quickcast_app.agent.disk.root import Cursor, closing, open_at, open_subfolder
from quickcast_app.agent.disk.workspace import Workspace
from quickcast_app.manifest.entries import Entry, Kind
from quickcast_app.paths import join

NOT_LINKED = "{} could not be made a hard link here, and is a copy"
_CANNOT_LINK = {errno.EXDEV, errno.EPERM, errno.EMLINK, errno.ENOTSUP, errno.ENOSYS}


class Placer:
    def __init__(self, workspace: Workspace, tree: bytes, named: bytes, flushed_whole: int | None) -> None:
        """Warnings call the tree `named`. What lies on the device `flushed_whole` needs no flush of its own."""
        self.cursor = workspace.cursor(tree)
        self._workspace, self._named, self._flushed_whole = workspace, named, flushed_whole

    def note(self, sentence: str, entry: Entry) -> None:
        self._workspace.notes.add(sentence, join(self._named, entry.path))

    def symlink(self, entry: Entry) -> None:
        folder, name = self.cursor.locate(entry.path)
        with _replacing(folder, name) as temporary:
            os.symlink(entry.detail, temporary, dir_fd=folder)
        self.stamp_symlink(entry)

    def stamp_symlink(self, entry: Entry) -> None:
        folder, name = self.cursor.locate(entry.path)
        with tolerating_refusal():
            os.utime(name, ns=(entry.modified, entry.modified), dir_fd=folder, follow_symlinks=False)

    def link(self, entry: Entry, source: Cursor, path: bytes, replacing: bool) -> bool:
        """Gives the file at `path` this entry's name too. Returns False if it had to be copied for that."""
        (old_folder, old_name), (folder, name) = source.locate(path), self.cursor.locate(entry.path)
        try:
            with _replacing(folder, name) if replacing else contextlib.nullcontext(name) as new:
                os.link(old_name, new, src_dir_fd=old_folder, dst_dir_fd=folder, follow_symlinks=False)
            return True
        except OSError as error:
            if error.errno not in _CANNOT_LINK or entry.kind is not Kind.FILE:
                raise
        self.copy(entry, source.file(path))
        return False

    def copy(self, entry: Entry, source: int) -> None:
        folder, name = self.cursor.locate(entry.path)
        with (
            _replacing(folder, name) as temporary,
            closing(
                open_at(folder, temporary, os.O_WRONLY | os.O_CREAT | os.O_EXCL, entry.mode & 0o777)
            ) as file,
        ):
            files.copy_file(source, file)
            self.set_attributes(file, entry)
            os.fsync(file)

    def seal_folder(self, entry: Entry) -> None:
        with closing(open_subfolder(*self.cursor.locate(entry.path))) as folder:
            self.set_attributes(folder, entry)
            if os.fstat(folder).st_dev != self._flushed_whole:
                files.flush(folder)

    def set_attributes(self, descriptor: int, entry: Entry) -> None:
        if not set_mode_and_time(descriptor, entry):
            self.note(NOT_SET, entry)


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
