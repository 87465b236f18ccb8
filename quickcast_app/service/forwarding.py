"""A user's request, as a standby passes it on. The active controller checks its token, Host and Origin."""

import http.client
import io
import secrets
from contextlib import closing
from urllib.parse import quote

from webob import Request, Response

from quickcast_app.api.access import Environ
from quickcast_app.api.requests import read_bytes
from quickcast_app.service.peer import Peer

_ONE_HOP = {
    "connection",
    "keep-alive",
    "te",
    "trailer",
    "transfer-encoding",
    "upgrade",
    "expect",
    "content-length",
}
_REPEATABLE = ("/v1/transfers", "/v1/plans", "/v1/links", "/v1/sites/")


class Unanswered(Exception):
    def __init__(self, cause: str, sent: bool) -> None:
        self.cause, self.sent = cause, sent


class Forwarded:
    """Making one reads the body, and leaves `environ` fit to be served here after a takeover."""

    def __init__(self, environ: Environ) -> None:
        self._request = request = Request(environ)
        self._body = read_bytes(request)
        environ.pop("HTTP_TRANSFER_ENCODING", None)
        environ |= {"wsgi.input": io.BytesIO(self._body), "CONTENT_LENGTH": str(len(self._body))}
        self.path: str = environ.get("PATH_INFO", "")
        self.repeatable = request.method in ("GET", "HEAD") or self.path.startswith(_REPEATABLE)
        if (request.method, self.path) == ("POST", "/v1/transfers"):
            environ.setdefault("HTTP_IDEMPOTENCY_KEY", secrets.token_hex(16))

    def send(self, peer: Peer, timeout: float) -> Response:
        request, sent = self._request, False
        query = quote(request.query_string, safe="%&=+", encoding="latin-1")
        target = quote(self.path, encoding="latin-1") + (f"?{query}" if query else "")
        headers = {name: value for name, value in request.headers.items() if name.lower() not in _ONE_HOP}
        try:
            with closing(http.client.HTTPConnection(*peer.contact.rest)) as connection:
                connection.sock = peer.dial_rest(droppable=self.repeatable)
                connection.sock.settimeout(timeout)
                sent = True
                connection.request(request.method, target, self._body or None, headers)
                answer = connection.getresponse()
                body = answer.read()
        except (OSError, http.client.HTTPException) as error:
            raise Unanswered(getattr(error, "strerror", None) or str(error), sent) from None
        kept = [pair for pair in answer.getheaders() if pair[0].lower() not in {*_ONE_HOP, "date", "server"}]
        return Response(body, answer.status, kept)
