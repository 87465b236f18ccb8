"""Bounds the streams that are being installed at once.

In a burst of submissions, or after a fault on a busy link, the switches' answers would otherwise wait so long to be
read that sound switches would seem not to answer.
"""

from collections import OrderedDict
from collections.abc import Iterator

from quickcast_app.control.model import Stream, Transfer

MOST_INSTALLING = 200
# A stream that waits for no more switches gives up its place, so a stuck one holds up no others.
_STRAGGLERS = 2
_SOON = 60.0  # seconds


def is_urgent(transfer: Transfer, now: float) -> bool:
    """Whether a wait could cost it its deadline."""
    if transfer.promise and not transfer.at_risk:
        return transfer.promise.begins < now + _SOON
    return transfer.wishes.deadline is not None


class Window:
    def __init__(self) -> None:
        self.line: OrderedDict[Transfer, None] = OrderedDict()  # those that wait for a place, in order
        self._called: Transfer | None = None
        self._installing: set[Stream] = set()

    def enter(self, stream: Stream) -> None:
        self._installing.add(stream)

    def leave(self, stream: Stream) -> None:
        self._installing.discard(stream)

    def confirmed(self, stream: Stream, switch: str) -> None:
        stream.unconfirmed_switches.discard(switch)
        if len(stream.unconfirmed_switches) <= _STRAGGLERS:
            self.leave(stream)

    def admits(self, transfer: Transfer, now: float) -> bool:
        """Or else it is in the line."""
        first = transfer is self._called or not self.line
        if is_urgent(transfer, now) or (first and len(self._installing) < MOST_INSTALLING):
            self.line.pop(transfer, None)
            return True
        self.line[transfer] = None
        return False

    def next_in_line(self) -> Iterator[Transfer]:
        """Reconcile each before taking the next. They go in large groups, whose entries share barriers."""
        if len(self._installing) <= MOST_INSTALLING // 2:
            while self.line and len(self._installing) < MOST_INSTALLING:
                self._called, _ = self.line.popitem(last=False)
                yield self._called
            self._called = None
