"""The HTTP server: eventlet's under Ryu, whose other REST apps expect it, and the standard library's under os-ken."""

import io
import logging
import resource
import socket
import socketserver
import ssl
import sys
import threading
from dataclasses import replace
from typing import Any
from wsgiref.simple_server import WSGIRequestHandler, WSGIServer

from werkzeug.serving import DechunkedInput

from quickcast_app.ryu_repair import replace_web_server
from quickcast_app.service.framework import CONF, ON_RYU, hub
from quickcast_app.service.listeners import Listener

_CLIENT_TIMEOUT = 30
_MAX_CLIENTS = 10_000

log = logging.getLogger("quickcast.http")


def serve_http(application: Any, listener: Listener) -> None:
    if listener.tls:  # the handshake waits for the first read, on the connection's own thread
        secured = listener.tls.wrap_socket(listener.socket, server_side=True, do_handshake_on_connect=False)
        listener = replace(listener, socket=secured)

    def with_chunked_bodies(environ: dict[str, Any], start_response: Any) -> Any:
        if _is_chunked(environ.get("HTTP_TRANSFER_ENCODING", "")):
            # The server joins the chunks. WebOb takes a body of no stated length for empty, unless told this.
            environ["wsgi.input_terminated"] = True
            environ.pop("CONTENT_LENGTH", None)
        return application(environ, start_response)

    if ON_RYU:
        _serve_on_eventlet(with_chunked_bodies, listener)
    else:
        hub.spawn(_ThreadedServer(listener, with_chunked_bodies).serve_forever)


def _is_chunked(transfer_encoding: str) -> bool:
    return transfer_encoding.lower() == "chunked"


def _max_clients() -> int:
    """Idle clients must leave descriptors for switches, agents and the database. Any more wait their turn."""
    descriptors, _ = resource.getrlimit(resource.RLIMIT_NOFILE)
    return min(_MAX_CLIENTS, descriptors * 3 // 4)


def _serve_on_eventlet(application: Any, listener: Listener) -> None:
    import eventlet.wsgi

    class Protocol(eventlet.wsgi.HttpProtocol):
        def handle(self) -> None:
            try:
                super().handle()
            except OSError as error:  # a failed handshake or a timeout
                log.debug("dropped an HTTP connection: %s", error)

    class RetryingSocket:
        """eventlet's server ends for good if `accept` fails even once."""

        accept = listener.accept

        def __getattr__(self, name: str) -> Any:
            return getattr(listener.socket, name)

    def serve() -> None:
        options = {"log": log, "socket_timeout": _CLIENT_TIMEOUT, "max_size": _max_clients(), "debug": False}
        eventlet.wsgi.server(RetryingSocket(), application, protocol=Protocol, **options)

    # Clients poll, and a line for each request would bury everything else.
    log.setLevel(logging.DEBUG if CONF.verbose else logging.WARNING)
    replace_web_server(serve)


class _Handler(WSGIRequestHandler):
    timeout = _CLIENT_TIMEOUT

    def setup(self) -> None:
        super().setup()
        write = self.wfile.write

        def write_unless_gone(data: Any) -> int:
            try:
                return write(data)
            except ssl.SSLError:  # wsgiref keeps quiet only about a client that leaves with no TLS
                raise BrokenPipeError from None

        self.wfile.write = write_unless_gone  # type: ignore[method-assign]

    def parse_request(self) -> bool:
        if not super().parse_request():
            return False
        if self.request_version == "HTTP/1.1" and self.headers.get("Expect", "").lower() == "100-continue":
            self.wfile.write(b"HTTP/1.1 100 Continue\r\n\r\n")
        if _is_chunked(self.headers.get("Transfer-Encoding", "")):
            self.rfile = io.BufferedReader(DechunkedInput(self.rfile))  # type: ignore[type-var, arg-type]
        return True

    def get_environ(self) -> dict[str, Any]:
        return super().get_environ() | {"HTTPS": "on" if isinstance(self.request, ssl.SSLSocket) else "off"}

    def log_message(self, format: str, *args: Any) -> None:
        pass


class _ThreadedServer(socketserver.ThreadingMixIn, WSGIServer):
    daemon_threads = True

    def __init__(self, listener: Listener, application: Any) -> None:
        address = listener.socket.getsockname()
        super().__init__(address, _Handler, bind_and_activate=False)
        self.socket.close()
        self.socket = listener.socket
        self.server_name, self.server_port = address[:2]
        self.setup_environ()
        self.set_app(application)
        self._listener = listener
        self._vacancies = threading.Semaphore(_max_clients())

    def get_request(self) -> tuple[socket.socket, Any]:
        self._vacancies.acquire()
        return self._listener.accept()

    def close_request(self, request: Any) -> None:
        super().close_request(request)
        self._vacancies.release()

    def handle_error(self, request: Any, client_address: Any) -> None:
        if not isinstance(sys.exception(), OSError):  # a failed handshake or a timeout
            super().handle_error(request, client_address)
