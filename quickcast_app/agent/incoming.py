"""A transfer at a receiver: takes bytes from whichever streams serve it, and leads its replica to the end."""

from collections.abc import Callable
from functools import partial
from typing import Protocol

from quickcast_app import messages as m
from quickcast_app.agent.backend import MOST_RANGES, Copy, Piece, Wanted
from quickcast_app.agent.jobs import Jobs, explain, is_disk_full
from quickcast_app.agent.replica import GrowingReplica
from quickcast_app.agent.turns import Turn, Turns
from quickcast_app.manifest import version1, version2
from quickcast_app.manifest.entries import ManifestError, digest
from quickcast_app.paths import describe
from quickcast_app.transport.parcels import LOG
from quickcast_app.transport.ranges import Range, RangeSet
from quickcast_app.transport.wire import MAX_ROOM, Phase

BATCH_BYTES, MAX_BATCH_BYTES = 1 << 18, 1 << 22
RELAY_BATCH_BYTES = 1 << 15  # others are waiting for these bytes
MAX_BACKLOG_BYTES = 2 * MAX_ROOM
_PIECE_COST = 200  # the memory that a piece takes beside its data
_MAX_ROOT_BYTES = {1: version1.MAX_ENCODED_BYTES, 2: version2.MAX_ROOT_BYTES}
_WAITING_FOR_TURN = "it is waiting for another transfer to the same path"


class Suspect(Protocol):
    """A stream from a host other than the source."""

    brought: RangeSet  # and that has yet to be verified

    def blame(self) -> None: ...


class Incoming:
    """A transport Sink. It calls `changed` when its phase, its room or its wait for a turn moves."""

    def __init__(
        self,
        transfer: str,
        path: bytes | None,
        backend: Copy,
        jobs: Jobs,
        turns: Turns,
        changed: Callable[["Incoming"], None],
    ) -> None:
        self.transfer, self.path = transfer, path
        self.content: m.Content | None = None
        self.phase = Phase.MANIFEST
        self.missing = RangeSet()
        self.requests = 0
        self.outcome: m.Received | None = None
        self.publishing = False
        self.misled = False  # it has ended for a relay's false manifest, so it is to begin again
        self.suspects: list[Suspect] = []
        self.least_batch = BATCH_BYTES
        self.root = b""
        # It holds what lies before `planned_to`, except what it has asked for and has yet to verify.
        self.planned_to, self.unverified = 0, RangeSet()
        self._replica: GrowingReplica | None = GrowingReplica(backend, jobs)
        self._jobs = jobs
        self._turns = turns
        self._changed = partial(changed, self)
        self._root_parts: dict[int, bytes] = {}
        self._wanted = Wanted([], None)
        self._turn: Turn | None = None
        self._pieces: list[Piece] = []
        self._backlog = 0
        self._batch = BATCH_BYTES
        self._busy = False
        self._lacking_at_end = 0

    @property
    def lacking(self) -> int:
        if self.outcome:
            return self._lacking_at_end
        if self._wanted.lacking_after is None:
            return self.content.size if self.content else 0
        return self.missing.size + self._wanted.lacking_after

    @property
    def room(self) -> int:
        return max(0, min(MAX_ROOM, MAX_BACKLOG_BYTES - self._backlog))

    @property
    def held_up(self) -> str | None:
        if self.outcome:
            return None
        return _WAITING_FOR_TURN if self._turn and self._turn.begin else self._jobs.held_up

    @property
    def backend(self) -> Copy | None:
        return self._replica.backend if self._replica else None

    def look(self, if_empty: Callable[[], None]) -> None:
        def looked(*_: object) -> None:  # the survey will meet any fault again
            if self.backend and self.backend.holds_nothing and not self.content:
                if_empty()

        if self._replica:
            self._replica.look(looked)

    def begin(self, content: m.Content) -> None:
        self.content = content
        if not 0 < content.manifest_size <= _MAX_ROOT_BYTES[content.version]:
            self.abandon("the manifest is of an impossible size")
        elif not self.outcome:
            self.missing.add(0, content.manifest_size)

    def write(self, offset: int, data: bytes) -> bool:
        if self._backlog > MAX_BACKLOG_BYTES + MAX_ROOM:
            return False
        for start, end in (new := self._claim(offset, offset + len(data))):
            part = data[start - offset : end - offset]
            if self.root:
                self._pieces.append(Piece(start, end, part))
                self._backlog += len(part) + _PIECE_COST
            else:
                self._root_parts[start] = part
        if self.root:
            # Only a fast stream comes in long runs. Its batches fill as soon, and cost less.
            self._batch = min(MAX_BATCH_BYTES, max(self.least_batch, 16 * len(data), self._batch * 7 // 8))
            self._advance()
        elif new and not self.missing:
            self._open_root()
        return True

    def withdraw(self, start: int, end: int) -> None:
        if self.root:
            for low, high in self._claim(start, end):
                self._pieces.append(Piece(low, high, None))
                self._backlog += _PIECE_COST
            self._advance()

    def abandon(self, reason: str) -> None:
        """Stops, unless publishing has begun. What has been written stays, for a later transfer to resume from."""
        if not self.outcome and not self.publishing:
            self._end(reason)

    def _claim(self, start: int, end: int) -> list[Range]:
        new = self.missing.within(start, end)
        self.missing.remove(start, end)
        return new

    def _open_root(self) -> None:
        assert self.content
        root, self._root_parts = b"".join(part for _, part in sorted(self._root_parts.items())), {}
        if digest(root) != self.content.manifest_digest:
            self._goes_on(ManifestError("the manifest is not the one that the controller announced"))
            return
        self.root, self._busy = root, True
        self._verified([(0, len(root))])
        self._enter(Phase.SURVEY)
        self._take_turn(self._survey, holds=False)

    def _advance(self) -> None:
        if self.phase >= Phase.FINISHING or not (replica := self._replica):
            return
        wanted, missing = self._wanted, self.missing
        is_draft = bool(self.content and self.content.draft)
        if (wanted.more or is_draft) and not missing:
            self._enter(Phase.SURVEY)
        else:
            self._enter(Phase.MANIFEST if wanted.lacking_after is None else Phase.CONTENT)
        if self._busy:
            return
        if self._pieces and (self._backlog >= self._batch or not missing):
            pieces, self._pieces, self._busy = _joined(self._pieces), [], True
            replica.write(pieces, partial(self._written, self._backlog))
        elif wanted.more and (not missing or (wanted.early and len(missing) < MOST_RANGES // 2)):
            self._busy = True
            self._survey()
        elif not missing and not is_draft:
            self._enter(Phase.FINISHING)
            self._take_turn(partial(self._publish, replica), holds=True)

    def _survey(self) -> None:
        assert self._replica and self.content
        self._replica.survey(self.content, self.root, self._surveyed)

    def _surveyed(self, wanted: Wanted, error: BaseException | None) -> None:
        if self._goes_on(error):
            self._wanted = wanted._replace(ranges=[])
            if wanted.lacking_after is not None:
                self._plan(wanted)
            self._ask_for(wanted.ranges)

    def _plan(self, wanted: Wanted) -> None:
        assert self.backend and self.content
        base = self.backend.stages[-1] if self.backend.stages else 0
        self._verified([(0, base)])
        for start, end in wanted.ranges:
            self.unverified.add(start, end)
        asked_to = max((end for _, end in wanted.ranges), default=base)
        self.planned_to = max(self.planned_to, asked_to) if wanted.lacking_after else base + self.content.size

    def _verified(self, ranges: list[Range]) -> None:
        for pending in (self.unverified, *(suspect.brought for suspect in self.suspects)):
            for start, end in ranges:
                pending.remove(start, end)

    def _blame(self, ranges: list[Range]) -> bool:
        """Returns whether any relay had a part in these wrong bytes."""
        guilty = [it for it in self.suspects if any(it.brought.within(*part) for part in ranges)]
        for suspect in guilty:
            suspect.blame()
            for part in ranges:
                suspect.brought.remove(*part)
        return bool(guilty)

    def _written(self, length: int, wrong: list[Range], error: BaseException | None) -> None:
        if self._goes_on(error):
            assert self.backend
            self._backlog -= length
            self._verified(self.backend.take_verified())
            if wrong and self._blame(wrong):
                self.backend.forgive()
            self._ask_for(wrong)

    def _ask_for(self, ranges: list[Range]) -> None:
        for start, end in ranges:
            self.missing.add(start, end)
        self.requests += bool(ranges)
        self._busy = False
        self._advance()
        if not self.outcome:
            self._changed()

    def _publish(self, replica: GrowingReplica) -> None:
        self.publishing = True
        replica.publish(self._published)

    def _published(self, _: None, error: BaseException | None) -> None:
        self.publishing = False
        if self._goes_on(error):
            self._end(None, keep=False)

    def _take_turn(self, action: Callable[[], None], holds: bool) -> None:
        def begin() -> None:
            action()
            if waited:
                self._changed()

        waited = False
        turn = self._turn = Turn(self.path, begin, holds)
        self._turns.add(turn)
        if waited := bool(turn.begin):
            self._changed()

    def _goes_on(self, error: BaseException | None) -> bool:
        if error and not self.outcome:
            self.misled = isinstance(error, ManifestError) and self._blame([(0, LOG)])
            self._end(explain(error, f"write {describe(self.path)}"), keep=not is_disk_full(error))
        return not self.outcome

    def _end(self, error: str | None, keep: bool = True) -> None:
        assert self._replica
        replica, self._replica, self._lacking_at_end = self._replica, None, self.lacking
        self.outcome = m.Received(
            self.transfer, error, tuple(replica.backend.warnings), replica.backend.tally
        )
        self.missing, self._pieces, self._backlog, self._root_parts = RangeSet(), [], 0, {}
        self.unverified, self.suspects = RangeSet(), []
        self._enter(Phase.ENDED)
        # The next survey of this path waits until the partial copy is free, so that it can resume from it.
        closing = Turn(self.path, None, holds=True)
        self._turns.add(closing)
        replica.close(keep, lambda *_: self._turns.end(closing))
        if self._turn:
            self._turns.end(self._turn)

    def _enter(self, phase: Phase) -> None:
        if phase != self.phase:
            self.phase = phase
            self._changed()


def _joined(pieces: list[Piece]) -> list[Piece]:
    """Joins small neighbours, to save system calls."""
    runs: list[tuple[int, list[bytes]]] = []
    withdrawn, reached = [], -1
    for piece in pieces:
        if piece.data is None:
            withdrawn.append(piece)
            continue
        if piece.start != reached or piece.end - runs[-1][0] > 4 * BATCH_BYTES:
            runs.append((piece.start, []))
        runs[-1][1].append(piece.data)
        reached = piece.end
    joined = [(start, b"".join(parts)) for start, parts in runs]
    return withdrawn + [Piece(start, start + len(data), data) for start, data in joined]
