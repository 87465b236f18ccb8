"""Tells our own traffic on each link from the rest, and has the planner allot only what the rest leaves."""

import math
from collections.abc import Mapping
from itertools import pairwise

import numpy as np

from quickcast_app.control.allocator import Allocator
from quickcast_app.control.commands import Emit, ReadPorts
from quickcast_app.control.contention import NOISE, Bounds, Contention, Sample
from quickcast_app.control.events import PortUse
from quickcast_app.control.fabric import Arc, Fabric
from quickcast_app.control.model import Phase, Stream
from quickcast_app.settings import Settings

_LOSSY = 0.01
_LEAST_FEEDBACK = 1e3  # bit/s from each receiver, which answers probes however low the rate is
_UNDERUSED, _SENDING_WINDOW, _LASTING_SLOWNESS = 0.8, 1.0, 4.0
_FRESH_COUNTERS = 1.0  # seconds
# Switches to read at each tick. Where our streams cross more than a few, only those in doubt are.
_FEW_SWITCHES, _MOST_SWITCHES = 25, 50


class Yielding:
    def __init__(self, settings: Settings, fabric: Fabric, allocator: Allocator, emit: Emit) -> None:
        self._settings, self._fabric, self._allocator, self._emit = settings, fabric, allocator, emit
        self._turn = 0
        self._slow: dict[Stream, float] = {}  # with the bit/s that each really sends
        self._slow_since: dict[Stream, float] = {}
        self._losing: dict[Stream, None] = {}

    def lay_out(self) -> None:
        """Call after the fabric has been laid out, which gives it a new planner."""
        links = self._fabric.topology.links
        self._arcs = [arc for it in links for arc in ((it.source, it.target), (it.target, it.source))]
        self._numbers = {arc: number for number, arc in enumerate(self._arcs)}
        self._contention: dict[Arc, Contention] = {}
        self._lossy: set[Arc] = set()
        # Our bit/s on each arc: now, of which unused, and the most since its last sample and in the one before.
        self._allotted, self._unused, self._peak, self._earlier_peak = np.zeros((4, len(self._arcs)))

    # Questions

    def other(self, arc: Arc) -> float | None:
        if (use := self._fabric.use.get(arc)) is None or arc not in self._contention:
            return None
        return min(use, self._contention[arc].other)

    def contested(self, path: list[str]) -> Arc | None:
        """A link of the path on which other traffic has been measured."""
        for arc in pairwise(path):
            if arc in self._numbers and (self.other(arc) or 0) > 2 * NOISE * self._bounds(arc).capacity:
                return arc
        return None

    def slow_streams(self) -> list[Stream]:
        return [stream for stream in self._slow if self.top_speed(stream) < math.inf]

    def top_speed(self, stream: Stream) -> float:
        """What it sends, if that has long been less than its rate."""
        slow_for = self._fabric.now - self._slow_since.get(stream, math.inf)
        return self._slow[stream] if slow_for >= _LASTING_SLOWNESS else math.inf

    # Facts

    def allot(self, rates: Mapping[int, float]) -> None:
        """Takes every stream's rate, by its key in the planner."""
        planner = self._fabric.planner
        data = planner.sum_per_link(rates)
        feedback = self._settings.feedback_share / 2 * data + _LEAST_FEEDBACK * planner.receivers_per_link()
        self._allotted = data + feedback.reshape(-1, 2)[:, ::-1].ravel()
        np.maximum(self._peak, self._allotted, out=self._peak)

    def reported(self, stream: Stream, sent: int, came: float) -> None:
        """A sender may be slower than its rate, as one host seldom fills a fast link."""
        if stream.throttle.loss > _LOSSY:
            self._losing[stream] = None
        if stream.window:
            began, before = stream.window
            if came - began < _SENDING_WINDOW:
                return
            if (sending := 8 * (sent - before) / (came - began)) < _UNDERUSED * stream.least_rate:
                self._slow[stream] = sending
                self._slow_since.setdefault(stream, began)
            else:
                self._slow.pop(stream, None)
                self._slow_since.pop(stream, None)
        stream.window, stream.least_rate = (came, sent), stream.rate

    def take(self, use: PortUse) -> None:
        fabric, name = self._fabric, self._fabric.switch_name(use.datapath_id)
        for neighbour, port in fabric.switches[name].ports.items() if name in fabric.switches else ():
            arc, counter = (name, neighbour), use.ports.get(port)
            if not counter:
                self._forget(arc)
            elif counter.rate is not None and counter.fresh and arc in self._numbers:
                self._sample(arc, counter.rate)

    def tick(self) -> list[Stream]:
        """Asks for the counters that matter now. Returns the streams whose own caps it has lifted."""
        fabric = self._fabric
        if not self._allocator.sending:
            self._allotted[:] = 0
        self._find_unused()
        self._losing = {
            it: None for it in self._losing if it.phase is Phase.SENDING and it.throttle.loss > _LOSSY
        }
        self._lossy, lifted = set(), []
        for stream in self._losing:
            worst = fabric.hosts[stream.route.receivers[stream.throttle.worst]].switch
            path = list(pairwise(stream.route.path_to(worst)))
            self._lossy.update(path)
            if any(self._steps_back(arc) for arc in path):
                stream.throttle.excuse()
                lifted.append(stream)
        busy = [self._arcs[number] for number in np.flatnonzero(self._allotted)]
        switches = sorted({tail for tail, _ in busy})
        if len(switches) > _FEW_SWITCHES:
            switches = sorted({arc[0] for arc in busy if arc in self._lossy or self._limit(arc) < math.inf})
        if switches and self._settings.yielding:
            self._turn = (self._turn + _MOST_SWITCHES) % len(switches)
            chosen = (switches[self._turn :] + switches[: self._turn])[:_MOST_SWITCHES]
            self._emit(ReadPorts([fabric.switches[name].datapath_id for name in chosen]))
        return lifted

    def _find_unused(self) -> None:
        self._slow = {it: sending for it, sending in self._slow.items() if it.phase is Phase.SENDING}
        self._slow_since = {it: self._slow_since[it] for it in self._slow}
        unused = {
            stream.key: stream.rate - sending
            for stream, sending in self._slow.items()
            if sending < stream.rate and stream.key is not None
        }
        if unused or self._unused.any():
            self._unused = self._fabric.planner.sum_per_link(unused)

    def _sample(self, arc: Arc, use: float) -> None:
        number = self._numbers[arc]
        # Packets are still on their way, or in queues, for a while after a rate has been lowered.
        peak = max(self._peak[number], self._allotted[number])
        most, sending = max(peak, self._earlier_peak[number]), self._allotted[number] - self._unused[number]
        self._earlier_peak[number], self._peak[number] = peak, 0.0
        sample = Sample(self._fabric.now, use, float(most), max(0.0, float(sending)), arc in self._lossy)
        if not (contention := self._contention.get(arc)):
            contention = self._contention[arc] = Contention(sample._replace(time=sample.time - 0.5))
        before = contention.verdict
        contention.take(sample, self._bounds(arc), 0.5 + 2 * max(_SENDING_WINDOW, self._settings.slot))
        if contention.verdict != before:
            self._set_limit(arc, *contention.verdict)

    def _forget(self, arc: Arc) -> None:
        if self._contention.pop(arc, None):
            self._set_limit(arc, math.inf, math.inf, False)

    def _set_limit(self, arc: Arc, limit: float, lasting: float, proven: bool) -> None:
        if self._settings.yielding:
            self._fabric.planner.set_link_limit(*arc, limit, lasting, proven)
            # A lower rate cannot wait for the next slot, and a higher one can.
            self._allocator.rates_stale |= bool(limit < self._allotted[self._numbers[arc]])

    def _limit(self, arc: Arc) -> float:
        return self._contention[arc].limit if arc in self._contention else math.inf

    def _steps_back(self, arc: Arc) -> bool:
        return arc in self._contention and self._contention[arc].stepping_back

    def _bounds(self, arc: Arc) -> Bounds:
        link = self._fabric.topology.links[self._numbers[arc] // 2]
        quick = self._settings.yielding and self._fabric.counter_age(arc[0]) <= _FRESH_COUNTERS
        return Bounds(link.capacity_from(arc[0]), link.share, 1 - self._settings.feedback_share, quick)
