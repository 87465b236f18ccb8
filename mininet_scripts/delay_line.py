"""Delays the frames of every link in one process, for a kernel that has no netem.

nftables diverts each frame that is about to join a link's queue, marked with that link's number. The process
reads it, and puts it in that queue when it is due. So a frame is shaped, lost and counted once, as on a link with
no delay.

The delay runs from the kernel's time of the frame's arrival at the switch. The userspace datapath takes from a
tenth of a millisecond to several over each hop, and on a long path that would add up.
"""

import contextlib
import heapq
import json
import select
import socket
import struct
import sys
import time
from collections.abc import Callable
from itertools import count
from typing import NamedTuple

from quickcast_app.errors import QuickCastError

from .shell import run

_INLET, _OUTLET = "delay-in", "delay-out"
_RELEASED = 0x51430000  # the mark of a frame that has waited
_TICK = 0.0004  # frames that are due within one go together
_MOST_AT_ONCE = 256  # so that a flood of arrivals does not hold up departures
_BUFFER_BYTES = 1 << 29
_SO_SNDBUFFORCE, _SO_RCVBUFFORCE, _SO_TIMESTAMPNS, _SO_RCVMARK = 32, 33, 35, 75
_SOL_PACKET, _PACKET_IGNORE_OUTGOING, _EVERY_PROTOCOL = 263, 23, 3
_IDENTITY = slice(14, 78)  # the headers above Ethernet's, which tell a frame from its neighbours
_MEMORY_SECONDS = 0.5  # for which an arrival is kept, at least
_TIMESPEC = struct.Struct("ll")

Spawn = Callable[[list[str], socket.socket], None]  # a command, and its standard input


class DelayLine:
    """The supervisor's side. The process starts with the first delay."""

    def __init__(self, mtu: int, spawn: Spawn) -> None:
        self._mtu, self._spawn = mtu, spawn
        self._numbers: dict[str, int] = {}
        self._control: socket.socket | None = None

    def set_delays(self, delays: dict[str, float]) -> None:
        """By the device whose frames are to wait."""
        delays = {device: delay for device, delay in delays.items() if delay or device in self._numbers}
        if not delays:
            return
        self._control = self._control or self._start()
        script = []
        for device, delay in delays.items():
            number = self._numbers.setdefault(device, len(self._numbers) + 1)
            table = f"netdev delay_{number}"
            script += [f"add table {table}", f"delete table {table}"]
            if delay:
                # The kernel datapath would carry the mark on to the next link. Loss comes later, at priority 0.
                script += [
                    f"add table {table}",
                    f'add chain {table} out {{ type filter hook egress device "{device}" priority -10; }}',
                    f"add rule {table} out meta mark {_RELEASED} meta mark set 0 accept",
                    f'add rule {table} out meta mark set {number} fwd to "{_INLET}"',
                ]
        _tell(self._control, [(self._numbers[device], device, delay) for device, delay in delays.items()])
        run("nft", "-f", "-", script="\n".join(script))

    def _start(self) -> socket.socket:
        try:
            with socket.socket(socket.AF_UNIX) as probe:
                probe.setsockopt(socket.SOL_SOCKET, _SO_RCVMARK, 1)
        except OSError:
            raise QuickCastError(
                "this machine cannot carry a delay: its kernel has no netem, and the delay line needs Linux 5.19"
            ) from None
        size = ["mtu", str(self._mtu)]
        run("ip", "link", "add", _INLET, *size, "type", "veth", "peer", _OUTLET, *size)
        run("ethtool", "-K", _INLET, "tx", "off")  # so that it shows whole frames, one at a time
        for device in (_INLET, _OUTLET):
            run("ip", "link", "set", device, "up")
        ours, theirs = socket.socketpair()
        with theirs:
            # Ahead of everything else, as any wait for a core is added to the delay.
            command = ["nice", "-n", "-20", sys.executable, "-P", "-m", __name__]
            self._spawn(command, theirs)
        return ours


def _tell(control: socket.socket, links: list[tuple[int, str, float]]) -> None:
    with contextlib.suppress(ConnectionError):
        control.sendall(json.dumps(links).encode() + b"\n")
        if control.recv(1):
            return
    raise QuickCastError("the delay line has stopped; see logs/delay-line.log")


class _Link(NamedTuple):
    address: tuple[str, int]
    switch: str
    delay: float


class _Line:
    def __init__(self, control: socket.socket) -> None:
        self._control, self._orders = control, control.makefile("rb")
        self._links: dict[bytes, _Link] = {}  # by mark
        self._shortest = 0.0
        self._waiting: list[tuple[float, int, bytes, tuple[str, int]]] = []
        self._serial = count()
        # When each frame reached each switch: lately, and before that.
        self._arrivals: dict[tuple[str, bytes], float] = {}
        self._older_arrivals: dict[tuple[str, bytes], float] = {}
        self._forget_at = 0.0
        # It hears what every port receives, and so the diverted frames too.
        kind = socket.SOCK_RAW | socket.SOCK_NONBLOCK
        self._inlet = socket.socket(socket.AF_PACKET, kind, socket.htons(_EVERY_PROTOCOL))
        self._inlet.setsockopt(_SOL_PACKET, _PACKET_IGNORE_OUTGOING, 1)
        for option, value in ((_SO_RCVBUFFORCE, _BUFFER_BYTES), (_SO_TIMESTAMPNS, 1), (_SO_RCVMARK, 1)):
            self._inlet.setsockopt(socket.SOL_SOCKET, option, value)
        # What waits in any link's queue counts against this one buffer.
        self._outlet = socket.socket(socket.AF_PACKET, kind)
        for option, value in ((_SO_SNDBUFFORCE, _BUFFER_BYTES), (socket.SO_MARK, _RELEASED)):
            self._outlet.setsockopt(socket.SOL_SOCKET, option, value)

    def run(self) -> None:
        while True:
            self._release()
            flooded = self._collect()
            wait = self._waiting[0][0] - time.monotonic() if self._waiting else 60.0
            # A frame that arrives meanwhile has its time stamped on it, so it need not wake us unless it is due first.
            watched = [self._control, self._inlet] if wait > self._shortest else [self._control]
            wait = 0.0 if flooded or wait < _TICK / 2 else wait
            if self._control in select.select(watched, [], [], wait)[0]:
                self._obey(self._orders.readline())

    def _obey(self, order: bytes) -> None:
        if not order:
            sys.exit()
        for number, device, delay in json.loads(order):
            self._links[struct.pack("I", number)] = _Link((device, 0), device.rpartition("-")[0], delay)
        self._shortest = min((link.delay for link in self._links.values() if link.delay), default=0.0)
        self._control.sendall(b"\n")

    def _collect(self) -> bool:
        """Returns whether more frames may be waiting."""
        now, wall_clock = time.monotonic(), time.time()
        if now > self._forget_at:
            self._older_arrivals = self._arrivals if now < self._forget_at + _MEMORY_SECONDS else {}
            self._arrivals, self._forget_at = {}, now + _MEMORY_SECONDS
        for _ in range(_MOST_AT_ONCE):
            try:
                frame, ((_, _, stamp), (_, _, mark)), _, (device, *_) = self._inlet.recvmsg(9300, 64)
            except BlockingIOError:
                return False
            seconds, nanoseconds = _TIMESPEC.unpack(stamp)
            age = wall_clock - seconds - nanoseconds / 1e9
            heard = now - age if age > -1 else now  # or else the clock has been set back
            if device != _OUTLET:
                self._arrivals[device.rpartition("-")[0], frame[_IDENTITY]] = heard
            elif link := self._links.get(mark):
                key = link.switch, frame[_IDENTITY]
                # A frame that the switch itself made, as for the controller, has no arrival.
                start = self._arrivals.get(key) or self._older_arrivals.get(key, heard)
                heapq.heappush(self._waiting, (start + link.delay, next(self._serial), frame, link.address))
        return True

    def _release(self) -> None:
        waiting, horizon = self._waiting, time.monotonic() + _TICK / 2
        while waiting and waiting[0][0] <= horizon:
            _, _, frame, address = heapq.heappop(waiting)
            try:
                self._outlet.sendto(frame, address)
            except OSError:
                continue  # the link is down or its queue is full, so the frame is lost


if __name__ == "__main__":
    _Line(socket.socket(fileno=0)).run()
