"""A receiver's look at what it holds: which files are right already, and which blocks need not be sent."""

import contextlib
import errno
import os
import stat

from quickcast_app.agent import files
from quickcast_app.agent.hashes import WORTH_CACHING, KnownHashes, is_settled, stamp_of
from quickcast_app.agent.root import lstat
from quickcast_app.agent.slices import ENTRY_COST, Steps, patiently
from quickcast_app.agent.tree import FileTree
from quickcast_app.errors import QuickCastError
from quickcast_app.paths import show
from quickcast_app.text.units import format_size
from quickcast_app.transport.manifest import HASH_SIZE, Entry, EntryKind
from quickcast_app.transport.ranges import RangeSet


class Survey:
    def __init__(self, tree: FileTree) -> None:
        self._tree = tree
        self._manifest = tree.manifest
        self._known: KnownHashes = {}
        self._reusable: dict[int, RangeSet] = {}  # the right blocks of files that will be replaced
        self._bytes = self._inodes = 0  # that the copy still needs

    def run(self) -> Steps[RangeSet]:
        """Returns the ranges that are right, in a file that stays or in the staging folder."""
        tree, manifest = self._tree, self._manifest
        yield from patiently(self._check_destination)
        partial = yield from patiently(tree.staging.claim)
        if manifest.size > WORTH_CACHING and not tree.checksum:
            self._known = yield from patiently(tree.hashes.load, tree.top, manifest.block_size)
        tree.hashes_stand = bool(self._known)
        for index, entry in enumerate(manifest.entries):
            found = yield from patiently(self._find, entry)
            if entry.kind == EntryKind.FILE:
                yield from self._survey_file(index, entry, found, partial)
            elif not found:
                self._inodes += 1
            yield ENTRY_COST
        for leftover in partial:
            os.unlink(leftover, dir_fd=(yield from patiently(tree.staging.folder)))
        yield from patiently(self._check_space)
        for index, right in self._reusable.items():
            yield from self._reuse(index, right)
        return RangeSet(tree.verified)

    def _check_destination(self) -> None:
        """Fails now, not after the bytes have crossed the network, if the copy could never be put in place."""
        above, _, name = self._tree.top.rpartition(b"/")
        parent, missing = self._tree.cursor.nearest_folder(above)
        found = None if missing else lstat(parent, name)
        is_folder = self._manifest.entries[0].kind == EntryKind.FOLDER
        if found and stat.S_ISLNK(found.st_mode):
            raise OSError(errno.ELOOP, "it is a symbolic link, which is never followed")
        if found and stat.S_ISDIR(found.st_mode) != is_folder:
            raise OSError(errno.EEXIST, f"a {'file' if is_folder else 'folder'} of that name is in the way")
        if not (found and is_folder) and not os.access(".", os.W_OK, dir_fd=parent, effective_ids=True):
            raise OSError(errno.EACCES, "no permission to write in its folder")
        self._inodes += missing

    def _check_space(self) -> None:
        if not self._bytes and not self._inodes:
            return
        tree = self._tree
        staging, missing = tree.staging.nearest_folder()
        is_folder = self._manifest.entries[0].kind == EntryKind.FOLDER
        destination, _ = tree.cursor.nearest_folder(tree.top if is_folder else tree.top.rpartition(b"/")[0])
        for folder in (staging, destination):  # they may be on two filesystems
            disk, inodes = os.fstatvfs(folder), self._inodes + missing
            if disk.f_blocks and self._bytes > (free := disk.f_bavail * disk.f_frsize):
                lack = f"{format_size(self._bytes)}, and {format_size(free)} is free"
            elif disk.f_files and inodes > disk.f_favail:
                lack = f"{inodes:,} inodes, and {disk.f_favail:,} are free"
            else:
                continue
            raise QuickCastError(f"cannot write {show(tree.top)}: no space: it needs {lack}")

    def _find(self, entry: Entry) -> os.stat_result | None:
        try:
            return lstat(*self._tree.cursor.locate(entry.path))
        except OSError:
            return None  # publishing will name what is in the way

    def _survey_file(
        self, index: int, entry: Entry, found: os.stat_result | None, partial: set[bytes]
    ) -> Steps[None]:
        tree = self._tree
        if found and stat.S_ISREG(found.st_mode):
            stamp = stamp_of(found)
            known_stamp, hashes = self._known.pop(entry.path, (None, b""))
            proven = known_stamp == stamp or is_settled(stamp)
            if known_stamp == stamp:
                right = self._compare_hashes(index, entry, hashes)
            else:
                right = yield from self._compare_bytes(index, entry, found.st_size)
            if right.size == entry.size == found.st_size and may_restamp(found, entry):
                tree.kept[index] = stamp if proven else None
                tree.hashes_stand &= known_stamp == stamp
                tree.verified.add(*self._manifest.span(index))
                return
            if right:
                self._reusable[index] = right
        tree.hashes_stand = False
        self._bytes += entry.size
        if partial and (name := tree.staging.name(index)) in partial:
            partial.remove(name)
            yield from self._resume(index, entry)
        else:
            self._inodes += 1

    def _compare_hashes(self, index: int, entry: Entry, hashes: bytes) -> RangeSet:
        if hashes == entry.detail:
            return RangeSet([(0, entry.size)])
        blocks = zip(
            self._manifest.blocks(index, 0, entry.size), range(0, len(hashes), HASH_SIZE), strict=False
        )
        return RangeSet(
            block for block, at in blocks if hashes[at : at + HASH_SIZE] == entry.detail[at : at + HASH_SIZE]
        )

    def _compare_bytes(self, index: int, entry: Entry, size: int) -> Steps[RangeSet]:
        right = RangeSet()
        with contextlib.suppress(OSError):  # what cannot be read is sent
            for low, high in self._manifest.blocks(index, 0, min(entry.size, size)):
                old = yield from patiently(self._tree.cursor.file, entry.path)
                if files.block_is_right(old, self._manifest, index, low, high):
                    right.add(low, high)
                yield high - low
        return right

    def _resume(self, index: int, entry: Entry) -> Steps[None]:
        staging = self._tree.staging
        with contextlib.suppress(OSError):  # a publishing that was cut short may have made it read-only
            os.chmod(staging.name(index), 0o600, dir_fd=(yield from patiently(staging.folder)))
        file = yield from patiently(staging.file, index)
        size = min(entry.size, os.fstat(file).st_size)
        os.ftruncate(file, size)
        self._bytes -= min(entry.size, os.fstat(file).st_blocks * 512)
        for low, high in self._manifest.blocks(index, 0, size):
            yield from patiently(self._tree.verify_staged, index, low, high)
            yield high - low

    def _reuse(self, index: int, right: RangeSet) -> Steps[None]:
        tree, base = self._tree, self._manifest.starts[index]
        for start, end in right:
            for low, high in self._manifest.blocks(index, start, end):
                if tree.verified.gaps(base + low, base + high):
                    yield from patiently(self._copy_block, index, low, high)
                    yield high - low

    def _copy_block(self, index: int, start: int, end: int) -> None:
        try:
            old = self._tree.cursor.file(self._manifest.entries[index].path)
        except OSError:
            return
        files.copy_range(old, self._tree.staging.file(index), start, end)
        self._tree.verify_staged(index, start, end)


def may_restamp(found: os.stat_result, entry: Entry) -> bool:
    """A new time or mode on a hard-linked file would change its other names too, as in a snapshot."""
    same = (stat.S_IMODE(found.st_mode), found.st_mtime_ns) == (entry.mode, entry.modified)
    return same or found.st_nlink == 1
