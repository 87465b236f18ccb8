"""Which packet numbers have reached a receiver, and which can be given up as lost."""

from bisect import bisect_left, bisect_right
from collections import deque
from operator import itemgetter

from quickcast_app.transport.ranges import RangeSet

_REPLAY_WINDOW = 1 << 16  # a packet this far behind the newest counts as a replay
_MAX_PATIENCE = 0.5
_MARK_SPACING = 0.002


class Arrivals:
    def __init__(self) -> None:
        self.highest = 0
        self.lost = 0
        self.patience = 0.0  # how long a packet may trail later ones; grows with the reordering seen
        self._absent = RangeSet()
        self._marks: deque[tuple[float, int]] = deque([(0.0, 0)], maxlen=512)  # time, and `highest` by then

    def admit(self, number: int, now: float, count: int = 1) -> bool:
        """Whether the packet is new. Several in a row must all be past `highest`."""
        if number > self.highest:
            if number > self.highest + 1:
                self.lost += self._absent.add(self.highest + 1, number)
                self._absent.remove(0, number - _REPLAY_WINDOW)
            self.highest = number + count - 1
            return True
        if not self._absent.within(number, number + 1):
            return False
        self._absent.remove(number, number + 1)
        self.lost -= 1
        overtaken = bisect_left(self._marks, number, key=itemgetter(1))
        lateness = now - self._marks[overtaken][0] if overtaken < len(self._marks) else 0
        self.patience = min(_MAX_PATIENCE, max(self.patience, 1.25 * lateness + _MARK_SPACING))
        return True

    def mark(self, now: float) -> None:
        """Call after each batch of packets."""
        if now - self._marks[-1][0] < _MARK_SPACING:
            now = self._marks.pop()[0]
        self._marks.append((now, self.highest))

    def settled(self, now: float) -> int:
        """The number up to which every packet has arrived or is taken as lost."""
        index = bisect_right(self._marks, now - self.patience + 1e-6, key=itemgetter(0))
        return self._marks[max(0, index - 1)][1]
