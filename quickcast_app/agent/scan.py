"""Makes the manifest of a file or folder at the source."""

import errno
import os
import stat
import threading
import time
from collections.abc import Sequence

from quickcast_app.agent import state
from quickcast_app.agent.files import check_not_abandoned, hash_range
from quickcast_app.agent.root import Cursor, Root, closing, open_subfolder
from quickcast_app.errors import QuickCastError
from quickcast_app.transport.manifest import Entry, EntryKind, Manifest, choose_block_size

MAX_WARNINGS = 20
_KEPT_MODE_BITS = 0o1777  # not setuid or setgid, which would run as the receiving agent's user


class Scan:
    def __init__(self, root: Root, top: Sequence[bytes], abandoned: threading.Event) -> None:
        self._root = root
        self._top = top
        self._abandoned = abandoned
        self._cursor = Cursor(root, top)
        self._skipped = 0
        self.warnings: list[str] = []

    def run(self, checksum: bool) -> Manifest:
        """With `checksum`, reads even the files that look unchanged since they were last sent."""
        try:
            entries = self._list()
            block_size = choose_block_size(sum(entry.size for entry in entries))
            self._hash_files(entries, block_size, checksum)
        finally:
            self._cursor.close()
        self._check_top(entries)
        if self._skipped > MAX_WARNINGS:
            self.warnings.append(f"skipped {self._skipped - MAX_WARNINGS:,} more special files")
        return Manifest(block_size, entries)

    def measure(self) -> int:
        """The bytes in its files, without reading them."""
        try:
            entries = self._list()
        finally:
            self._cursor.close()
        self._check_top(entries)
        return sum(entry.size for entry in entries)

    def _check_top(self, entries: list[Entry]) -> None:
        if not entries:
            raise QuickCastError(f"{self._cursor.show(b'')} is neither a regular file nor a folder")
        if entries[0].kind == EntryKind.UNREADABLE:
            raise QuickCastError(f"cannot read {self._cursor.show(b'')}: {entries[0].detail.decode()}")

    def _list(self) -> list[Entry]:
        entries = []
        paths = [b""]
        while paths:
            check_not_abandoned(self._abandoned)
            path = paths.pop()
            try:
                entry, children = self._describe(path)
            except OSError as error:
                entry, children = _unreadable(path, error), []
            if entry:
                entries.append(entry)
            paths += [path + b"/" + name if path else name for name in sorted(children, reverse=True)]
        return entries

    def _describe(self, path: bytes) -> tuple[Entry | None, list[bytes]]:
        folder, name = self._cursor.locate(path)
        found = os.stat(name, dir_fd=folder, follow_symlinks=False)
        mode, modified = found.st_mode & _KEPT_MODE_BITS, found.st_mtime_ns
        if stat.S_ISREG(found.st_mode):
            return Entry(EntryKind.FILE, path, mode, modified, found.st_size), []
        if stat.S_ISLNK(found.st_mode):
            return Entry(EntryKind.LINK, path, 0, modified, 0, os.readlink(name, dir_fd=folder)), []
        if stat.S_ISDIR(found.st_mode):
            with closing(open_subfolder(folder, name)) as inside:
                return Entry(EntryKind.FOLDER, path, mode, modified), list(
                    map(os.fsencode, os.listdir(inside))
                )
        self._skipped += 1
        if self._skipped <= MAX_WARNINGS:
            self.warnings.append(f"skipped {self._cursor.show(path)}, a device, socket or named pipe")
        return None, []

    def _hash_files(self, entries: list[Entry], block_size: int, checksum: bool) -> None:
        before = {} if checksum else state.load_hashes(self._root, self._top, block_size)
        known: state.KnownHashes = {}
        for index, entry in enumerate(entries):
            if entry.kind != EntryKind.FILE:
                continue
            try:
                with closing(self._cursor.open_file(entry.path)) as file:
                    stamp, began = _stamp(file), time.time_ns()
                    cached_stamp, entry.detail = before.pop(entry.path, (None, b""))
                    if cached_stamp != stamp:
                        entry.detail = self._hash(file, entry.size, block_size)
                    if _stamp(file)[:2] != (entry.size, entry.modified):
                        raise OSError(errno.EBUSY, "it changed while it was being read")
            except OSError as error:
                entries[index] = _unreadable(entry.path, error)
                continue
            # A write within the same tick of the filesystem's clock would leave the stamp as it is.
            tick = 20_000_000 if stamp[2] % 10**9 else 2 * 10**9
            if began - stamp[2] > tick:
                known[entry.path] = (stamp, entry.detail)
        if known:
            state.save_hashes(self._root, self._top, block_size, known)

    def _hash(self, file: int, size: int, block_size: int) -> bytes:
        hashes = bytearray()
        for offset in range(0, size, block_size):
            check_not_abandoned(self._abandoned)
            hashes += hash_range(file, offset, min(size, offset + block_size))
        return bytes(hashes)


def _stamp(file: int) -> state.Stamp:
    found = os.fstat(file)
    return found.st_size, found.st_mtime_ns, found.st_ctime_ns, found.st_ino


def _unreadable(path: bytes, error: OSError) -> Entry:
    return Entry(EntryKind.UNREADABLE, path, detail=str(error.strerror).encode())
