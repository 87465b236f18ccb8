"""What a place that keeps data must offer. tests/agent/test_replicas.py is the conformance suite."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

from quickcast_app.agent.system import Workers
from quickcast_app.transport.manifest import Manifest
from quickcast_app.transport.ranges import Range, RangeSet


class Piece(NamedTuple):
    """A range of the content. It has no data if those bytes have changed or vanished."""

    start: int
    end: int
    data: bytes | None


class Backend(Protocol):
    """Keeps one replica's bytes. Offsets count from the start of the content.

    Every method may block, and is called again if it raises NoDescriptors. None leaves a descriptor open.
    Reads may run beside any call; the other calls run one at a time.
    """

    manifest: Manifest
    warnings: list[str]

    def survey(self) -> RangeSet | None:
        """The ranges that it already has right. Long work returns None, to be called again."""

    def read(self, ranges: list[Range]) -> list[Piece]:
        """Covers the ranges, which are verified and in order. A piece with no data may reach beyond them."""

    def write(self, pieces: list[Piece]) -> list[Range]:
        """Returns the ranges that are verified as a result."""

    def publish(self) -> None:
        """Puts all that is whole in place, durably. Then raises QuickCastError if anything is not."""

    def close(self, keep: bool) -> None:
        """Ends a copy. With `keep`, a later one can resume from what has not been published."""


class Store(Protocol):
    """These calls do not block. Each job that they return is repeated until it returns something."""

    workers: Workers

    def scan(self, path: bytes, checksum: bool) -> Callable[[], Backend | None]:
        """A job that reads a source, and gives it as a complete replica's back end."""

    def measure(self, path: bytes) -> Callable[[], int | None]:
        """A job that gives a source's size, without reading it."""

    def create(self, path: bytes, manifest: Manifest, checksum: bool) -> Backend:
        """The back end for a copy at `path`."""
