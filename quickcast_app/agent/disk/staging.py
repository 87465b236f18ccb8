"""The folder where a copy's new files grow, at their own paths, until they are whole. See docs/protocol.md.

The staged bytes are their own record: after a restart they are hashed again, so nothing is taken on trust.
"""

import contextlib
import itertools
import os
import time

from quickcast_app.agent.disk.attributes import Defaults, resemble, tolerating_refusal, unlock
from quickcast_app.agent.disk.claims import Claims
from quickcast_app.agent.disk.clashes import clash
from quickcast_app.agent.disk.comparison import Action, Comparison, Step
from quickcast_app.agent.disk.progress import Progress, Stage
from quickcast_app.agent.disk.removal import remove_tree
from quickcast_app.agent.disk.root import closing, lstat, names_in, open_at, open_subfolder
from quickcast_app.agent.disk.state_files import stored_name
from quickcast_app.agent.disk.walk import Walk
from quickcast_app.agent.disk.workspace import Workspace
from quickcast_app.errors import QuickCastError
from quickcast_app.manifest.entries import Entry, Kind, paired
from quickcast_app.manifest.spool import Records
from quickcast_app.paths import STATE_FOLDER, is_within, join, show
from quickcast_app.slices import ENTRY_COST, NoDescriptors, Steps, each, patiently

PARTIAL = STATE_FOLDER + b"/partial-2"  # the number is the format's version
RELEASED_PARTIAL = STATE_FOLDER + b"/partial-1"
TREE = b"tree"
_SWAP = b"swap-%d"  # the staged tree's name, with its inode, from just before it is exchanged for the old one
_TOUCH_EVERY = 60.0


class Staging:
    """The folder is made only when an entry needs it."""

    def __init__(self, workspace: Workspace, claims: Claims, top: bytes, progress: Progress) -> None:
        self.path = b""  # from the root, once it is claimed
        self.cursor = workspace.cursor()  # for the entries
        self.found = 0  # entries that an earlier transfer left, and that are of use
        self.has_data = False
        self.inherits = True  # its folders give new files the group and ACL that their own folders would
        self._workspace, self._claims, self._top, self._progress = workspace, claims, top, progress
        self._own, self._destination = workspace.cursor(), workspace.cursor(top)
        self._released = b""  # a partial copy in format 1
        self._exists = False
        self._touched = time.monotonic()

    def claim(self) -> None:
        """Transfers to the same destination at the same time each get a folder."""
        numbers = itertools.count()
        while not self.path:
            if self._claims.take(path := b"%s/%s-%d" % (PARTIAL, stored_name(self._top), next(numbers))):
                self.path, self.cursor.top = path, join(path, TREE)
        self._exists = self.has_data = not self.nearest_folder()[1]

    def was_left(self) -> bool:
        """Whether an earlier transfer has left a partial copy."""
        paths = (b"%s/%s-0" % (partial, stored_name(self._top)) for partial in (PARTIAL, RELEASED_PARTIAL))
        return not all(self._own.nearest_folder(path)[1] for path in paths)

    def nearest_folder(self) -> tuple[int, int]:
        return self._own.nearest_folder(self.path)

    def folder(self) -> int:
        """The one that holds the tree."""
        try:
            folder = self._own.go(self.path, None if self._exists else 0o700)
        except FileNotFoundError:
            raise self.removed() from None
        self._exists = True
        return folder

    def removed(self) -> QuickCastError:
        return QuickCastError(
            f"the partial copy of {show(self._top)} was removed from {show(STATE_FOLDER)} during the transfer; "
            "send it again"
        )

    def touch(self) -> None:
        """Its age counts from now."""
        if self._exists and time.monotonic() - self._touched > _TOUCH_EVERY:
            os.utime(self.folder())
            self._touched = time.monotonic()

    # What an earlier transfer left

    def take_over(self, comparison: Comparison) -> Steps[None]:
        """Keeps only the files and folders that this copy will make anyway."""
        if not self._exists:
            return
        for name in (yield from patiently(lambda: list(names_in(self.folder())))):
            found = lstat(folder := (yield from patiently(self.folder)), name)
            if found and name == _SWAP % found.st_ino and not lstat(folder, TREE):
                os.rename(name, TREE, src_dir_fd=folder, dst_dir_fd=folder)
            elif name != TREE:
                yield from remove_tree(self._own, join(self.path, name))
        left = Records(self._workspace.scratch, Entry)

        def take(entry: Entry, found: os.stat_result | None) -> None:
            entry.names = found.st_nlink if found else 0
            left.append(entry)

        with contextlib.suppress(FileNotFoundError):
            yield from Walk(self._workspace, self.cursor.top).run(take)
        removed = None
        for old, step in paired(left, comparison.steps):
            if old is None or (removed is not None and is_within(old.path, removed)):
                continue
            if step and _is_of_use(old, step):
                yield from patiently(self._resume, old, step.entry)
            else:
                yield from remove_tree(self.cursor, removed := old.path)
            yield ENTRY_COST

    def _resume(self, old: Entry, entry: Entry) -> None:
        folder, name = self.cursor.locate(old.path)
        if old.mode & (needed := 0o700 if old.is_folder else 0o600) != needed:
            with tolerating_refusal():
                os.chmod(name, old.mode | needed, dir_fd=folder)
        self._progress.enter(entry, Stage.STAGED)
        self.found += 1

    def take_over_released(self, comparison: Comparison) -> Steps[None]:
        """Moves in the files of a partial copy in format 1, which are named by the hashes of their paths."""
        path = b"%s/%s-0" % (RELEASED_PARTIAL, stored_name(self._top))
        if (yield from patiently(self._own.nearest_folder, path))[1] or not self._claims.take(path):
            return
        self._released = path

        def move(step: Step) -> None:
            entry, name = step.entry, stored_name(step.path)
            if (
                step.needs_bytes
                and not self._progress.stage(entry)
                and lstat(old := self._own.go(path), name)
            ):
                with contextlib.suppress(OSError):
                    os.chmod(name, 0o600, dir_fd=old)
                    folder, new = self.cursor.locate(entry.path)
                    with closing(open_at(old, name)) as file:
                        Defaults.of(folder).apply(file)
                    os.rename(name, new, src_dir_fd=old, dst_dir_fd=folder)
                    self._progress.enter(entry, Stage.STAGED)
                    self.has_data = True

        yield from each(comparison.steps, move)
        yield from remove_tree(self._own, path)

    # Folders

    def make_folders(self, comparison: Comparison, replacing: bool) -> Steps[None]:
        """With `replacing`, they will take the place of those at the destination."""
        if not comparison.folders or comparison.folders[0].action is Action.ADD:
            above = self._top.rpartition(b"/")[0]
            defaults = Defaults.of((yield from patiently(self._destination.nearest_folder, above))[0])
            self.inherits &= defaults.give((yield from patiently(self.folder)))
        yield from patiently(self.folder)

        def make(step: Step) -> None:
            if step.action is Action.FAIL:
                self._progress.fail(step.entry, step.cause)
            elif step.entry.kind is Kind.FOLDER and not self._progress.stage(step.entry):
                self.make_folder(step.entry, exists=step.action is not Action.ADD, replacing=replacing)
                self._progress.enter(step.entry, Stage.STAGED)

        yield from self._progress.attempt(comparison.folders, make)
        if (
            self._progress.failures
        ):  # on a filesystem that ignores case, their files would land in another folder
            yield from self._progress.attempt(comparison.steps, make)

    def make_folder(self, entry: Entry, exists: bool, replacing: bool) -> None:
        folder, name = self.locate(entry)
        old = None
        if exists:
            with contextlib.suppress(OSError):  # publishing will name what is wrong with it
                old = self._destination.folder(entry.path)
        try:
            os.mkdir(name, entry.mode | 0o700, dir_fd=folder)
        except FileExistsError:
            raise clash(folder, name) from None
        if old is None:
            return
        try:
            new = open_subfolder(folder, name)
        except NoDescriptors:
            os.rmdir(name, dir_fd=folder)
            raise
        with closing(new):
            if replacing:
                resemble(new, old)
            self.inherits &= Defaults.of(old).give(new)
            unlock(new)

    def locate(self, entry: Entry) -> tuple[int, bytes]:
        try:
            return self.cursor.locate(entry.path)
        except FileNotFoundError:
            raise self.removed() from None

    # The end

    def set_aside(self) -> bytes:
        """Renames the tree, so that after a crash its name tells whether it is still the new one."""
        folder = self.folder()
        name = _SWAP % os.stat(TREE, dir_fd=folder, follow_symlinks=False).st_ino
        os.rename(TREE, name, src_dir_fd=folder, dst_dir_fd=folder)
        return name

    def close(self, keep: bool) -> None:
        if not self.path:
            return
        with contextlib.suppress(OSError, QuickCastError):
            if self._exists and keep and self.has_data and lstat(self.folder(), TREE):
                os.utime(self.folder())
            elif self._exists:
                _finish(remove_tree(self._own, self.path))
        for path in filter(None, (self.path, self._released)):
            self._claims.release(path)
        self.path = b""


def _is_of_use(old: Entry, step: Step) -> bool:
    if old.kind is Kind.FOLDER:
        return step.entry.kind is Kind.FOLDER and step.action is not Action.FAIL
    # A file with another name may be the destination's own, which must never be written to.
    return old.kind is Kind.FILE and old.names == 1 and step.needs_bytes


def _finish(steps: Steps[None]) -> None:
    if None in steps:
        raise NoDescriptors


def sweep_partial_copies(workspace: Workspace, claims: Claims, max_age: float) -> None:
    for partial in (PARTIAL, RELEASED_PARTIAL):
        with contextlib.suppress(OSError, NoDescriptors), workspace.cursor() as cursor:
            for path in [join(partial, name) for name in names_in(cursor.go(partial))]:
                with contextlib.suppress(OSError):
                    folder = cursor.go(path)
                    inside = (lstat(folder, name) for name in itertools.chain([b"."], names_in(folder)))
                    times = (found.st_mtime for found in inside if found)
                    if max(times, default=0) < time.time() - max_age and claims.take(path):
                        try:
                            _finish(remove_tree(cursor, path))
                        finally:
                            claims.release(path)
