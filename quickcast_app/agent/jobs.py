"""Hands one transfer's blocking work to the workers, and knows when that work is holding the transfer up."""

import errno
import logging
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

from quickcast_app.agent.system import Clock, Finished, Timer, Work, Workers
from quickcast_app.errors import QuickCastError
from quickcast_app.manifest.entries import ManifestError
from quickcast_app.slices import lacks_descriptors

log = logging.getLogger(__name__)

SLOW_DISK = "its disk is slow"
NO_DESCRIPTORS = "it is waiting for file descriptors"
SLOW_AFTER, RETRY_AFTER = 1.0, 0.1  # seconds


class Stopped(Exception):
    """Nobody wants the job's result any more."""


@dataclass(eq=False)
class _Job:
    kind: Work
    work: Callable[[], Any]
    finished: Finished
    wanted: Callable[[], bool]
    if_slow: str


class Jobs:
    """Calls `changed` when `held_up` may have changed."""

    def __init__(self, workers: Workers, clock: Clock, changed: Callable[[], None]) -> None:
        self._workers = workers
        self._clock = clock
        self._changed = changed
        self._causes: dict[_Job, str] = {}

    @property
    def held_up(self) -> str | None:
        return min(self._causes.values(), default=None)

    def run(
        self,
        kind: Work,
        job: Callable[[], Any],
        finished: Finished,
        wanted: Callable[[], bool] = lambda: True,
        if_slow: str = SLOW_DISK,
    ) -> None:
        """Repeats the job, while it is `wanted`, for as long as it returns None or lacks descriptors.

        Each repetition joins the back of the queue, so long work takes turns with short work.
        """
        self._submit(_Job(kind, job, finished, wanted, if_slow))

    def after(self, seconds: float, action: Callable[[], None]) -> None:
        self._clock.call_at(self._clock.time() + seconds, action)

    def _submit(self, job: _Job) -> None:
        if job.wanted():
            timer = self._clock.call_at(
                self._clock.time() + SLOW_AFTER, partial(self._blame, job, job.if_slow)
            )
            self._workers.submit(job.kind, job.work, partial(self._returned, job, timer))
        else:
            self._blame(job, None)
            job.finished(None, Stopped())

    def _returned(self, job: _Job, timer: Timer, result: Any, error: BaseException | None) -> None:
        timer.cancel()
        if lacks_descriptors(error):
            self._blame(job, NO_DESCRIPTORS)
            self._clock.call_at(self._clock.time() + RETRY_AFTER, partial(self._submit, job))
            return
        self._blame(job, None)
        if result is None and error is None:
            self._submit(job)
        else:
            job.finished(result, error)

    def _blame(self, job: _Job, cause: str | None) -> None:
        before = self._causes.pop(job, None)
        if cause:
            self._causes[job] = cause
        if cause != before:
            self._changed()


def is_disk_full(error: BaseException) -> bool:
    return isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT)


def explain(error: BaseException, doing: str) -> str:
    """Why a job failed, for the user. `doing` is such as "read 'a.tar'"."""
    if isinstance(error, OSError):
        return f"cannot {doing}: {error.strerror}"
    if isinstance(error, QuickCastError | ManifestError):
        return str(error)
    log.error("unexpected error while trying to %s", doing, exc_info=error)
    return f"internal error in the agent: {error!r}"
