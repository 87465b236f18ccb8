"""Removes what the agent itself has made."""

import errno
import os
import stat
from itertools import islice

from quickcast_app.agent.disk.root import Cursor, lstat, names_in
from quickcast_app.paths import join
from quickcast_app.slices import ENTRY_COST, Steps, patiently

_AT_ONCE = 1000


def remove_tree(cursor: Cursor, top: bytes) -> Steps[None]:
    """Follows no link. It stops with OSError at a mount, before it has removed anything in it."""
    waiting = [top]
    while waiting:
        yield from patiently(_remove_some, cursor, waiting)
        yield 16 * ENTRY_COST


def _remove_some(cursor: Cursor, waiting: list[bytes]) -> None:
    folder, name = cursor.locate(path := waiting[-1])
    if (found := lstat(folder, name)) and stat.S_ISDIR(found.st_mode):
        try:
            os.rmdir(name, dir_fd=folder)  # a mount answers EBUSY
        except OSError as error:
            if error.errno not in (errno.ENOTEMPTY, errno.EEXIST):
                raise
            if found.st_mode & 0o700 != 0o700:
                os.chmod(name, 0o700, dir_fd=folder)
            inside = cursor.folder(path)
            if not (names := list(islice(names_in(inside), _AT_ONCE))):
                raise
            for child in names:
                try:
                    os.unlink(child, dir_fd=inside)
                except IsADirectoryError:
                    waiting.append(join(path, child))
            return
    elif found:
        os.unlink(name, dir_fd=folder)
    waiting.pop()
