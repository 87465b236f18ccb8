"""Who may use the HTTP listener. It wraps all of it, so other apps' routes, such as ofctl_rest's, are covered too."""

import hmac
from collections.abc import Callable, Iterable
from typing import Any
from urllib.parse import urlsplit

from quickcast_app.api.page import asks_for_page, serve_page
from quickcast_app.api.problems import Problem
from quickcast_app.sockets import is_loopback

Environ = dict[str, Any]
WsgiApplication = Callable[[Environ, Any], Iterable[bytes]]


def guarded(application: WsgiApplication, token: str | None) -> WsgiApplication:
    def guard(environ: Environ, start_response: Any) -> Iterable[bytes]:
        public = asks_for_page(environ)
        problem = _wrong_origin(environ, token) or (None if public else _wrong_token(environ, token))
        # The page is served from here, so that no other app's route can share its exemption.
        chosen: WsgiApplication = problem.response() if problem else serve_page if public else application
        return chosen(environ, start_response)

    return guard


def _wrong_origin(environ: Environ, token: str | None) -> Problem | None:
    host, origin = environ.get("HTTP_HOST", "localhost").lower(), environ.get("HTTP_ORIGIN")
    if origin is not None and origin.lower() not in (f"http://{host}", f"https://{host}"):
        return Problem(403, "a web page from another origin may not use this controller")
    # Otherwise a page could reach us under its own name, by pointing that name at 127.0.0.1.
    if token is None and not _names_loopback(host):
        return Problem(403, "with no token set, the Host must be localhost or a loopback address")
    return None


def _wrong_token(environ: Environ, token: str | None) -> Problem | None:
    if token is None:
        return None
    scheme, _, given = environ.get("HTTP_AUTHORIZATION", "").partition(" ")
    if scheme.lower() == "bearer" and hmac.compare_digest(
        given.strip().encode(errors="replace"), token.encode()
    ):
        return None
    detail = "the token is wrong" if given else "this controller needs a token"
    return Problem(
        401,
        f"{detail}: set QUICKCAST_TOKEN, or send Authorization: Bearer TOKEN",
        **{"WWW-Authenticate": "Bearer"},
    )


def _names_loopback(host: str) -> bool:
    try:
        return is_loopback(urlsplit(f"//{host}").hostname or "")
    except ValueError:
        return False
