"""The REST client that the commands share."""

import http.client
import json
import os
import ssl
import time
from collections.abc import Iterator
from functools import partial
from typing import TypeVar
from urllib.parse import quote, urlsplit

import msgspec

from quickcast_app.api import schemas
from quickcast_app.errors import InputError, QuickCastError
from quickcast_app.sockets import client_context

DEFAULT_URL = "http://127.0.0.1:8080"
RESTART_PATIENCE = 60.0
Document = TypeVar("Document")


class Unreachable(QuickCastError):
    """No QuickCast controller answered."""


class Client:
    def __init__(self, url: str | None = None, timeout: float = 30.0) -> None:
        self.url = (url or os.environ.get("QUICKCAST_URL") or DEFAULT_URL).rstrip("/")
        self._timeout = timeout
        try:
            parts = urlsplit(self.url if "//" in self.url else f"http://{self.url}")
            self._host, self._port, self._prefix = parts.hostname or "", parts.port, parts.path
        except ValueError as error:
            raise InputError(f"{self.url!r} is not an address like {DEFAULT_URL}: {error}") from None
        if parts.scheme not in ("http", "https") or not self._host:
            raise InputError(f"{self.url!r} is not an address like {DEFAULT_URL}")
        self._tls = (
            client_context(os.environ.get("QUICKCAST_CA") or None) if parts.scheme == "https" else None
        )
        token = os.environ.get("QUICKCAST_TOKEN", "").strip()
        if not (token.isascii() and token.isprintable()):
            raise InputError("QUICKCAST_TOKEN may hold only printable ASCII")
        self._headers = {"Authorization": f"Bearer {token}"} if token else {}

    def health(self) -> schemas.Health:
        return self._request("GET", "/healthz", schemas.Health)

    def topology(self) -> schemas.Network:
        return self._request("GET", "/v1/topology", schemas.Network)

    def groups(self, site: str) -> schemas.GroupTable:
        return self._request("GET", f"/v1/switches/{_quoted(site)}/groups", schemas.GroupTable)

    def submit(self, request: schemas.TransferRequest) -> schemas.Transfer:
        return self._request("POST", "/v1/transfers", schemas.Transfer, request)

    def transfer(self, transfer_id: str) -> schemas.Transfer:
        return self._request("GET", f"/v1/transfers/{_quoted(transfer_id)}", schemas.Transfer)

    def cancel(self, transfer_id: str) -> schemas.Transfer:
        return self._request("DELETE", f"/v1/transfers/{_quoted(transfer_id)}", schemas.Transfer)

    def transfers(self) -> Iterator[schemas.Transfer]:
        """Newest first."""
        path: str | None = "/v1/transfers"
        while path:
            page: schemas.TransferPage = self._request("GET", path, schemas.TransferPage)
            yield from page.transfers
            path = page.next

    def watch(self, transfer_id: str) -> Iterator[schemas.Transfer]:
        """The transfer, again and again, until it has ended. It waits out a restart of the controller."""
        pause, answered = 0.02, time.monotonic()
        while True:
            try:
                transfer, answered = self.transfer(transfer_id), time.monotonic()
            except Unreachable:
                if time.monotonic() - answered > RESTART_PATIENCE:
                    raise
            else:
                yield transfer
                if transfer.state in schemas.ENDED:
                    return
            time.sleep(pause)
            pause = min(0.25, pause * 1.3)

    def _request(self, method: str, path: str, expected: type[Document], body: object = None) -> Document:
        kind = (
            partial(http.client.HTTPSConnection, context=self._tls)
            if self._tls
            else http.client.HTTPConnection
        )
        headers = self._headers | ({} if body is None else {"Content-Type": "application/json"})
        payload = None if body is None else json.dumps(msgspec.to_builtins(body)).encode()
        try:
            connection = kind(self._host, self._port, timeout=self._timeout)
            try:
                connection.request(method, self._prefix + path, payload, headers)
                response = connection.getresponse()
                answer = response.read()
            finally:
                connection.close()
        except ssl.SSLError as error:
            raise QuickCastError(
                f"TLS with {self.url} failed ({error.strerror}). QUICKCAST_CA names the certificates to trust"
            ) from None
        except (OSError, http.client.HTTPException, UnicodeError) as error:
            raise Unreachable(
                f"no controller answers at {self.url} ({getattr(error, 'strerror', None) or error}). "
                "Start one with `quickcast lab up gscale` or `quickcast serve`, or give --url"
            ) from None
        try:
            if response.status < 400:
                return msgspec.convert(json.loads(answer), expected)
            detail = json.loads(answer)["detail"]
        except (ValueError, LookupError, TypeError):
            raise Unreachable(
                f"what answers at {self.url} is not QuickCast (HTTP {response.status})"
            ) from None
        raise (InputError if response.status < 500 and response.status not in (409, 429) else QuickCastError)(
            detail
        )


def _quoted(text: str) -> str:
    return quote(text, safe="", errors="surrogateescape")
