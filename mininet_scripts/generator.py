"""Both ends of one flow of ordinary traffic. It takes its rate from a shared file, and keeps its counts there.

Rates and bytes count whole Ethernet frames, as a link's capacity does.
"""

import contextlib
import ctypes
import math
import mmap
import select
import socket
import struct
import sys
import time
from collections import deque
from pathlib import Path

from quickcast_app.netns import enter

_ETHERNET, _UDP_HEADERS, _TCP_HEADERS = 14, 42, 66
_SHORTEST_WAIT, _LONGEST_WAIT = 0.001, 0.02
_MOST_OWED = 0.2  # seconds; a sender that was held up for longer does not make up for it
_MOST_AT_ONCE = 256
_SO_SNDBUFFORCE, _SO_RCVBUFFORCE = 32, 33
_BUFFER_BYTES = 1 << 26
_NUMBER = struct.Struct("!Q")
# From Linux's struct tcp_info: total_retrans, data_segs_in, data_segs_out and bytes_sent.
_TCP_INFO = struct.Struct("100xI48xII40xQ")
COUNTS = ("sent_bytes", "sent_packets", "received_bytes", "received_packets", "lost_packets")


class Gauges(ctypes.Structure):
    """The supervisor writes the first two, and the generator the others."""

    _fields_ = (
        ("rate", ctypes.c_double),  # bit/s; infinite for no limit, and 0 to stop
        ("patience", ctypes.c_double),  # the seconds after which a packet that has not arrived is lost
        ("began", ctypes.c_double),  # on the monotonic clock
        ("sent_until", ctypes.c_double),
        *((name, ctypes.c_int64) for name in COUNTS),
    )


def open_gauges(path: Path) -> Gauges:
    with path.open("a+b") as file:
        file.truncate(ctypes.sizeof(Gauges))
        return Gauges.from_buffer(mmap.mmap(file.fileno(), 0))


class _Udp:
    def __init__(self, gauges: Gauges, out: socket.socket, inbox: socket.socket, mtu: int) -> None:
        self._gauges, self._out, self._inbox = gauges, out, inbox
        out.setsockopt(socket.SOL_SOCKET, _SO_SNDBUFFORCE, _BUFFER_BYTES)
        inbox.setsockopt(socket.SOL_SOCKET, _SO_RCVBUFFORCE, _BUFFER_BYTES)
        out.connect(inbox.getsockname())
        self._frame = mtu + _ETHERNET
        self._datagram = bytearray(self._frame - _UDP_HEADERS)
        self._sent_by: deque[tuple[float, int]] = deque()
        self._overdue = 0  # the packets that should have arrived: a later one has, or they are too old

    def send(self, allowed: float) -> int:
        packets = math.ceil(min(allowed / self._frame, _MOST_AT_ONCE))
        for _ in range(packets):
            self._gauges.sent_packets += 1
            _NUMBER.pack_into(self._datagram, 0, self._gauges.sent_packets)
            with contextlib.suppress(OSError):  # then it is lost at the host
                self._out.send(self._datagram)
        self._gauges.sent_bytes += packets * self._frame
        return packets * self._frame

    def receive(self, now: float) -> None:
        gauges = self._gauges
        with contextlib.suppress(BlockingIOError):
            while True:
                self._overdue = max(self._overdue, int.from_bytes(self._inbox.recv(_NUMBER.size)))
                gauges.received_packets += 1
        self._sent_by.append((now, gauges.sent_packets))
        while self._sent_by[0][0] < now - gauges.patience:
            self._overdue = max(self._overdue, self._sent_by.popleft()[1])
        gauges.received_bytes = gauges.received_packets * self._frame
        gauges.lost_packets = max(0, self._overdue - gauges.received_packets)

    def drained(self) -> bool:
        return bool(self._overdue >= self._gauges.sent_packets)

    def wait(self, seconds: float, hungry: bool) -> None:
        time.sleep(0 if hungry else seconds)


class _Tcp:
    """A packet counts as lost when it is sent again."""

    def __init__(self, gauges: Gauges, out: socket.socket, listener: socket.socket, mtu: int) -> None:
        self._gauges, self._out, self._listener = gauges, out, listener
        self._inbox: socket.socket | None = None
        self._segment = mtu + _ETHERNET - _TCP_HEADERS
        self._block = memoryview(bytearray(1 << 20))
        self._written = self._read = 0
        # Or seconds of data would wait in the socket, and still be sent after the rate was changed.
        out.setsockopt(socket.IPPROTO_TCP, socket.TCP_NOTSENT_LOWAT, 1 << 16)
        listener.listen()
        out.connect_ex(listener.getsockname())

    def send(self, allowed: float) -> int:
        segments = math.ceil(min(allowed / (self._segment + _TCP_HEADERS), _MOST_AT_ONCE))
        try:
            size = self._out.send(self._block[: segments * self._segment])
        except BlockingIOError:
            return 0
        self._written += size
        return size + size * _TCP_HEADERS // self._segment

    def receive(self, now: float) -> None:
        gauges = self._gauges
        with contextlib.suppress(BlockingIOError):
            self._inbox = self._inbox or self._listener.accept()[0]
            while size := self._inbox.recv_into(self._block, 0, socket.MSG_DONTWAIT):
                self._read += size
        gauges.lost_packets, _, gauges.sent_packets, size = self._counts(self._out)
        gauges.sent_bytes = size + gauges.sent_packets * _TCP_HEADERS
        if self._inbox:
            gauges.received_packets = self._counts(self._inbox)[1]
            gauges.received_bytes = self._read + gauges.received_packets * _TCP_HEADERS

    def drained(self) -> bool:
        return self._read == self._written

    def wait(self, seconds: float, hungry: bool) -> None:
        select.select([self._inbox or self._listener], [self._out] if hungry else [], [], seconds)

    @staticmethod
    def _counts(end: socket.socket) -> tuple[int, ...]:
        return _TCP_INFO.unpack(end.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, _TCP_INFO.size))


def _generate(flow: _Udp | _Tcp, gauges: Gauges) -> None:
    allowed = 0.0  # bytes
    gauges.began = gauges.sent_until = time.monotonic()
    while rate := gauges.rate / 8:
        now = time.monotonic()
        allowed = min(allowed + rate * max(now - gauges.sent_until, 1e-9), rate * _MOST_OWED)
        gauges.sent_until = now
        if allowed > 0:
            allowed -= flow.send(allowed)
        flow.receive(now)
        wait = _LONGEST_WAIT if allowed > 0 else min(max(-allowed / rate, _SHORTEST_WAIT), _LONGEST_WAIT)
        flow.wait(wait, hungry=allowed > 0)
    while not flow.drained() and time.monotonic() < gauges.sent_until + gauges.patience + 5 * _LONGEST_WAIT:
        flow.wait(_LONGEST_WAIT, hungry=False)
        flow.receive(time.monotonic())


def main() -> None:
    file, protocol, mtu, sender_network, receiver_network, address = sys.argv[1:]
    kind = (socket.SOCK_DGRAM if protocol == "udp" else socket.SOCK_STREAM) | socket.SOCK_NONBLOCK
    enter(receiver_network)
    inbox = socket.socket(type=kind)
    inbox.bind((address, 0))
    enter(sender_network)
    out, gauges = socket.socket(type=kind), open_gauges(Path(file))
    flow = _Udp(gauges, out, inbox, int(mtu)) if protocol == "udp" else _Tcp(gauges, out, inbox, int(mtu))
    try:
        _generate(flow, gauges)
    except OSError as error:  # as when TCP gives up on a path that stays cut
        sys.exit(f"Error: {protocol} to {address}: {error.strerror}")


if __name__ == "__main__":
    main()
