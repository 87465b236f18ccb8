"""Watches whether the lab runs short of processor time."""

import contextlib
import threading
import time
from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from typing import Any

_INTERVAL = 0.25
_SATURATED_SHARE = 0.85  # of an interval
_MACHINE = "the whole machine"


@dataclass(frozen=True)
class Strain:
    saturated: float  # the share of the time in which a process of the lab, or every core, had no rest
    bottleneck: str | None  # which had none for longest
    busy: float  # the share of the machine's processor time that was used, by anything


@dataclass(frozen=True)
class _Sample:
    at: float
    awake: dict[str, float]  # the seconds that each process has run, or waited for a core
    ticks: int
    idle_ticks: int

    def busy_since(self, earlier: "_Sample") -> float:
        ticks = self.ticks - earlier.ticks
        return 1 - (self.idle_ticks - earlier.idle_ticks) / ticks if ticks else 0.0


class StrainGauge:
    """Samples while its block runs. Each process that it watches does its work in one thread."""

    def __init__(self, status: dict[str, Any]) -> None:
        pids = {"Open vSwitch": status["switch_pid"], "the controller": status["controller_pid"]}
        pids |= {f"the agent at {host['name']}": host["agent_pid"] for host in status["hosts"]}
        pids["the delay line"] = status["delay_line_pid"]
        pids |= {f"the traffic from {it['source']} to {it['target']}": it["pid"] for it in status["traffic"]}
        processes = Path(f"/proc/{status['pid']}/root/proc")
        self._files = {name: processes / f"{pid}/schedstat" for name, pid in pids.items() if pid}
        self._stop = threading.Event()
        self._thread = threading.Thread(target=self._watch, daemon=True)
        self.strain = Strain(0.0, None, 0.0)

    def __enter__(self) -> "StrainGauge":
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._stop.set()
        self._thread.join()

    def _watch(self) -> None:
        first = before = self._sample()
        saturated, stopped, culprits = 0.0, False, Counter[str]()
        while not stopped:
            stopped = self._stop.wait(_INTERVAL)
            now = self._sample()
            if flat_out := _flat_out(before, now):
                saturated += now.at - before.at
                culprits.update(flat_out)
            before = now
        bottleneck = max(culprits, key=culprits.__getitem__, default=None)
        self.strain = Strain(saturated / (now.at - first.at), bottleneck, now.busy_since(first))

    def _sample(self) -> _Sample:
        awake = {}
        for name, file in self._files.items():
            with contextlib.suppress(OSError):  # it has ended, or this kernel keeps no such count
                ran, waited, _ = file.read_text().split()
                awake[name] = (int(ran) + int(waited)) / 1e9
        with open("/proc/stat") as stat:
            ticks = [int(count) for count in stat.readline().split()[1:9]]
        return _Sample(time.monotonic(), awake, sum(ticks), idle_ticks=ticks[3] + ticks[4])


def _flat_out(before: _Sample, now: _Sample) -> list[str]:
    limit = _SATURATED_SHARE * (now.at - before.at)
    names = [name for name, awake in now.awake.items() if awake - before.awake.get(name, awake) > limit]
    return [*names, _MACHINE] if now.busy_since(before) > _SATURATED_SHARE else names
