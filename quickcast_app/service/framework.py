"""Everything that differs between Ryu (green threads, a WSGI server of its own) and os-ken (neither)."""

import importlib
import logging
import os
import socket
import socketserver
import sys
from collections.abc import Callable, Iterable
from typing import Any, NoReturn
from wsgiref.simple_server import WSGIRequestHandler, WSGIServer

# ryu-manager has imported Ryu by the time that it loads an app.
ON_RYU = "ryu.base.app_manager" in sys.modules
NAME = "ryu" if ON_RYU else "os-ken"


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
    """Calls a function that computes for long, while the other threads go on."""
    if not ON_RYU:
        return function(*arguments)
    from eventlet import tpool

    tpool.QUIET = True  # the caller gets the exception, and reports it
    return tpool.execute(function, *arguments)


def serve_http(application: Any, mounts: Iterable[str], contexts: dict[str, Any]) -> None:
    if not ON_RYU:
        server_class = _Server6 if ":" in CONF.wsapi_host else _Server
        server = server_class((CONF.wsapi_host, CONF.wsapi_port), _QuietHandler)
        server.set_app(application)
        hub.spawn(server.serve_forever)
        return

    # Ryu's own listener, so that other REST apps such as ofctl_rest share it.
    class QuickCastMount:
        def __init__(self, *_: Any, **__: Any) -> None:
            pass

        def __call__(self, request: Any) -> Any:
            return application

    for pattern in mounts:
        contexts["wsgi"].mapper.connect(pattern, controller=QuickCastMount)
    # Clients poll, and a line for each request would bury everything else.
    hub.LOG.addFilter(lambda record: CONF.verbose or not _is_access_line(record))


def exit_now(status: int) -> NoReturn:
    """os-ken's threads cannot be stopped, and would keep the process alive."""
    logging.shutdown()
    sys.stdout.flush()
    os._exit(status)


def _is_access_line(record: logging.LogRecord) -> bool:
    text = str(record.msg)
    return record.levelno <= logging.INFO and any(
        part in text for part in (" /v1/", " /healthz ", ") accepted (")
    )


class _Server(socketserver.ThreadingMixIn, WSGIServer):
    daemon_threads = True
    request_queue_size = 256

    def server_bind(self) -> None:
        # The inherited one looks its own name up in DNS, which can take half a minute.
        socketserver.TCPServer.server_bind(self)
        self.server_name, self.server_port = self.socket.getsockname()[:2]
        self.setup_environ()


class _Server6(_Server):
    address_family = socket.AF_INET6


class _QuietHandler(WSGIRequestHandler):
    timeout = 30

    def log_message(self, format: str, *args: Any) -> None:
        pass
