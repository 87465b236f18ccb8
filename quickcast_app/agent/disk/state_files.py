"""The files that an agent keeps for itself in a folder of its root, each named by a hash."""

import contextlib
import os
import secrets
import time
from collections.abc import Iterable

from quickcast_app.agent.disk.root import Cursor, Root, closing, lstat, names_in, open_at
from quickcast_app.manifest.entries import digest
from quickcast_app.manifest.spool import write_all
from quickcast_app.paths import STATE_FOLDER, join
from quickcast_app.slices import NoDescriptors


def stored_name(key: bytes) -> bytes:
    return digest(key)[:16].hex().encode()


class StateFiles:
    def __init__(self, root: Root, folder: bytes) -> None:
        self._root, self._path = root, join(STATE_FOLDER, folder)

    def open(self, name: bytes) -> int:
        with Cursor(self._root, self._path) as cursor:
            return open_at(cursor.folder(), name)

    def write(self, name: bytes, parts: Iterable[bytes]) -> None:
        """Replaces the file in one step. It is not flushed."""
        temporary, at = secrets.token_hex(8).encode(), 0
        with Cursor(self._root, self._path) as cursor:
            folder = cursor.folder(create_mode=0o700)
            with closing(open_at(folder, temporary, os.O_WRONLY | os.O_CREAT | os.O_EXCL)) as file:
                try:
                    for part in parts:
                        write_all(file, part, at)
                        at += len(part)
                    os.rename(temporary, name, src_dir_fd=folder, dst_dir_fd=folder)
                except OSError:
                    os.unlink(temporary, dir_fd=folder)
                    raise

    def sweep(self, max_age: float) -> None:
        with contextlib.suppress(OSError, NoDescriptors), Cursor(self._root, self._path) as cursor:
            folder = cursor.folder()
            for name in names_in(folder):
                if (found := lstat(folder, name)) and found.st_mtime < time.time() - max_age:
                    os.unlink(name, dir_fd=folder)
