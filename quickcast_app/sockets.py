"""TCP addresses and options that the controller and the agent both use."""

import _socket
import contextlib
import ipaddress
import socket
import ssl
import sys
import threading
from collections.abc import Callable, Iterator
from typing import NamedTuple

from quickcast_app.errors import InputError


class Endpoint(NamedTuple):
    host: str
    port: int


def parse_endpoint(text: str, default_port: int) -> Endpoint:
    """Reads `HOST`, `HOST:PORT`, `[IPV6]:PORT` or just `PORT`, which is on loopback."""
    host, colon, port = text.strip().rpartition(":")
    if not colon or port.endswith("]"):
        host, port = ("127.0.0.1", port) if port.isdigit() else (text.strip(), str(default_port))
    if not host or "/" in host or not (port.isascii() and port.isdigit() and 0 < int(port[:6]) < 65536):
        raise InputError(f"{text!r} is not an address; write it like 127.0.0.1:{default_port}")
    return Endpoint(host.strip("[]"), int(port))


def parse_controllers(text: str, default_port: int) -> list[Endpoint | str]:
    """Reads addresses with commas between them. `unix:PATH` gives the path, which may hold commas too."""
    if text.startswith("unix:"):
        return list(dict.fromkeys(text.removeprefix("unix:").split(",unix:")))
    return list(dict.fromkeys(parse_endpoint(part, default_port) for part in text.split(",")))


def describe(address: Endpoint | str) -> str:
    if isinstance(address, str):
        return address
    return f"[{address.host}]:{address.port}" if ":" in address.host else f"{address.host}:{address.port}"


def is_loopback(host: str) -> bool:
    try:
        return host == "localhost" or ipaddress.ip_address(host).is_loopback
    except ValueError:
        return False


def client_context(ca_file: str | None) -> ssl.SSLContext:
    """Trusts the certificates in `ca_file` or, with none, the system's."""
    try:
        return ssl.create_default_context(cafile=ca_file)
    except OSError as error:
        raise InputError(f"cannot read certificates from {ca_file}: {error.strerror}") from None


def keep_alive(connection: socket.socket) -> None:
    """Has the kernel notice within half a minute that the other end has vanished."""
    connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    connection.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
    connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_KEEPIDLE, 10)
    connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_KEEPINTVL, 5)
    connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_USER_TIMEOUT, 30_000)


def hang_up(connection: socket.socket | None) -> None:
    """Wakes any thread that waits for it, which closing it would not.

    It goes by the descriptor, since TLS and eventlet each have state that the waiting thread still needs.
    """
    if not connection:
        return
    with contextlib.suppress(OSError, ValueError):  # it has been closed
        bare = _socket.socket(fileno=connection.fileno())
        try:
            bare.shutdown(socket.SHUT_RDWR)
        finally:
            bare.detach()


@contextlib.contextmanager
def hanging_up(connection: Callable[[], socket.socket | None], after: float) -> Iterator[None]:
    """A limit on the whole of the block, where a socket's timeout is on each read."""
    # Under Ryu threads are green, and such a one would never run while a C library waits.
    patcher = sys.modules.get("eventlet.patcher")
    watchdog = (patcher.original("threading") if patcher else threading).Timer(
        after, lambda: hang_up(connection())
    )
    watchdog.daemon = True
    watchdog.start()
    try:
        yield
    finally:
        watchdog.cancel()
