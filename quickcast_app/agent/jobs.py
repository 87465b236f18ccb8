"""Hands one transfer's blocking work to the workers, and knows when that work is holding the transfer up."""

import logging
from collections import Counter
from collections.abc import Callable
from typing import Any

from quickcast_app.agent.slices import lacks_descriptors
from quickcast_app.agent.system import Clock, Finished, Work, Workers
from quickcast_app.errors import QuickCastError
from quickcast_app.transport.manifest import ManifestError

log = logging.getLogger(__name__)

SLOW_DISK = "its disk is slow"
NO_DESCRIPTORS = "it is waiting for file descriptors"
SLOW_AFTER, RETRY_AFTER = 1.0, 0.1  # seconds


class Stopped(Exception):
    """Nobody wants the job's result any more."""


class Jobs:
    """Calls `changed` when `held_up` may have changed."""

    def __init__(self, workers: Workers, clock: Clock, changed: Callable[[], None]) -> None:
        self._workers = workers
        self._clock = clock
        self._changed = changed
        self._causes: Counter[str] = Counter()

    @property
    def held_up(self) -> str | None:
        return min(+self._causes, default=None)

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
        cause: str | None = None

        def blame(new: str | None) -> None:
            nonlocal cause
            if new != cause:
                self._causes.subtract([cause] if cause else [])
                self._causes.update([new] if new else [])
                cause = new
                self._changed()

        def submit() -> None:
            if not wanted():
                blame(None)
                finished(None, Stopped())
                return
            timer = self._clock.call_at(self._clock.time() + SLOW_AFTER, lambda: blame(if_slow))

            def returned(result: Any, error: BaseException | None) -> None:
                timer.cancel()
                if lacks_descriptors(error):
                    blame(NO_DESCRIPTORS)
                    self._clock.call_at(self._clock.time() + RETRY_AFTER, submit)
                    return
                blame(None)
                if result is None and error is None:
                    submit()
                else:
                    finished(result, error)

            self._workers.submit(kind, job, returned)

        submit()


def explain(error: BaseException, doing: str) -> str:
    """Why a job failed, for the user. `doing` is such as "read 'a.tar'"."""
    if isinstance(error, OSError):
        return f"cannot {doing}: {error.strerror}"
    if isinstance(error, QuickCastError | ManifestError):
        return str(error)
    log.error("unexpected error while trying to %s", doing, exc_info=error)
    return f"internal error in the agent: {error!r}"
