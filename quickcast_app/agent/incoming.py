"""A transfer at a receiver: takes bytes from whichever stream serves it, and keeps the disk off the event loop."""

import errno
import logging
import threading
from collections.abc import Callable
from typing import Any

from quickcast_app.agent.copy import DiskCopy, GeneratedCopy
from quickcast_app.agent.root import Root
from quickcast_app.errors import QuickCastError
from quickcast_app.messages import Receive
from quickcast_app.paths import show, split_path
from quickcast_app.transport import manifest as manifests
from quickcast_app.transport.manifest import EntryKind, Manifest, ManifestError
from quickcast_app.transport.ranges import Range, RangeSet
from quickcast_app.transport.wire import MAX_ROOM, Phase

log = logging.getLogger(__name__)

# Runs a job on another thread, then calls back on the event loop with its result and its exception.
Offload = Callable[[Callable[[], Any], Callable[[Any, BaseException | None], None]], None]

BATCH_BYTES = 1 << 18
MAX_BACKLOG_BYTES = 2 * MAX_ROOM


class Incoming:
    """A transport Sink. It calls `changed` when its phase or room moves; at ENDED, `error` is the outcome."""

    def __init__(self, root: Root, order: Receive, offload: Offload, changed: Callable[[], None]) -> None:
        self.phase = Phase.MANIFEST
        self.missing = RangeSet([(0, order.content.manifest_size)])
        self.error: str | None = None
        self._root = root
        self._path, self._checksum, self._content = order.path, order.checksum, order.content
        self._offload = offload
        self._changed = changed
        self._encoded = bytearray(min(order.content.manifest_size, manifests.MAX_ENCODED_BYTES))
        self._copy: DiskCopy | GeneratedCopy | None = None
        self._writes: list[tuple[int, bytes]] = []
        self._withdrawals: list[Range] = []
        self._backlog = 0
        self._lacking_at_end = 0
        self._job_running = False
        self._abandoned = threading.Event()
        self._keep_partial = True

    @property
    def lacking(self) -> int:
        if self.phase < Phase.CONTENT:
            return self._content.size
        return self._lacking_at_end if self.phase == Phase.ENDED else self.missing.size

    @property
    def room(self) -> int:
        return max(0, min(MAX_ROOM, MAX_BACKLOG_BYTES - self._backlog))

    def write(self, offset: int, data: bytes) -> bool:
        if self._backlog > MAX_BACKLOG_BYTES + MAX_ROOM:
            return False
        for start, end in self._claim(offset, offset + len(data)):
            piece = data[start - offset : end - offset]
            if self.phase == Phase.MANIFEST:
                self._encoded[start:end] = piece
            else:
                self._writes.append((start - self._content.manifest_size, piece))
                self._backlog += len(piece)
        self._advance()
        return True

    def withdraw(self, start: int, end: int) -> None:
        if self.phase == Phase.CONTENT:
            base = self._content.manifest_size
            self._withdrawals += [(low - base, high - base) for low, high in self._claim(start, end)]
            self._advance()

    def abandon(self, reason: str) -> None:
        """Stops all work. What has been written stays, for a later transfer to resume from."""
        if self.phase != Phase.ENDED:
            self._end(reason)

    def _claim(self, start: int, end: int) -> list[Range]:
        new = self.missing.within(start, end)
        self.missing.remove(start, end)
        return new

    def _advance(self) -> None:
        """Starts the next job, if one is due. One job at a time keeps them in order."""
        if self._job_running:
            return
        if self.phase == Phase.ENDED:
            if copy := self._copy:
                self._copy = None
                self._start(lambda: copy.close(self._keep_partial))
        elif self.phase == Phase.MANIFEST:
            if not self.missing:
                self._enter(Phase.SURVEY)
                self._start(self._survey, self._surveyed)
        elif self._withdrawals or self._backlog >= BATCH_BYTES or (self._writes and not self.missing):
            writes, withdrawals = self._writes, self._withdrawals
            self._writes, self._withdrawals = [], []
            self._start(lambda: self._store(writes, withdrawals), self._stored)
        elif not self.missing:
            self._enter(Phase.FINISHING)
            self._start(self._finish, lambda _: self._end(None))

    def _start(self, job: Callable[[], Any], then: Callable[[Any], None] | None = None) -> None:
        def finished(result: Any, error: BaseException | None) -> None:
            self._job_running = False
            if self.phase != Phase.ENDED:
                if error:
                    self._fail(error)
                elif then:
                    then(result)
            self._advance()

        self._job_running = True
        self._offload(job, finished)

    def _survey(self) -> RangeSet:
        encoded, self._encoded = self._encoded, bytearray()
        if manifests.digest(encoded) != self._content.manifest_digest:
            raise ManifestError("the manifest is not the one that the controller announced")
        manifest = Manifest.decode(encoded)
        generated = manifest.entries[0].kind == EntryKind.GENERATED
        if manifest.size != self._content.size or generated != (self._path is None):
            raise ManifestError("the manifest does not describe this transfer")
        if self._path is None:
            self._copy = GeneratedCopy(manifest)
        else:
            self._copy = DiskCopy(
                self._root, split_path(self._path), manifest, self._checksum, self._abandoned
            )
        return self._copy.survey()

    def _surveyed(self, wanted: RangeSet) -> None:
        base = self._content.manifest_size
        self.missing = RangeSet((base + start, base + end) for start, end in wanted)
        self._enter(Phase.CONTENT)

    def _store(self, writes: list[tuple[int, bytes]], withdrawals: list[Range]) -> int:
        assert self._copy
        for start, end in withdrawals:
            self._copy.withdraw(start, end)
        for offset, data in _joined(writes):
            self._copy.write(offset, data)
        return sum(len(data) for _, data in writes)

    def _stored(self, length: int) -> None:
        self._backlog -= length
        self._changed()

    def _finish(self) -> None:
        assert self._copy
        self._copy.finish()
        copy, self._copy = self._copy, None
        copy.close(keep=False)

    def _fail(self, error: BaseException) -> None:
        if isinstance(error, OSError):
            # Holding on to the partial copy would leave the disk full for everything else.
            filled_disk = self.phase == Phase.CONTENT and error.errno in (errno.ENOSPC, errno.EDQUOT)
            self._keep_partial = not filled_disk
            self._end(f"cannot write {show(self._path or b'')}: {error.strerror}")
        elif isinstance(error, QuickCastError | ManifestError):
            self._end(str(error))
        else:
            log.error("unexpected error while receiving", exc_info=error)
            self._end(f"internal error in the agent: {error!r}")

    def _end(self, error: str | None) -> None:
        self.error, self._lacking_at_end = error, self.lacking
        self.missing, self._writes, self._backlog = RangeSet(), [], 0
        self._abandoned.set()
        self._enter(Phase.ENDED)
        self._advance()

    def _enter(self, phase: Phase) -> None:
        self.phase = phase
        self._changed()


def _joined(writes: list[tuple[int, bytes]]) -> list[tuple[int, bytes]]:
    """Joins small neighbouring writes, to save system calls."""
    runs: list[tuple[int, list[bytes]]] = []
    end = -1
    for offset, data in writes:
        if offset != end or end + len(data) - runs[-1][0] > BATCH_BYTES:
            runs.append((offset, []))
        runs[-1][1].append(data)
        end = offset + len(data)
    return [(offset, b"".join(parts)) for offset, parts in runs]
