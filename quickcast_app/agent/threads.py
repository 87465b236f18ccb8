"""The threads that do an agent's blocking work: a queue for each kind, so that none holds up another."""

import asyncio
import contextlib
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from quickcast_app.agent.system import Finished, Work

# Threads start only as needed. A queue holds at most one job for each transfer or stream.
THREADS: dict[Work, int] = {"scan": 8, "read": 16, "write": 16}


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
