"""Which staging folders are in use, by this agent or by another on the same root.

A claim is a lock on one byte of the root folder, so any number of them take a single descriptor.
"""

import contextlib
import fcntl
import os
import struct
import threading

from quickcast_app.agent.disk.root import Root
from quickcast_app.manifest.entries import digest

_FLOCK = struct.Struct("hhqqi4x")  # type, whence, start, length, process


class Claims:
    def __init__(self, root: Root) -> None:
        self._root = root
        self._mutex = threading.Lock()
        self._names: set[bytes] = set()
        self._folder = -1  # open while there are names

    def take(self, name: bytes) -> bool:
        with self._mutex:
            if name in self._names:
                return False
            if not self._names:
                self._folder = self._root.open()
            self._names.add(name)
            # A folder takes only shared locks, so take one and then ask whether anyone else has one.
            self._control(fcntl.F_OFD_SETLK, fcntl.F_RDLCK, name)
            alone = self._control(fcntl.F_OFD_GETLK, fcntl.F_WRLCK, name) == fcntl.F_UNLCK
        if not alone:
            self.release(name)
        return alone

    def release(self, name: bytes) -> None:
        with self._mutex:
            self._names.remove(name)
            if self._names:
                self._control(fcntl.F_OFD_SETLK, fcntl.F_UNLCK, name)
            else:
                os.close(self._folder)

    def _control(self, command: int, kind: int, name: bytes) -> int:
        request = _FLOCK.pack(kind, os.SEEK_SET, int.from_bytes(digest(name)[:7]), 1, 0)
        with contextlib.suppress(OSError):  # where a filesystem has no locks, only our own claims count
            return int(_FLOCK.unpack(fcntl.fcntl(self._folder, command, request))[0])
        return fcntl.F_UNLCK
