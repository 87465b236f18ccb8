"""Serves the web page's files. They hold no data, so they need no token: the page has to load to ask for one."""

from pathlib import Path
from typing import Any

from webob import Request, Response
from webob.acceptparse import create_accept_header
from webob.dec import wsgify

from quickcast_app.api.problems import Problem

_FOLDER = Path(__file__).with_name("web")
_ASSETS = "/assets/"
_TYPES = {
    ".html": "text/html",
    ".css": "text/css",
    ".js": "text/javascript",
    ".json": "application/json",
    ".svg": "image/svg+xml",
    ".png": "image/png",
}
_HEADERS = {
    "Content-Security-Policy": "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; "
    "connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "same-origin",
    "Cache-Control": "no-cache",
    "Vary": "Accept",
}


def asks_for_page(environ: dict[str, Any]) -> bool:
    """`/` is the page for a browser, and the list of routes for a client that does not prefer HTML."""
    path: str = environ.get("PATH_INFO", "")
    if environ["REQUEST_METHOD"] not in ("GET", "HEAD"):
        return False
    if path != "/":
        return path.startswith(_ASSETS)
    accept = create_accept_header(environ.get("HTTP_ACCEPT"))
    offers = accept.acceptable_offers(["application/json", "text/html"])
    return bool(offers) and offers[0][0] == "text/html"


@wsgify
def serve_page(request: Request) -> Response:
    path = request.environ["PATH_INFO"]
    name = "index.html" if path == "/" else path.removeprefix(_ASSETS)
    # Looked up among the files that are there, so that no path is ever built from the request.
    files = {file.name: file for file in _FOLDER.glob("*") if file.suffix in _TYPES}
    if not (file := files.get(name)):
        return Problem(404, f"the page has no file {name[:60]!r}").response()
    response = Response(file.read_bytes(), content_type=_TYPES[file.suffix], conditional_response=True)
    response.md5_etag()
    response.headers.update(_HEADERS)
    return response
