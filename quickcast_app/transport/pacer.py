"""A token bucket that spreads a stream's bytes evenly over time."""

import math

MAX_BURST_BYTES = 1 << 20
_SMALL_QUEUE_BYTES = 24_000  # leaves room in a switch queue of 30 kB


class Pacer:
    """Counts bytes on the wire. `frame` is the size of a full one."""

    def __init__(self, frame: int) -> None:
        self._frame = frame
        self._tokens = float(frame)
        self._updated = 0.0
        self._per_second = 0.0
        self._burst = 1
        self._depth = float(frame)

    def set_rate(self, bits_per_second: float, now: float) -> None:
        self._refill(now)
        self._per_second = rate = bits_per_second / 8
        # Waking costs more than a few datagrams do, so it wakes every 4 ms, and a slow stream less often.
        wanted = max(rate * 0.004, min(rate * 0.02, 3 * self._frame))
        # Only fast links, whose queues are long, get bursts above half a small queue.
        burst = min(wanted, max(_SMALL_QUEUE_BYTES / 2, rate * 0.001), MAX_BURST_BYTES)
        self._burst = max(1, int(burst / self._frame))
        # The depth is how much of a late wake-up is made good afterwards.
        self._depth = max(2 * self._frame, min(rate * 0.05, max(_SMALL_QUEUE_BYTES, rate * 0.01)))

    def set_frame(self, frame: int, now: float) -> None:
        self._frame = frame
        self.set_rate(8 * self._per_second, now)

    def frames_allowed(self, now: float) -> int:
        self._refill(now)
        if not self._per_second:
            return 0
        return max(0, min(int(self._tokens / self._frame + 1e-3), max(1, MAX_BURST_BYTES // self._frame)))

    def spend(self, wire_bytes: int) -> None:
        self._tokens -= wire_bytes

    def ready_at(self) -> float:
        """When the next burst is due."""
        if not self._per_second:
            return math.inf
        return self._updated + max(0.0, self._burst * self._frame - self._tokens) / self._per_second

    def _refill(self, now: float) -> None:
        self._tokens = min(self._depth, self._tokens + (now - self._updated) * self._per_second)
        self._updated = now
