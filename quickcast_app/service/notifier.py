"""Makes and sends the signed POST that tells of a transfer. See docs/teams.md."""

import hmac
import http.client
import json
import ssl
import time
from contextlib import closing
from functools import cache
from typing import NamedTuple

import msgspec

from quickcast_app.api.views import transfer_view
from quickcast_app.control.model import Transfer
from quickcast_app.errors import InputError
from quickcast_app.notify_urls import listed_url
from quickcast_app.settings import Settings
from quickcast_app.sockets import hanging_up

TIMEOUT = 10.0


class Letter(NamedTuple):
    url: str
    body: bytes

    @classmethod
    def of(cls, transfer: Transfer, settings: Settings) -> "Letter":
        notice = transfer.next_notice
        assert notice and transfer.order.notify
        document = {
            "id": f"{transfer.id}-{transfer.notices.index(notice) + 1}",
            "event": notice.event,
            "transfer": msgspec.to_builtins(transfer_view(transfer, settings.mtu)),
        }
        return cls(transfer.order.notify, json.dumps(document).encode())


def deliver(letter: Letter, settings: Settings, timeout: float = TIMEOUT) -> str | None:
    """Waits for the answer, and returns what went wrong. http.client follows no redirect and uses no proxy."""
    try:
        url = listed_url(letter.url, settings.notify_urls)  # the list may have changed since the submission
    except InputError:
        return "the URL is no longer in the setting `notify_urls`"
    scheme, host, port = url.origin
    if scheme == "https":
        connection: http.client.HTTPConnection = http.client.HTTPSConnection(
            host, port, timeout=timeout, context=_trusted()
        )
    else:
        connection = http.client.HTTPConnection(host, port, timeout=timeout)
    assert settings.notify_secret
    stamp = str(int(time.time()))
    signature = hmac.digest(settings.notify_secret.encode(), f"{stamp}.".encode() + letter.body, "sha256")
    headers = {
        "Content-Type": "application/json",
        "User-Agent": "QuickCast",
        "QuickCast-Timestamp": stamp,
        "QuickCast-Signature": f"sha256={signature.hex()}",
    }
    # The socket's own timeout would let a server that trickles its answer keep us for ever.
    began = time.monotonic()
    try:
        with closing(connection), hanging_up(lambda: connection.sock, after=timeout):
            connection.request(
                "POST", f"{url.path}?{url.query}" if url.query else url.path, letter.body, headers
            )
            status = connection.getresponse().status
    except (OSError, http.client.HTTPException, UnicodeError) as error:
        if time.monotonic() - began >= timeout:
            return f"no answer within {timeout:g} s"
        return getattr(error, "strerror", None) or "its answer was not HTTP"
    if 300 <= status < 400:
        return f"it answered {status}, and redirects are not followed"
    return None if 200 <= status < 300 else f"it answered {status}"


@cache
def _trusted() -> ssl.SSLContext:
    return ssl.create_default_context()
