"""What a place that keeps data must offer. tests/agent/test_replicas.py is the conformance suite.

Offsets are those of a stream: first the manifest's root, then the rest of the manifest, and last the content.
Every method of a back end may block, and is called again if it raises NoDescriptors.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

from quickcast_app import messages as m
from quickcast_app.agent.system import Workers
from quickcast_app.transport.ranges import Range

MOST_RANGES = 20_000  # that a copy asks for at once


class Piece(NamedTuple):
    """It has no data if those bytes have changed or vanished."""

    start: int
    end: int
    data: bytes | None


class Wanted(NamedTuple):
    """What a copy needs next."""

    ranges: list[Range]
    lacking_after: int | None  # bytes of content; None while the ranges are not content
    more: bool = True  # survey again once these are written
    early: bool = False  # or even before


class Backend(Protocol):
    """Keeps one replica's bytes."""

    @property
    def warnings(self) -> list[str]: ...

    def read(self, ranges: list[Range]) -> list[Piece]:
        """Covers the ranges, which are in order and past the root. It may run beside any call.

        Only verified bytes are given. A piece with no data may reach beyond the ranges.
        """


class Original(Backend, Protocol):
    """A source's replica, which is complete."""

    content: m.Content
    entries: int  # its files, folders and links
    root: bytes
    stages: list[int]  # where each part after the root starts; the last is the content


class Copy(Backend, Protocol):
    """A receiver's replica. These calls run one at a time."""

    holds_nothing: bool  # as far as `look` has found, so that it could take a draft
    stages: list[int]  # as its original's, once the manifest is verified and can be read; until then, empty

    @property
    def tally(self) -> m.Tally | None: ...

    def look(self) -> bool | None:
        """May be called before the rest, to do what needs no manifest. Long work returns None, to go on later."""

    def survey(self, content: m.Content, root: bytes) -> Wanted | None:
        """Finds what it holds already, and asks for the rest. Long work returns None, to go on later."""

    def write(self, pieces: list[Piece]) -> list[Range]:
        """Takes what it has asked for. Returns the ranges that proved wrong and are wanted once more."""

    def take_verified(self) -> list[Range]:
        """The ranges that `write` has found right since the last call. It does not block."""

    def forgive(self) -> None:
        """The wrong bytes so far were a relay's, so each may be wrong once more. It does not block."""

    def publish(self) -> float:
        """Puts all that is whole in place, durably. Then raises QuickCastError if anything is not.

        Returns 0, or the seconds after which to call it again.
        """

    def close(self, keep: bool) -> None:
        """Ends a copy. With `keep`, a later one can resume from what has not been published."""


class Store(Protocol):
    """These calls do not block. Each job that they return is repeated until it returns something."""

    workers: Workers

    def scan(self, order: m.Prepare) -> Callable[[], Original | None]:
        """A job that reads a source. If it gives a draft, it is repeated for the true one."""

    def measure(self, order: m.Measure) -> Callable[[], int | None]:
        """A job that gives a source's size, without reading it."""

    def list_files(self, order: m.ListFiles) -> Callable[[], list[m.Row]]:
        """A job that reads from a copy's report."""

    def create(self, order: m.Expect, after: Copy | None = None) -> Copy:
        """`after` has been taking a draft of the same transfer."""
