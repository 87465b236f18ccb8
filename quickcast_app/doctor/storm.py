"""Looks for a broadcast storm: one flooded frame that comes round a loop again and again."""

import contextlib
import re
import select
import socket
import time
from collections import Counter
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from quickcast_app.doctor.findings import Finding, ok, problem, warning
from quickcast_app.errors import QuickCastError
from quickcast_app.mininet_scripts.handle import Lab
from quickcast_app.netns import enter

_OURS = Path("/proc/thread-self")
_SWITCH_PORT = r".+-eth[0-9]+"  # as Mininet names them
_COUNT_SECONDS, _LISTEN_SECONDS = 0.5, 1.0
_REPEATS = 5  # of one frame on one port; a host repeats an ARP request once a second
_MOST_PORTS, _MOST_FRAMES = 8, 50_000
_EVERY_PROTOCOL, _ARP = 3, b"\x08\x06"
_FIX = (
    "Something floods a network that has loops: a learning switch such as simple_switch_13, a NORMAL or FLOOD flow, "
    "or a bridge in standalone mode. Stop it, and delete its flows. For ping and iperf, use `lab up --unicast`."
)


def check_switch_ports() -> Iterator[Finding]:
    """Those of the lab and of plain Mininet. With neither running, it says nothing."""
    yield from _check(_OURS, _SWITCH_PORT)
    lab = Lab()
    with contextlib.suppress(QuickCastError, OSError):
        lab.ask("blueprint", timeout=5)
        yield from _check(Path(f"/proc/{lab.pid}"), _SWITCH_PORT)


def check_host_port(interface: str) -> Iterator[Finding]:
    """A storm is flooded to the hosts too."""
    return _check(_OURS, re.escape(interface))


def _check(process: Path, names: str) -> Iterator[Finding]:
    if before := _received(process, names):
        time.sleep(_COUNT_SECONDS)
        busy = (_received(process, names) - before).most_common(_MOST_PORTS)
        yield _judge(process, [port for port, packets in busy if packets >= _REPEATS * _COUNT_SECONDS])


def _received(process: Path, names: str) -> Counter[str]:
    """The packets that each port with such a name has received, in that process's network."""
    rows = (line.strip().rpartition(":") for line in (process / "net/dev").read_text().splitlines()[2:])
    return Counter({name: int(figures.split()[1]) for name, _, figures in rows if re.fullmatch(names, name)})


def _judge(process: Path, ports: list[str]) -> Finding:
    try:
        with ThreadPoolExecutor(1) as visitor:  # a network namespace belongs to a thread
            seen, seconds = visitor.submit(_listen, process, ports).result()
    except PermissionError:
        return warning("storm", "not checked: listening to the busy ports needs root", "Run this with sudo.")
    for (port, frame), repeats in seen.most_common(1):
        if repeats >= _REPEATS * max(1.0, seconds):
            rate = f"{repeats / seconds:,.0f} times a second"
            return problem("storm", f"a broadcast storm: {_describe(frame)} arrives on {port} {rate}", _FIX)
    return ok("storm", "no broadcast goes round in a loop")


def _listen(process: Path, ports: list[str]) -> tuple[Counter[tuple[str, bytes]], float]:
    """How often each broadcast or multicast frame arrived on each port, and in how many seconds."""
    seen = Counter[tuple[str, bytes]]()
    if not ports:
        return seen, 0.0
    if process != _OURS:
        enter(str(process / "ns/net"))
    with contextlib.ExitStack() as stack:
        taps = []
        for port in ports:
            tap = stack.enter_context(socket.socket(socket.AF_PACKET, socket.SOCK_RAW | socket.SOCK_NONBLOCK))
            with contextlib.suppress(OSError):  # it has just gone
                tap.bind((port, _EVERY_PROTOCOL))
                taps.append(tap)
        began, frames = time.monotonic(), 0
        while (left := began + _LISTEN_SECONDS - time.monotonic()) > 0 and frames < _MOST_FRAMES:
            for tap in select.select(taps, [], [], left)[0]:
                with contextlib.suppress(OSError):
                    frame, (port, _, direction, *_) = tap.recvfrom(256)
                    frames += 1
                    if direction in (socket.PACKET_BROADCAST, socket.PACKET_MULTICAST):
                        seen[port, frame] += 1
        return seen, time.monotonic() - began


def _describe(frame: bytes) -> str:
    if frame[12:14] == _ARP and len(frame) >= 42:
        return f"one ARP request from {socket.inet_ntoa(frame[28:32])} for {socket.inet_ntoa(frame[38:42])}"
    return f"one frame from {frame[6:12].hex(':')} to {frame[:6].hex(':')}"
