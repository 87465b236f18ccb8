"""Sets of integers, kept as half-open ranges."""

from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Iterator

Range = tuple[int, int]


class RangeSet:
    def __init__(self, ranges: Iterable[Range] = ()) -> None:
        self._bounds: list[int] = []  # start, end, start, end, ..., strictly rising
        self.size = 0
        for start, end in ranges:
            self.add(start, end)

    def __bool__(self) -> bool:
        return bool(self._bounds)

    def __len__(self) -> int:
        """How many ranges."""
        return len(self._bounds) // 2

    def __iter__(self) -> Iterator[Range]:
        return zip(self._bounds[::2], self._bounds[1::2], strict=True)

    def __repr__(self) -> str:
        return f"RangeSet({list(self)})"

    def first(self) -> Range:
        return self._bounds[0], self._bounds[1]

    def last(self) -> Range:
        return self._bounds[-2], self._bounds[-1]

    def top(self, count: int) -> list[Range]:
        """The last `count` ranges, from the top down."""
        bounds = self._bounds[-2 * count :]
        return list(zip(bounds[-2::-2], bounds[::-2], strict=True))

    def highest(self, count: int) -> list[Range]:
        """The ranges that hold its `count` highest integers, from the top down."""
        found, at = [], len(self._bounds)
        while count and at:
            end = self._bounds[at - 1]
            found.append((max(self._bounds[at - 2], end - count), end))
            count, at = count - (end - found[-1][0]), at - 2
        return found

    def trim_to(self, other: "RangeSet") -> None:
        """Removes what `other` lacks, until its first range lies wholly in that."""
        while self and (gaps := other.gaps(*self.first())):
            for gap in gaps:
                self.remove(*gap)

    def add(self, start: int, end: int) -> int:
        """Returns how many of the integers were new."""
        bounds = self._bounds
        if start < end and bounds and start == bounds[-1]:  # most sets grow at their end
            bounds[-1], added = end, end - start
        elif start < end and not bounds:
            self._bounds, added = [start, end], end - start
        else:
            added = self._assign(start, end, member=True)
        self.size += added
        return added

    def remove(self, start: int, end: int) -> None:
        self.size -= self._assign(start, end, member=False)

    def within(self, start: int, end: int) -> list[Range]:
        """The parts of [start, end) that are in the set."""
        return self._parts(start, end, member=True)

    def gaps(self, start: int, end: int) -> list[Range]:
        """The parts of [start, end) that are not in the set."""
        return self._parts(start, end, member=False)

    def after(self, position: int, count: int) -> list[Range]:
        """The first `count` ranges that end after `position`."""
        first = bisect_right(self._bounds, position) & ~1
        bounds = self._bounds[first : first + 2 * count]
        return list(zip(bounds[::2], bounds[1::2], strict=True))

    def _parts(self, start: int, end: int, member: bool) -> list[Range]:
        if start >= end:
            return []
        low, high = bisect_right(self._bounds, start), bisect_left(self._bounds, end)
        if low == high:
            return [(start, end)] if low % 2 == member else []
        cuts = [start, *self._bounds[low:high], end]
        # An odd number of bounds at or before a point means that the point is in the set.
        skip = int(low % 2 != member)
        return list(zip(cuts[skip::2], cuts[skip + 1 :: 2], strict=False))

    def _assign(self, start: int, end: int, member: bool) -> int:
        changed = sum(high - low for low, high in self._parts(start, end, not member))
        if changed:
            low, high = bisect_left(self._bounds, start), bisect_right(self._bounds, end)
            self._bounds[low:high] = [start] * (low % 2 != member) + [end] * (high % 2 != member)
        return changed
