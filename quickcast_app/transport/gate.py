"""Holds each stage of a stream back until all receivers have asked for it, so that one pass serves them all."""

import math
from bisect import bisect_right

WAIT_FOR_OTHERS = 2.0  # seconds from the first receiver's request
_SHARE_OF_SURVEY = 0.25  # or so much of the time that it took to make it, if that is longer


class Gate:
    def __init__(self, stages: list[int], receivers: int, now: float) -> None:
        """`stages` has the offset at which each starts. What lies before the first is never held back."""
        self._began = now
        self._asked = [0.0] * receivers
        self.set_stages(stages, now)

    def set_stages(self, stages: list[int], now: float) -> None:
        """A relay learns them only with the manifest."""
        self.stages = stages
        self._opens_at = [-math.inf, *(math.inf for _ in stages)]
        self._reached = [0] * len(self._asked)
        for receiver, offset in enumerate(self._asked):
            self.asked(receiver, offset, now)

    def opens_at(self, offset: int) -> float:
        return self._opens_at[bisect_right(self.stages, offset)]

    def open_until(self, now: float) -> float:
        """The first offset that is held back."""
        closed = bisect_right(self._opens_at, now) - 1
        return self.stages[closed] if closed < len(self.stages) else math.inf

    def asked(self, receiver: int, offset: float, now: float) -> None:
        self._asked[receiver] = max(self._asked[receiver], offset)
        if (stage := bisect_right(self.stages, offset)) > self._reached[receiver]:
            self._reached[receiver] = stage
            everyone = min(self._reached)
            latest = now + max(WAIT_FOR_OTHERS, _SHARE_OF_SURVEY * (now - self._began))
            for each in range(1, stage + 1):
                self._opens_at[each] = min(self._opens_at[each], now if each <= everyone else latest)
