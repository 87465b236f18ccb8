"""How far each of a manifest's entries has got at a receiver. One entry's fault does not stop the others."""

import errno
import struct
from collections.abc import Callable, Iterable
from enum import IntEnum

from quickcast_app.agent.disk.comparison import ORPHAN, Step
from quickcast_app.agent.jobs import is_disk_full
from quickcast_app.manifest.entries import Entry
from quickcast_app.manifest.spool import Scratch, Table
from quickcast_app.paths import is_within
from quickcast_app.slices import Steps, each

CHANGED_AT_SOURCE = "it changed or vanished at the source during the transfer"
CHANGED_HERE = "it was changed at the receiver during the transfer; send it again"
REMOVED_HERE = "it was removed at the receiver during the transfer"
DISTURBED = "its partial copy was changed at the receiver during the transfer; send it again"
_MOST_CAUSES = 10_000


class Stage(IntEnum):
    UNTOUCHED = 0
    PLANNED = 1  # a file that will be built; `amount` of its bytes are right, here and in the next three
    STAGED = 2  # it is in the staging folder, and `mark` tells how it was left
    DISTURBED = 3  # and it has not always been found so
    SEALED = 4  # it is whole
    BORROWED = 5  # it will be a hard link to the file at the origin `amount`
    READY = 6  # it can be published; its change time is `mark`, and its inode `amount`
    PLACED = 7  # it has been moved, linked or given a new time, so that stamp no longer holds
    FAILED = 8  # `amount` is the number of the cause


class Progress:
    """`rows` has the stage, amount and mark of each entry, by its number."""

    def __init__(self, scratch: Scratch) -> None:
        self.rows = Table(scratch, struct.Struct("=BQq"))
        self.failures = 0
        self.disk_full = False
        self._causes: list[str] = []
        self._numbers: dict[str, int] = {}

    def stage(self, entry: Entry) -> int:
        return self.rows[entry.number][0]  # type: ignore[no-any-return]

    def enter(self, entry: Entry, stage: Stage, amount: int = 0, mark: int = 0) -> None:
        self.rows[entry.number] = stage, amount, mark

    def fail(self, entry: Entry, cause: str | OSError) -> None:
        """The first cause stands."""
        if isinstance(cause, OSError):
            self.disk_full |= is_disk_full(cause)
            cause = REMOVED_HERE if cause.errno == errno.ENOENT else str(cause.strerror)
        if self.stage(entry) != Stage.FAILED:
            if cause not in self._numbers and len(self._causes) >= _MOST_CAUSES:
                cause = "it could not be copied"
            if cause not in self._numbers:
                self._numbers[cause] = len(self._causes)
                self._causes.append(cause)
            self.enter(entry, Stage.FAILED, self._numbers[cause])
            self.failures += 1

    def attempt(self, steps: Iterable[Step], action: Callable[[Step], None]) -> Steps[None]:
        """Takes steps in the manifest's order. It leaves out what has failed, and what lies in that."""
        failed = None

        def attempt(step: Step) -> None:
            nonlocal failed
            if failed is not None and is_within(step.entry.path, failed):
                self.fail(step.entry, ORPHAN)
                return
            if not self.failures or self.stage(step.entry) != Stage.FAILED:
                try:
                    action(step)
                except OSError as error:
                    self.fail(step.entry, error)
            if self.failures and self.stage(step.entry) == Stage.FAILED:
                failed = step.entry.path

        yield from each(steps, attempt)

    def cause(self, number: int) -> str:
        return self._causes[number]
