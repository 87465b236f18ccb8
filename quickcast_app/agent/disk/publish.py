"""The last step of a copy: verified files go from the staging folder to their final names, durably."""

import contextlib
import errno
import os
import stat
from collections.abc import Iterator
from dataclasses import dataclass

import msgspec

from quickcast_app.agent.disk import files
from quickcast_app.agent.disk.attributes import tolerating_refusal, unlock
from quickcast_app.agent.disk.builder import Builder
from quickcast_app.agent.disk.catalogs import is_backdated, is_settled, stamp_of
from quickcast_app.agent.disk.clashes import clash, rival
from quickcast_app.agent.disk.comparison import CURE, Action, Comparison, Step
from quickcast_app.agent.disk.holdings import Holdings
from quickcast_app.agent.disk.placing import NOT_LINKED, Placer
from quickcast_app.agent.disk.progress import CHANGED_HERE, REMOVED_HERE, Progress, Stage
from quickcast_app.agent.disk.report import Report
from quickcast_app.agent.disk.root import Cursor, closing, lstat, open_at, open_subfolder
from quickcast_app.agent.disk.staging import Staging
from quickcast_app.agent.disk.workspace import Workspace
from quickcast_app.manifest.entries import Entry, Kind
from quickcast_app.manifest.listing import Listing
from quickcast_app.paths import is_within, join
from quickcast_app.slices import NoDescriptors, Steps, each, patiently

_FLUSH_EACH_UP_TO = 32  # entries; beyond that, one flush of the filesystem is quicker


@dataclass
class Materials:
    """What the survey and the writing have left."""

    workspace: Workspace
    top: bytes
    manifest: Listing
    progress: Progress
    staging: Staging
    builder: Builder
    holdings: Holdings
    report: Report


class Publication:
    """Changes the destination entry by entry. A folder that is new moves there whole."""

    def __init__(self, materials: Materials, comparison: Comparison) -> None:
        self._materials, self._comparison = materials, comparison
        self._workspace, self._top = materials.workspace, materials.top
        self._progress, self._staging, self._report = materials.progress, materials.staging, materials.report
        self._flushed_whole: int | None = None  # the device, if one flush of it serves for all its files
        self._cursor = self._workspace.cursor(self._top)
        self._moved: bytes | None = None  # the last folder that moved whole
        self._linked = False  # which changes a file's stamp under all of its names
        self._placer = Placer(self._workspace, self._top, self._top, None)

    def run(self) -> Steps[None]:
        comparison = self._comparison
        yield from self._assemble(replacing=False)
        yield from patiently(self._flush_filesystem)
        # Only now, with the bytes on disk, may a name point at them.
        yield from patiently(self._cursor.go, self._top.rpartition(b"/")[0], 0o777)
        yield from self._progress.attempt(
            (it for it in comparison.folders if it.action is not Action.ADD), self._unlock
        )
        # Before anything is placed, since the filesystem may take an old name and a new one for the same.
        yield from each(reversed(comparison.deletions), self._unlock_doomed)
        yield from each(comparison.deletions, self._delete)
        self._workspace.rest()
        self._placer = Placer(self._workspace, self._top, self._top, self._flushed_whole)
        yield from self._progress.attempt(comparison.steps, self._place)
        yield from self._seal()

    def results(self) -> Iterator[Entry]:
        """Fills in the report. Gives the files that have been published, with stamps that prove them."""
        for step in self._comparison.steps:
            entry = step.entry
            stage, amount, mark = self._progress.rows[entry.number]
            if stage == Stage.FAILED:
                self._report.add("failed", entry, self._progress.cause(amount))
                continue
            self._report.add_step(step)
            if entry.kind is not Kind.FILE or not entry.size:
                continue
            if stage != Stage.READY or self._linked:
                amount, mark = self._stamp(entry, amount)
            proven = mark and (is_backdated(entry.modified, mark) or is_settled(mark))
            yield msgspec.structs.replace(entry, changed=mark if proven else 0, inode=amount)

    def _stamp(self, entry: Entry, inode: int) -> tuple[int, int]:
        with contextlib.suppress(OSError, NoDescriptors):
            if found := lstat(*self._cursor.locate(entry.path)):
                size, modified, changed, now = stamp_of(found)
                if (size, modified) == (entry.size, entry.modified) and inode in (0, now):
                    return now, changed
        return 0, 0

    # In the staging folder

    def _assemble(self, replacing: bool) -> Steps[None]:
        yield from self._staging.make_folders(self._comparison, replacing)
        if self._materials.manifest.count > _FLUSH_EACH_UP_TO:
            folder = yield from patiently(self._staging.folder)
            self._flushed_whole = os.fstat(folder).st_dev if files.can_flush_filesystem(folder) else None
        self._placer = Placer(self._workspace, self._staging.cursor.top, self._top, self._flushed_whole)
        yield from self._progress.attempt(self._comparison.steps, self._finish)

    def _finish(self, step: Step) -> None:
        entry = step.entry
        if step.action is Action.FAIL:
            self._progress.fail(entry, step.cause)
        elif entry.kind is Kind.FILE and not entry.leader:
            stage, origin, _ = self._progress.rows[entry.number]
            if stage == Stage.BORROWED:
                self._borrow(entry, origin)
            elif stage:
                self._materials.builder.finish(entry, flush=self._flushed_whole is None)
            elif step.needs_bytes:
                self._progress.fail(entry, REMOVED_HERE if step.action is Action.ADD else CHANGED_HERE)

    def _borrow(self, entry: Entry, origin: int) -> None:
        holdings = self._materials.holdings
        path, old, _, _ = next(holdings.pieces(origin, origin + 1))

        def check(fields: slice) -> None:
            found = lstat(*holdings.cursor.locate(path))
            if not found or stamp_of(found)[fields] != old.stamp[fields]:
                raise OSError(
                    errno.ESTALE, "the local file that it was to come from has changed; send it again"
                )

        check(slice(None))
        linked = self._placer.link(entry, holdings.cursor, path, replacing=False)
        try:
            check(slice(2) if linked else slice(None))
        except OSError:
            folder, name = self._staging.locate(entry)
            os.unlink(name, dir_fd=folder)
            raise
        self._linked = True
        self._progress.enter(entry, Stage.READY, old.inode if linked else 0)

    # At the destination

    def _unlock(self, step: Step) -> None:
        unlock(self._cursor.folder(step.path))

    def _unlock_doomed(self, old: Entry) -> None:
        if old.is_folder and old.mode & 0o700 != 0o700:
            with contextlib.suppress(OSError):
                unlock(self._cursor.folder(old.path))

    def _delete(self, old: Entry) -> None:
        try:
            folder, name = self._cursor.locate(old.path)
            if old.is_folder:
                os.rmdir(name, dir_fd=folder)
            else:
                os.unlink(name, dir_fd=folder)
        except FileNotFoundError:
            pass
        except OSError as error:
            self._report.add("failed", old, f"it could not be deleted: {error.strerror}")
        else:
            self._report.add("deleted", old)

    def _place(self, step: Step) -> None:
        entry = step.entry
        staged = entry.kind is not Kind.LINK and not entry.leader
        if staged and self._moved is not None and is_within(entry.path, self._moved):
            return
        folder, name = self._cursor.locate(entry.path)
        taken = step.action is Action.ADD and lstat(folder, name)
        if taken and rival(folder, name):
            raise clash(folder, name)
        try:
            if entry.kind is Kind.FOLDER:
                if step.action is Action.ADD:
                    self._add_folder(entry, folder, name, bool(taken))
            elif entry.kind is Kind.LINK and step.action is Action.RESTAMP:
                self._placer.stamp_symlink(entry)
            elif entry.kind is Kind.LINK:
                self._placer.symlink(entry)
            elif entry.leader:
                self._follow(entry, self._cursor)
            elif self._progress.stage(entry) == Stage.READY:
                self._move(entry, folder, name)
            elif step.old:
                self._restamp(entry, step.old, folder, name)
        except IsADirectoryError:
            what = "symbolic link" if entry.kind is Kind.LINK else "file"
            raise OSError(errno.EISDIR, f"a folder is in the way of this {what}; {CURE}") from None

    def _add_folder(self, entry: Entry, folder: int, name: bytes, taken: bool) -> None:
        if not taken and self._rename(entry, folder, name):
            self._moved = entry.path
            return
        try:
            inside = open_subfolder(folder, name, entry.mode | 0o700)
        except NotADirectoryError as error:
            raise OSError(error.errno, f"{error.strerror}; {CURE}") from None
        with closing(inside):
            unlock(inside)

    def _move(self, entry: Entry, folder: int, name: bytes) -> None:
        inode = self._progress.rows[entry.number][1]
        if not self._rename(entry, folder, name):
            staging, staged = self._staging.locate(entry)
            if not entry.mode & 0o400:
                with tolerating_refusal():
                    os.chmod(staged, 0o600, dir_fd=staging)
            with closing(open_at(staging, staged)) as file:
                self._placer.copy(entry, file)
            os.unlink(staged, dir_fd=staging)
            inode = 0
        self._progress.enter(entry, Stage.PLACED, inode)

    def _rename(self, entry: Entry, folder: int, name: bytes) -> bool:
        """Returns False if it has to be made anew: on another filesystem, or to get its folder's group."""
        if not self._staging.inherits:
            return False
        staging, staged = self._staging.locate(entry)
        try:
            os.rename(staged, name, src_dir_fd=staging, dst_dir_fd=folder)
        except OSError as error:
            if error.errno == errno.ENOENT and not lstat(staging, staged):
                raise self._staging.removed() from None
            if error.errno != errno.EXDEV:
                raise
            return False
        return True

    def _follow(self, entry: Entry, tree: Cursor) -> None:
        leader = self._materials.manifest.entries[entry.number - entry.leader]
        stage, amount, _ = self._progress.rows[leader.number]
        if stage == Stage.FAILED:
            raise OSError(errno.ESTALE, self._progress.cause(amount))
        if not self._placer.link(entry, tree, leader.path, replacing=True):
            self._placer.note(NOT_LINKED, entry)
        self._linked = True

    def _restamp(self, entry: Entry, old: Entry, folder: int, name: bytes) -> None:
        with closing(open_at(folder, name)) as file:
            found = os.fstat(file)
            size, modified, changed, inode = stamp_of(found)
            same = (size, modified) == (old.size, old.modified) and old.changed in (0, changed)
            if not same or not stat.S_ISREG(found.st_mode) or found.st_nlink > 1:
                raise OSError(errno.ESTALE, CHANGED_HERE)
            self._placer.set_attributes(file, entry)
        self._progress.enter(entry, Stage.PLACED, inode)

    def _seal(self) -> Steps[None]:
        yield from self._seal_folders()
        yield from patiently(self._flush_filesystem)
        yield from patiently(flush_ancestors, self._cursor, self._top)

    def _seal_folders(self) -> Steps[None]:
        """Deepest first, since filling a folder changes its time and its mode may forbid it."""

        def seal(step: Step) -> None:
            if self._progress.stage(step.entry) != Stage.FAILED:
                try:
                    self._placer.seal_folder(step.entry)
                except OSError as error:
                    self._progress.fail(step.entry, error)

        yield from each(reversed(self._comparison.folders), seal)

    def _flush_filesystem(self) -> None:
        if self._flushed_whole is not None:
            files.flush_filesystem(self._staging.folder())


def flush_ancestors(cursor: Cursor, top: bytes) -> None:
    path = b""
    for name in top.split(b"/"):
        files.flush(cursor.go(path))
        path = join(path, name)
