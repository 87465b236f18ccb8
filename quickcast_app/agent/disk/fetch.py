"""Gets from the source what comes before the content: the pages of the manifest that are new, and sketches."""

from bisect import bisect_right
from collections.abc import Generator, Iterator
from typing import TypeVar

from quickcast_app.agent.backend import MOST_RANGES, Piece, Wanted
from quickcast_app.agent.disk.reuse import NETWORK, Matches
from quickcast_app.manifest import sketches, version2
from quickcast_app.manifest.entries import ManifestError, digest
from quickcast_app.manifest.listing import Listing
from quickcast_app.manifest.sorting import Matcher
from quickcast_app.manifest.spool import Scratch, Spool
from quickcast_app.slices import RECORD_COST, Steps
from quickcast_app.transport.ranges import Range, RangeSet

_Result = TypeVar("_Result")
Asking = Generator[int | Wanted | None, None, _Result]  # steps that may stop to wait for bytes

_SPAN = 2 * version2.MAX_LEVEL_BYTES


class Fetch:
    def __init__(self, root: version2.Root, scratch: Scratch) -> None:
        self.starts = root.starts()
        self._root, self._scratch = root, scratch
        self.levels: list[Spool] = []  # once they are verified
        self._levels = [Spool(scratch) for _ in root.levels]
        self._slots: list[Range] = []  # in the stream
        self._sketches: list[bytearray] = []

    def write(self, piece: Piece) -> None:
        start, data = piece.start, piece.data or b""
        for level, low, high in zip(self._levels, self.starts, self.starts[1:], strict=False):
            if max(start, low) < min(start + len(data), high):
                level.write(max(0, start - low), data[max(0, low - start) : high - start])
        for number in range(max(0, bisect_right(self._slots, (start,)) - 1), len(self._slots)):
            low, high = self._slots[number]
            if low >= piece.end:
                break
            part = data[max(0, low - start) : max(0, high - start)]
            self._sketches[number][max(0, start - low) : max(0, start - low) + len(part)] = part

    def manifest(self, own: list[list[Spool]]) -> Asking[Listing]:
        """`own` has the levels of each manifest that the receiver has made of its own files."""
        above = Spool(self._scratch)
        above.append(self._root.top)
        if not own and self._levels:
            yield Wanted([(self.starts[0], self.starts[-2])], None)  # all at once, which saves round trips
        for number, (level, size) in enumerate(zip(self._levels, self._root.levels, strict=True)):
            if own:
                height = len(self._levels) - number
                alike = [levels[-height] for levels in own if len(levels) >= height]
                yield from self._fill(level, size, self.starts[number], above, alike)
            for hashed, at, length in version2.named_pages(above, size):
                if digest(level.read(at, length)) != hashed:
                    raise ManifestError("a page of the manifest is not the one that its root names")
                yield length
            above = level
        self.levels, self._levels = self._levels, []
        return (yield from version2.decode(above, self._root.size, self._scratch))

    def sketches(self, cells: list[Range]) -> Asking[Iterator[tuple[Range, bytes]]]:
        base = self.starts[-2]
        self._slots = [(base + low, base + high) for low, high in (sketches.slot(*cell) for cell in cells)]
        self._sketches = [bytearray(high - low) for low, high in self._slots]
        yield Wanted(list(RangeSet(self._slots)), None)
        fetched, self._slots, self._sketches = self._sketches, [], []
        return zip(cells, map(bytes, fetched), strict=True)

    def _fill(self, level: Spool, size: int, base: int, above: Spool, alike: list[Spool]) -> Asking[None]:
        matches, lacking = Matches((yield from self._match(above, size, alike))), RangeSet()
        for _, at, length in version2.named_pages(above, size):
            if (origin := matches.origin(at)) == NETWORK:
                lacking.add(base + at, base + at + length)
            else:
                level.write(at, alike[origin // _SPAN].read(origin % _SPAN, length))
            yield length
            if len(lacking) >= MOST_RANGES:
                yield Wanted(list(lacking), None)
                lacking = RangeSet()
        if lacking:
            yield Wanted(list(lacking), None)

    def _match(self, above: Spool, size: int, alike: list[Spool]) -> Steps[Iterator[tuple[int, int, int]]]:
        matcher = Matcher(self._scratch)
        for hashed, at, length in version2.named_pages(above, size):
            matcher.want(hashed, at, length)
            yield RECORD_COST
        for number, level in enumerate(alike):
            for hashed, at, length in version2.cut_pages(level):
                matcher.hold(hashed, number * _SPAN + at)
                yield length
        return (yield from matcher.matches())
