"""Compares a manifest with what a receiver holds, and says what has to change. It touches no file."""

import heapq
from collections.abc import Iterable
from enum import IntEnum

import msgspec

from quickcast_app.agent.disk.scan import Tree
from quickcast_app.errors import QuickCastError
from quickcast_app.manifest.entries import Entry, Kind, order, paired
from quickcast_app.manifest.listing import Listing
from quickcast_app.manifest.spool import Records, Scratch
from quickcast_app.messages import Options
from quickcast_app.paths import is_within, show
from quickcast_app.slices import RECORD_COST, Steps, each

CURE = "remove it at the receiver, and send again"
ORPHAN = "its folder could not be made"


class Action(IntEnum):
    KEEP = 0  # listed only as a folder on the way to a change, or for a tree that is replaced whole
    ADD = 1
    REPLACE = 2
    RESTAMP = 3  # only its mode or time differs
    FAIL = 4


class Step(msgspec.Struct, array_like=True, gc=False):
    action: Action
    entry: Entry
    old: Entry | None = None
    cause: str = ""

    @property
    def path(self) -> bytes:
        return self.entry.path

    @property
    def needs_bytes(self) -> bool:
        return (
            self.entry.kind is Kind.FILE
            and Action.ADD <= self.action <= Action.REPLACE
            and not self.entry.leader
        )


class Comparison:
    def __init__(self, manifest: Listing, held: Tree, options: Options, scratch: Scratch) -> None:
        self.steps = Records(scratch, Step)
        self.folders = Records(scratch, Step)  # the same steps, for folders alone
        self.deletions = Records(scratch, Entry)  # deepest first
        self.extras = Records(scratch, Entry)  # that the source lacks, and that stay; deepest first
        self.changes = 0
        self.inodes = 0  # that the staging folder needs
        self.on_other_mounts = Records(scratch, Entry)  # those of the extras that stay only for that reason
        self._manifest, self._held, self._options = manifest, held, options
        self._verifying = options.purpose == "verify"
        self._deletes = options.delete or self._verifying
        self._whole = options.atomic and manifest.entries[0].kind is Kind.FOLDER
        self._unmatched = Records(scratch, Step)  # KEEP where it must not be deleted
        self._above: list[Step] = []  # the folders that lead to the entry in hand
        self._listed = 0  # how many of those are among the steps
        self._failed: bytes | None = None  # the last entry that failed: nothing beneath it is touched
        self._has_files = False

    def run(self) -> Steps["Comparison"]:
        held: Iterable[Entry] = self._held.listing
        if self._held.others.count:
            held = heapq.merge(held, self._held.others, key=lambda entry: order(entry.path))
        for count, (entry, old) in enumerate(paired(self._manifest, held)):
            if entry is not None:
                self._take(entry, old)
            elif old is not None:
                self._take_unmatched(old)
            if not count % 256:
                yield 256 * RECORD_COST
        yield from self._sort_out_unmatched()
        return self

    def check_deletions(self) -> None:
        count, limit, top = len(self.deletions), self._options.max_delete, show(self._held.top)
        entries = f"{count:,} {'entry' if count == 1 else 'entries'}"
        if limit is not None and count > limit:
            raise QuickCastError(
                f"it would delete {entries} in {top}, and max_delete allows {limit:,}; nothing was changed"
            )
        if limit is None and count and not self._has_files:
            raise QuickCastError(
                f"the source has no files, as when its disk is not mounted, so nothing was changed in {top}; "
                f"to delete the {entries} there, give a max_delete of at least that"
            )

    def _take(self, entry: Entry, old: Entry | None) -> None:
        is_folder = entry.kind is Kind.FOLDER
        self._has_files |= not is_folder and entry.kind is not Kind.UNREADABLE
        step = self._decide(entry, old)
        if step.action is Action.KEEP and not is_folder and not self._whole:
            return
        self._go_to(entry.path)
        if step.action is Action.FAIL and step.cause != ORPHAN:
            self._failed = entry.path
        if is_folder:
            self._above.append(step)
        if step.action is not Action.KEEP or self._whole:
            self._list_folders()
            if not is_folder:
                self.steps.append(step)
        self.changes += step.action is not Action.KEEP
        self.inodes += not is_folder and Action.ADD <= step.action <= Action.REPLACE

    def _decide(self, entry: Entry, old: Entry | None) -> Step:
        if self._failed is not None and is_within(entry.path, self._failed):
            return Step(Action.FAIL, entry, cause=ORPHAN)
        if entry.kind is Kind.UNREADABLE:
            cause = f"the source cannot read it: {entry.detail.decode(errors='replace')}"
            return Step(Action.FAIL, entry, cause=cause)
        if old is None:
            return Step(Action.ADD, entry)
        if old.kind is Kind.EXCLUDED:
            return Step(Action.FAIL, entry, cause=f"an excluded entry of another type is in its way; {CURE}")
        if (entry.kind is Kind.FOLDER) != old.is_folder:
            return self._retype(entry, old)
        if entry.kind is not Kind.FOLDER and not self._is_same(entry, old):
            return Step(Action.REPLACE, entry, old)
        if entry.mode == old.mode and entry.modified == old.modified and entry.kind is old.kind:
            return Step(Action.KEEP, entry, old)
        # A new time or mode on a hard-linked file would change its other names too, as in a snapshot.
        shared = entry.kind is Kind.FILE and (old.names > 1 or self._whole)
        return Step(Action.REPLACE if shared else Action.RESTAMP, entry, old)

    def _is_same(self, entry: Entry, old: Entry) -> bool:
        if entry.kind is not old.kind or not entry.same_bytes(old):
            return False
        if not entry.leader or not old.leader:
            return entry.leader == old.leader
        theirs = self._manifest.entries[entry.number - entry.leader]
        return theirs.path == self._held.listing.entries[old.number - old.leader].path

    def _retype(self, entry: Entry, old: Entry) -> Step:
        if self._verifying:
            return Step(Action.REPLACE, entry, old)
        if self._deletes:
            self._take_unmatched(old)
            return Step(Action.ADD, entry)
        if old.is_folder:
            cause = f"a folder is in the way of this {'symbolic link' if entry.kind is Kind.LINK else 'file'}"
        else:
            name = show(entry.path.rpartition(b"/")[2])
            cause = f"{name} is {'a symbolic link, which is never followed' if old.kind is Kind.LINK else 'no folder'}"
        return Step(Action.FAIL, entry, cause=f"{cause}; {CURE}")

    def _take_unmatched(self, old: Entry) -> None:
        protected = self._failed is not None and is_within(old.path, self._failed)
        if self._deletes and not protected and old.kind is not Kind.EXCLUDED:
            if not old.mounted or self._verifying:
                self._go_to(old.path)
                self._list_folders()
                self._unmatched.append(Step(Action.REPLACE, old))
                return
            self.on_other_mounts.append(old)
        if self._deletes or self._whole:
            self._unmatched.append(Step(Action.KEEP, old))

    def _sort_out_unmatched(self) -> Steps[None]:
        """A folder stays if anything in it does."""
        last_kept = None

        def sort_out(step: Step) -> None:
            nonlocal last_kept
            if step.action is Action.KEEP or (last_kept is not None and is_within(last_kept, step.path)):
                last_kept = step.path
                self.extras.append(step.entry)
            else:
                self.deletions.append(step.entry)
                self.changes += 1

        yield from each(reversed(self._unmatched), sort_out, RECORD_COST)

    def _go_to(self, path: bytes) -> None:
        while self._above and not is_within(path, self._above[-1].path):
            self._above.pop()
        self._listed = min(self._listed, len(self._above))

    def _list_folders(self) -> None:
        for step in self._above[self._listed :]:
            self.steps.append(step)
            self.folders.append(step)
            self.inodes += 1
        self._listed = len(self._above)
