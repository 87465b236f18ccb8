"""The only way to the agent's files. It opens one name at a time and follows no symbolic link.

So no path, and no link that someone swaps in meanwhile, can lead outside the root.
"""

import contextlib
import errno
import os
import re
import stat
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

from quickcast_app.errors import InputError
from quickcast_app.paths import is_within, join, show, split_path
from quickcast_app.slices import NoDescriptors, lacks_descriptors

READ_FLAGS = os.O_RDONLY | os.O_NONBLOCK  # or opening a named pipe would wait for a writer
_SHALLOW = 8  # levels; down to here, walking from the root costs less than checking the way back up


@contextlib.contextmanager
def closing(descriptor: int) -> Iterator[int]:
    try:
        yield descriptor
    finally:
        os.close(descriptor)


def open_at(folder: int | None, name: bytes, flags: int = READ_FLAGS, mode: int = 0o600) -> int:
    try:
        return os.open(name, flags | os.O_NOFOLLOW, mode, dir_fd=folder)
    except OSError as error:
        if lacks_descriptors(error):
            raise NoDescriptors from error
        raise


def names_in(folder: int) -> Iterator[bytes]:
    """It holds a descriptor until it is used up or dropped."""
    encoding = sys.getfilesystemencoding()
    try:
        with os.scandir(folder) as found:
            for each in found:
                yield each.name.encode(encoding, "surrogateescape")
    except OSError as error:
        if lacks_descriptors(error):
            raise NoDescriptors from error
        raise


def lstat(folder: int, name: bytes) -> os.stat_result | None:
    try:
        return os.stat(name, dir_fd=folder, follow_symlinks=False)
    except FileNotFoundError:
        return None


def open_subfolder(parent: int, name: bytes, create_mode: int | None = None) -> int:
    try:
        return open_at(parent, name, READ_FLAGS | os.O_DIRECTORY)
    except FileNotFoundError:
        if create_mode is None:
            raise
    except NotADirectoryError:
        found = lstat(parent, name)
        if found and stat.S_ISLNK(found.st_mode):
            raise OSError(
                errno.ENOTDIR, f"{show(name)} is a symbolic link, which is never followed"
            ) from None
        raise OSError(errno.ENOTDIR, f"{show(name)} is no folder") from None
    with contextlib.suppress(FileExistsError):
        os.mkdir(name, create_mode, dir_fd=parent)
    return open_subfolder(parent, name)


class Root:
    def __init__(self, folder: Path) -> None:
        if not folder.is_dir():
            raise InputError(f"the root {folder} is not a folder")
        self._path = os.fsencode(folder.resolve())

    def resolve(self, path: bytes, within: tuple[bytes, ...] = ()) -> bytes:
        """Where a path to read leads, after any symbolic links that stay inside the root, and `within` those paths."""
        real = os.path.realpath(os.path.join(self._path, *split_path(path)))
        if os.path.commonpath([real, self._path]) != self._path:
            raise InputError(f"path {show(path)} leads outside the agent's root, by a symbolic link")
        inside = os.path.relpath(real, self._path)
        if within and not any(is_within(inside, top) for top in within):
            raise InputError(f"path {show(path)} leads outside its token's paths, by a symbolic link")
        return b"/".join(split_path(inside))

    def mounts(self) -> set[bytes]:
        """The mount points inside it. A bind mount may be of the same device, so only this list shows it."""
        with open(open_at(None, b"/proc/thread-self/mountinfo"), "rb") as table:
            points = [line.split(b" ")[4] for line in table]
        paths = [re.sub(rb"\\([0-7]{3})", lambda code: bytes([int(code[1], 8)]), point) for point in points]
        inside = self._path.rstrip(b"/") + b"/"
        return {path[len(inside) :] for path in paths if path.startswith(inside)} - {b""}

    def temporary_file(self) -> int:
        """One with no name, on the root's own disk if that can have it."""
        with contextlib.suppress(OSError):
            return open_at(None, self._path, os.O_TMPFILE | os.O_RDWR)
        file, path = tempfile.mkstemp(prefix="quickcast-")
        os.unlink(path)
        return file

    def open(self) -> int:
        try:
            return open_at(None, self._path, os.O_RDONLY | os.O_DIRECTORY)
        except FileNotFoundError:
            raise OSError(errno.ESTALE, f"the agent's root, {show(self._path)}, has been removed") from None


class Cursor:
    """Finds a manifest's entries under `top`. It holds one folder and one file open, until the next call.

    It moves from each folder to the next by the shortest way, so a walk takes time in proportion to its entries.
    """

    def __init__(self, root: Root, top: bytes) -> None:
        self._root = root
        self.top = top
        self._folder: int | None = None
        self._path = b""  # of that folder, from the root
        self._above: list[os.stat_result | None] = []  # the folders that lead to it; None for shallow ones
        self._file: tuple[bytes, int] | None = None

    def __del__(self) -> None:
        self.close()

    def __enter__(self) -> "Cursor":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def locate(self, path: bytes) -> tuple[int, bytes]:
        """The entry's folder, and its name there."""
        parent, _, name = join(self.top, path).rpartition(b"/")
        return self.go(parent), name

    def folder(self, path: bytes = b"", create_mode: int | None = None) -> int:
        return self.go(join(self.top, path), create_mode)

    def nearest_folder(self, target: bytes) -> tuple[int, int]:
        """The deepest folder that exists on a path from the root, and how many levels are missing below it."""
        try:
            return self.go(target), 0
        except FileNotFoundError:
            return self.go(self._path), target.count(b"/") + 1 - len(self._above)

    def file(self, path: bytes) -> int:
        if self._file is None or self._file[0] != path:
            self._close_file()
            self._file = (path, open_at(*self.locate(path)))
        return self._file[1]

    def go(self, target: bytes, create_mode: int | None = None) -> int:
        """Opens a folder by its path from the root. With `create_mode`, makes those that are missing."""
        if self._folder is not None and target == self._path:
            return self._folder
        while self._folder is not None and not is_within(target, self._path):
            self._climb(self._folder)
        if self._folder is None:
            self._folder = self._root.open()
        while self._path != target:
            name = target[len(self._path) :].removeprefix(b"/").partition(b"/")[0]
            parent = os.fstat(self._folder) if len(self._above) >= _SHALLOW else None
            self._folder, left = open_subfolder(self._folder, name, create_mode), self._folder
            os.close(left)
            self._above.append(parent)
            self._path = join(self._path, name)
        return self._folder

    def close(self) -> None:
        self._close_folder()
        self._close_file()

    def _climb(self, folder: int) -> None:
        """Goes up one level, or back to the start if that no longer leads to the folder that it came from."""
        if expected := self._above[-1]:
            with contextlib.suppress(OSError):
                self._folder = open_subfolder(folder, b"..")
                os.close(folder)
                if os.path.samestat(os.fstat(self._folder), expected):
                    self._above.pop()
                    self._path = self._path.rpartition(b"/")[0]
                    return
        self._close_folder()

    def _close_file(self) -> None:
        if self._file:
            file, self._file = self._file[1], None
            os.close(file)

    def _close_folder(self) -> None:
        folder, self._folder, self._path, self._above = self._folder, None, b"", []
        if folder is not None:
            os.close(folder)
