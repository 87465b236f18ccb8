"""One stream's UDP socket. It moves many datagrams in each system call, where the kernel can."""

import asyncio
import contextlib
import errno
import socket
import struct
import sys
from collections.abc import Callable, Iterator

from quickcast_app.agent.beacon import announce
from quickcast_app.agent.system import Socket
from quickcast_app.transport.wire import MAX_ROOM

# From Linux's headers; the socket module lacks them.
_IP_MTU_DISCOVER, _IP_PMTUDISC_DO, _IP_MULTICAST_ALL = 10, 2, 49
_SO_SNDBUFFORCE, _SO_RCVBUFFORCE = 32, 33
_UDP_SEGMENT, _UDP_GRO = 103, 104

_MAX_SEGMENTS, _MAX_CALL_BYTES = 64, 65_507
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

    def receive(self, limit: int = 256) -> list[bytes]:
        """The datagrams that are waiting, up to about `limit`."""
        datagrams: list[bytes] = []
        with contextlib.suppress(BlockingIOError):
            while len(datagrams) < limit:
                data, notes, _, _ = self._socket.recvmsg(65_536, 32)
                if notes:  # several datagrams, all of this size but the last
                    size = int.from_bytes(notes[0][2], sys.byteorder)
                    datagrams += [data[at : at + size] for at in range(0, len(data), size)]
                else:
                    datagrams.append(data)
        return datagrams

    def send(self, datagrams: list[bytes]) -> None:
        try:
            for run in _equal_runs(datagrams):
                if len(run) == 1 or not self._send_segmented(run):
                    for datagram in run:
                        self._socket.sendto(datagram, self._destination)
        except OSError as error:
            if error.errno not in _PASSING_ERRORS:
                raise

    def _send_segmented(self, run: list[bytes]) -> bool:
        if self._segmenting:
            size = (socket.SOL_UDP, _UDP_SEGMENT, struct.pack("H", len(run[0])))
            try:
                self._socket.sendmsg(run, [size], 0, self._destination)
            except OSError as error:
                if error.errno in _PASSING_ERRORS:
                    raise
                self._segmenting = False  # an old kernel, or an interface without checksum offload
        return self._segmenting


class UdpNetwork:
    """The host's real sockets, read on the running event loop."""

    announce = staticmethod(announce)

    def open(
        self,
        interface: str,
        group: str,
        ports: tuple[int, int],
        dscp: int,
        deliver: Callable[[list[bytes]], None],
    ) -> Socket:
        opened = _WatchedSocket(interface, group, *ports, dscp=dscp)
        asyncio.get_running_loop().add_reader(opened, lambda: deliver(opened.receive()))
        return opened


class _WatchedSocket(StreamSocket):
    def close(self) -> None:
        asyncio.get_running_loop().remove_reader(self)
        super().close()


def _equal_runs(datagrams: list[bytes]) -> Iterator[list[bytes]]:
    """Runs that the kernel can cut apart again: all of one size, except that the last may be shorter."""
    start, sizes = 0, list(map(len, datagrams))
    while start < len(datagrams):
        size = sizes[start]
        limit = min(len(datagrams), start + min(_MAX_SEGMENTS, _MAX_CALL_BYTES // size))
        end = next((index for index in range(start, limit) if sizes[index] != size), limit)
        end += end < limit and sizes[end] < size
        yield datagrams[start:end]
        start = end
