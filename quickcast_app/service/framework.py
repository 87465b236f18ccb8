"""One face for Ryu, which has green threads and REST apps of its own, and os-ken, which has neither."""

import importlib
import logging
import os
import sys
from collections.abc import Callable, Iterable
from typing import Any, NoReturn

from quickcast_app.ryu_repair import replace_openflow_listeners, report_disconnections_at_once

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
    """Calls a function that computes or waits for long, while the other threads go on."""
    if not ON_RYU:
        return function(*arguments)
    from eventlet import tpool

    tpool.QUIET = True  # the caller gets the exception, and reports it
    return tpool.execute(function, *arguments)


def serve_openflow(acceptors: list[Callable[[Any], None]]) -> None:
    controller = _module("controller.controller")
    if not ON_RYU:
        report_disconnections_at_once(controller)
    replace_openflow_listeners(controller, hub, acceptors)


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


def exit_now(status: int) -> NoReturn:
    """os-ken's threads cannot be stopped, and would keep the process alive."""
    logging.shutdown()
    sys.stdout.flush()
    os._exit(status)
