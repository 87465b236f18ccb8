"""Makes the manifest of a file or folder at the source."""

import errno
import os
import posixpath
import stat

from quickcast_app.agent.files import hash_range
from quickcast_app.agent.hashes import WORTH_CACHING, HashCache, KnownHashes, is_settled, stamp_of
from quickcast_app.agent.notes import Notes
from quickcast_app.agent.root import Cursor, Root, closing, list_folder, open_subfolder
from quickcast_app.agent.slices import ENTRY_COST, Steps, patiently
from quickcast_app.errors import QuickCastError
from quickcast_app.paths import is_within, join, show, split_path
from quickcast_app.transport.manifest import Entry, EntryKind, Manifest, choose_block_size, clamp_time

_KEPT_MODE_BITS = 0o1777  # not setuid or setgid, which would run as the receiving agent's user
_SPECIAL = "skipped {}, a device, socket or named pipe"
_CLAMPED = "the time of {} is outside the years 1677 to 2262, so the copy gets the nearest time within them"
_LEADS_OUT = "symbolic links lead out of the folder, and what they lead to is not copied: {}"


class Scan:
    def __init__(self, root: Root, path: bytes) -> None:
        self.top = b""  # where the path leads
        self.warnings: list[str] = []
        self._root = root
        self._path = path
        self._cursor = Cursor(root, b"")
        self._notes = Notes()

    def make_manifest(self, cache: HashCache, checksum: bool) -> Steps[Manifest]:
        """With `checksum`, reads even the files whose stamps are as they were."""
        entries = yield from self._list()
        size = sum(entry.size for entry in entries)
        block_size, before = choose_block_size(size), {}
        if size > WORTH_CACHING and not checksum:
            before = yield from patiently(cache.load, self.top, block_size)
        known: KnownHashes = {}
        for index, entry in enumerate(entries):
            if entry.kind == EntryKind.FILE:
                try:
                    yield from self._hash(entry, block_size, before, known)
                except OSError as error:
                    entries[index] = _unreadable(entry.path, error)
        if size > WORTH_CACHING and known:
            yield from patiently(cache.save, self.top, block_size, known)
        self._check_top(entries)
        self.warnings += self._notes.lines()
        return Manifest(block_size, entries)

    def measure(self) -> Steps[int]:
        """The bytes in its files, without reading them."""
        entries = yield from self._list()
        self._check_top(entries)
        return sum(entry.size for entry in entries)

    def rest(self) -> None:
        self._cursor.close()

    def _check_top(self, entries: list[Entry]) -> None:
        if not entries:
            raise QuickCastError(f"{show(self.top)} is neither a regular file nor a folder")
        if entries[0].kind == EntryKind.UNREADABLE:
            raise QuickCastError(f"cannot read {show(self.top)}: {entries[0].detail.decode()}")

    def _list(self) -> Steps[list[Entry]]:
        self.top = self._root.resolve(self._path)
        self._cursor = Cursor(self._root, self.top)
        if self.top != (named := b"/".join(split_path(self._path))):
            self.warnings.append(
                f"followed a symbolic link from {show(named)} to {show(self.top)}; "
                "the receivers get a copy of that, and no link"
            )
        entries = []
        paths = [b""]
        while paths:
            path = paths.pop()
            try:
                entry, children = yield from patiently(self._describe, path)
            except OSError as error:
                entry, children = _unreadable(path, error), []
            if entry:
                entries.append(entry)
            paths += [join(path, name) for name in sorted(children, reverse=True)]
            yield ENTRY_COST
        return entries

    def _describe(self, path: bytes) -> tuple[Entry | None, list[bytes]]:
        folder, name = self._cursor.locate(path)
        found = os.stat(name, dir_fd=folder, follow_symlinks=False)
        mode, modified = found.st_mode & _KEPT_MODE_BITS, clamp_time(found.st_mtime_ns)
        children = []
        if stat.S_ISREG(found.st_mode):
            entry = Entry(EntryKind.FILE, path, mode, modified, found.st_size)
        elif stat.S_ISDIR(found.st_mode):
            entry = Entry(EntryKind.FOLDER, path, mode, modified)
            with closing(open_subfolder(folder, name)) as inside:
                children = list_folder(inside)
        elif stat.S_ISLNK(found.st_mode):
            entry = Entry(EntryKind.LINK, path, 0, modified, 0, os.readlink(name, dir_fd=folder))
            if _leads_out(entry):
                self._notes.add(_LEADS_OUT, join(self.top, path))
        else:
            self._notes.add(_SPECIAL, join(self.top, path))
            return None, []
        if modified != found.st_mtime_ns:
            self._notes.add(_CLAMPED, join(self.top, path))
        return entry, children

    def _hash(self, entry: Entry, block_size: int, before: KnownHashes, known: KnownHashes) -> Steps[None]:
        open_file = self._cursor.file
        stamp = stamp_of(os.fstat((yield from patiently(open_file, entry.path))))
        settled = is_settled(stamp)
        cached_stamp, entry.detail = before.pop(entry.path, (None, b""))
        changed = stamp[:2] != (entry.size, entry.modified)
        if cached_stamp != stamp and not changed:
            hashes = bytearray()
            for offset in range(0, entry.size, block_size):
                end = min(entry.size, offset + block_size)
                hashes += hash_range((yield from patiently(open_file, entry.path)), offset, end)
                yield end - offset
            entry.detail = bytes(hashes)
            changed = stamp != stamp_of(os.fstat((yield from patiently(open_file, entry.path))))
        if changed:
            raise OSError(errno.EBUSY, "it changed while it was being read")
        if settled:
            known[entry.path] = (stamp, entry.detail)
        yield ENTRY_COST


def _leads_out(link: Entry) -> bool:
    target = posixpath.normpath(posixpath.join(posixpath.dirname(link.path), link.detail))
    return target.startswith(b"/") or is_within(target, b"..")


def _unreadable(path: bytes, error: OSError) -> Entry:
    return Entry(EntryKind.UNREADABLE, path, detail=str(error.strerror).encode())
