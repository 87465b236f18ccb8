"""Gives streams their sockets in the order that they asked, as far as the descriptors go.

Every receiver hears of streams in the same order, so the oldest gets a socket at all of them. Senders have a queue of
their own: otherwise two hosts could each fill up with receivers that wait for the other to send.
"""

from collections.abc import Callable
from typing import Protocol

from quickcast_app.agent.jobs import RETRY_AFTER
from quickcast_app.agent.system import Clock, Timer


class Applicant(Protocol):
    transfer: str

    def open_socket(self) -> bool:
        """Returns False if the process has no descriptor for it."""


class SocketQueue:
    """Calls `changed` when `waiting` has changed."""

    def __init__(self, limit: int, clock: Clock, changed: Callable[[], None]) -> None:
        self.waiting: dict[Applicant, None] = {}  # an ordered set
        self._limit = limit
        self._clock = clock
        self._changed = changed
        self._served: set[Applicant] = set()
        self._timer: Timer | None = None

    def join(self, stream: Applicant) -> None:
        if stream in self._served or stream in self.waiting:
            return
        if self.waiting or not self._serve(stream):
            self.waiting[stream] = None
            self._changed()

    def leave(self, stream: Applicant) -> None:
        self._served.discard(stream)
        if self.waiting:
            self.waiting.pop(stream, None)
            # Not at once, as the next in line may be about to leave too.
            self._serve_waiting_after(0)

    def _serve(self, stream: Applicant) -> bool:
        if len(self._served) >= self._limit:
            return False
        self._served.add(stream)
        if stream.open_socket():
            return True
        self._served.remove(stream)
        self._serve_waiting_after(RETRY_AFTER)
        return False

    def _serve_waiting_after(self, delay: float) -> None:
        if not self._timer:
            self._timer = self._clock.call_at(self._clock.time() + delay, self._serve_waiting)

    def _serve_waiting(self) -> None:
        self._timer = None
        while self.waiting and self._serve(first := next(iter(self.waiting))):
            self.waiting.pop(first, None)
        self._changed()
