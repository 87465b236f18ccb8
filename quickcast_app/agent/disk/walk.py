"""Lists a file or folder in the manifest's order, without reading any file."""

import errno
import os
import posixpath
import stat
from collections.abc import Callable, Iterator
from itertools import islice
from typing import NamedTuple

from quickcast_app.agent.disk.root import lstat, names_in
from quickcast_app.agent.disk.workspace import Workspace
from quickcast_app.errors import InputError
from quickcast_app.manifest.entries import MAX_PATH_BYTES, MODE_BITS, Entry, Kind, clamp_time
from quickcast_app.manifest.sorting import Sorter
from quickcast_app.messages import Selection
from quickcast_app.paths import is_within, join
from quickcast_app.selection import Selector
from quickcast_app.slices import ENTRY_COST, Steps, patiently

_STEP, _SORTED_IN_MEMORY = 256, 20_000
_SPECIAL = "skipped {}, a device, socket or named pipe"
_CLAMPED = "the time of {} is outside the years 1677 to 2262, so the copy gets the nearest time within them"
_LEADS_OUT = "symbolic links lead out of the folder, and what they lead to is not copied: {}"
_LEADS_OUTSIDE = "symbolic links lead outside the agent's root, so they stay links: {}"
_LEADS_BEYOND = "symbolic links lead outside the token's paths, so they stay links: {}"
_EVERYTHING = Selection()

Take = Callable[[Entry, os.stat_result | None], None]


class _Folder(NamedTuple):
    prefix: bytes  # of its entries' paths
    real: bytes  # its path from the root
    followed: bool  # a symbolic link lies on the way to it
    names: Iterator[bytes]
    mounted: bool
    device: int


class Walk:
    """At a source it leaves out what is not sent. At a receiver it lists that too, but not what that holds."""

    def __init__(
        self,
        workspace: Workspace,
        top: bytes,
        selection: Selection = _EVERYTHING,
        sending: bool = False,
        mounts: set[bytes] | None = None,
    ) -> None:
        self._workspace, self._top, self._sending = workspace, top, sending
        self._mounts = {path for path in mounts or () if path != top and is_within(path, top)}
        self._selector = Selector(selection)
        self._follows = sending and selection.follow_links
        self._within = selection.within
        self._cursor = workspace.cursor()
        self._open: list[_Folder] = []

    def run(self, take: Take) -> Steps[None]:
        """Raises OSError if the top cannot be looked at."""
        above, _, name = self._top.rpartition(b"/")
        found = os.stat(name, dir_fd=(yield from patiently(self._cursor.go, above)), follow_symlinks=False)
        outside = _Folder(b"", above, False, iter(()), False, found.st_dev)
        yield from self._take_other(outside, b"", name, found, take)
        while self._open:
            yield from self._go_on(self._open[-1], take)
        self._cursor.close()

    def _go_on(self, folder: _Folder, take: Take) -> Steps[None]:
        """Takes the folder's next few names. Nearly all of a scan's time is spent in this loop."""
        prefix, taken, file = folder.prefix, 0, Kind.FILE
        leaves_out = None if self._selector.selects_all else self._selector.leaves_out
        plain = not (folder.followed or self._mounts or folder.mounted or len(prefix) > MAX_PATH_BYTES - 1024)
        try:
            descriptor = yield from patiently(self._cursor.go, folder.real)
        except OSError as error:
            descriptor, failure = None, error
        for name in islice(folder.names, _STEP):
            path, taken = prefix + name, taken + 1
            try:
                if descriptor is None:
                    raise failure
                found = os.stat(name, dir_fd=descriptor, follow_symlinks=False)
            except OSError as error:
                self._take_error(path, error, take)
                continue
            mode, modified = found.st_mode, found.st_mtime_ns
            usual = plain and mode & ~MODE_BITS == stat.S_IFREG and 0 <= modified < 1 << 62
            if usual and not (leaves_out and leaves_out(path, False)):
                size, changed = found.st_size, found.st_ctime_ns
                take(Entry(file, path, mode & MODE_BITS, modified, size, changed, found.st_ino), found)
                continue
            yield from self._take_other(folder, path, name, found, take)
            break  # the cursor may have moved
        if not taken:
            self._open.pop()
        yield taken * ENTRY_COST

    def _take_error(self, path: bytes, error: OSError, take: Take) -> None:
        """What has vanished since it was listed is simply not there."""
        if error.errno != errno.ENOENT:
            selected = not any(self._selector.leaves_out(path, is_folder) for is_folder in (False, True))
            if selected or not self._sending:
                take(unreadable(path, error) if selected else Entry(Kind.EXCLUDED, path), None)

    def _take_other(
        self, parent: _Folder, path: bytes, name: bytes, found: os.stat_result, take: Take
    ) -> Steps[None]:
        real, followed, is_folder = join(parent.real, name), parent.followed, stat.S_ISDIR(found.st_mode)
        try:
            follow = (
                self._follows and stat.S_ISLNK(found.st_mode) and not self._selector.leaves_out(path, False)
            )
            if follow and (target := (yield from patiently(self._follow, path, real))):
                (real, found), followed = target, True
                is_folder = stat.S_ISDIR(found.st_mode)
            mounted = parent.mounted or (bool(path) and is_folder and found.st_dev != parent.device)
            mounted |= real in self._mounts
            entry = yield from patiently(self._describe, path, real, found)
            if entry and entry.kind is Kind.FOLDER:
                names = yield from patiently(self._names, path, real)
                self._open.append(_Folder(path and path + b"/", real, followed, names, mounted, found.st_dev))
        except OSError as error:
            entry, mounted = unreadable(path, error), parent.mounted
        if entry:
            entry.real, entry.mounted, entry.is_folder = real if followed else b"", mounted, is_folder
            take(entry, found)

    def _describe(self, path: bytes, real: bytes, found: os.stat_result) -> Entry | None:
        kind = stat.S_IFMT(found.st_mode)
        if path and self._selector.leaves_out(path, kind == stat.S_IFDIR):
            return None if self._sending else Entry(Kind.EXCLUDED, path)
        if len(path) > MAX_PATH_BYTES:
            raise InputError(f"a path in it is longer than the limit of {MAX_PATH_BYTES:,} bytes")
        mode, modified = found.st_mode & MODE_BITS, clamp_time(found.st_mtime_ns)
        if modified != found.st_mtime_ns:
            self._note(_CLAMPED, path)
        if kind == stat.S_IFDIR:
            return Entry(Kind.FOLDER, path, mode, modified)
        if kind == stat.S_IFREG:
            mode = mode if self._sending else stat.S_IMODE(found.st_mode)  # so that a setuid bit is taken off
            return Entry(
                Kind.FILE, path, mode, modified, found.st_size, clamp_time(found.st_ctime_ns), found.st_ino
            )
        if kind != stat.S_IFLNK:
            self._note(_SPECIAL, path)
            return None if self._sending else Entry(Kind.SPECIAL, path)
        folder, name = self._cursor.locate(real)
        link = Entry(Kind.LINK, path, 0, modified, detail=os.readlink(name, dir_fd=folder))
        if not self._follows and _leads_out(link):
            self._note(_LEADS_OUT, path)
        return link

    def _follow(self, path: bytes, real: bytes) -> tuple[bytes, os.stat_result] | None:
        try:
            target = self._workspace.root.resolve(real, self._within)
        except InputError:
            self._note(_LEADS_BEYOND if self._within else _LEADS_OUTSIDE, path)
            return None
        # Neither becomes a link, which could replace the receivers' only copy of what it led to.
        if not (found := lstat(*self._cursor.locate(target))):
            raise OSError(errno.ENOENT, "it is a symbolic link that leads to nothing")
        if stat.S_ISLNK(found.st_mode) or any(is_within(each.real, target) for each in self._open):
            raise OSError(errno.ELOOP, "it is a symbolic link that leads round in a circle")
        return target, found

    def _names(self, path: bytes, real: bytes) -> Iterator[bytes]:
        folder = self._cursor.go(real)
        if self._sending and (listed := self._selector.listed_in(path)) is not None:
            for name in sorted(listed):
                if not lstat(folder, name):
                    self._note("the list of files names {}, which the source does not have", join(path, name))
            return iter(sorted(listed))
        names = names_in(folder)
        if len(few := sorted(islice(names, _SORTED_IN_MEMORY))) < _SORTED_IN_MEMORY:
            return iter(few)
        many = Sorter(self._workspace.scratch)
        for group in (few, names):
            for name in group:
                many.add(name)
        return iter(many)

    def _note(self, sentence: str, path: bytes) -> None:
        if self._sending:
            self._workspace.notes.add(sentence, join(self._top, path))


def unreadable(path: bytes, error: OSError) -> Entry:
    return Entry(Kind.UNREADABLE, path, detail=str(error.strerror).encode()[:1000])


def _leads_out(link: Entry) -> bool:
    target = posixpath.normpath(posixpath.join(posixpath.dirname(link.path), link.detail))
    return target.startswith(b"/") or is_within(target, b"..")
