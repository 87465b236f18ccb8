"""The folder where a copy's files grow until they are whole. See docs/transfers.md for the format.

The staged bytes are their own record: after a restart they are hashed again, so nothing is taken on trust.
"""

import contextlib
import errno
import itertools
import os
import time

from quickcast_app.agent.claims import Claims
from quickcast_app.agent.hashes import Stamp, stamp_of, stored_name
from quickcast_app.agent.root import Cursor, Root, closing, list_folder, lstat, open_at
from quickcast_app.agent.slices import NoDescriptors
from quickcast_app.errors import QuickCastError
from quickcast_app.paths import STATE_FOLDER, join, show
from quickcast_app.transport.manifest import Manifest

PARTIAL = STATE_FOLDER + b"/partial-1"  # the number is the format's version


class Staging:
    """The folder is made only when a file needs it."""

    def __init__(self, root: Root, claims: Claims, top: bytes, manifest: Manifest) -> None:
        self.path = b""  # from the root, once it is claimed
        self.begun: set[int] = set()  # the entries that have a file here
        self.disturbed: set[int] = set()  # those whose file was not as it had been left
        self._left_as: dict[int, Stamp] = {}
        self._claims = claims
        self._top = top
        self._entries = manifest.entries
        self._cursor = Cursor(root, b"")
        self._exists = False
        self._claimed = False
        self._open: tuple[int, int] | None = None  # an entry's index, and its descriptor

    def claim(self) -> set[bytes]:
        """Returns the names of the files that an earlier transfer left."""
        # Transfers to the same destination at the same time each get a folder.
        numbers = itertools.count()
        while not self._claimed:
            self.path = b"%s/%s-%d" % (PARTIAL, stored_name(self._top), next(numbers))
            self._claimed = self._claims.take(self.path)
        folder, missing = self.nearest_folder()
        self._exists = not missing
        return set() if missing else set(list_folder(folder))

    def nearest_folder(self) -> tuple[int, int]:
        return self._cursor.nearest_folder(self.path)

    def name(self, index: int) -> bytes:
        return stored_name(self._entries[index].path)

    def folder(self) -> int:
        try:
            folder = self._cursor.go(self.path, None if self._exists else 0o700)
        except FileNotFoundError:
            raise self.removed() from None
        self._exists = True
        return folder

    def file(self, index: int) -> int:
        """Never makes a file a second time, as the blocks that were verified would then be holes."""
        if self._open is None or self._open[0] != index:
            self.close_file()
            flags = os.O_RDWR if index in self.begun else os.O_RDWR | os.O_CREAT
            mode = self._entries[index].mode & 0o777 | 0o600
            try:
                self._open = (index, open_at(self.folder(), self.name(index), flags, mode))
            except FileNotFoundError:
                raise self.removed() from None
            self.begun.add(index)
            if (left_as := self._left_as.pop(index, None)) and left_as != stamp_of(os.fstat(self._open[1])):
                self.disturbed.add(index)
        return self._open[1]

    def removed(self) -> QuickCastError:
        return QuickCastError(
            f"the partial copy of {show(self._top)} was removed from {show(STATE_FOLDER)} during the transfer; "
            "send it again"
        )

    def close_file(self, growing: bool = True) -> None:
        """A file that is `growing` will be looked at for changes when it is next opened."""
        was_open, self._open = self._open, None
        if was_open:
            with closing(was_open[1]) as file:
                if growing:
                    self._left_as[was_open[0]] = stamp_of(os.fstat(file))

    def rest(self) -> None:
        with self._cursor:
            self.close_file()

    def close(self, keep: bool) -> None:
        if self._claimed:
            with contextlib.suppress(OSError), self._cursor:
                if self._exists and keep and list_folder(self._cursor.go(self.path)):
                    os.utime(self._cursor.go(self.path))  # its age counts from now
                elif self._exists:
                    _remove(self._cursor, self.path)
            self._claimed = False
            self._claims.release(self.path)


def _remove(cursor: Cursor, path: bytes) -> None:
    parent, name = cursor.locate(path)
    try:
        os.rmdir(name, dir_fd=parent)
    except OSError as error:
        if error.errno != errno.ENOTEMPTY:
            raise
        folder = cursor.go(path)
        for file in list_folder(folder):
            os.unlink(file, dir_fd=folder)
        os.rmdir(name, dir_fd=cursor.locate(path)[0])


def sweep_partial_copies(root: Root, claims: Claims, max_age: float) -> None:
    with contextlib.suppress(OSError, NoDescriptors), Cursor(root, b"") as cursor:
        for path in [join(PARTIAL, name) for name in list_folder(cursor.go(PARTIAL))]:
            with contextlib.suppress(OSError):
                folder = cursor.go(path)
                inside = [lstat(folder, name) for name in [b".", *list_folder(folder)]]
                touched = max((found.st_mtime for found in inside if found), default=0)
                if touched < time.time() - max_age and claims.take(path):
                    try:
                        _remove(cursor, path)
                    finally:
                        claims.release(path)
