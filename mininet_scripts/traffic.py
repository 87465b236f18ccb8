"""Ordinary UDP and TCP between the lab's hosts: one flow for each ordered pair of sites and protocol."""

import math
import subprocess
import sys
from collections.abc import Callable
from dataclasses import dataclass
from itertools import count, pairwise
from typing import Any

from quickcast_app.errors import InputError, unknown
from quickcast_app.text.units import format_rate

from . import generator
from .blueprint import RUNTIME
from .unicast import Unicast
from .wan import Wan

PROTOCOLS = ("udp", "tcp")
_MOST_FLOWS = 100  # each is a process
_FASTEST_UDP = 1e9
_QUEUEING = 1.0  # seconds, at most, on all of a path's links


@dataclass
class _Flow:
    gauges: generator.Gauges
    process: subprocess.Popen[bytes]
    rate: float  # the last that was above zero

    @property
    def state(self) -> str:
        if (status := self.process.poll()) is None:
            return "running" if self.gauges.rate else "stopping"
        return "failed" if status else "stopped"


def check_flow(wan: Wan, a: str, b: str, rate: float, protocol: str) -> None:
    hosts = [wan.topology.host_named(name) for name in (a, b)]
    if protocol not in PROTOCOLS:
        raise unknown("protocol", protocol, PROTOCOLS)
    if hosts[0] == hosts[1]:
        raise InputError(f"traffic needs two sites, but both are {a!r}")
    if len({wan.topology.components[wan.topology.site_of(host)] for host in hosts}) > 1:
        raise InputError(f"no path leads from {a!r} to {b!r}")
    if not rate >= 0:
        raise InputError(f"a rate cannot be {rate}")
    if protocol == "udp" and rate > _FASTEST_UDP:
        raise InputError(f"UDP needs a rate of at most {format_rate(_FASTEST_UDP)}; only TCP finds its own")


class Traffic:
    def __init__(
        self, wan: Wan, unicast: Unicast, spawn: Callable[[str, list[str]], subprocess.Popen[bytes]]
    ) -> None:
        self._wan, self._unicast, self._spawn = wan, unicast, spawn
        self._flows: dict[tuple[str, str, str], _Flow] = {}
        self._serial = count()

    def set_rate(self, a: str, b: str, protocol: str, rate: float) -> None:
        """A running flow keeps its counts. One that has stopped keeps them until it is started again."""
        flow = self._flows.get((a, b, protocol))
        if flow and flow.state == "running":
            flow.gauges.rate, flow.rate = rate, rate or flow.rate
        elif rate:
            self._flows[a, b, protocol] = self._start(a, b, protocol, rate)

    def follow(self) -> None:
        """Tells each flow how long its packets may take, on the paths and delays of now."""
        for (a, b, _), flow in self._flows.items():
            flow.gauges.patience = self._patience(a, b)

    def report(self) -> list[dict[str, Any]]:
        return [
            {
                "source": a,
                "target": b,
                "protocol": protocol,
                "rate": None if flow.rate == math.inf else flow.rate,
                "state": flow.state,
                "path": self._unicast.path(a, b),
                "seconds": max(0.0, flow.gauges.sent_until - flow.gauges.began),
                **{name: getattr(flow.gauges, name) for name in generator.COUNTS},
                "pid": flow.process.pid if flow.process.returncode is None else None,
            }
            for (a, b, protocol), flow in self._flows.items()
        ]

    def _start(self, a: str, b: str, protocol: str, rate: float) -> _Flow:
        if sum(flow.state == "running" for flow in self._flows.values()) >= _MOST_FLOWS:
            raise InputError(f"the limit of {_MOST_FLOWS} flows are running; stop one first")
        wan, file = self._wan, RUNTIME / f"traffic-{next(self._serial)}"
        gauges = generator.open_gauges(file)
        gauges.rate, gauges.patience = rate, self._patience(a, b)
        a, b = map(wan.topology.host_named, (a, b))
        ends = [wan.host_network(a), wan.host_network(b), wan.topo.addresses[b]]
        command = [sys.executable, "-P", "-m", generator.__name__, str(file), protocol, str(wan.mtu), *ends]
        return _Flow(gauges, self._spawn("traffic", command), rate)

    def _patience(self, a: str, b: str) -> float:
        return _QUEUEING + sum(self._wan.link(*arc).delay for arc in pairwise(self._unicast.path(a, b)))
