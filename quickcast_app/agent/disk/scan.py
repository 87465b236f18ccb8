"""Lists and hashes a tree. A source and a receiver do it alike, and so can compare what they get."""

import errno
import os
import stat
import struct
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from quickcast_app.agent.disk.catalogs import Known, is_settled, stamp_of
from quickcast_app.agent.disk.root import open_at
from quickcast_app.agent.disk.walk import Walk, unreadable
from quickcast_app.agent.disk.workspace import Workspace
from quickcast_app.errors import InputError
from quickcast_app.manifest import entries
from quickcast_app.manifest.chunks import MIN_CHUNK, Cutter
from quickcast_app.manifest.entries import MODE_BITS, Entry, Kind, digest, order
from quickcast_app.manifest.listing import ChunkList, Listing
from quickcast_app.manifest.sorting import Sorter
from quickcast_app.paths import join
from quickcast_app.slices import ENTRY_COST, RECORD_COST, NoDescriptors, Steps, patiently
from quickcast_app.text.units import format_size

_NAME = struct.Struct(">QQQ")  # device, inode, the entry's number
_FOLLOWER = struct.Struct(">QQ")  # its number, and its leader's

# Is shown a tree before it is hashed, with the bytes that this will read.
Preview = Callable[[Listing, int], Steps[None]]


@dataclass
class Tree:
    top: bytes
    listing: Listing
    others: Listing  # at a receiver: what is excluded, special or unreadable
    is_news: bool = False  # it differs from what was known

    def path_of(self, entry: Entry) -> bytes:
        """From the root."""
        return entry.real or join(self.top, entry.path)


class Limits:
    """Refuses a tree as soon as it has been listed too far."""

    def __init__(self) -> None:
        self.count = self.size = 0
        self._data = 0

    def take(self, entry: Entry, found: os.stat_result | None) -> None:
        self.count += 1
        self.size += entry.size
        if entry.size > MIN_CHUNK and found:
            self._data += min(entry.size, found.st_blocks * 512)
            if self._data > entries.MAX_DATA_BYTES or self.size > entries.MAX_CONTENT_BYTES:
                data, size = format_size(entries.MAX_DATA_BYTES), format_size(entries.MAX_CONTENT_BYTES)
                raise InputError(f"it is past the limit of {data} for one transfer, or {size} with holes")
        if self.count > entries.MAX_ENTRIES:
            raise InputError(f"it is past the limit of {entries.MAX_ENTRIES:,} entries for one transfer")


class Scan:
    def __init__(self, workspace: Workspace, top: bytes, cutter: Cutter, known: Known, sending: bool) -> None:
        scratch = workspace.scratch
        self._workspace, self._cutter, self._sending = workspace, cutter, sending
        self._tree = Tree(top, Listing(scratch), Listing(scratch))
        self._cursor = workspace.cursor()
        self._limits = Limits()
        self._known, self._known_files = known, iter(known.files)
        self._next_known = next(self._known_files, None)
        self._names = Sorter(scratch)  # of the files that have several
        self._unhashed = 0  # bytes

    def run(self, walk: Walk, preview: Preview | None = None) -> Steps[Tree]:
        """All is listed before anything is read."""
        yield from walk.run(self._take)
        tree = self._tree
        tree.is_news |= bool(self._unhashed or self._next_known)
        if preview:
            yield from preview(tree.listing, self._unhashed)
        followers = yield from self._find_followers()
        if self._unhashed or followers:
            listed, tree.listing = tree.listing, Listing(self._workspace.scratch, tree.listing.table)
            yield from self._complete(listed, map(_FOLLOWER.unpack, followers))
        self._cursor.close()
        return tree

    def _take(self, entry: Entry, found: os.stat_result | None) -> None:
        self._limits.take(entry, found)
        listing = self._tree.listing
        if entry.kind is Kind.FILE and found:
            if found.st_nlink > 1:
                entry.names = found.st_nlink
                self._names.add(_NAME.pack(found.st_dev, found.st_ino, listing.count))
            known = self._next_known
            if known is not None and known.path != entry.path:
                while known is not None and order(known.path) < order(entry.path):
                    known = self._next_known = next(self._known_files, None)
                    self._tree.is_news = True
            if known is not None and known.path == entry.path:
                self._next_known = next(self._known_files, None)
                if (
                    known.changed == entry.changed != 0
                    and known.modified == entry.modified
                    and known.size == entry.size
                    and known.inode == entry.inode
                ):
                    entry.detail = known.detail
                    if known.chunks:
                        entry.first_chunk = listing.table.copy(
                            self._known.table, known.first_chunk, known.chunks
                        )
                        entry.chunks, entry.sparse = known.chunks, _has_holes(found)
            if entry.size and not entry.detail:
                self._unhashed += entry.size
                entry.sparse = entry.size > MIN_CHUNK and _has_holes(found)
        elif entry.kind > Kind.LINK and not self._sending:
            listing = self._tree.others
        listing.add(entry)

    def _find_followers(self) -> Steps[Sorter]:
        followers, last, leader = Sorter(self._workspace.scratch), None, 0
        for device, inode, number in map(_NAME.unpack, self._names):
            if (device, inode) == last:
                followers.add(_FOLLOWER.pack(number, leader))
            else:
                last, leader = (device, inode), number
            yield RECORD_COST
        return followers

    def _complete(self, listed: Listing, followers: Iterator[tuple[int, ...]]) -> Steps[None]:
        listing, follower = self._tree.listing, next(followers, None)
        for entry in listed:
            if follower and follower[0] == entry.number:
                _follow(entry, listing.entries[follower[1]])
                follower = next(followers, None)
            if entry.kind is Kind.FILE and entry.size and not entry.detail:
                try:
                    if entry.size > MIN_CHUNK or not self._hash_small(entry):
                        yield from self._hash(entry)
                except OSError as error:
                    if error.errno == errno.ENOENT and self._sending:
                        error = OSError(errno.ENOENT, "it vanished while the source was being read")
                    # At a receiver it stays a file, whose bytes match nothing.
                    entry = unreadable(entry.path, error) if self._sending else _unknown(entry)
            listing.add(entry)
            if not listing.count % 64:
                yield 64 * 2 * ENTRY_COST

    def _hash_small(self, entry: Entry) -> bool:
        """The usual case, with the fewest calls. Returns whether it was that."""
        try:
            file = open_at(*self._cursor.locate(self._tree.path_of(entry)))
        except NoDescriptors:
            return False
        try:
            settled, data = is_settled(entry.changed), os.pread(file, entry.size, 0)
            found = os.fstat(file)
        except OSError:
            return False
        finally:
            os.close(file)
        if stamp_of(found) != entry.stamp or len(data) != entry.size or not self._cutter.is_one_chunk(data):
            return False
        entry.detail, entry.changed = digest(data), entry.changed if settled else 0
        return True

    def _hash(self, entry: Entry) -> Steps[None]:
        """A file that has changed since it was listed is taken as it is now."""
        path, open_file = self._tree.path_of(entry), self._cursor.file
        found = os.fstat((yield from patiently(open_file, path)))
        stamp, chunks = stamp_of(found), ChunkList(self._tree.listing.table)
        settled, changing = is_settled(stamp[2]), OSError(errno.EBUSY, "it changed while it was being read")
        try:
            while chunks.end < found.st_size:
                yield self._cutter.cut((yield from patiently(open_file, path)), found.st_size, chunks)
        except EOFError:
            raise changing from None
        if stamp != stamp_of(os.fstat((yield from patiently(open_file, path)))) or not stat.S_ISREG(
            found.st_mode
        ):
            raise changing
        if stamp != entry.stamp:
            entry.size, entry.modified, entry.changed, entry.inode = stamp
            entry.mode = found.st_mode & MODE_BITS
        chunks.finish(entry)
        entry.changed, entry.sparse = (
            entry.changed if settled else 0,
            bool(entry.chunks) and _has_holes(found),
        )


def _follow(entry: Entry, leader: Entry) -> None:
    if leader.kind is Kind.FILE and leader.inode == entry.inode:
        for field in ("mode", "modified", "size", "changed", "detail", "chunks", "first_chunk", "sparse"):
            setattr(entry, field, getattr(leader, field))
        entry.leader = entry.number - leader.number


def _unknown(entry: Entry) -> Entry:
    entry.size, entry.changed, entry.chunks, entry.detail = 0, 0, 0, b"unreadable"
    return entry


def _has_holes(found: os.stat_result) -> bool:
    return found.st_blocks * 512 < found.st_size
