"""Replies, and errors as RFC 9457 problem documents."""

import json
from http import HTTPStatus

import msgspec
from webob import Response

from quickcast_app.api.schemas import ProblemDocument

PROBLEM_JSON = "application/problem+json"


class Problem(Exception):
    def __init__(self, status: int, detail: str, **headers: str) -> None:
        self.status = HTTPStatus(status)
        self.detail = detail
        self.headers = headers

    def response(self, earliest: float | msgspec.UnsetType | None = msgspec.UNSET) -> Response:
        document = ProblemDocument(
            "about:blank", self.status.phrase, self.status.value, self.detail, earliest
        )
        return json_response(document, self.status.value, PROBLEM_JSON, **self.headers)


def json_response(
    document: object, status: int = 200, content_type: str = "application/json", **headers: str
) -> Response:
    # The standard encoder, because a file name that is not UTF-8 travels as \udcXX escapes, which msgspec refuses.
    body = json.dumps(msgspec.to_builtins(document)).encode()
    return response(body + b"\n", status, content_type, **headers)


def response(body: bytes, status: int, content_type: str, **headers: str) -> Response:
    made = Response(body=body, status=status, content_type=content_type)
    made.headers.update({"X-Content-Type-Options": "nosniff", "Cache-Control": "no-store", **headers})
    return made
