"""Other traffic on one direction of one link, and how much of the link that leaves us.

Other traffic is the port's counter less our own streams. A full link hides how much it wants, so there we step
back until the link has room, and then measure.
"""

import math
from collections import deque
from typing import NamedTuple

from quickcast_app.planning.yielding import left_for_transfers

# Of the capacity. Counters leave out Ethernet's preamble and gap, so a full link shows a little under 1.
FULL, NOISE = 0.975, 0.01
_FIRST_CUT, _CUT = 0.85, 0.6  # the first is for a link that is full but loses nothing yet
_HOLD, _HALF_LIFE = 2.0, 0.5  # seconds; then what is no longer wanted is taken back by halves
_LONG_SAMPLE = 2.0  # seconds; a shorter one is believed only if the next agrees
_LONGEST_QUEUE = 0.3  # seconds
_FIRST_REST, _LONGEST_REST = 30.0, 600.0


class Sample(NamedTuple):
    """Rates are bit/s. Ours include the feedback of the streams that go the other way."""

    time: float
    use: float
    allotted: float  # the most that our streams can have put on the link
    sending: float  # that, less what their senders have been leaving unused
    lossy: bool  # a stream that crosses the link loses packets


class Bounds(NamedTuple):
    capacity: float
    share: float
    usable: float  # the part that is not kept for feedback
    can_step_back: bool  # not with slow counters, which would take minutes to show the result

    def left(self, other: float) -> float:
        return self.usable * float(left_for_transfers(self.capacity, self.share, other))


class Contention:
    def __init__(self, first: Sample) -> None:
        self.other = 0.0  # as last measured
        self.limit = math.inf
        self.lasting = math.inf  # what the limit returns to after a step back
        self.stepping_back = False
        self._samples = deque([first])
        self._measured: deque[tuple[float, float]] = deque()  # time and rate, while the link had room
        self._excess = 0.0  # in the last sample
        self._queued = 0.0  # bits of ours that the port has yet to count
        self._just_cut = False
        self._rest, self._rest_ends = _FIRST_REST, -math.inf

    @property
    def verdict(self) -> tuple[float, float, bool]:
        """Both limits, and whether other traffic has been seen, or only suspected from a loss."""
        return self.limit, self.lasting, self.other > 0

    def take(self, sample: Sample, bounds: Bounds, report_lag: float) -> None:
        """`report_lag` is how long a change in what a sender sends can take to show in `sending`."""
        if sample.time <= self._samples[-1].time:  # a second reply in the same instant tells nothing new
            return
        elapsed, full = sample.time - self._samples[-1].time, sample.use >= FULL * bounds.capacity
        excess, noise = self._excess_in(sample, elapsed, full, bounds, report_lag), NOISE * bounds.capacity
        believed = self._excess > noise or self.other > noise or self.stepping_back or elapsed >= _LONG_SAMPLE
        other, self._excess = excess if excess > noise and believed else 0.0, excess
        self.other = other if sample.allotted else sample.use
        suspect = other or self.stepping_back or (sample.lossy and sample.time >= self._rest_ends)
        if full and suspect and bounds.can_step_back:
            cut = _CUT if sample.lossy or self.stepping_back else _FIRST_CUT
            self.limit = max(bounds.left(math.inf), cut * min(self.limit, sample.sending))
            self.stepping_back = self._just_cut = True
        elif self._just_cut:
            self._just_cut = False  # this sample still had our old rate in it
        elif other or min(self.limit, self.lasting) < math.inf:
            self._follow(other, sample.time, elapsed, bounds)

    def _excess_in(self, sample: Sample, elapsed: float, full: bool, bounds: Bounds, lag: float) -> float:
        samples, excess = self._samples, sample.use - sample.allotted
        # After a switch has paused, the link is full of our own backlog for a while.
        backlog = min(self._queued, max(0.0, excess) * elapsed)
        missing = (min(sample.sending, samples[-1].sending) - sample.use) * elapsed
        self._queued = (
            self._queued - backlog if full else min(max(0.0, missing), _LONGEST_QUEUE * bounds.capacity)
        )
        samples.append(sample)
        while len(samples) > 2 and samples[1].time <= sample.time - lag:
            samples.popleft()
        # Senders that use less than their rates hide other traffic from that sum, but not from this slower one.
        steady = min(each.use for each in samples) - max(each.sending for each in samples)
        return max(excess - backlog / elapsed, steady if samples[0].time <= sample.time - lag else 0.0)

    def _follow(self, other: float, now: float, elapsed: float, bounds: Bounds) -> None:
        self._measured.append((now, other))
        while self._measured[0][0] < now - _HOLD:
            self._measured.popleft()
        most = max(rate for _, rate in self._measured)
        target = bounds.left(most)
        if self.stepping_back and not most:  # so the loss has another cause
            self.limit, self._rest_ends, self._rest = (
                target,
                now + self._rest,
                min(_LONGEST_REST, 2 * self._rest),
            )
        elif most:
            self._rest = _FIRST_REST
        self.stepping_back, self.lasting = False, target if most else math.inf
        gap = (target - self.limit) * 0.5 ** (elapsed / _HALF_LIFE)
        if gap > NOISE * bounds.capacity:
            self.limit = target - gap
        else:
            self.limit = target if most else math.inf
