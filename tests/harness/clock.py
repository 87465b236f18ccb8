"""Simulated time: one queue of events, and connections that deliver through it."""

import itertools
import math
from collections import deque
from heapq import heappop, heappush

_MOST_EVENTS_AT_ONCE = 200_000


class Timer:
    __slots__ = ("_when", "callback")

    def __init__(self, when, callback):
        self._when, self.callback = when, callback

    def when(self):
        return self._when

    def cancel(self):
        self.callback = None


class Clock:
    def __init__(self, now):
        self.now = now
        self._queue = []
        self._numbers = itertools.count()

    def time(self):
        return self.now

    def call_at(self, when, callback):
        timer = Timer(when, callback)
        if when < math.inf:
            heappush(self._queue, (when if when > self.now else self.now, next(self._numbers), timer))
        return timer

    def pending(self):
        return [timer.callback for _, _, timer in self._queue if timer.callback]

    def settle(self):
        """Runs all that is due, and all that this causes, with no time passing."""
        queue = self._queue
        for _ in range(_MOST_EVENTS_AT_ONCE):
            if not queue or queue[0][0] > self.now:
                return
            if callback := heappop(queue)[2].callback:
                callback()
        raise AssertionError(f"events follow each other for ever, and time stands still: {callback}")

    def advance(self, limit, tick):
        """Goes to the next event, or to `limit`. Timers fire only on ticks, so packets go in cheap batches."""
        queue = self._queue
        while queue and not queue[0][2].callback:
            heappop(queue)
        due = queue[0][0] if queue else limit
        if due > self.now:
            self.now = min(limit, max(due, math.ceil(due / tick) * tick))
        self.settle()


class Pipe:
    """One direction of a TCP connection. What is in it when it closes is lost."""

    def __init__(self, clock, delay, deliver):
        self._clock, self._delay, self._deliver = clock, delay, deliver
        self._in_flight = deque()
        self._open = True

    def send(self, item):
        if self._open:
            self._in_flight.append(item)
            self._clock.call_at(self._clock.now + self._delay, self._arrive)

    def close(self):
        self._open = False

    def _arrive(self):
        if self._open:
            self._deliver(self._in_flight.popleft())
