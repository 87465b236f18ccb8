"""One stream's UDP socket. It moves many datagrams in each system call, where the kernel can."""

import asyncio
import contextlib
import errno
import mmap
import socket
from collections.abc import Callable

from quickcast_app.agent.beacon import announce
from quickcast_app.agent.system import Socket
from quickcast_app.packets import SLOT_BYTES, Train, path
from quickcast_app.transport.wire import MAX_ROOM

# From Linux's headers; the socket module lacks them.
_IP_MTU_DISCOVER, _IP_PMTUDISC_DO, _IP_MTU, _IP_MULTICAST_ALL = 10, 2, 14, 49
_SO_SNDBUFFORCE, _SO_RCVBUFFORCE = 32, 33
_UDP_GRO = 104

_SLOTS = 128
_FAST_POLL, _SLOW_POLL = 0.002, 0.01  # seconds
_FAST_BYTES = 1 << 16  # within a fast poll
_STEADY_SECONDS, _STEADY_BYTES = 0.1, 1 << 15
# The datagram is lost like any other, and repaired like any other.
_PASSING_ERRORS = {errno.EAGAIN, errno.ENOBUFS, errno.ENETDOWN, errno.ENETUNREACH, errno.EPERM}


class StreamSocket:
    """Listens on one port of the stream's multicast address, and sends to another."""

    def __init__(
        self, interface: str, group: str, listen_port: int, send_port: int, batch: bool = True, dscp: int = 0
    ) -> None:
        self._destination = (group, send_port)
        self._segmenting = batch
        self._socket = sock = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
        try:
            sock.setblocking(False)
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            sock.setsockopt(socket.IPPROTO_IP, _IP_MULTICAST_ALL, 0)
            sock.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_LOOP, 0)
            sock.setsockopt(socket.IPPROTO_IP, socket.IP_TOS, dscp << 2)
            # Fragments after the first have no port, so the switches' flows would not match them.
            sock.setsockopt(socket.IPPROTO_IP, _IP_MTU_DISCOVER, _IP_PMTUDISC_DO)
            own_address = socket.inet_aton(interface)
            sock.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_IF, own_address)
            sock.setsockopt(
                socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, socket.inet_aton(group) + own_address
            )
            sock.bind((group, listen_port))
        except OSError:
            sock.close()
            raise
        for forced, plain in ((_SO_RCVBUFFORCE, socket.SO_RCVBUF), (_SO_SNDBUFFORCE, socket.SO_SNDBUF)):
            try:
                sock.setsockopt(socket.SOL_SOCKET, forced, MAX_ROOM)
            except PermissionError:
                sock.setsockopt(socket.SOL_SOCKET, plain, MAX_ROOM)
        if batch:
            with contextlib.suppress(OSError):
                sock.setsockopt(socket.SOL_UDP, _UDP_GRO, 1)

    def fileno(self) -> int:
        return self._socket.fileno()

    def close(self) -> None:
        self._socket.close()

    @property
    def mtu(self) -> int:
        own = self._socket.getsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_IF, 4)
        with contextlib.suppress(OSError), socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as probe:
            probe.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_IF, own)
            probe.connect(self._destination)  # which sends nothing
            return probe.getsockopt(socket.IPPROTO_IP, _IP_MTU)
        return 0

    def receive(self, buffer: memoryview) -> tuple[list[Train], bool]:
        """The datagrams that are waiting, as parts of the buffer, and whether there may be more."""
        places, more = path.receive(self.fileno(), buffer)
        return [(buffer[start:end], size) for start, end, size in places], more

    def send(self, trains: list[Train]) -> None:
        try:
            path.send(self.fileno(), *self._destination, trains, self._segmenting)
        except OSError as error:
            if error.errno in _PASSING_ERRORS:
                return
            if not self._segmenting:
                raise
            self._segmenting = False  # an old kernel, or an interface without checksum offload
            self.send(trains)


class UdpNetwork:
    """The host's real sockets, read on the running event loop."""

    announce = staticmethod(announce)

    def __init__(self) -> None:
        self._buffer = mmap.mmap(-1, _SLOTS * SLOT_BYTES, mmap.MAP_PRIVATE)

    def open(
        self,
        interface: str,
        group: str,
        ports: tuple[int, int],
        dscp: int,
        deliver: Callable[[list[Train]], None],
    ) -> Socket:
        opened = _WatchedSocket(interface, group, *ports, dscp=dscp)
        opened.watch(memoryview(self._buffer), deliver)
        return opened

    def free_memory(self) -> None:
        self._buffer.madvise(mmap.MADV_DONTNEED)


class _Quota:
    """Whether so many bytes have come in the present span of time, or came in the one before."""

    def __init__(self, size: int, seconds: float) -> None:
        self._size, self._seconds = size, seconds
        self._began, self._count, self._before = 0.0, 0, 0

    def is_met(self, more: int, now: float) -> bool:
        if (age := now - self._began) > self._seconds:
            self._began, self._count, self._before = now, 0, self._count if age < 2 * self._seconds else 0
        self._count += more
        return max(self._count, self._before) >= self._size


class _WatchedSocket(StreamSocket):
    """A busy stream is read by the clock. Waking for each arrival would cost more than the datagrams do."""

    def watch(self, buffer: memoryview, deliver: Callable[[list[Train]], None]) -> None:
        self._loop, self._buffer, self._deliver = asyncio.get_running_loop(), buffer, deliver
        self._may_wait = self._socket.getsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF) >= MAX_ROOM
        self._poll: asyncio.Handle | None = None
        self._fast, self._steady = _Quota(_FAST_BYTES, _FAST_POLL), _Quota(_STEADY_BYTES, _STEADY_SECONDS)
        self._loop.add_reader(self.fileno(), self._read)

    def close(self) -> None:
        if self._poll:
            self._poll.cancel()
        self._loop.remove_reader(self.fileno())
        super().close()

    def _read(self) -> None:
        trains, more = self.receive(self._buffer)
        now, length = self._loop.time(), sum([len(data) for data, _ in trains])
        fast, steady = self._fast.is_met(length, now), self._steady.is_met(length, now)
        if self._may_wait and trains and (fast or steady):
            if not self._poll:
                self._loop.remove_reader(self.fileno())
            # Slow ones keep a common beat, so that one waking serves them all.
            at = now + _FAST_POLL if fast else (now // _SLOW_POLL + 1) * _SLOW_POLL
            self._poll = self._loop.call_at(now if more else at, self._read)
        elif self._poll:
            self._poll = None
            self._loop.add_reader(self.fileno(), self._read)
        if trains:
            self._deliver(trains)
