"""Who may use the HTTP listener. It wraps all of it, so other apps' routes, such as ofctl_rest's, are covered too."""

import hmac
import logging
from collections.abc import Callable, Iterable
from typing import Any, cast
from urllib.parse import urlsplit

from quickcast_app.api.application import CALLER, Application, is_ours
from quickcast_app.api.operations import Controller
from quickcast_app.api.page import asks_for_page, serve_page
from quickcast_app.api.problems import Problem
from quickcast_app.control.tokens import ADMINISTRATOR, ANYONE, Caller, digest
from quickcast_app.sockets import is_loopback

log = logging.getLogger("quickcast")

Environ = dict[str, Any]
WsgiApplication = Callable[[Environ, Any], Iterable[bytes]]


def guarded(
    ours: Application, token: str | None, with_others: WsgiApplication | None = None
) -> WsgiApplication:
    """`with_others` has other apps' routes too. They know nothing of roles, so only an admin reaches them."""

    def choose(environ: Environ) -> WsgiApplication:
        check_origin(environ, token)
        if asks_for_page(environ):  # served from here, so that no other app's route can share its exemption
            return cast(WsgiApplication, serve_page)
        caller = environ[CALLER] = _identify(environ, token, ours.controller)
        method, path = environ["REQUEST_METHOD"], environ.get("PATH_INFO", "")
        if caller.role != "admin" and not is_ours(path):
            raise Problem(403, f"other apps' routes need the role admin, which the token {caller.name} lacks")
        if with_others and not is_ours(path) and method not in ("GET", "HEAD"):
            log.info("by request of %s, %s %r", caller.name or "anyone", method, path[:200])
        return with_others if with_others and caller.role == "admin" else ours

    def guard(environ: Environ, start_response: Any) -> Iterable[bytes]:
        try:
            chosen = choose(environ)
        except Problem as problem:
            chosen = problem.response()
        return chosen(environ, start_response)

    return guard


def check_origin(environ: Environ, token: str | None) -> None:
    host, origin = environ.get("HTTP_HOST", "localhost").lower(), environ.get("HTTP_ORIGIN")
    if origin is not None and origin.lower() not in (f"http://{host}", f"https://{host}"):
        raise Problem(403, "a web page from another origin may not use this controller")
    # Otherwise a page could reach us under its own name, by pointing that name at 127.0.0.1.
    if token is None and not _names_loopback(host):
        raise Problem(403, "with no token set, the Host must be localhost or a loopback address")


def is_administrator(environ: Environ, token: str | None) -> bool:
    return token is None or hmac.compare_digest(_bearer(environ).encode(errors="replace"), token.encode())


def _identify(environ: Environ, token: str | None, controller: Controller) -> Caller:
    if is_administrator(environ, token):
        return ADMINISTRATOR if token else ANYONE
    named = controller.tokens().get(digest(_bearer(environ)))
    if named and not named.has_expired(controller.now()):
        return named.caller
    if named:
        detail = f"the token {named.caller.name} has expired"
    elif environ.get("HTTP_AUTHORIZATION", "").partition(" ")[2]:
        detail = "the token is wrong or has been revoked"
    else:
        detail = "this controller needs a token"
    raise Problem(
        401,
        f"{detail}: set QUICKCAST_TOKEN, or send Authorization: Bearer TOKEN",
        **{"WWW-Authenticate": "Bearer"},
    )


def _bearer(environ: Environ) -> str:
    header: str = environ.get("HTTP_AUTHORIZATION", "")
    scheme, _, given = header.partition(" ")
    return given.strip() if scheme.lower() == "bearer" else ""


def _names_loopback(host: str) -> bool:
    try:
        return is_loopback(urlsplit(f"//{host}").hostname or "")
    except ValueError:
        return False
