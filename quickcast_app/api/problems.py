"""JSON replies, and errors as RFC 9457 problem documents."""

import json
from http import HTTPStatus

import msgspec
from webob import Response


class Problem(Exception):
    def __init__(self, status: int, detail: str, **headers: str) -> None:
        self.status = HTTPStatus(status)
        self.detail = detail
        self.headers = headers

    def response(self) -> Response:
        document = {
            "type": "about:blank",
            "title": self.status.phrase,
            "status": self.status,
            "detail": self.detail,
        }
        return json_response(document, self.status, "application/problem+json", **self.headers)


def json_response(
    document: object, status: int = 200, content_type: str = "application/json", **headers: str
) -> Response:
    # The standard encoder, because a file name that is not UTF-8 travels as \udcXX escapes, which msgspec refuses.
    body = json.dumps(msgspec.to_builtins(document)).encode() + b"\n"
    response = Response(body=body, status=int(status), content_type=content_type)
    response.headers.update({"X-Content-Type-Options": "nosniff", "Cache-Control": "no-store", **headers})
    return response
