"""Which URLs a notification may go to. They are compared by parts, as text that starts alike can lead anywhere."""

import re
from collections.abc import Iterable
from typing import NamedTuple
from urllib.parse import unquote, urlsplit

from quickcast_app.errors import InputError

MAX_LENGTH = 2000
_PORTS = {"http": 80, "https": 443}


class Origin(NamedTuple):
    scheme: str
    host: str
    port: int


class Url(NamedTuple):
    origin: Origin
    path: str
    query: str

    def is_under(self, prefix: "Url") -> bool:
        folder = prefix.path.removesuffix("/") + "/"
        return self.origin == prefix.origin and (self.path == prefix.path or self.path.startswith(folder))


def parse_url(text: str) -> Url:
    def wrong(problem: str) -> InputError:
        return InputError(f"the URL {text[:200]!r} {problem}")

    if len(text) > MAX_LENGTH or not re.fullmatch(r"[!-\[\]-~]+", text):
        raise wrong(f"must be at most {MAX_LENGTH:,} characters of ASCII, with no space or backslash")
    try:
        parts = urlsplit(text)
        port = parts.port
    except ValueError as error:
        raise wrong(f"is malformed: {error}") from None
    if parts.scheme not in _PORTS or not parts.hostname:
        raise wrong("must begin with http:// or https:// and a host")
    if "@" in parts.netloc:
        raise InputError("a URL to notify may hold no user or password; check its signature instead")
    # Servers differ in how often they decode a path, and in what ends a name.
    if ".." in re.split(r"[/\\;]", unquote(unquote(parts.path))):
        raise wrong("has '..' in its path")
    origin = Origin(parts.scheme, parts.hostname, _PORTS[parts.scheme] if port is None else port)
    return Url(origin, parts.path or "/", parts.query)


def parse_prefixes(text: str) -> tuple[Url, ...]:
    prefixes = tuple(map(parse_url, text.replace(",", " ").split()))
    if any(prefix.query for prefix in prefixes):
        raise InputError("a prefix ends with its path, so it cannot have a '?'")
    return prefixes


def listed_url(text: str, prefixes: Iterable[Url]) -> Url:
    url = parse_url(text)
    if not any(map(url.is_under, prefixes)):
        raise InputError(
            f"`notify` cannot be {text[:200]!r}: the operator has not listed it in the setting `notify_urls`"
        )
    return url
