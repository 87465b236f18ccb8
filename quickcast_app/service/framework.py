"""Everything that differs between Ryu (green threads, a WSGI server of its own) and os-ken (neither)."""

import importlib
import logging
import os
import socket
import socketserver
import ssl
import sys
from collections.abc import Callable, Iterable
from typing import Any, NoReturn
from wsgiref.simple_server import WSGIRequestHandler, WSGIServer

# ryu-manager has imported Ryu by the time that it loads an app.
ON_RYU = "ryu.base.app_manager" in sys.modules
NAME = "ryu" if ON_RYU else "os-ken"
_CLIENT_TIMEOUT = 30

log = logging.getLogger("quickcast.http")


def _module(name: str) -> Any:
    return importlib.import_module(f"{'ryu' if ON_RYU else 'os_ken'}.{name}")


App: Any = getattr(_module("base.app_manager"), "RyuApp" if ON_RYU else "OSKenApp")
CONF = _module("cfg").CONF
handler = _module("controller.handler")
hub = _module("lib.hub")
ofp_event = _module("controller.ofp_event")
OPENFLOW_1_3 = _module("ofproto.ofproto_v1_3").OFP_VERSION
CONTEXTS = {"wsgi": _module("app.wsgi").WSGIApplication} if ON_RYU else {}


def offload(function: Callable[..., Any], *arguments: Any) -> Any:
    """Calls a function that computes or waits for long, while the other threads go on."""
    if not ON_RYU:
        return function(*arguments)
    from eventlet import tpool

    tpool.QUIET = True  # the caller gets the exception, and reports it
    return tpool.execute(function, *arguments)


def serve_openflow(acceptors: list[Callable[[Any], None]]) -> None:
    """Has the framework take its switches from our listeners. Ryu's own accept only one switch over TLS."""
    controller = _module("controller.controller")
    unclaimed = list(acceptors)

    def server_loop(*_: Any) -> None:
        # The framework calls this once for each port that it would have opened.
        while len(unclaimed) > 1:
            hub.spawn(unclaimed.pop(), controller.datapath_connection_factory)
        if unclaimed:
            unclaimed.pop()(controller.datapath_connection_factory)
        hub.Event().wait()

    controller.OpenFlowController.server_loop = server_loop


def can_take(datapath: Any) -> bool:
    """Whether a send would return at once. It blocks when the switch has stopped reading."""
    return datapath.send_q is None or not datapath.send_q.full()


def with_other_apps(application: Any, mounts: Iterable[str], contexts: dict[str, Any]) -> Any:
    """One WSGI application for ours and, under Ryu, any other REST app in the process."""
    if not ON_RYU:
        return application

    class QuickCastMount:
        def __init__(self, *_: Any, **__: Any) -> None:
            pass

        def __call__(self, request: Any) -> Any:
            return application

    for pattern in mounts:
        contexts["wsgi"].mapper.connect(pattern, controller=QuickCastMount)
    return contexts["wsgi"]


def serve_http(application: Any, listener: socket.socket, tls: ssl.SSLContext | None) -> None:
    if tls:  # the handshake waits for the first read, on the connection's own thread
        listener = tls.wrap_socket(listener, server_side=True, do_handshake_on_connect=False)
    if not ON_RYU:
        hub.spawn(_Server(listener, application).serve_forever)
        return
    import eventlet.wsgi

    class Protocol(eventlet.wsgi.HttpProtocol):
        def handle(self) -> None:
            try:
                super().handle()
            except OSError as error:  # a failed handshake or a timeout
                log.debug("dropped an HTTP connection: %s", error)

    def serve() -> None:
        options = {"log": log, "socket_timeout": _CLIENT_TIMEOUT, "max_size": 10_000, "debug": False}
        eventlet.wsgi.server(listener, application, protocol=Protocol, **options)

    # Clients poll, and a line for each request would bury everything else.
    log.setLevel(logging.DEBUG if CONF.verbose else logging.WARNING)
    _module("app.wsgi").start_service = lambda _: serve  # Ryu's own server has no TLS or access control


def exit_now(status: int) -> NoReturn:
    """os-ken's threads cannot be stopped, and would keep the process alive."""
    logging.shutdown()
    sys.stdout.flush()
    os._exit(status)


class _QuietHandler(WSGIRequestHandler):
    timeout = _CLIENT_TIMEOUT

    def get_environ(self) -> dict[str, Any]:
        return super().get_environ() | {"HTTPS": "on" if isinstance(self.request, ssl.SSLSocket) else "off"}

    def log_message(self, format: str, *args: Any) -> None:
        pass


class _Server(socketserver.ThreadingMixIn, WSGIServer):
    daemon_threads = True

    def __init__(self, listener: socket.socket, application: Any) -> None:
        super().__init__(listener.getsockname(), _QuietHandler, bind_and_activate=False)
        self.socket.close()
        self.socket = listener
        self.server_name, self.server_port = listener.getsockname()[:2]
        self.setup_environ()
        self.set_app(application)

    def handle_error(self, request: Any, client_address: Any) -> None:
        if not isinstance(sys.exception(), OSError):  # a failed handshake or a timeout
            super().handle_error(request, client_address)
