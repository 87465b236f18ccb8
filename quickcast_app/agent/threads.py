"""The threads that do an agent's blocking work: a queue for each kind, so that none holds up another."""

import asyncio
import contextlib
import os
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from quickcast_app.agent.system import Finished, Work
from quickcast_app.transport.wire import Crew

# Threads start only as needed. A queue holds at most one job for each transfer or stream.
THREADS: dict[Work, int] = {"scan": 8, "read": 16, "write": 16}
MOST_WORKERS = 4  # each needs a share of a burst that is worth handing over


def usual_workers() -> int:
    """Half of the cores are left for hashing and for the disks."""
    return max(1, min(MOST_WORKERS, len(os.sched_getaffinity(0)) // 2))


def new_crew(size: int) -> Crew:
    """The calling thread is one of them."""
    pool = ThreadPoolExecutor(max(1, size - 1), "packets")

    def spread(work: Callable[[Any], Any], shares: Iterable[Any]) -> list[Any]:
        first, *others = shares
        running = [pool.submit(work, share) for share in others]
        return [work(first), *(each.result() for each in running)]

    return Crew(size, spread)


class Threads:
    def __init__(self) -> None:
        self._loop = asyncio.get_running_loop()
        self._pools = {kind: ThreadPoolExecutor(count, kind) for kind, count in THREADS.items()}
        self._unfinished = 0
        self._idle = asyncio.Event()

    def submit(self, kind: Work, job: Callable[[], Any], finished: Finished) -> None:
        def work() -> None:
            result, failure = None, None
            try:
                result = job()
            except Exception as error:
                failure = error
            with contextlib.suppress(RuntimeError):  # the loop has closed, as the agent is stopping
                self._loop.call_soon_threadsafe(self._finish, finished, result, failure)

        self._unfinished += 1
        self._pools[kind].submit(work)

    async def drain(self) -> None:
        """Waits for every job, and for those that they lead to."""
        while self._unfinished:
            self._idle.clear()
            await self._idle.wait()

    def _finish(self, finished: Finished, result: Any, failure: BaseException | None) -> None:
        self._unfinished -= 1
        if not self._unfinished:
            self._idle.set()
        finished(result, failure)
