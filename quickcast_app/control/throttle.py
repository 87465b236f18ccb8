"""Lowers a stream's rate under sustained loss, which means that other traffic has part of a link.

Loss that a lower rate does not ease is the link's own, and slowing down for it would only cost time.
"""

import math

HEAVY_LOSS, LIGHT_LOSS = 0.08, 0.02
_SAMPLE_PACKETS = 100
_SAMPLES_TO_JUDGE = 3
_EASED = 0.85
_FIRST_TRUCE, _LONGEST_TRUCE = 30.0, 600.0
_LOWEST_CAP = 100e3


class Throttle:
    __slots__ = ("_counts", "_first_loss", "_growth", "_heavy", "_truce", "_truce_ends", "cap", "loss")

    def __init__(self) -> None:
        self.cap = math.inf
        self.loss = 0.0  # in the last sample
        self._counts = (0, 0)
        self._heavy = 0  # samples in a row
        self._first_loss = 0.0  # what started the present throttling
        self._growth = 0.0
        self._truce = _FIRST_TRUCE
        self._truce_ends = 0.0

    def observe(self, packets: int, lost: int, rate: float, now: float) -> None:
        """`packets` and `lost` are the running totals of the receiver that loses most."""
        if lost == self._counts[1] and self.cap == math.inf and not self.loss:
            self._counts = (packets, lost)
            return
        sampled = packets - self._counts[0]
        if 0 <= sampled < _SAMPLE_PACKETS:
            return
        self.loss = min(1.0, max(0.0, (lost - self._counts[1]) / sampled))
        self._counts = (packets, lost)
        self._heavy = self._heavy + 1 if self.loss > HEAVY_LOSS else 0
        if self._heavy >= _SAMPLES_TO_JUDGE and now >= self._truce_ends:
            self._heavy, self._growth = 0, 0.0
            if self._first_loss and self.loss > _EASED * self._first_loss:
                self.cap, self._first_loss = math.inf, 0.0
                self._truce_ends, self._truce = now + self._truce, min(_LONGEST_TRUCE, 2 * self._truce)
            else:
                self._first_loss = self._first_loss or self.loss
                self.cap = max(_LOWEST_CAP, rate * (1 - self.loss))
        elif self.loss <= HEAVY_LOSS:
            self._first_loss = 0.0
            if self.loss < LIGHT_LOSS and self.cap < math.inf:
                self._growth = min(0.25, self._growth + 0.02)
                self.cap = math.inf if self.cap > 1.5 * rate else self.cap * (1 + self._growth)
            else:
                self._growth = 0.0
