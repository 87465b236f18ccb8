"""An epoll of our own, for which either framework's threads can wait."""

import contextlib
import select
from typing import Any

from quickcast_app.service.framework import ON_RYU

if ON_RYU:
    from eventlet import hubs, patcher

    select = patcher.original("select")  # eventlet has taken epoll out of the other

READABLE, WRITABLE = select.EPOLLIN, select.EPOLLOUT


class Poller:
    def __init__(self) -> None:
        self._epoll: Any = select.epoll()
        self.register, self.modify = self._epoll.register, self._epoll.modify
        self.unregister = self._epoll.unregister

    def wait(self, timeout: float, most: int) -> list[tuple[int, int]]:
        """Descriptors that are ready, with their events. Any left over come first next time."""
        if ON_RYU:
            with contextlib.suppress(TimeoutError):
                hubs.trampoline(self._epoll.fileno(), read=True, timeout=timeout, timeout_exc=TimeoutError)
        ready: list[tuple[int, int]] = self._epoll.poll(0 if ON_RYU else timeout, most)
        return ready
