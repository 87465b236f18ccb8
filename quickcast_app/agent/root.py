"""The only way to the agent's files. It opens one name at a time and follows no symbolic link.

So no path, and no link that someone swaps in meanwhile, can lead outside the root.
"""

import contextlib
import errno
import os
import stat
from collections.abc import Iterator, Sequence
from pathlib import Path

from quickcast_app.errors import InputError
from quickcast_app.paths import show, split_path

# O_NONBLOCK, because opening a named pipe would otherwise wait for a writer.
READ_FLAGS = os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK


@contextlib.contextmanager
def closing(descriptor: int) -> Iterator[int]:
    try:
        yield descriptor
    finally:
        os.close(descriptor)


def lstat(folder: int, name: bytes) -> os.stat_result | None:
    try:
        return os.stat(name, dir_fd=folder, follow_symlinks=False)
    except FileNotFoundError:
        return None


def open_subfolder(parent: int, name: bytes, create_mode: int | None = None) -> int:
    if create_mode is not None:
        with contextlib.suppress(FileExistsError):
            os.mkdir(name, create_mode, dir_fd=parent)
    try:
        return os.open(name, READ_FLAGS | os.O_DIRECTORY, dir_fd=parent)
    except NotADirectoryError:
        found = lstat(parent, name)
        what = (
            "a symbolic link, which is never followed"
            if found and stat.S_ISLNK(found.st_mode)
            else "no folder"
        )
        raise NotADirectoryError(errno.ENOTDIR, f"{show(name)} is {what}") from None


class Root:
    def __init__(self, folder: Path) -> None:
        if not folder.is_dir():
            raise InputError(f"the root {folder} is not a folder")
        self._path = os.fsencode(folder.resolve())

    def resolve(self, path: bytes) -> list[bytes]:
        """The names that a path to read leads to, after any symbolic links that stay inside the root."""
        real = os.path.realpath(os.path.join(self._path, *split_path(path)))
        if os.path.commonpath([real, self._path]) != self._path:
            raise InputError(f"path {show(path)} leads outside the agent's root, by a symbolic link")
        return split_path(os.path.relpath(real, self._path))

    def open_folder(self, names: Sequence[bytes], create_mode: int | None = None) -> int:
        """With `create_mode`, makes the folders that are missing."""
        folder = os.open(self._path, os.O_RDONLY | os.O_DIRECTORY)
        for name in names:
            with closing(folder) as parent:
                folder = open_subfolder(parent, name, create_mode)
        return folder


class Cursor:
    """Finds a manifest's entries under `top`. It keeps the last folder open, as neighbours come in runs."""

    def __init__(self, root: Root, top: Sequence[bytes]) -> None:
        self._root = root
        self._top = list(top)
        self._open: tuple[list[bytes], int] | None = None

    def locate(self, path: bytes) -> tuple[int, bytes]:
        """The entry's folder, valid until the next call, and its name there."""
        *parents, name = self._top + (path.split(b"/") if path else [])
        if self._open is None or self._open[0] != parents:
            self.close()
            self._open = (parents, self._root.open_folder(parents))
        return self._open[1], name

    def open_file(self, path: bytes) -> int:
        folder, name = self.locate(path)
        return os.open(name, READ_FLAGS, dir_fd=folder)

    def show(self, path: bytes) -> str:
        return show(b"/".join([*self._top, path] if path else self._top))

    def close(self) -> None:
        if self._open:
            os.close(self._open[1])
            self._open = None
