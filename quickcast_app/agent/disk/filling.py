"""Goes through the runs in order: copies those that are local, and asks for the rest a window at a time."""

import contextlib

from quickcast_app.agent.backend import MOST_RANGES, Wanted
from quickcast_app.agent.disk.builder import Builder
from quickcast_app.agent.disk.fetch import Asking
from quickcast_app.agent.disk.holdings import Holdings
from quickcast_app.agent.disk.reuse import NETWORK, UNCHECKED, Runs
from quickcast_app.agent.disk.root import Cursor
from quickcast_app.manifest.entries import Entry
from quickcast_app.manifest.listing import Listing
from quickcast_app.manifest.sorting import REPEAT
from quickcast_app.slices import ENTRY_COST, Steps, patiently
from quickcast_app.transport.ranges import Range

_STEP, _CHECK_STEP = 1 << 23, 1 << 24


class Filling:
    def __init__(
        self, manifest: Listing, runs: Runs, builder: Builder, holdings: Holdings, staged: Cursor, base: int
    ) -> None:
        """`base` is where the content starts in the stream."""
        self._manifest, self._runs, self._builder, self._holdings = manifest, runs, builder, holdings
        self._staged, self._base = staged, base
        self._window: list[Range] = []
        self._later = runs.lacking

    def run(self) -> Asking[Wanted]:
        for start, size, origin in self._runs:
            if origin == NETWORK:
                self._builder.awaited.add(start, start + size)
                self._window.append((start, start + size))
                self._later -= size
            elif 0 <= origin < REPEAT:
                yield from self._copy(start, size, origin)
            if len(self._window) + self._builder.count_wrong() >= MOST_RANGES:
                yield self._ask(early=True)
        for start, size, origin in self._runs if self._runs.unchecked else ():
            if origin == UNCHECKED:
                yield from self._check(start, size)
        if self._runs.has_repeats:
            yield self._ask()
            for start, size, origin in self._runs:
                if origin >= REPEAT:
                    yield from self._copy(start, size, origin)
                if self._builder.count_wrong() >= MOST_RANGES:
                    yield self._ask()
        return self._ask(more=False)

    def _ask(self, more: bool = True, early: bool = False) -> Wanted:
        ranges, self._window = self._window + self._builder.take_wrong(), []
        return Wanted(
            [(self._base + low, self._base + high) for low, high in ranges], self._later, more, early
        )

    def _check(self, start: int, size: int) -> Asking[None]:
        """It takes turns with the bytes that are arriving, so that the stream need not wait."""
        for at in range(start, start + size, _CHECK_STEP):
            yield self._ask(early=True)
            for entry, low, high in self._manifest.pieces(at, min(at + _CHECK_STEP, start + size)):
                yield from patiently(self._builder.copy, entry, low, high, None, 0)

    def _copy(self, start: int, size: int, origin: int) -> Steps[None]:
        if origin >= REPEAT:
            cursor, first = self._staged, origin - REPEAT
            pieces = (
                (it.path, it, low, high) for it, low, high in self._manifest.pieces(first, first + size)
            )
        else:
            cursor, pieces = self._holdings.cursor, self._holdings.pieces(origin, origin + size)  # type: ignore[assignment]
        for path, _, offset, end in pieces:
            for entry, low, high in self._manifest.pieces(start, start + end - offset):
                for at in range(low, high, _STEP):
                    length = min(_STEP, high - at)
                    yield from patiently(self._copy_part, cursor, path, offset, entry, at, length)
                    start, offset = start + length, offset + length
                    yield length + ENTRY_COST

    def _copy_part(
        self, cursor: Cursor, path: bytes, offset: int, entry: Entry, at: int, length: int
    ) -> None:
        source = None
        with contextlib.suppress(OSError):
            source = cursor.file(path)
        self._builder.copy(entry, at, at + length, source, offset)
