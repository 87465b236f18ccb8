"""A tree's entries in order, with their chunks, found by number or by their place in the content."""

import struct
from array import array
from bisect import bisect_right
from collections.abc import Iterator
from itertools import islice
from operator import attrgetter, itemgetter

from blake3 import blake3

from quickcast_app.manifest.entries import HASH_SIZE, ZEROS, Entry
from quickcast_app.manifest.spool import Records, Scratch, Table

CHUNK = struct.Struct(f">{HASH_SIZE}sQ")  # its hash, and in a listing where in its file it ends

Chunk = tuple[bytes, int, int]  # its hash, and its range in its file


class Listing:
    def __init__(self, scratch: Scratch, table: Table | None = None) -> None:
        """With another listing's `table`, that one's entries can be added as they are."""
        self.entries = Records(scratch, Entry)
        self.table = Table(scratch, CHUNK) if table is None else table
        self.size = 0
        self.count = 0
        self.starts = array("q")  # of each batch of entries

    def __iter__(self) -> Iterator[Entry]:
        return iter(self.entries)

    def add(self, entry: Entry) -> None:
        """Takes the entry over, and gives it its number and its start."""
        if not self.entries.tail:
            self.starts.append(self.size)
        entry.number, entry.start = self.count, self.size
        self.count += 1
        self.size += entry.size
        self.entries.append(entry)

    def pieces(self, start: int, end: int) -> Iterator[tuple[Entry, int, int]]:
        """Cuts a range of the content at file boundaries: each file, and the range within it."""
        end = min(end, self.size)
        while start < end:
            batch = self.entries.batch(bisect_right(self.starts, start) - 1)
            for entry in islice(batch, bisect_right(batch, start, key=attrgetter("start")) - 1, None):
                if (stop := min(end, entry.start + entry.size)) > start:
                    yield entry, start - entry.start, stop - entry.start
                    if (start := stop) == end:
                        return

    def chunks(self, entry: Entry, start: int = 0, end: int | None = None) -> Iterator[Chunk]:
        """The whole chunks that a range of a file touches."""
        if not entry.chunks:
            if entry.size:
                yield entry.detail, 0, entry.size
            return
        first, last, low = entry.first_chunk, entry.first_chunk + entry.chunks, 0
        if start:
            first = bisect_right(self.table, start, first, last, key=itemgetter(1))
            low = self.table[first - 1][1] if first > entry.first_chunk else 0
        for hashed, high in self.table.rows(first, last - first):
            yield hashed, low, high
            if (low := high) >= (end or entry.size):
                return


class ChunkList:
    """Enters one file's chunks in a table, and then describes them in its entry."""

    def __init__(self, table: Table) -> None:
        self.end = 0
        self._table = table
        self._first = len(table)
        self._last = b""  # the hash of a chunk that is not entered yet, as more zeros may join it
        self._hasher = blake3()

    @property
    def ends_in_zeros(self) -> bool:
        return self._last == ZEROS

    def add(self, hashed: bytes, size: int) -> None:
        if self._last and not hashed == self._last == ZEROS:
            self._enter()
        self._last = hashed
        self.end += size

    def finish(self, entry: Entry) -> None:
        if len(self._table) == self._first and not self.ends_in_zeros:
            entry.detail, entry.chunks = self._last, 0
            return
        self._enter()
        entry.detail = self._hasher.digest()
        entry.first_chunk, entry.chunks = self._first, len(self._table) - self._first

    def _enter(self) -> None:
        row = CHUNK.pack(self._last, self.end)
        self._hasher.update(row)
        self._table.spool.append(row)
