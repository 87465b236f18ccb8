"""Each stream's cap, and the pushing of the scheme's rates to the senders."""

import math
from collections import Counter

from quickcast_app import messages as m
from quickcast_app.control.allocator import FEW_STREAMS, Allocator, Offload
from quickcast_app.control.commands import Emit, Tell
from quickcast_app.control.fabric import Fabric
from quickcast_app.control.history import History
from quickcast_app.control.model import Phase, Stream, Transfer
from quickcast_app.control.yielding import Yielding

SLOW_RECEIVER_HEADROOM = 1.25  # above its best intake so far, so that its rate can grow when it recovers
_PROBING_RATE = 100e3
_PAUSE_PER_STREAM = 100e-6
_LONGEST_STRIDE = 10  # slots between two full reports on a stream


def report_stride(streams: int) -> int:
    return 1 if streams <= FEW_STREAMS else min(_LONGEST_STRIDE, 2 * streams // FEW_STREAMS)


class Rates:
    def __init__(
        self,
        fabric: Fabric,
        allocator: Allocator,
        history: History,
        yielding: Yielding,
        offload: Offload,
        emit: Emit,
    ) -> None:
        self._fabric, self._allocator, self._offload, self._emit = fabric, allocator, offload, emit
        self._history, self._yielding = history, yielding
        self._pushed_at = -math.inf
        self._uninformed: set[str] = set()
        self._given: dict[str, dict[int, float]] = {}  # in the last push, by sender and stream

    def set_limits(self, transfer: Transfer) -> None:
        """Gives the planner the transfer's priority and its streams' caps."""
        planner, priority = self._fabric.planner, transfer.weight
        caps = [(_own_cap(stream), stream) for stream in transfer.streams if stream.phase is Phase.SENDING]
        sharing = Counter(stream.route.sender for _, stream in caps)
        left = dict.fromkeys(sharing, transfer.wishes.max_rate or math.inf)
        # Slowest first, so that what one stream cannot use of its sender's `max_rate` goes to the others.
        for own_cap, stream in sorted(caps, key=lambda pair: pair[0]):
            sender = stream.route.sender
            cap = min(own_cap, left[sender] / sharing[sender])
            left[sender] -= 0 if cap == math.inf else cap
            sharing[sender] -= 1
            if (cap, priority) != (stream.cap, stream.partition.priority):
                assert stream.key is not None
                planner.set_rate_cap(stream.key, cap)
                if priority != stream.partition.priority:
                    planner.set_priority(stream.key, priority)
                stream.cap, stream.partition.priority, self._allocator.rates_stale = cap, priority, True

    def resend(self, sender: str) -> None:
        """An agent that was away has missed them, and has been choosing its own."""
        self._uninformed.add(sender)
        self._allocator.rates_stale = True

    def due(self) -> float:
        """At once, unless there are so many streams that a push for each start and end would swamp the loop."""
        if not (self._allocator.rates_stale and self._allocator.open):
            return math.inf
        return self._pushed_at + max(0, len(self._allocator.open) - FEW_STREAMS) * _PAUSE_PER_STREAM

    def push(self, unchanged_too: bool) -> None:
        """Raises SchemeError."""
        self._allocator.rates_stale, self._pushed_at = False, self._fabric.now
        uninformed, self._uninformed = self._uninformed, set()
        rates = self._offload(self._fabric.planner.rates, self._fabric.now)
        self._yielding.allot(rates)
        stride, earlier, self._given = report_stride(len(self._allocator.open)), self._given, {}
        for sender, keys in self._allocator.sending.items():
            given = self._given[sender] = {number: rates.get(key, 0.0) for number, key in keys.items()}
            changed = {} if given == earlier.get(sender) else self._note_changes(given)
            if told := given if unchanged_too or sender in uninformed else changed:
                self._emit(Tell(sender, m.Rates(told, stride)))

    def _note_changes(self, given: dict[int, float]) -> dict[int, float]:
        changed = {}
        for number, rate in given.items():
            if rate != (stream := self._allocator.open[number]).rate:
                self._history.allot(stream, rate, self._fabric.now)
                stream.rate = changed[number] = rate
                stream.least_rate = min(stream.least_rate, rate)
        return changed


def _own_cap(stream: Stream) -> float:
    if stream.partition.lacking == 0:
        return _PROBING_RATE  # putting files in place can take minutes, and needs no bandwidth
    intake = stream.partition.receivers[0].peak_intake
    return min(stream.throttle.cap, math.inf if intake is None else SLOW_RECEIVER_HEADROOM * intake)
