"""Finds a stream's offsets in the manifest's levels, the sketches and the files, at a source and a relay alike."""

from bisect import bisect_right
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

from quickcast_app.agent.backend import Piece
from quickcast_app.manifest import sketches
from quickcast_app.manifest.entries import Entry
from quickcast_app.manifest.listing import Listing
from quickcast_app.manifest.spool import Spool
from quickcast_app.transport.ranges import Range

ReadFile = Callable[[Entry, int, int], Iterable[Piece]]  # by the file's own offsets


class Layout(NamedTuple):
    stages: list[int]
    levels: list[Spool]
    listing: Listing

    def read(self, ranges: list[Range], read_file: ReadFile) -> list[Piece]:
        return _joined([piece for start, end in ranges for piece in self._read(start, end, read_file)])

    def _read(self, start: int, end: int, read_file: ReadFile) -> Iterator[Piece]:
        while start < end and (stage := bisect_right(self.stages, start) - 1) + 1 < len(self.stages):
            base, stop = self.stages[stage], min(end, self.stages[stage + 1])
            if stage < len(self.levels):
                yield Piece(start, stop, self.levels[stage].read(start - base, stop - start))
            else:
                yield Piece(start, stop, self._sketches(start - base, stop - base, read_file))
            start = stop
        base = self.stages[-1]
        for entry, low, high in self.listing.pieces(start - base, end - base):
            for piece in read_file(entry, low, high):
                yield Piece(base + entry.start + piece.start, base + entry.start + piece.end, piece.data)

    def _sketches(self, start: int, end: int, read_file: ReadFile) -> bytes:
        filled = bytearray(end - start)
        for entry, low, high in self.listing.pieces(start * sketches.RATIO, (end + 1) * sketches.RATIO):
            for cell in sketches.cells(low, high, entry.size):
                first, last = sketches.slot(entry.start + cell[0], entry.start + cell[1])
                if max(first, start) >= min(last, end):
                    continue
                found, *more = _joined(list(read_file(entry, *cell)))
                if found.data and not more:
                    part = sketches.sketch(found.data, last - first)[max(0, start - first) : end - first]
                    filled[max(0, first - start) : min(last, end) - start] = part
        return bytes(filled)


def _joined(pieces: list[Piece]) -> list[Piece]:
    """So that one datagram can carry many small files."""
    runs: list[list[Piece]] = []
    for piece in pieces:
        last = runs[-1][-1] if runs else None
        if last and last.data is None and piece.end <= last.end:
            continue
        if last and last.end == piece.start and (last.data is None) == (piece.data is None):
            runs[-1].append(piece)
        else:
            runs.append([piece])
    return [
        Piece(run[0].start, run[-1].end, run[0].data and b"".join(piece.data or b"" for piece in run))
        for run in runs
    ]
