"""The typed client of the REST API, for programs and for the commands. See docs/api.md."""

import http.client
import json
import os
import secrets
import ssl
import time
from collections.abc import Collection, Iterator
from contextlib import closing
from copy import copy
from functools import partial
from typing import NamedTuple, TypeVar
from urllib.parse import quote, urlencode, urlsplit

import msgspec

from quickcast_app.api import schemas, token_schemas
from quickcast_app.api.schemas import LinkChange, SiteChange, TransferChange, TransferRequest
from quickcast_app.api.token_schemas import TokenRequest
from quickcast_app.errors import DeadlineRefused, InputError, QuickCastError
from quickcast_app.sockets import client_context

__all__ = [
    "Client",
    "DeadlineRefused",
    "Forbidden",
    "InputError",
    "LinkChange",
    "QuickCastError",
    "SiteChange",
    "TlsError",
    "TokenRequest",
    "TransferChange",
    "TransferFailed",
    "TransferRequest",
    "Unauthorized",
    "Unreachable",
]

DEFAULT_URL = "http://127.0.0.1:8080"
RESTART_PATIENCE = 60.0
FIRST_PATIENCE = 3.0  # with one controller of a pair, before the other is asked
Document = TypeVar("Document")


class Unreachable(QuickCastError):
    """No QuickCast controller answered."""


class Unauthorized(InputError):
    """The token is missing or wrong."""


class Forbidden(InputError):
    """The request is beyond the token's role or limits."""


class TlsError(QuickCastError):
    """The handshake failed, most often because the controller's certificate is not trusted."""


class TransferFailed(QuickCastError):
    """The transfer failed or was cancelled."""

    def __init__(self, transfer: schemas.Transfer) -> None:
        super().__init__(f"transfer {transfer.id} {transfer.state}: {transfer.reason}")
        self.transfer = transfer


class Client:
    """Threads may share one. A refusal of bad input is an InputError, and any other a QuickCastError."""

    def __init__(
        self,
        url: str | None = None,
        timeout: float = 30.0,
        *,
        token: str | None = None,
        ca: str | None = None,
    ) -> None:
        """`url`, `token` and `ca`, a file of certificates, default to what the environment says.

        For a pair of controllers, `url` has both, with a comma between them.
        """
        ca = ca or os.environ.get("QUICKCAST_CA") or None
        listed = (url or os.environ.get("QUICKCAST_URL") or DEFAULT_URL).split(",")
        self._addresses = [_Address.of(each.strip().rstrip("/"), ca) for each in listed]
        self._current, self._timeout = self._addresses[0], timeout
        token = _header("the token", (token or _token_from_environment()).strip())
        self._headers = {"Authorization": f"Bearer {token}"} if token else {}

    @property
    def url(self) -> str:
        """Of a pair, the one that last answered."""
        return self._current.url

    @property
    def each(self) -> list["Client"]:
        """A client of each of its controllers alone."""
        alone = [copy(self) for _ in self._addresses]
        for client, address in zip(alone, self._addresses, strict=True):
            client._addresses, client._current = [address], address
        return alone

    # Transfers

    def submit(self, request: TransferRequest, idempotency_key: str | None = None) -> schemas.Transfer:
        """With a key, a repeat of the request gives the same transfer, so it is safe to try again."""
        if idempotency_key is None and len(self._addresses) > 1:
            idempotency_key = secrets.token_hex(16)  # since it may go to both
        if idempotency_key is None:
            return self._request("POST", "/v1/transfers", schemas.Transfer, request)
        key = {"Idempotency-Key": _header("an idempotency key", idempotency_key)}
        return self._request("POST", "/v1/transfers", schemas.Transfer, request, key)

    def plan(self, request: TransferRequest) -> schemas.Plan:
        """The trees that the transfer would get now, and when it would finish if the receivers held nothing."""
        return self._request("POST", "/v1/plans", schemas.Plan, request)

    def plan_for(self, transfer_id: str) -> schemas.Plan:
        """The same for a transfer with `dry_run` that has ended, by what its receivers have said that they lack."""
        return self._request("GET", f"{_transfer_path(transfer_id)}/plan", schemas.Plan)

    def files(
        self, transfer_id: str, *, receiver: str | None = None, change: schemas.Change | None = None
    ) -> Iterator[schemas.File]:
        """What it did at each receiver that has ended. Last, it raises QuickCastError if any cannot say."""
        query = msgspec.to_builtins(schemas.FilesQuery(receiver, change, limit=1000))
        path: str | None = f"{_transfer_path(transfer_id)}/files?{urlencode(query, errors='surrogateescape')}"
        unavailable: dict[str, str] = {}
        while path:
            page: schemas.FilePage = self._request("GET", path, schemas.FilePage)
            yield from page.files
            path, unavailable = page.next, unavailable | page.unavailable
        if unavailable:
            raise QuickCastError(f"part of the report is missing: {'; '.join(unavailable.values())}")

    def transfer(self, transfer_id: str) -> schemas.Transfer:
        return self._request("GET", _transfer_path(transfer_id), schemas.Transfer)

    def transfers(
        self,
        *,
        state: schemas.State | Collection[schemas.State] = (),
        source: str | None = None,
        receiver: str | None = None,
        text: str | None = None,
        since: float | None = None,
        until: float | None = None,
        label: str | None = None,
        submitter: str | None = None,
    ) -> Iterator[schemas.Transfer]:
        """Those that pass every filter, newest first. It fetches each page when it gets there."""
        states = [state] if isinstance(state, str) else list(state)
        filters = states, source, receiver, text, since, until
        query = msgspec.to_builtins(schemas.TransferQuery(*filters, label=label, submitter=submitter))
        path: str | None = f"/v1/transfers?{urlencode(query, doseq=True, errors='surrogateescape')}"
        while path:
            page: schemas.TransferPage = self._request("GET", path, schemas.TransferPage)
            yield from page.transfers
            path = page.next

    def wait(self, transfer_id: str, timeout: float | None = None) -> schemas.Transfer:
        """Returns the transfer once it is done. Raises TransferFailed, or TimeoutError and leaves it running."""
        began = time.monotonic()
        for transfer in self.watch(transfer_id):
            if (
                transfer.state in schemas.ACTIVE
                and timeout is not None
                and time.monotonic() - began > timeout
            ):
                raise TimeoutError(f"transfer {transfer.id} is still {transfer.state} after {timeout:g} s")
        if transfer.state != "done":
            raise TransferFailed(transfer)
        return transfer

    def watch(self, transfer_id: str) -> Iterator[schemas.Transfer]:
        """The transfer, again and again, until it has ended. It waits out a restart or a takeover."""
        pause, answered = 0.02, time.monotonic()
        while True:
            try:
                transfer, answered = self.transfer(transfer_id), time.monotonic()
            except (Unreachable, _Unavailable):
                if time.monotonic() - answered > RESTART_PATIENCE:
                    raise
            else:
                yield transfer
                if transfer.state in schemas.ENDED:
                    return
            time.sleep(pause)
            pause = min(0.25, pause * 1.3)

    def cancel(self, transfer_id: str, *, timed_out: bool = False) -> schemas.Transfer:
        """With `timed_out`, its reason and the metrics say that it took too long."""
        query = "?timed_out=true" if timed_out else ""
        return self._request("DELETE", _transfer_path(transfer_id) + query, schemas.Transfer)

    def pause(self, transfer_id: str) -> schemas.Transfer:
        return self._request("POST", f"{_transfer_path(transfer_id)}/pause", schemas.Transfer)

    def resume(self, transfer_id: str) -> schemas.Transfer:
        return self._request("POST", f"{_transfer_path(transfer_id)}/resume", schemas.Transfer)

    def set_priority(self, transfer_id: str, priority: float) -> schemas.Transfer:
        return self.change(transfer_id, TransferChange(priority))

    def change(self, transfer_id: str, change: TransferChange) -> schemas.Transfer:
        """Raises DeadlineRefused, and changes nothing, if the deadline could not be kept."""
        return self._request("PATCH", _transfer_path(transfer_id), schemas.Transfer, change)

    def rates(self, transfer_id: str) -> schemas.RateHistory:
        """Each of its streams' allotted and delivered rate in each slot."""
        return self._request("GET", f"{_transfer_path(transfer_id)}/rates", schemas.RateHistory)

    # The network

    def health(self) -> schemas.Health:
        return self._request("GET", "/healthz", schemas.Health)

    def hand_over(self) -> schemas.Handover:
        """Has the standby controller take over."""
        return self._request("POST", "/v1/handover", schemas.Handover, repeatable=False)

    def topology(self) -> schemas.Network:
        return self._request("GET", "/v1/topology", schemas.Network)

    def groups(self, site: str) -> schemas.GroupTable:
        """Read from the switch."""
        return self._request("GET", f"/v1/switches/{_quoted(site)}/groups", schemas.GroupTable)

    def transfer_groups(self, transfer_id: str) -> schemas.TransferGroups:
        """Its entries, read from the switches and compared with the plan."""
        return self._request("GET", f"{_transfer_path(transfer_id)}/groups", schemas.TransferGroups)

    def change_link(self, change: LinkChange) -> schemas.Link:
        return self._request("PATCH", "/v1/links", schemas.Link, change)

    def change_site(self, site: str, change: SiteChange) -> schemas.Site:
        return self._request("PATCH", f"/v1/sites/{_quoted(site)}", schemas.Site, change)

    # Tokens

    def create_token(self, request: TokenRequest) -> token_schemas.NewToken:
        return self._request("POST", "/v1/tokens", token_schemas.NewToken, request, repeatable=False)

    def tokens(self) -> list[token_schemas.Token]:
        return self._request("GET", "/v1/tokens", token_schemas.TokenList).tokens

    def revoke_token(self, name: str) -> token_schemas.Token:
        return self._request("DELETE", f"/v1/tokens/{_quoted(name)}", token_schemas.Token, repeatable=False)

    def _request(
        self,
        method: str,
        path: str,
        expected: type[Document],
        body: object = None,
        more_headers: dict[str, str] | None = None,
        repeatable: bool = True,
    ) -> Document:
        headers = self._headers | (more_headers or {})
        if body is not None:
            headers["Content-Type"] = "application/json"
        payload = None if body is None else json.dumps(msgspec.to_builtins(body)).encode()
        request = _Request(method, path, payload, headers)
        if len(self._addresses) > 1 and repeatable:
            status, answer = self._ask_in_turn(request)
        else:
            if len(self._addresses) > 1:
                self.health()  # which finds one that answers
            status, answer = self._current.ask(request, self._timeout)
        try:
            if status < 400:
                return msgspec.convert(json.loads(answer), expected)
            detail = (problem := json.loads(answer))["detail"]
        except msgspec.ValidationError as error:
            raise Unreachable(
                f"what answers at {self.url} is not QuickCast, or is an older release than this client: {error}"
            ) from None
        except (ValueError, LookupError, TypeError):
            raise Unreachable(f"what answers at {self.url} is not QuickCast (HTTP {status})") from None
        if status == 401:
            raise Unauthorized(detail)
        if status == 403:
            raise Forbidden(detail)
        if status == 409 and "earliest" in problem:
            raise DeadlineRefused(detail, problem["earliest"])
        if status == 503:
            raise _Unavailable(detail)
        if status < 500 and status not in (409, 429):
            raise InputError(detail)
        raise QuickCastError(detail)

    def _ask_in_turn(self, request: "_Request") -> tuple[int, bytes]:
        """Each is asked once, unless it is silent: that may be a frozen one, or a long piece of work."""
        queue = sorted(self._addresses, key=lambda address: address is not self._current)
        end, patience = time.monotonic() + self._timeout, FIRST_PATIENCE
        refusal, failures = None, {}
        while queue and (left := end - time.monotonic()) > 0:
            address = queue.pop(0)
            try:
                status, answer = address.ask(request, min(left, patience) if queue else left)
            except Unreachable as error:
                failures[address.url] = str(error).partition(". Start one")[0]
                if isinstance(error, _Silent) and not refusal:
                    queue.append(address)
                    patience *= 4
                continue
            self._current = address
            if status != 503:
                return status, answer
            refusal, queue = (status, answer), [each for each in queue if each.url not in failures]
            end = min(end, time.monotonic() + 4 * FIRST_PATIENCE)
        if refusal:
            return refusal
        raise Unreachable("; ".join(failures.values()))


class _Unavailable(QuickCastError):
    pass


class _Silent(Unreachable):
    pass


class _Request(NamedTuple):
    method: str
    path: str
    payload: bytes | None
    headers: dict[str, str]


class _Address(NamedTuple):
    url: str
    host: str
    port: int | None
    prefix: str
    tls: ssl.SSLContext | None

    @classmethod
    def of(cls, url: str, ca: str | None) -> "_Address":
        try:
            parts = urlsplit(url if "//" in url else f"http://{url}")
            host, port = parts.hostname, parts.port
        except ValueError as error:
            raise InputError(f"{url!r} is not an address like {DEFAULT_URL}: {error}") from None
        if parts.scheme not in ("http", "https") or not host:
            raise InputError(f"{url!r} is not an address like {DEFAULT_URL}")
        return cls(url, host, port, parts.path, client_context(ca) if parts.scheme == "https" else None)

    def ask(self, request: _Request, timeout: float) -> tuple[int, bytes]:
        kind = (
            partial(http.client.HTTPSConnection, context=self.tls) if self.tls else http.client.HTTPConnection
        )
        try:
            with closing(kind(self.host, self.port, timeout=timeout)) as connection:
                connection.request(
                    request.method, self.prefix + request.path, request.payload, request.headers
                )
                response = connection.getresponse()
                return response.status, response.read()
        except (OSError, http.client.HTTPException, UnicodeError) as error:
            # A controller that dies within a handshake is no fault of its certificate.
            if isinstance(error, ssl.SSLError) and not isinstance(error, ssl.SSLEOFError):
                raise TlsError(
                    f"TLS with {self.url} failed ({error.strerror}). QUICKCAST_CA names the certificates to trust"
                ) from None
            failure = _Silent if isinstance(error, TimeoutError) else Unreachable
            raise failure(
                f"no controller answers at {self.url} ({getattr(error, 'strerror', None) or error}). "
                "Start one with `quickcast lab up gscale` or `quickcast serve`, or give --url"
            ) from None


def _token_from_environment() -> str:
    token, path = os.environ.get("QUICKCAST_TOKEN", ""), os.environ.get("QUICKCAST_TOKEN_FILE")
    if token or not path:
        return token
    try:
        with open(path, encoding="utf-8-sig", errors="replace") as file:
            return file.read(4096)
    except OSError as error:
        raise InputError(f"cannot read QUICKCAST_TOKEN_FILE, {path}: {error.strerror}") from None


def _header(name: str, text: str) -> str:
    if not (text.isascii() and text.isprintable()):
        raise InputError(f"{name} may hold only printable ASCII")
    return text


def _transfer_path(transfer_id: str) -> str:
    if not transfer_id or "/" in transfer_id:  # either would name another route
        raise InputError(f"there is no transfer {transfer_id[:60]!r}")
    return f"/v1/transfers/{_quoted(transfer_id)}"


def _quoted(text: str) -> str:
    return quote(text, safe="", errors="surrogateescape")
