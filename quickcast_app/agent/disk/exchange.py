"""Publishes a folder in one step: the whole new tree is made in the staging folder, and exchanged for the old one."""

import contextlib
import errno
import os
import stat
from collections.abc import Generator

from msgspec.structs import replace

from quickcast_app.agent.disk import files
from quickcast_app.agent.disk.attributes import tolerating_refusal
from quickcast_app.agent.disk.catalogs import stamp_of
from quickcast_app.agent.disk.clashes import clash
from quickcast_app.agent.disk.comparison import Comparison, Step
from quickcast_app.agent.disk.placing import Placer
from quickcast_app.agent.disk.progress import CHANGED_HERE, Stage
from quickcast_app.agent.disk.publish import Materials, Publication, flush_ancestors
from quickcast_app.agent.disk.removal import remove_tree
from quickcast_app.agent.disk.root import Cursor, lstat
from quickcast_app.agent.disk.staging import Staging
from quickcast_app.agent.disk.walk import Walk
from quickcast_app.errors import QuickCastError
from quickcast_app.manifest.entries import Entry, Kind, paired
from quickcast_app.manifest.spool import Records
from quickcast_app.messages import Options
from quickcast_app.paths import STATE_FOLDER, is_within, join, show
from quickcast_app.slices import Steps, each, patiently

GRACE = 2.0  # seconds for which the old tree stays whole, for readers that are inside it
_NOT_REMOVED = "part of the old tree is still in {}, as it could not be removed"


def check_exchange(staging: Staging, cursor: Cursor, mounts: set[bytes]) -> None:
    """Raises QuickCastError unless the destination, which is the cursor's top, can be exchanged."""
    top, folder = cursor.top, staging.folder()
    parent, _ = cursor.nearest_folder(top.rpartition(b"/")[0])
    near = [it for it in mounts if is_within(top, it) or is_within(it, top) or is_within(it, STATE_FOLDER)]
    if near or os.fstat(parent).st_dev != os.fstat(folder).st_dev:
        cause = (
            f"{show(min(near))} is a mount" if near else "it is on another filesystem than the agent's root"
        )
        raise QuickCastError(f"{show(top)} cannot be replaced atomically: {cause}")
    if not os.access(".", os.W_OK, dir_fd=parent, effective_ids=True):
        raise QuickCastError(
            f"{show(top)} cannot be replaced atomically: no permission to write in its folder"
        )
    for name in (b"one", b"other"):
        with contextlib.suppress(FileExistsError):
            os.mkdir(name, dir_fd=folder)
    try:
        files.exchange(folder, b"one", folder, b"other")
    except OSError as error:
        cause = f"its filesystem cannot exchange folders ({error.strerror})"
        raise QuickCastError(f"{show(top)} cannot be replaced atomically: {cause}") from None
    finally:
        for name in (b"one", b"other"):
            os.rmdir(name, dir_fd=folder)


class Exchange(Publication):
    def __init__(self, materials: Materials, comparison: Comparison, options: Options) -> None:
        super().__init__(materials, comparison)
        self.happened = False
        self._options = options
        self._staged = self._workspace.cursor(self._staging.cursor.top)
        self._carried = Records(self._workspace.scratch, Entry)  # folders that the source lacks

    def swap(self) -> Generator[int | float | None, None, None]:
        """Changes nothing if any entry fails. It yields a float to be left alone for so many seconds."""
        comparison = self._comparison
        yield from self._assemble(replacing=True)
        if not self._progress.failures:
            yield from self._progress.attempt(comparison.steps, self._complete)
            for extra in reversed(comparison.extras):
                yield from self._carry_over(extra)
            yield from each(reversed(self._carried), self._placer.seal_folder)
            yield from self._seal_folders()
        if self._progress.failures or self._report.rows:
            return
        yield from patiently(self._flush_filesystem)
        self._workspace.rest()
        old = yield from patiently(self._exchange)
        self.happened = self._linked = True
        self._placer = Placer(self._workspace, self._top, self._top, self._flushed_whole)
        yield from patiently(flush_ancestors, self._cursor, self._top)
        yield from each(comparison.deletions, lambda entry: self._report.add("deleted", entry))
        if old:
            yield from self._hand_back(old)
            yield GRACE
            try:
                yield from remove_tree(self._workspace.cursor(), old)
            except OSError:
                self._workspace.notes.add(_NOT_REMOVED, old)
        yield from self._seal()

    def report_failure(self, step: Step) -> None:
        stage, cause, _ = self._progress.rows[step.entry.number]
        if stage == Stage.FAILED:
            self._report.add("failed", step.entry, self._progress.cause(cause))

    def _complete(self, step: Step) -> None:
        entry = step.entry
        if entry.kind is Kind.FOLDER or self._progress.stage(entry) == Stage.READY:
            return
        if lstat(*(place := self._staged.locate(entry.path))):
            raise clash(*place)
        if entry.kind is Kind.LINK:
            self._placer.symlink(entry)
        elif entry.leader:
            self._follow(entry, self._staged)
        elif old := step.old:
            found = lstat(*self._cursor.locate(entry.path))
            if (
                not found
                or stamp_of(found)[:2] != old.stamp[:2]
                or old.changed not in (0, stamp_of(found)[2])
            ):
                raise OSError(errno.ESTALE, CHANGED_HERE)
            linked = self._placer.link(entry, self._cursor, entry.path, replacing=False)
            self._progress.enter(entry, Stage.PLACED, found.st_ino if linked else 0)

    def _carry_over(self, extra: Entry) -> Steps[None]:
        """Links what stays into the new tree, and all that an excluded folder holds."""
        found = Records(self._workspace.scratch, Entry)
        if extra.kind is Kind.EXCLUDED:
            with contextlib.suppress(FileNotFoundError):
                yield from Walk(self._workspace, join(self._top, extra.path)).run(
                    lambda it, _: found.append(it)
                )
        entries = (replace(it, path=join(extra.path, it.path)) for it in found)
        yield from each(entries if extra.kind is Kind.EXCLUDED else [extra], self._carry)

    def _carry(self, entry: Entry) -> None:
        try:
            if entry.kind is Kind.FOLDER:
                self._staging.make_folder(entry, exists=True, replacing=True)
                self._carried.append(entry)
            elif entry.kind is Kind.UNREADABLE:
                raise OSError(errno.EACCES, entry.detail.decode())
            elif entry.kind is Kind.LINK:
                self._placer.symlink(entry)
            else:
                self._placer.link(entry, self._cursor, entry.path, replacing=False)
        except FileNotFoundError:
            pass
        except OSError as error:
            self._report.add(
                "failed", entry, f"it has to stay, but cannot be kept in the new tree: {error.strerror}"
            )

    def _exchange(self) -> bytes | None:
        """Returns the old tree's path from the root."""
        above, _, name = self._top.rpartition(b"/")
        parent, staging = self._cursor.go(above, 0o777), self._staging.folder()
        staged = self._staging.set_aside()
        with _movable(staging, staged, parent, name):
            if not lstat(parent, name):
                os.rename(staged, name, src_dir_fd=staging, dst_dir_fd=parent)
                return None
            files.flush(staging)
            with _movable(parent, name, staging, staged):
                files.exchange(staging, staged, parent, name)
        return join(self._staging.path, staged)

    def _hand_back(self, old: bytes) -> Steps[None]:
        """Moves over the excluded entries themselves, and what has been made in the old tree at the last moment."""
        options, cursor = self._options, self._workspace.cursor(old)
        if options.delete and not options.selection.exclude and options.selection.files is None:
            return
        left = Records(self._workspace.scratch, Entry)
        yield from Walk(self._workspace, old, options.selection).run(lambda entry, _: left.append(entry))

        def hand_back(entry: Entry) -> None:
            with contextlib.suppress(OSError):
                (folder, name), (new_folder, _) = cursor.locate(entry.path), self._cursor.locate(entry.path)
                if not lstat(new_folder, name):
                    os.rename(name, name, src_dir_fd=folder, dst_dir_fd=new_folder)
                elif entry.kind is Kind.EXCLUDED:
                    files.exchange(folder, name, new_folder, name)

        extras = (it for it, sent in paired(left, self._materials.manifest) if it and not sent)
        yield from each((it for it in extras if it.kind is Kind.EXCLUDED or not options.delete), hand_back)
        self._workspace.rest()


@contextlib.contextmanager
def _movable(folder: int, name: bytes, new_folder: int, new_name: bytes) -> Generator[None, None, None]:
    """A folder can go to another parent only while it is writable."""
    found = os.stat(name, dir_fd=folder, follow_symlinks=False)
    if locked := stat.S_ISDIR(found.st_mode) and not found.st_mode & 0o200:
        with tolerating_refusal():
            os.chmod(name, found.st_mode | 0o200, dir_fd=folder)
    try:
        yield
    finally:
        for parent, now_named in ((folder, name), (new_folder, new_name)) if locked else ():
            if (now := lstat(parent, now_named)) and os.path.samestat(now, found):
                with tolerating_refusal():
                    os.chmod(now_named, found.st_mode, dir_fd=parent)
