"""Decides where each new byte comes from: a local file, an earlier place in the content, or the network."""

import os
import struct
from collections.abc import Iterator

from quickcast_app.agent.disk import files
from quickcast_app.agent.disk.comparison import Comparison, Step
from quickcast_app.agent.disk.head_start import Written
from quickcast_app.agent.disk.holdings import Holdings
from quickcast_app.agent.disk.progress import Progress, Stage
from quickcast_app.agent.disk.root import closing, open_at
from quickcast_app.agent.disk.staging import Staging
from quickcast_app.manifest import sketches
from quickcast_app.manifest.entries import ZEROS, Entry, Kind, digest
from quickcast_app.manifest.listing import Listing
from quickcast_app.manifest.sorting import REPEAT, Matcher
from quickcast_app.manifest.spool import Scratch, Table
from quickcast_app.slices import RECORD_COST, Steps, each, patiently
from quickcast_app.transport.ranges import Range, RangeSet

NETWORK, UNCHECKED = -1, -2  # origins; the second is in place, from a head start
_LEAST_REPEAT = 256  # bytes; less is sent sooner than it is copied
_LEAST_SKETCHED = 2000
# Sketches cost 1.6% of the bytes that they cover, and each end a few seconds a gigabyte.
_MOST_SKETCHED, _MOST_CELLS, _MOST_SPARE_RANGES = 1 << 28, 20_000, 40_000

Run = tuple[int, int, int]  # start, size, origin


class Runs:
    """Runs of the content in order. Neighbours whose origins are neighbours too become one."""

    def __init__(self, scratch: Scratch) -> None:
        self.lacking = self.unchecked = 0
        self.has_repeats = False
        self._table = Table(scratch, struct.Struct("=qqq"))
        self._last: Run = (0, 0, NETWORK)

    def __iter__(self) -> Iterator[Run]:
        yield from self._table
        if self._last[1]:
            yield self._last

    def add(self, start: int, size: int, origin: int) -> None:
        first, length, source = self._last
        if origin == NETWORK:
            self.lacking += size
        elif origin == UNCHECKED:
            self.unchecked += size
        self.has_repeats |= origin >= REPEAT
        if start == first + length and origin == (source if source < 0 else source + length):
            self._last = first, length + size, source
            return
        if length:
            self._table.append(first, length, source)
        self._last = start, size, origin


class Matches:
    """Gives matches to those who ask for them in the order of their addresses."""

    def __init__(self, matches: Iterator[Run]) -> None:
        self._matches = matches
        self._next = next(matches, None)

    def origin(self, start: int) -> int:
        while self._next and self._next[0] < start:
            self._next = next(self._matches, None)
        return self._next[2] if self._next and self._next[0] == start else NETWORK


class Reuse:
    def __init__(
        self,
        manifest: Listing,
        comparison: Comparison,
        holdings: Holdings,
        progress: Progress,
        staging: Staging,
        scratch: Scratch,
        written: Written,
    ) -> None:
        self._written = written
        self.runs = Runs(scratch)
        self.space = 0  # that the new files need
        self.cells: list[Range] = []  # of the content, that are worth a sketch
        self._manifest, self._comparison, self._holdings = manifest, comparison, holdings
        self._progress, self._staging, self._scratch = progress, staging, scratch
        self._spare = RangeSet()  # the origins of old bytes that no new file is known to have
        self._reach_of_new = 0  # how much of the files with no old version is worth a sketch
        self._sketched = 0

    def run(self) -> Steps[None]:
        borrowed = Matches((yield from self._match_files()))
        chunks = Matches((yield from self._match_chunks()))
        rows = self._progress.rows
        for count, step in enumerate(self._builds()):
            entry = step.entry
            stage = rows[entry.number][0]
            if not stage and entry.size and (origin := borrowed.origin(entry.start)) != NETWORK:
                rows[entry.number] = Stage.BORROWED, origin, 0
                self._use(origin, entry.size)
            elif not stage and not entry.chunks:
                rows[entry.number] = Stage.PLANNED, 0, 0
                self.space += entry.size
                if entry.size:
                    self._add(step, 0, entry.size, chunks)
            elif stage != Stage.FAILED:
                yield from self._plan_chunks(step, stage == Stage.STAGED, chunks)
            if not count % 256:
                yield 256 * 2 * RECORD_COST
        self._trim_cells()

    def refine(self, cells: Iterator[tuple[Range, bytes]]) -> Steps[None]:
        """Takes each cell's sketch, and finds its parts among the spare bytes."""
        matcher = Matcher(self._scratch)
        for (start, end), sketch in cells:
            for key, at, length in sketches.sketched(sketch, end - start):
                matcher.want(key, start + at, length)
            yield end - start
        for origin, path, low, high in self._spare_parts():
            for key, at, _ in sketches.parts((yield from patiently(self._holdings.read, path, low, high))):
                matcher.hold(key, origin + at)
            yield 8 * (high - low)
        matches, coarse, self.runs = (yield from matcher.matches()), self.runs, Runs(self._scratch)
        match = next(matches, None)
        for start, size, origin in coarse:
            end = start + size
            while origin == NETWORK and match and match[0] < end:
                if (low := max(start, match[0])) < (high := min(end, match[0] + match[1])):
                    if start < low:
                        self.runs.add(start, low - start, NETWORK)
                    self.runs.add(low, high - low, match[2] + low - match[0])
                    start = high
                if match[0] + match[1] > end:
                    break
                match = next(matches, None)
                yield RECORD_COST
            if start < end:
                self.runs.add(start, end - start, origin)

    def _builds(self) -> Iterator[Step]:
        return (step for step in self._comparison.steps if step.needs_bytes)

    def _match_files(self) -> Steps[Iterator[Run]]:
        """A hard link is safe to a file that is about to be deleted, or to a read-only one in a basis."""
        matcher, holdings, deletions = Matcher(self._scratch), self._holdings, self._comparison.deletions
        if not deletions and len(holdings.trees) == 1:
            return iter(())

        def want(step: Step) -> None:
            if (entry := step.entry).size and deletions:
                matcher.want(_identity(entry), entry.start, 0)
            if entry.size and not entry.mode & 0o222:
                matcher.want(_identity(entry, entry.path + b"/"), entry.start, 0)

        def hold_deleted(old: Entry) -> None:
            if old.kind is Kind.FILE and old.size:
                self._offer_spare(old.start, old.size, for_new=True)
                if old.names == 1 and old.changed:
                    matcher.hold(_identity(old), old.start)

        yield from each(self._builds(), want, RECORD_COST)
        yield from each(reversed(deletions), hold_deleted, RECORD_COST)
        for base, tree in holdings.bases():
            self._offer_spare(base, tree.listing.size, for_new=True)
            for old in tree.listing if matcher else ():
                if old.size and old.changed and not old.leader and not old.mode & 0o222:
                    matcher.hold(_identity(old, old.path + b"/"), base + old.start)
                yield RECORD_COST
        return (yield from matcher.matches(once=True))

    def _match_chunks(self) -> Steps[Iterator[Run]]:
        matcher = Matcher(self._scratch)
        for count, step in enumerate(self._builds()):
            if step.old and step.old.size:
                self._offer_spare(step.old.start, step.old.size, for_new=False)
            if step.entry.chunks:
                yield from _each_chunk(self._manifest, step.entry, matcher, 0, wanted=True)
            elif step.entry.size:
                matcher.want(step.entry.detail, step.entry.start, step.entry.size)
            if not count % 256:
                yield 256 * RECORD_COST
        for base, tree in self._holdings.all() if matcher else ():
            for old in tree.listing:
                if old.chunks and not old.leader:
                    yield from _each_chunk(tree.listing, old, matcher, base, wanted=False)
                elif old.size and not old.leader:
                    matcher.hold(old.detail, base + old.start)
                if not old.number % 256:
                    yield 256 * RECORD_COST
        return (yield from matcher.matches(repeats=True))

    def _plan_chunks(self, step: Step, staged: bool, chunks: Matches) -> Steps[None]:
        entry, right = step.entry, 0
        kept, allocated = (yield from patiently(self._trim, entry, entry.size)) if staged else (0, 0)
        space, early = entry.size, self._written.get(entry.path) if staged else None
        for hashed, low, high in self._manifest.chunks(entry):
            if hashed == ZEROS:
                space -= high - low if entry.sparse else 0
                if low < kept and not files.is_zeros((yield from self._staged(entry)), low, high):
                    kept, allocated = yield from patiently(self._trim, entry, low)
                right += high - low
            elif high <= kept and early and not early.gaps(low, high):
                self.runs.add(entry.start + low, high - low, UNCHECKED)
            elif (
                high <= kept
                and not early
                and hashed == files.hash_range((yield from self._staged(entry)), low, high)
            ):
                right += high - low
            else:
                self._add(step, low, high, chunks)
            yield high - low if low < kept and hashed != ZEROS and not early else RECORD_COST
        self.space += max(0, space - allocated)
        self._progress.enter(entry, Stage.STAGED if staged else Stage.PLANNED, right)

    def _staged(self, entry: Entry) -> Steps[int]:
        return (yield from patiently(self._staging.cursor.file, entry.path))

    def _trim(self, entry: Entry, size: int) -> tuple[int, int]:
        """Cuts a staged file down. Returns its size, and the space that it takes."""
        with closing(open_at(*self._staging.locate(entry), os.O_RDWR)) as file:
            os.ftruncate(file, min(size, os.fstat(file).st_size))
            found = os.fstat(file)
        return found.st_size, found.st_blocks * 512

    def _add(self, step: Step, low: int, high: int, chunks: Matches) -> None:
        entry, size = step.entry, high - low
        origin = chunks.origin(entry.start + low)
        if origin >= REPEAT and size < _LEAST_REPEAT:
            origin = NETWORK
        self.runs.add(entry.start + low, size, origin)
        if not self._spare or origin >= REPEAT:
            return
        if origin != NETWORK:
            self._use(origin, size)
        elif entry.size >= _LEAST_SKETCHED:
            self._add_cells(step, low, high)

    # Sketches

    def _offer_spare(self, origin: int, size: int, for_new: bool) -> None:
        if size >= _LEAST_SKETCHED // 2 and len(self._spare) < _MOST_SPARE_RANGES:
            self._spare.add(origin, origin + size)
            self._reach_of_new += 2 * size if for_new else 0

    def _use(self, origin: int, size: int) -> None:
        if len(self._spare) < 2 * _MOST_SPARE_RANGES:
            self._spare.remove(origin, origin + size)

    def _add_cells(self, step: Step, low: int, high: int) -> None:
        """What lies far past the end of its old version is new, as in a log."""
        if step.old and step.old.size:
            high = min(high, step.old.size * 5 // 4)
        elif self._reach_of_new > 0:
            self._reach_of_new -= high - low
        else:
            return
        for start, end in sketches.cells(low, high, step.entry.size) if low < high else ():
            cell = step.entry.start + start, step.entry.start + end
            room = self._sketched < _MOST_SKETCHED and len(self.cells) < _MOST_CELLS
            if room and self.cells[-1:] != [cell]:
                self.cells.append(cell)
                self._sketched += end - start

    def _trim_cells(self) -> None:
        worth = 4 * self._spare.size + 2 * sketches.CELL if self._spare else 0
        while self._sketched > worth:
            start, end = self.cells.pop()
            self._sketched -= end - start

    def _spare_parts(self) -> Iterator[tuple[int, bytes, int, int]]:
        """The origin, the file and the range in it of as many spare bytes as are worth a look."""
        left, step = min(2 * _MOST_SKETCHED, 8 * self._sketched + (1 << 24)), 16 * sketches.CELL
        for start, end in self._spare:
            end = min(end, start + left)
            left -= end - start
            for path, _, low, high in self._holdings.pieces(start, end):
                for at in range(low, high, step):
                    yield start + at - low, path, at, min(high, at + step)
                start += high - low


def _identity(entry: Entry, place: bytes = b"") -> bytes:
    return digest(
        b"%d %d %d %d %s%s" % (entry.size, entry.chunks, entry.mode, entry.modified, entry.detail, place)
    )


def _each_chunk(listing: Listing, entry: Entry, matcher: Matcher, base: int, wanted: bool) -> Steps[None]:
    for hashed, low, high in listing.chunks(entry):
        if hashed != ZEROS and wanted:
            matcher.want(hashed, entry.start + low, high - low)
        elif hashed != ZEROS:
            matcher.hold(hashed, base + entry.start + low)
        yield RECORD_COST
