"""What an agent needs of its machine. The daemon gives the real ones, and tests give simulated ones."""

from collections.abc import Callable
from typing import Any, Literal, Protocol

from quickcast_app.messages import Announce
from quickcast_app.packets import Train

Work = Literal["scan", "read", "write"]
Finished = Callable[[Any, BaseException | None], None]  # takes a job's result and its exception


class Timer(Protocol):
    def when(self) -> float: ...

    def cancel(self) -> None: ...


class Clock(Protocol):
    """The part of an asyncio loop that tells the time."""

    def time(self) -> float: ...

    def call_at(self, when: float, callback: Callable[[], None]) -> Timer: ...


class Socket(Protocol):
    @property
    def mtu(self) -> int:
        """Of the host's own interface."""

    def send(self, trains: list[Train]) -> None: ...

    def close(self) -> None: ...


class Network(Protocol):
    def open(
        self,
        interface: str,
        group: str,
        ports: tuple[int, int],
        dscp: int,
        deliver: Callable[[list[Train]], None],
    ) -> Socket:
        """Listens on the first of `ports` of a multicast group, and sends to the second. Raises OSError.

        What it delivers is valid only during that call.
        """

    def announce(self, order: Announce) -> None: ...


class Workers(Protocol):
    def submit(self, kind: Work, job: Callable[[], Any], finished: Finished) -> None:
        """Runs a job that may block, and later calls `finished` on the clock's own thread."""
