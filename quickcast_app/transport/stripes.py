"""How the senders of one partition, each on its own tree, divide the bytes among themselves.

Each byte is claimed by one stripe, which sends and repairs it: only that stripe's packet numbers can tell a
lost byte from one that is on its way. A stripe that runs out takes from another's queue, in proportion to
their rates, so all end together however the rates change.
"""

import math

from quickcast_app.transport.ranges import RangeSet

_MOST_RANGES = 100_000


class Stripe:
    def __init__(self, beside: "Stripe | None" = None) -> None:
        self.wanted = RangeSet()  # its queue, a part of what it has claimed
        self.rate = 0.0
        self.busy_until = -math.inf  # by when all that it has sent must have arrived or been lost
        self._sent_once: RangeSet = beside._sent_once if beside else RangeSet()  # by any of them
        self._claimed = RangeSet()
        self._all: list[Stripe] = beside._all if beside else []
        self._all.append(self)

    @property
    def queued_in_all(self) -> int:
        return sum(stripe.wanted.size for stripe in self._all)

    def want(self, start: int, end: int) -> None:
        """Queues the part of the range that no other stripe has claimed."""
        parts = [(start, end)]
        for other in self._others():
            parts = [gap for part in parts for gap in other._claimed.gaps(*part)]
        for part in parts if len(self.wanted) < _MOST_RANGES else ():  # the rest will be asked for again
            self._claimed.add(*part)
            self.wanted.add(*part)
        _forget_lowest(self._claimed)

    def count_sent(self, start: int, end: int) -> int:
        """Returns how many of the bytes have been sent for the first time."""
        _forget_lowest(self._sent_once)
        return self._sent_once.add(start, end)

    def relieve_stalled(self, now: float) -> None:
        """Call on hearing a receiver. A stripe with no rate or a dead tree would never learn what it has lost."""
        for other in self._others():
            if other.busy_until <= now and not self.wanted:
                queue, other.wanted, other._claimed = other.wanted, RangeSet(), RangeSet()
                for part in queue:
                    self.want(*part)

    def take_share(self, packet: int) -> None:
        """Takes the far end of the queue that would last longest, in whole packets."""
        queued = [other for other in self._others() if other.wanted]
        if not queued or not self.rate:
            return
        other = max(queued, key=lambda other: other.wanted.size / other.rate if other.rate else math.inf)
        kept = math.ceil(other.wanted.size * other.rate / (other.rate + self.rate) / packet) * packet
        for start, end in list(other.wanted):
            if kept < end - start:
                other.wanted.remove(start + kept, end)
                other._claimed.remove(start + kept, end)
                self.want(start + kept, end)
            kept = max(0, kept - (end - start))

    def _others(self) -> list["Stripe"]:
        return [other for other in self._all if other is not self]


def _forget_lowest(ranges: RangeSet) -> None:
    """Millions of scattered changes must not fill memory. At worst, a few bytes are sent twice."""
    if len(ranges) > 2 * _MOST_RANGES:
        ranges.remove(0, ranges.after(0, _MOST_RANGES // 2)[-1][1])
