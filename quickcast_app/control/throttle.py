"""Lowers a stream's rate under sustained loss, as on a link that is slower than the topology says.

Loss that a lower rate does not ease is the link's own, and slowing down for it would only cost time.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from quickcast_app.messages import ReceiverReport

HEAVY_LOSS, LIGHT_LOSS = 0.08, 0.02
_SAMPLE_PACKETS, _CLEAN_SAMPLE_PACKETS = 100, 20
_SAMPLES_TO_JUDGE, _SECONDS_TO_JUDGE = 3, 0.9  # the links' counters get the first say
_EASED = 0.85
_FIRST_BACKOFF, _LONGEST_BACKOFF = 30.0, 600.0
_DEEPEST_CUT, _LOWEST_CAP = 0.5, 100e3
_NOTHING_YET = ReceiverReport(None)


@dataclass(slots=True)
class Throttle:
    cap: float = math.inf
    loss: float = 0.0  # in the last sample, at the receiver that lost most in it
    worst: int = 0  # that receiver's place in the reports
    _sampled: Sequence[ReceiverReport] = ()  # the reports with which the present sample began
    _lost: int = 0  # and their sum
    _heavy: int = 0  # samples in a row
    _heavy_since: float = 0.0
    _first_loss: float = 0.0  # what started the present throttling
    _growth: float = 0.0
    _backoff: float = _FIRST_BACKOFF
    _backoff_ends: float = 0.0

    def excuse(self) -> None:
        """A link's limit is dealing with the loss."""
        self.cap, self._heavy, self._first_loss = math.inf, 0, 0.0

    def observe(self, reports: Sequence[ReceiverReport], lost: int, rate: float, now: float) -> None:
        """`lost` is the sum over the reports, which spares the usual case a pass over them."""
        if lost == self._lost and self.cap == math.inf and not self.loss:
            self._sampled = reports
            return
        pairs = zip(reports, self._sampled or [_NOTHING_YET] * len(reports), strict=True)
        rises = [(new.packets - old.packets, new.lost - old.lost) for new, old in pairs]
        enough = _CLEAN_SAMPLE_PACKETS if lost == self._lost else _SAMPLE_PACKETS
        if max(packets for packets, _ in rises) < enough:
            return
        # A receiver whose last status is old has too few packets here to judge by.
        shares = [missed / packets if 2 * packets >= enough else 0.0 for packets, missed in rises]
        self.loss, self.worst = min(1.0, max(0.0, *shares)), shares.index(max(shares))
        self._sampled, self._lost = reports, lost
        self._heavy = self._heavy + 1 if self.loss > HEAVY_LOSS else 0
        if self._heavy == 1:
            self._heavy_since = now
        sustained = self._heavy >= _SAMPLES_TO_JUDGE and now - self._heavy_since >= _SECONDS_TO_JUDGE
        if sustained and now >= self._backoff_ends:
            self._heavy, self._growth = 0, 0.0
            if self._first_loss and self.loss > _EASED * self._first_loss:
                self.cap, self._first_loss = math.inf, 0.0
                self._backoff_ends = now + self._backoff
                self._backoff = min(_LONGEST_BACKOFF, 2 * self._backoff)
            else:
                self._first_loss = self._first_loss or self.loss
                self.cap = max(_LOWEST_CAP, rate * max(_DEEPEST_CUT, 1 - self.loss))
        elif self.loss <= HEAVY_LOSS:
            self._first_loss = 0.0
            if self.loss < LIGHT_LOSS and self.cap < math.inf:
                self._growth = min(0.5, max(0.02, 2 * self._growth))
                self.cap = math.inf if self.cap > 1.5 * rate else self.cap * (1 + self._growth)
            else:
                self._growth = 0.0
