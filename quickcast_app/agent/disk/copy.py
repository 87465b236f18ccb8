"""A file or folder at a receiver, as a replica. `_survey` and `_publish` are its life, in order."""

import contextlib
import os
import time
from collections.abc import Generator, Iterator
from dataclasses import dataclass
from functools import partial

from quickcast_app import messages as m
from quickcast_app.agent.backend import Piece, Wanted
from quickcast_app.agent.disk import files
from quickcast_app.agent.disk.builder import Builder
from quickcast_app.agent.disk.catalogs import Catalogs, Known, is_worth_keeping
from quickcast_app.agent.disk.claims import Claims
from quickcast_app.agent.disk.comparison import Comparison
from quickcast_app.agent.disk.destination import check_destination, check_space
from quickcast_app.agent.disk.exchange import Exchange, check_exchange
from quickcast_app.agent.disk.fetch import Asking, Fetch
from quickcast_app.agent.disk.filling import Filling
from quickcast_app.agent.disk.head_start import HeadStart, Written
from quickcast_app.agent.disk.holdings import Holdings
from quickcast_app.agent.disk.layout import Layout
from quickcast_app.agent.disk.progress import Progress
from quickcast_app.agent.disk.publish import Materials, Publication, flush_ancestors
from quickcast_app.agent.disk.report import Report, Reports
from quickcast_app.agent.disk.reuse import Reuse
from quickcast_app.agent.disk.root import Cursor, Root
from quickcast_app.agent.disk.scan import Tree
from quickcast_app.agent.disk.staging import Staging
from quickcast_app.agent.disk.trees import Trees
from quickcast_app.agent.disk.workspace import Workspace
from quickcast_app.errors import InputError, QuickCastError
from quickcast_app.manifest import version1, version2
from quickcast_app.manifest.chunks import ContentCutter
from quickcast_app.manifest.entries import ZEROS, Entry, Kind, ManifestError, digest
from quickcast_app.manifest.listing import Listing
from quickcast_app.manifest.spool import Spool
from quickcast_app.paths import join, show, split_path
from quickcast_app.slices import RECORD_COST, Slices, Steps, each, patiently
from quickcast_app.transport.ranges import Range

_LARGE = 10_000  # entries; a smaller tree is always looked at again
_OTHER_MOUNT = "did not delete {}, as nothing is deleted on another mount"
_NO_BASIS = "did not use the basis {}, which is not here or cannot be read"
_NO_REPORT = "there was no room for the report on {}"
_NOTHING = Wanted([], 0, more=False)


@dataclass
class Disk:
    """What all of a root's copies share."""

    root: Root
    catalogs: Catalogs
    claims: Claims
    reports: Reports
    publications: int = 0  # rises as each begins and ends


class DiskCopy:
    def __init__(self, disk: Disk, order: m.Expect, written: Written) -> None:
        """`written` is what this transfer's head start has put in the partial copy."""
        self.written, self.holds_nothing = written, False
        self.stages: list[int] = []
        self._levels: list[Spool] = []  # of the manifest, for a relay to send on
        self._head_start: HeadStart | None = None
        self.tally: m.Tally | None = m.Tally({}, 0)
        self._disk, self._transfer, self._options = disk, order.transfer, order.options
        self._top = b"/".join(name for name in order.path.split(b"/") if name not in (b"", b"."))
        self._named = order.path
        self._workspace = workspace = Workspace(disk.root)
        checksum = order.checksum or order.options.purpose == "verify"
        self._trees = Trees(workspace, disk.catalogs, ContentCutter(), order.options.selection, checksum)
        self._cursor = workspace.cursor(self._top)
        self._progress = Progress(workspace.scratch)
        self._report = Report(self._top, workspace.scratch)
        self._staging = Staging(workspace, disk.claims, self._top, self._progress)
        self._held: Tree | None = None
        self._own: tuple[version2.Root, list[Spool]] | None = None  # the manifest of `_held`
        self._fresh_until = 0.0, -1  # a time, and the count of publications
        self._manifest = Listing(workspace.scratch)
        self._base = 0  # where the content starts in the stream
        self._lacked = 0
        self._fetch: Fetch | None = None
        self._materials: Materials | None = None
        self._looking: Slices[bool] | None = None
        self._surveying: Slices[Wanted] | None = None
        self._publishing: Slices[float] | None = None

    @property
    def warnings(self) -> list[str]:
        return self._workspace.notes.lines()

    def look(self) -> bool | None:
        self._looking = self._looking or Slices(self._look(), self._workspace.rest)
        return self._looking()

    def survey(self, content: m.Content, root: bytes) -> Wanted | None:
        self._surveying = self._surveying or Slices(self._survey(content, root), self._workspace.rest)
        return self._surveying()

    def write(self, pieces: list[Piece]) -> list[Range]:
        base, builder = self._base, self._materials and self._materials.builder
        try:
            for piece in pieces:
                if piece.start < base and self._fetch:
                    self._fetch.write(piece)
                elif target := builder or self._head_start:
                    target.write(Piece(piece.start - base, piece.end - base, piece.data))
            self._staging.touch()
        finally:
            self._workspace.rest()
        return [(base + start, base + end) for start, end in builder.take_wrong()] if builder else []

    def read(self, ranges: list[Range]) -> list[Piece]:
        """A copy's time is not its source's until the end, so only the hashes can show that it is right."""
        with Cursor(self._disk.root, b"") as cursor:
            return Layout(self.stages, self._levels, self._manifest).read(ranges, partial(self._read, cursor))

    def take_verified(self) -> list[Range]:
        verified = self._materials.builder.take_verified() if self._materials else []
        return [(self._base + start, self._base + end) for start, end in verified]

    def forgive(self) -> None:
        if self._materials:
            self._materials.builder.forgive()

    def publish(self) -> float:
        self._publishing = self._publishing or Slices(self._publish(), self._workspace.rest)
        while (pause := self._publishing()) is None:
            pass
        return pause

    def close(self, keep: bool) -> None:
        try:
            # Holding on to the partial copy would leave the disk full for everything else.
            self._staging.close(keep and not self._progress.disk_full)
        finally:
            self._workspace.rest()
        self._looking = self._surveying = self._publishing = None  # they refer back to it

    # What it holds

    def _look(self) -> Steps[bool]:
        split_path(self._named)
        held = yield from self._scan()
        if held.listing.count >= _LARGE:
            yield from self._own_manifest(held)
        self.holds_nothing = not held.listing.size and not (yield from patiently(self._staging.was_left))
        return True

    def _scan(self) -> Steps[Tree]:
        """A scan of a large tree stands for as long again as it took: another would be no more exact."""
        until, publications = self._fresh_until
        if self._held and time.monotonic() < until and publications == self._disk.publications:
            return self._held
        began, publications, scratch = time.monotonic(), self._disk.publications, self._workspace.scratch
        mounts = (yield from patiently(self._disk.root.mounts)) if self._options.delete else None
        try:
            held = yield from self._trees.scan(self._top, False, self._held, mounts)
        except (FileNotFoundError, NotADirectoryError):
            held = Tree(self._top, Listing(scratch), Listing(scratch))
        except InputError as error:
            raise InputError(f"cannot compare {show(self._top)}: {error}") from None
        if held.listing.count >= _LARGE:
            self._fresh_until = 2 * time.monotonic() - began, publications
        self._held, self._own = held, None
        return held

    def _own_manifest(self, held: Tree) -> Steps[tuple[version2.Root, list[Spool]]]:
        self._own = self._own or (yield from version2.encode(held.listing, self._workspace.scratch))
        return self._own

    def _scan_bases(self) -> Steps[list[Tree]]:
        bases = []
        for path in self._options.basis:
            try:
                if (top := self._disk.root.resolve(path, self._options.selection.within)) != self._top:
                    bases.append((yield from self._trees.scan(top, sending=False)))
            except (OSError, InputError):
                self._workspace.notes.add(_NO_BASIS, path)
        return bases

    # What it lacks

    def _survey(self, content: m.Content, root: bytes) -> Asking[Wanted]:
        options, scratch = self._options, self._workspace.scratch
        split_path(self._named)  # which refuses one that leads out
        if content.version == 1:
            self._manifest, self._trees.cutter = version1.decode(root, content.size, scratch)
            self._base, self._held = len(root), None
        held = yield from self._scan()
        if content.draft:
            return (yield from self._survey_draft(version2.Root.decode(root), content.size, held))
        trees = [held]
        if content.version == 2:
            trees += yield from self._get_manifest(version2.Root.decode(root), content.size, held)
        self.stages = self._fetch.starts if self._fetch else [self._base]
        is_folder = self._manifest.entries[0].kind is Kind.FOLDER
        if options.purpose != "verify":
            yield from patiently(check_destination, self._cursor, is_folder, options.delete)
        comparison = yield from self._compare(held)
        if options.purpose == "verify":
            yield from self._report_differences(comparison)
            return _NOTHING
        if options.purpose == "copy":
            comparison.check_deletions()
            yield from self._prepare_staging(comparison, is_folder)
        holdings = Holdings(trees, self._workspace.cursor())
        reuse = Reuse(
            self._manifest, comparison, holdings, self._progress, self._staging, scratch, self.written
        )
        yield from reuse.run()
        if reuse.cells and self._fetch:
            yield from reuse.refine((yield from self._fetch.sketches(reuse.cells)))
        self._lacked = reuse.runs.lacking + reuse.runs.unchecked
        self.tally = m.Tally({}, self._lacked)
        if options.purpose == "dry_run":
            yield from self._report_plan(comparison, reuse.space)
            return _NOTHING
        yield from patiently(check_space, self._cursor, self._staging.path, reuse.space, 0)
        builder = Builder(self._manifest, self._staging, self._progress, self._workspace.notes, self._top)
        self._materials = Materials(
            self._workspace,
            self._top,
            self._manifest,
            self._progress,
            self._staging,
            builder,
            holdings,
            self._report,
        )
        staged = self._workspace.cursor(self._staging.cursor.top)
        return (yield from Filling(self._manifest, reuse.runs, builder, holdings, staged, self._base).run())

    def _survey_draft(self, root: version2.Root, size: int, held: Tree) -> Asking[Wanted]:
        """`size` is that of the whole content."""
        if root.size > size:
            raise ManifestError("the manifest does not describe this transfer")
        if held.listing.size or (yield from patiently(self._staging.was_left)):
            return Wanted([], size, more=False)
        self._fetch = Fetch(root, self._workspace.scratch)
        self._base, self._manifest = self._fetch.starts[-1], (yield from self._fetch.manifest([]))
        is_folder = self._manifest.entries[0].kind is Kind.FOLDER
        yield from patiently(check_destination, self._cursor, is_folder, self._options.delete)
        yield from self._prepare_staging((yield from self._compare(held)), is_folder)
        yield from patiently(check_space, self._cursor, self._staging.path, root.size, 0)
        self._head_start = HeadStart(self._manifest, self._staging, self.written)
        return Wanted([(self._base, self._base + root.size)], size - root.size, more=False)

    def _get_manifest(self, root: version2.Root, size: int, held: Tree) -> Asking[list[Tree]]:
        """Returns the bases, where it needs them."""
        if root.size != size:
            raise ManifestError("the manifest does not describe this transfer")
        scratch = self._workspace.scratch
        self._fetch = Fetch(root, scratch)
        self._base, own = self._fetch.starts[-1], []
        if held.listing.count and root.levels:
            own_root, levels = yield from self._own_manifest(held)
            if own_root == root:
                self._manifest, self._levels = held.listing, levels[1:]
                return []
            own.append(levels)
        bases = yield from self._scan_bases()
        for basis in bases if root.levels else ():
            own.append((yield from version2.encode(basis.listing, scratch))[1])
        self._manifest = yield from self._fetch.manifest(own)
        self._levels = self._fetch.levels
        return bases

    def _compare(self, held: Tree) -> Steps[Comparison]:
        comparison = Comparison(self._manifest, held, self._options, self._workspace.scratch)
        if held.listing is not self._manifest or held.others.count:
            yield from comparison.run()
        return comparison

    def _prepare_staging(self, comparison: Comparison, is_folder: bool) -> Steps[None]:
        staging, replacing = self._staging, self._options.atomic and is_folder
        yield from patiently(staging.claim)
        if replacing:
            mounts = yield from patiently(self._disk.root.mounts)
            yield from patiently(check_exchange, staging, self._cursor, mounts)
        if comparison.changes:
            yield from staging.take_over(comparison)
            yield from patiently(
                check_space, self._cursor, staging.path, 0, comparison.inodes - staging.found
            )
            yield from staging.make_folders(comparison, replacing)
            yield from staging.take_over_released(comparison)

    def _report_differences(self, comparison: Comparison) -> Steps[None]:
        yield from each(comparison.steps, self._report.add_difference, RECORD_COST)
        yield from each(
            reversed(comparison.deletions), lambda old: self._report.add("extra", old), RECORD_COST
        )
        yield from self._save_report()
        if counts := self._report.counts():
            found = ", ".join(f"{count:,} {change}" for change, count in counts.items())
            raise QuickCastError(f"{show(self._top)} differs from the source: {found}")

    def _report_plan(self, comparison: Comparison, space: int) -> Steps[None]:
        yield from each(comparison.steps, self._report.add_step, RECORD_COST)
        yield from each(comparison.deletions, lambda old: self._report.add("deleted", old), RECORD_COST)
        yield from self._note_other_mounts(comparison)
        yield from self._save_report()
        comparison.check_deletions()
        yield from patiently(check_space, self._cursor, b"", space, comparison.inodes)
        if faults := self._report.faults():
            raise QuickCastError(faults)

    # Putting it in place

    def _publish(self) -> Generator[int | float | None, None, float]:
        if not (materials := self._materials):
            return 0
        # The destination is looked at afresh, as anything in it may have changed since the survey.
        if self._staging.has_data:
            self._fresh_until = 0.0, -1
        held = yield from self._scan()
        comparison = yield from self._compare(held)
        comparison.check_deletions()
        yield from self._note_other_mounts(comparison)
        if not comparison.changes:
            yield from patiently(self._flush_unchanged)
            return 0
        self._disk.publications += 1
        try:
            unchanged = yield from self._change(materials, comparison, held)
        finally:
            self._disk.publications += 1
        yield from self._save_report()
        if faults := self._report.faults():
            raise QuickCastError(f"{faults}; nothing was changed" if unchanged else faults)
        return 0

    def _change(
        self, materials: Materials, comparison: Comparison, held: Tree
    ) -> Generator[int | float | None, None, bool]:
        """Returns whether it has held back from changing anything."""
        publication: Publication
        if self._options.atomic and self._manifest.entries[0].kind is Kind.FOLDER:
            publication = exchange = Exchange(materials, comparison, self._options)
            yield from exchange.swap()
            if not exchange.happened:
                yield from each(comparison.steps, exchange.report_failure, RECORD_COST)
                return True
        else:
            publication = Publication(materials, comparison)
            yield from publication.run()
        self._staging.has_data = bool(self._progress.failures)
        published = publication.results()
        if is_worth_keeping(self._manifest):
            yield from self._trees.remember(
                self._top, Known(published, self._manifest.table), Known.of(held.listing)
            )
        yield from each(published, bool, RECORD_COST)  # whatever the catalog has not taken
        return False

    def _flush_unchanged(self) -> None:
        """An agent that was killed may have left it right, but not yet on disk."""
        folder, _ = self._cursor.nearest_folder(self._top.rpartition(b"/")[0])
        if self._manifest.count > 1 and files.can_flush_filesystem(folder):
            files.flush_filesystem(folder)
        flush_ancestors(self._cursor, self._top)

    def _note_other_mounts(self, comparison: Comparison) -> Steps[None]:
        notes = self._workspace.notes
        yield from each(
            comparison.on_other_mounts, lambda old: notes.add(_OTHER_MOUNT, join(self._top, old.path))
        )

    def _save_report(self) -> Steps[None]:
        if self._report.rows and not (
            yield from patiently(self._disk.reports.save, self._transfer, self._report)
        ):
            self._workspace.notes.add(_NO_REPORT, self._top)
        self.tally = m.Tally(self._report.counts(), self._lacked)

    def _read(self, cursor: Cursor, entry: Entry, start: int, end: int) -> Iterator[Piece]:
        # A file is in the staging folder, or else it has been published or needed no change.
        paths = [join(top, entry.path) for top in (self._staging.cursor.top, self._top) if top]
        for hashed, low, high in self._manifest.chunks(entry, start, end):
            first, last = max(start, low), min(end, high)
            if hashed == ZEROS:
                yield Piece(first, last, bytes(last - first))
            else:
                chunk = _verified(cursor, paths, hashed, low, high)
                yield Piece(first, last, chunk and chunk[first - low : last - low])


def _verified(cursor: Cursor, paths: list[bytes], hashed: bytes, low: int, high: int) -> bytes | None:
    for path in paths:
        with contextlib.suppress(OSError):
            if digest(chunk := os.pread(cursor.file(path), high - low, low)) == hashed:
                return chunk
    return None
