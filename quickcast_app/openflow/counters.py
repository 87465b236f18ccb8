"""Turns a switch's port counters into the use of the links that leave it."""

from typing import Any

_UNSUPPORTED = 2**64 - 1
_SHORTEST_SAMPLE = 0.2  # seconds; a shorter one would mostly show single bursts


class PortMeter:
    def __init__(self) -> None:
        self._samples: dict[int, tuple[float, float, int]] = {}  # by port: our time, its own, bytes sent

    def take(self, counters: list[Any], now: float) -> dict[int, tuple[int, float | None]]:
        """By port, the bytes that it has sent, and its bit/s if enough time has passed to tell."""
        use: dict[int, tuple[int, float | None]] = {}
        for port in counters:
            if port.tx_bytes == _UNSUPPORTED:
                continue
            age, rate = port.duration_sec + port.duration_nsec / 1e9, None
            then, age_then, sent_then = self._samples.setdefault(port.port_no, (now, age, port.tx_bytes))
            # The port's own clock is free of the delays on the way here, but not every switch has one.
            elapsed = age - age_then if age > age_then else now - then
            if elapsed >= _SHORTEST_SAMPLE:
                self._samples[port.port_no] = (now, age, port.tx_bytes)
                if port.tx_bytes >= sent_then:  # or else it has been reset
                    rate = 8 * (port.tx_bytes - sent_then) / elapsed
            use[port.port_no] = port.tx_bytes, rate
        return use
