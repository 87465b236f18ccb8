"""A transfer's content at one host, whether it is the source or a receiver."""

from collections import deque
from collections.abc import Callable
from functools import partial
from typing import Any

from quickcast_app.agent.backend import Backend, Piece
from quickcast_app.agent.jobs import SLOW_DISK, Jobs
from quickcast_app.agent.system import Work
from quickcast_app.transport.ranges import Range, RangeSet

Done = Callable[[BaseException | None], None]

PUBLISHING = "it is putting the files in place"


class Replica:
    """No call blocks. Surveys, writes, publishing and closing happen in the order of the calls."""

    def __init__(self, backend: Backend, jobs: Jobs, complete: bool = False) -> None:
        self.manifest = backend.manifest
        self.verified = RangeSet([(0, self.manifest.size)] if complete else [])
        self._backend = backend
        self._jobs = jobs
        self._is_source = complete
        self._closed = False
        self._changes: deque[Callable[[], None]] = deque()  # the first is running

    @property
    def warnings(self) -> tuple[str, ...]:
        return tuple(self._backend.warnings)

    def survey(self, done: Done) -> None:
        """Finds what is here already, from an older copy or a partial one."""
        self._change("scan", self._backend.survey, done, self._is_open)

    def read(self, ranges: list[Range], done: Callable[[list[Piece], BaseException | None], None]) -> None:
        if any(self.verified.gaps(start, end) for start, end in ranges):
            raise ValueError("only verified bytes can be read")
        self._jobs.run("read", partial(self._backend.read, ranges), done, self._is_open)

    def write(self, pieces: list[Piece], done: Done) -> None:
        self._change("write", partial(self._backend.write, pieces), done, self._is_open)

    def publish(self, done: Done) -> None:
        """Finishes even if the replica is closed meanwhile."""

        def publish() -> list[Range]:
            self._backend.publish()
            return []

        self._change("write", publish, done, if_slow=PUBLISHING)

    def close(self, keep: bool, done: Done) -> None:
        """With `keep`, a later transfer can resume from what has been written."""

        def close() -> list[Range]:
            self._backend.close(keep)
            return []

        self._closed = True
        if self._is_source:  # it holds nothing, and may share its back end
            done(None)
        else:
            self._change("scan", close, done)  # not behind the writes, which a full disk may be failing

    def _is_open(self) -> bool:
        return not self._closed

    def _change(
        self,
        kind: Work,
        job: Callable[[], Any],
        done: Done,
        wanted: Callable[[], bool] = lambda: True,
        if_slow: str = SLOW_DISK,
    ) -> None:
        """`job` returns the ranges that it has verified."""

        def finished(verified: list[Range] | None, error: BaseException | None) -> None:
            for start, end in verified or ():
                self.verified.add(start, end)
            done(error)
            self._changes.popleft()
            if self._changes:
                self._changes[0]()

        self._changes.append(partial(self._jobs.run, kind, job, finished, wanted, if_slow))
        if len(self._changes) == 1:
            self._changes[0]()
