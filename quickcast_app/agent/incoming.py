"""A transfer at a receiver: takes bytes from whichever streams serve it, and leads its replica to the end."""

from collections.abc import Callable
from functools import partial

from quickcast_app.agent.backend import Backend, Piece, Store
from quickcast_app.agent.faults import is_disk_full
from quickcast_app.agent.generated import GeneratedBackend
from quickcast_app.agent.jobs import Jobs, explain
from quickcast_app.agent.replica import Replica
from quickcast_app.agent.turns import Turn, Turns
from quickcast_app.errors import QuickCastError
from quickcast_app.messages import Receive, Received
from quickcast_app.paths import describe
from quickcast_app.transport import manifest as manifests
from quickcast_app.transport.manifest import EntryKind, Manifest, ManifestError
from quickcast_app.transport.ranges import Range, RangeSet
from quickcast_app.transport.wire import MAX_ROOM, Phase

BATCH_BYTES = 1 << 18
MAX_BACKLOG_BYTES = 2 * MAX_ROOM
_SMALL_MANIFEST_BYTES = 2000  # decoded sooner than a worker is woken
_WAITING_FOR_TURN = "it is waiting for another transfer to the same path"


class Incoming:
    """A transport Sink. It calls `changed` when its phase, its room or its wait for a turn moves."""

    def __init__(
        self, order: Receive, store: Store, jobs: Jobs, turns: Turns, changed: Callable[["Incoming"], None]
    ) -> None:
        self.order = order
        self.phase = Phase.MANIFEST
        self.missing = RangeSet([(0, order.content.manifest_size)])
        self.outcome: Received | None = None
        self.publishing = False
        self._store = store
        self._jobs = jobs
        self._turns = turns
        self._changed = partial(changed, self)
        self._base = order.content.manifest_size  # where the content starts
        self._encoded = bytearray(min(self._base, manifests.MAX_ENCODED_BYTES))
        self._replica: Replica | None = None
        self._turn: Turn | None = None
        self._pieces: list[Piece] = []
        self._backlog = 0
        self._writing = False
        self._lacking_at_end = 0

    @property
    def lacking(self) -> int:
        if self.phase < Phase.CONTENT:
            return self.order.content.size
        return self._lacking_at_end if self.phase == Phase.ENDED else self.missing.size

    @property
    def room(self) -> int:
        return max(0, min(MAX_ROOM, MAX_BACKLOG_BYTES - self._backlog))

    @property
    def held_up(self) -> str | None:
        if self.outcome:
            return None
        return _WAITING_FOR_TURN if self._turn and self._turn.begin else self._jobs.held_up

    def write(self, offset: int, data: bytes) -> bool:
        if self._backlog > MAX_BACKLOG_BYTES + MAX_ROOM:
            return False
        for start, end in self._claim(offset, offset + len(data)):
            part = data[start - offset : end - offset]
            if self.phase == Phase.MANIFEST:
                self._encoded[start:end] = part
            else:
                self._pieces.append(Piece(start - self._base, end - self._base, part))
                self._backlog += len(part)
        if self.phase == Phase.MANIFEST and not self.missing:
            self._open_manifest()
        else:
            self._advance()
        return True

    def withdraw(self, start: int, end: int) -> None:
        if self.phase == Phase.CONTENT:
            for low, high in self._claim(start, end):
                self._pieces.append(Piece(low - self._base, high - self._base, None))
            self._advance()

    def abandon(self, reason: str) -> None:
        """Stops, unless publishing has begun. What has been written stays, for a later transfer to resume from."""
        if not self.outcome and not self.publishing:
            self._end(reason)

    def _claim(self, start: int, end: int) -> list[Range]:
        new = self.missing.within(start, end)
        self.missing.remove(start, end)
        return new

    def _open_manifest(self) -> None:
        self._enter(Phase.SURVEY)
        job = partial(self._make_backend, self._encoded)
        self._encoded = bytearray()
        if self._base > _SMALL_MANIFEST_BYTES:
            self._jobs.run("scan", job, self._opened)
            return
        try:
            backend = job()
        except (ManifestError, QuickCastError) as error:
            self._fail(error)
        else:
            self._opened(backend, None)

    def _make_backend(self, encoded: bytearray) -> Backend:
        content, path = self.order.content, self.order.path
        if manifests.digest(encoded) != content.manifest_digest:
            raise ManifestError("the manifest is not the one that the controller announced")
        manifest = Manifest.decode(encoded)
        generated = manifest.entries[0].kind == EntryKind.GENERATED
        if manifest.size != content.size or generated != (path is None):
            raise ManifestError("the manifest does not describe this transfer")
        if path is None:
            return GeneratedBackend(manifest)
        return self._store.create(path, manifest, self.order.checksum)

    def _opened(self, backend: Backend, error: BaseException | None) -> None:
        if self._goes_on(error):
            replica = self._replica = Replica(backend, self._jobs)
            self._take_turn(partial(replica.survey, partial(self._surveyed, replica)), holds=False)

    def _surveyed(self, replica: Replica, error: BaseException | None) -> None:
        if self._goes_on(error):
            lacking = replica.verified.gaps(0, replica.manifest.size)
            self.missing = RangeSet((self._base + start, self._base + end) for start, end in lacking)
            self._enter(Phase.CONTENT)
            self._advance()

    def _advance(self) -> None:
        if self.phase != Phase.CONTENT or self._writing or not (replica := self._replica):
            return
        if self._pieces and (self._backlog >= BATCH_BYTES or not self.missing):
            pieces, self._pieces, self._writing = _joined(self._pieces), [], True
            replica.write(pieces, partial(self._written, self._backlog))
        elif not self.missing:
            self._enter(Phase.FINISHING)
            self._take_turn(partial(self._publish, replica), holds=True)

    def _written(self, length: int, error: BaseException | None) -> None:
        if self._goes_on(error):
            self._writing = False
            self._backlog -= length
            self._changed()
            self._advance()

    def _publish(self, replica: Replica) -> None:
        self.publishing = True
        replica.publish(self._published)

    def _published(self, error: BaseException | None) -> None:
        self.publishing = False
        if self._goes_on(error):
            self._end(None, keep=False)

    def _take_turn(self, action: Callable[[], None], holds: bool) -> None:
        def begin() -> None:
            action()
            if waited:
                self._changed()

        waited = False
        turn = self._turn = Turn(self.order.path, begin, holds)
        self._turns.add(turn)
        if waited := bool(turn.begin):
            self._changed()

    def _goes_on(self, error: BaseException | None) -> bool:
        if error and not self.outcome:
            self._fail(error)
        return not self.outcome

    def _fail(self, error: BaseException) -> None:
        self._end(explain(error, f"write {describe(self.order.path)}"), keep=not is_disk_full(error))

    def _end(self, error: str | None, keep: bool = True) -> None:
        replica, self._replica = self._replica, None
        self.outcome = Received(self.order.transfer, error, replica.warnings if replica else ())
        self._lacking_at_end = self.lacking
        self.missing, self._pieces, self._backlog = RangeSet(), [], 0
        self._enter(Phase.ENDED)
        if replica:
            # The next survey of this path waits until the partial copy is free, so that it can resume from it.
            closing = Turn(self.order.path, None, holds=True)
            self._turns.add(closing)
            replica.close(keep, lambda _: self._turns.end(closing))
        if self._turn:
            self._turns.end(self._turn)

    def _enter(self, phase: Phase) -> None:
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
        if piece.start != reached or piece.end - runs[-1][0] > BATCH_BYTES:
            runs.append((piece.start, []))
        runs[-1][1].append(piece.data)
        reached = piece.end
    joined = [(start, b"".join(parts)) for start, parts in runs]
    return withdrawn + [Piece(start, start + len(data), data) for start, data in joined]
