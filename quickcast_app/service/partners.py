"""Lets a web page that one controller of a pair served go on with the other, and lets no other origin in."""

from collections.abc import Iterable
from typing import Any
from urllib.parse import urlsplit

from webob import Response

from quickcast_app.api.access import Environ, WsgiApplication
from quickcast_app.sockets import is_loopback

HEADER = "QuickCast-Partners"
_OWN_ORIGIN_ONLY = "connect-src 'self'"
_PREFLIGHT = {
    "Access-Control-Allow-Methods": "GET, POST, PATCH, DELETE",
    "Access-Control-Allow-Headers": "Authorization, Content-Type, Idempotency-Key",
    "Access-Control-Max-Age": "600",
}

Headers = list[tuple[str, str]]


class Partners:
    """The other controllers that have used the database. None is forgotten, as its page outlives it."""

    def __init__(self, own_url: str) -> None:
        self._own_url = own_url
        self._urls: tuple[str, ...] = ()

    def learn(self, urls: Iterable[str]) -> None:
        self._urls = tuple(sorted({*self._urls, *urls} - {self._own_url}))

    def serve(self, application: WsgiApplication, environ: Environ, start_response: Any) -> Iterable[bytes]:
        urls, origin = self._urls, environ.get("HTTP_ORIGIN")
        added = [(HEADER, " ".join(urls))] if urls else []
        if origin and (place := _place(origin)) and place in map(_place, urls):
            del environ["HTTP_ORIGIN"]  # from here on it is like any client's request, and needs its token
            added += [("Access-Control-Allow-Origin", origin), ("Access-Control-Expose-Headers", HEADER)]
            if environ["REQUEST_METHOD"] == "OPTIONS":
                application, added = Response(status=204), [*added, *_PREFLIGHT.items()]

        def start(status: str, headers: Headers, *error: Any) -> Any:
            own = [_allowing(urls, *pair) for pair in headers if pair[0].lower() != HEADER.lower()]
            return start_response(status, own + added, *error)

        return application(environ, start)


def _allowing(urls: tuple[str, ...], name: str, value: str) -> tuple[str, str]:
    if name == "Content-Security-Policy":
        value = value.replace(_OWN_ORIGIN_ONLY, " ".join([_OWN_ORIGIN_ONLY, *urls]))
    return name, value


def _place(url: str) -> tuple[str, str, int] | None:
    """The same for each way to write one origin."""
    try:
        parts = urlsplit(url)
        port = parts.port or (443 if parts.scheme == "https" else 80)
    except ValueError:
        return None
    if not parts.hostname or url.lower() != f"{parts.scheme}://{parts.netloc}".lower() or "@" in url:
        return None
    return parts.scheme, "localhost" if is_loopback(parts.hostname) else parts.hostname, port
