"""Shows the controller where this host is plugged in: its switch hands the datagram over."""

import contextlib
import fcntl
import socket

from quickcast_app.messages import Announce

_SIOCGIFADDR = 0x8915


def announce(order: Announce) -> None:
    """The controller asks again until it has seen one, so a failure needs no report."""
    with contextlib.suppress(OSError):  # as when there is no descriptor for a socket
        if not (order.address and _send(order, order.address)):
            for address in _own_addresses():
                _send(order, address)


def _send(order: Announce, address: str) -> bool:
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as sock, contextlib.suppress(OSError):
        sock.setblocking(False)
        sock.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_IF, socket.inet_aton(address))
        sock.sendto(order.token, (order.group, order.port))
        return True
    return False


def _own_addresses() -> list[str]:
    """Each interface's first IPv4 address."""
    addresses = []
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as sock:
        for _, name in socket.if_nameindex():
            with contextlib.suppress(OSError):  # it has none
                answer = fcntl.ioctl(sock, _SIOCGIFADDR, name.encode().ljust(40, b"\0"))
                addresses.append(socket.inet_ntoa(answer[20:24]))
    return [address for address in addresses if not address.startswith("127.")]
