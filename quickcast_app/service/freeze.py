"""Notices that this process has stood still, as under SIGSTOP or in a paused virtual machine."""

import math
import time

from quickcast_app.service.framework import hub

_FROZEN_AFTER, _TICK = 2.0, 0.1  # clients turn to the other controller after 3 s


def awake_clock() -> float:
    """Unlike the monotonic clock, it runs on while the machine is suspended."""
    return time.clock_gettime(time.CLOCK_BOOTTIME)


class FreezeWatch:
    def __init__(self) -> None:
        self._ticked, self._woke = math.inf, -math.inf

    def run(self) -> None:
        while True:
            self._woke, self._ticked = self.woke_at(), awake_clock()
            hub.sleep(_TICK)

    def woke_at(self) -> float:
        """When it last woke. Any thread may be the first to run afterwards."""
        now = awake_clock()
        return now if now - self._ticked > _FROZEN_AFTER else self._woke
