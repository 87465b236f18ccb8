"""Turns a switch's port counters into the use of the links that leave it. What they cannot tell is None."""

from typing import Any, NamedTuple

from quickcast_app.control.events import PortCounter
from quickcast_app.openflow.rules import read_counter

_SHORTEST_SAMPLE = 0.2  # seconds; a shorter one would mostly show single bursts
_MOST_ERROR = 0.2  # of a rate, from not knowing just when the counter was taken


class _Reading(NamedTuple):
    sent: int
    time: float
    port_time: float  # by the port's own clock, which not every switch has
    staleness: float  # how much older than the reply the counter may be
    delay: float  # and how much older the reply may be than `time`


class _Port:
    def __init__(self, first: _Reading) -> None:
        self.rate: float | None = None
        self.fresh = False
        self.start = self.last = first
        self._changed_at = first.time

    def take(self, new: _Reading) -> None:
        if new.sent != self.last.sent:
            # It has been refreshed since the last reading.
            new = new._replace(staleness=min(new.staleness, new.time - self.last.time + self.last.delay))
            self._changed_at, self.rate = new.time, self.rate or None
        start, self.last, self.fresh = self.start, new, False
        elapsed, doubt = new.port_time - start.port_time, max(start.staleness, new.staleness)
        if elapsed <= 0:
            elapsed, doubt = new.time - start.time, doubt + max(start.delay, new.delay)
        if new.time - new.delay - self._changed_at > max(_SHORTEST_SAMPLE, new.staleness):
            self.rate, self.start, self.fresh = 0.0, new, new.time - start.time >= _SHORTEST_SAMPLE
        elif new.sent != start.sent and elapsed >= max(_SHORTEST_SAMPLE, doubt / _MOST_ERROR):
            self.rate, self.start, self.fresh = 8 * (new.sent - start.sent) / elapsed, new, True
        elif _usable_at(new) < _usable_at(start):
            self.start = new


def _usable_at(start: _Reading) -> float:
    return start.time + (start.staleness + start.delay) / _MOST_ERROR


class PortMeter:
    def __init__(self) -> None:
        self._ports: dict[int, _Port] = {}

    def take(self, counters: list[Any], asked: float, now: float, age: float) -> dict[int, PortCounter]:
        """By port that counts, the bytes that it has sent and its latest bit/s. Counters are up to `age` old."""
        earlier, self._ports = self._ports, {}
        for counter in counters:
            if (sent := read_counter(counter.tx_bytes)) is None:
                continue
            reading = _Reading(
                sent, now, counter.duration_sec + counter.duration_nsec / 1e9, age, now - asked
            )
            if (port := earlier.get(counter.port_no)) and sent >= port.last.sent:
                port.take(reading)
            else:
                port = _Port(reading)  # it is new, or has been reset
            self._ports[counter.port_no] = port
        return {
            number: PortCounter(port.last.sent, port.rate, port.fresh) for number, port in self._ports.items()
        }
