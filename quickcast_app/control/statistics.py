"""What the controller has done since it started."""

from bisect import bisect_left
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

from quickcast_app.control.model import TIMED_OUT, Ending

_WORK_SECONDS = (0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5)
_TRANSFER_SECONDS = (0.1, 0.3, 1.0, 3.0, 10.0, 30.0, 100.0, 300.0, 1e3, 3e3, 1e4, 3e4, 1e5)


class Histogram:
    def __init__(self, bounds: tuple[float, ...]) -> None:
        self.bounds = bounds
        self.counts = [0] * (len(bounds) + 1)  # up to each bound and above the one before; then above all
        self.sum = 0.0

    def add(self, value: float) -> None:
        self.counts[bisect_left(self.bounds, value)] += 1
        self.sum += value

    @contextmanager
    def timing(self, stopwatch: Callable[[], float]) -> Iterator[None]:
        began = stopwatch()
        yield
        self.add(stopwatch() - began)


@dataclass
class Statistics:
    ended: Counter[str] = field(default_factory=Counter)  # transfers, by outcome
    deadlines: Counter[str] = field(default_factory=Counter)  # admitted, refused, met and missed
    timed_out: int = 0  # those of them that were cancelled at a timeout
    completion: Histogram = field(default_factory=lambda: Histogram(_TRANSFER_SECONDS))  # of those done
    planning: Histogram = field(default_factory=lambda: Histogram(_WORK_SECONDS))
    dispatching: Histogram = field(default_factory=lambda: Histogram(_WORK_SECONDS))  # one round of rates
    sent: int = 0  # bytes on the wire, as they left the sources
    repaired: int = 0  # payload bytes sent again
    replans: int = 0
    improvements: int = 0  # plans replaced by better ones after a fault
    mended: int = 0  # times that an audit put a stream right in a switch

    def count_end(self, ending: Ending, submitted: float) -> None:
        self.ended[ending.outcome] += 1
        self.timed_out += ending.reason == TIMED_OUT
        if ending.outcome == "done":
            self.completion.add(ending.time - submitted)
