"""Keeps every listener on loopback, and refuses ports that something else holds."""

import errno
import ipaddress
import socket
from typing import Any

from quickcast_app.errors import InputError, QuickCastError
from quickcast_app.sockets import Endpoint, describe

_DEFAULT_OPENFLOW_PORTS = (6653, 6633)


def listen(address: Endpoint, purpose: str, option: str) -> socket.socket:
    try:
        loopback = address.host == "localhost" or ipaddress.ip_address(address.host).is_loopback
    except ValueError:
        loopback = False
    if not loopback:
        raise InputError(
            f"refusing to listen for {purpose} on {address.host}: the controller has no access control, so it "
            f"listens only on loopback. Reach it through an SSH tunnel, and leave {option} at 127.0.0.1"
        )
    try:
        family = socket.AF_INET6 if ":" in address.host else socket.AF_INET
        return socket.create_server(address, family=family, backlog=1024)
    except OverflowError:
        raise InputError(f"{address.port} is not a port number, for {purpose}") from None
    except OSError as error:
        if error.errno == errno.EADDRINUSE:
            raise QuickCastError(
                f"port {address.port}, for {purpose}, is already in use. Is another controller running?"
            ) from None
        raise QuickCastError(
            f"cannot listen for {purpose} on {describe(address)}: {error.strerror}"
        ) from None


def default_to_loopback(conf: Any) -> None:
    """Ryu's defaults are every interface, and never to notice a dead switch."""
    conf.set_default("wsapi_host", "127.0.0.1")
    conf.set_default("ofp_listen_host", "127.0.0.1")
    conf.set_default("echo_request_interval", 10.0)
    conf.set_default("maximum_unreplied_echo_requests", 3)


def openflow_addresses(conf: Any) -> list[Endpoint]:
    if conf.ctl_privkey and conf.ctl_cert and conf.ofp_ssl_listen_port:
        return [Endpoint(conf.ofp_listen_host, conf.ofp_ssl_listen_port)]
    ports = [conf.ofp_tcp_listen_port] if conf.ofp_tcp_listen_port else _DEFAULT_OPENFLOW_PORTS
    return [Endpoint(conf.ofp_listen_host, port) for port in ports]


def check_framework_listeners(conf: Any) -> None:
    """Ryu binds with SO_REUSEPORT, so a second controller would silently take half of the switches."""
    listen(Endpoint(conf.wsapi_host, conf.wsapi_port), "REST", "--wsapi-host").close()
    for address in openflow_addresses(conf):
        listen(address, "OpenFlow", "--ofp-listen-host").close()
