"""The three listeners. Each may leave loopback only with its own kind of access control."""

import errno
import logging
import socket
import ssl
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from quickcast_app.errors import InputError, QuickCastError
from quickcast_app.service.framework import hub
from quickcast_app.service.tls import TlsConnection, server_context
from quickcast_app.settings import Settings
from quickcast_app.sockets import Endpoint, describe, is_loopback

log = logging.getLogger("quickcast")

_DEFAULT_OPENFLOW_PORTS = (6653, 6633)
_RETRY_INTERVAL = 0.2


@dataclass(frozen=True)
class Listener:
    """Bound from the start, so that the port is ours, but refusing connections until `open`."""

    purpose: str
    address: Endpoint
    socket: socket.socket
    tls: ssl.SSLContext | None

    def open(self) -> None:
        try:
            self.socket.listen(1024)
        except OSError as error:
            raise _explained(error, self.purpose, self.address) from None

    def accept(self) -> tuple[Any, Any]:
        """The next connection and its peer. It waits out any failure, such as a lack of descriptors."""
        warned = False
        while True:
            try:
                return self.socket.accept()
            except OSError as error:
                if not warned:
                    log.warning("cannot accept a connection for %s: %s", self.purpose, error)
                warned = True
                hub.sleep(_RETRY_INTERVAL)

    def accept_forever(self, serve: Callable[[Any, Any], None]) -> None:
        while True:
            connection, peer = self.accept()
            try:
                hub.spawn(self._secure_and_serve, serve, connection, peer)
            except RuntimeError as error:  # out of threads
                log.warning("cannot serve a connection for %s: %s", self.purpose, error)
                connection.close()
                hub.sleep(_RETRY_INTERVAL)

    def _secure_and_serve(self, serve: Callable[[Any, Any], None], connection: Any, peer: Any) -> None:
        try:
            secured = TlsConnection(connection, self.tls) if self.tls else connection
        except OSError as error:
            log.warning("TLS for %s failed with %s: %s", self.purpose, peer[0], error)
            connection.close()
        else:
            serve(secured, peer)


def set_defaults(conf: Any) -> None:
    """Ryu's are every interface, and never to notice a dead switch."""
    conf.set_default("wsapi_host", "127.0.0.1")
    conf.set_default("ofp_listen_host", "127.0.0.1")
    conf.set_default("echo_request_interval", 10.0)
    conf.set_default("maximum_unreplied_echo_requests", 3)


def bind_all(conf: Any, settings: Settings) -> tuple[Listener, Listener, list[Listener]]:
    """For REST, agents and OpenFlow."""
    tls = (
        server_context(settings.tls_cert, settings.tls_key)
        if settings.tls_cert and settings.tls_key
        else None
    )
    if bool(conf.ctl_cert) != bool(conf.ctl_privkey):
        raise InputError("--ctl-cert and --ctl-privkey go together")
    switch_tls = server_context(conf.ctl_cert, conf.ctl_privkey, conf.ca_certs) if conf.ctl_cert else None
    port = conf.ofp_ssl_listen_port if switch_tls else conf.ofp_tcp_listen_port
    switches_known = (switch_tls and conf.ca_certs) or settings.insecure_openflow
    for_switches = (
        "--ctl-cert, --ctl-privkey and --ca-certs, or `insecure_openflow` on a network that you trust"
    )
    wanted = [
        ("REST", Endpoint(conf.wsapi_host, conf.wsapi_port), tls, settings.token, "the setting `token`"),
        ("agents", settings.agent_listen, tls, settings.agent_credentials, "the setting `agent_credentials`"),
        *(
            ("OpenFlow", Endpoint(conf.ofp_listen_host, each), switch_tls, switches_known, for_switches)
            for each in ([port] if port else _DEFAULT_OPENFLOW_PORTS)
        ),
    ]
    for purpose, address, context, controlled, remedy in wanted:
        if not is_loopback(address.host) and not controlled:
            raise InputError(
                f"refusing to listen for {purpose} on {address.host}: without access control it listens only on "
                f"loopback. It needs {remedy}"
            )
        if not is_loopback(address.host) and not context:
            log.warning(
                "%s on %s has no TLS, so anyone on the path can read its secrets", purpose, describe(address)
            )
    rest, agents, *openflow = (_bind(purpose, address, context) for purpose, address, context, _, _ in wanted)
    return rest, agents, openflow


def _bind(purpose: str, address: Endpoint, tls: ssl.SSLContext | None) -> Listener:
    """Not with SO_REUSEPORT as Ryu does, or a second controller would silently take half of the switches."""
    bound = socket.socket(socket.AF_INET6 if ":" in address.host else socket.AF_INET)
    bound.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    try:
        bound.bind(tuple(address))
    except OverflowError:
        raise InputError(f"{address.port} is not a port number, for {purpose}") from None
    except OSError as error:
        raise _explained(error, purpose, address) from None
    return Listener(purpose, address, bound, tls)


def _explained(error: OSError, purpose: str, address: Endpoint) -> QuickCastError:
    if error.errno == errno.EADDRINUSE:
        return QuickCastError(
            f"port {address.port}, for {purpose}, is already in use. Is another controller running?"
        )
    return QuickCastError(f"cannot listen for {purpose} on {describe(address)}: {error.strerror}")
