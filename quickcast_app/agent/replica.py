"""A transfer's content at one host, whether it is the source or a receiver. No call blocks."""

from collections import deque
from collections.abc import Callable
from functools import partial
from typing import Any

from quickcast_app.agent.backend import Backend, Copy, Piece
from quickcast_app.agent.jobs import SLOW_DISK, Jobs
from quickcast_app.agent.system import Finished, Work
from quickcast_app.messages import Content
from quickcast_app.transport.ranges import Range

PUBLISHING = "it is putting the files in place"


class Replica:
    def __init__(self, backend: Backend, jobs: Jobs) -> None:
        self.closed = False
        self._reader = backend
        self._jobs = jobs

    def read(self, ranges: list[Range], done: Finished, then: Callable[[list[Piece]], Any] = list) -> None:
        """`then` is applied to the pieces on the worker's thread."""
        self._jobs.run("read", lambda: then(self._reader.read(ranges)), done, self._is_open)

    def _is_open(self) -> bool:
        return not self.closed


class GrowingReplica(Replica):
    """Surveys, writes, publishing and closing happen in the order of the calls."""

    def __init__(self, backend: Copy, jobs: Jobs) -> None:
        super().__init__(backend, jobs)
        self.backend = backend
        self._changes: deque[Callable[[], None]] = deque()  # the first is running

    def look(self, done: Finished) -> None:
        self._change("scan", self.backend.look, done, self._is_open)

    def survey(self, content: Content, root: bytes, done: Finished) -> None:
        self._change("scan", partial(self.backend.survey, content, root), done, self._is_open)

    def write(self, pieces: list[Piece], done: Finished) -> None:
        self._change("write", partial(self.backend.write, pieces), done, self._is_open)

    def publish(self, done: Finished) -> None:
        """Finishes even if the replica is closed meanwhile."""

        def paused(seconds: float | None, error: BaseException | None) -> None:
            if seconds:
                self._jobs.after(seconds, partial(self.publish, done))
            else:
                done(None, error)

        self._change("write", self.backend.publish, paused, if_slow=PUBLISHING)

    def close(self, keep: bool, done: Finished) -> None:
        """With `keep`, a later transfer can resume from what has been written."""

        def close() -> bool:
            self.backend.close(keep)
            return True

        self.closed = True
        self._change("scan", close, done)  # not behind the writes, which a full disk may be failing

    def _change(
        self,
        kind: Work,
        job: Callable[[], Any],
        done: Finished,
        wanted: Callable[[], bool] = lambda: True,
        if_slow: str = SLOW_DISK,
    ) -> None:
        def finished(result: Any, error: BaseException | None) -> None:
            done(result, error)
            self._changes.popleft()
            if self._changes:
                self._changes[0]()

        self._changes.append(partial(self._jobs.run, kind, job, finished, wanted, if_slow))
        if len(self._changes) == 1:
            self._changes[0]()
