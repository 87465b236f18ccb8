"""Tells a PostgreSQL URL from a file's name, and shows one without its password."""

import re

from quickcast_app.errors import InputError

_URL = re.compile(r"([A-Za-z][A-Za-z0-9+.-]*)://(.*)", re.DOTALL)
_HOST = r"(\[[^\]]*\]|[^:/,]*)(:[0-9]*)?"
_PLACE = re.compile(rf"{_HOST}(,{_HOST})*(/.*)?")


def is_url(database: str) -> bool:
    return bool(_URL.match(database))


def parse_database(text: str) -> str:
    """Its errors quote nothing, since a password could be anywhere in a URL that is malformed."""
    if not (url := _URL.match(text)):
        if re.search(r"(^|\s)(password|dbname)\s*=|^postgres(ql)?:", text):
            raise InputError("write it as a URL, like postgresql://USER:PASSWORD@HOST/NAME")
        return text
    if url[1] not in ("postgresql", "postgres"):
        raise InputError("a database is a file for SQLite, or a URL that begins with postgresql://")
    if "@" in re.sub(r"^[^/?@]*@", "", url[2]) or re.search(r"\s", text):
        raise InputError(
            "in the URL's password and options, write @ as %40, / as %2F, ? as %3F and a space as %20"
        )
    if not _PLACE.fullmatch(_place(url[2])):  # USER:PASSWORD with no host, perhaps
        raise InputError(
            "the URL has a port that is not a number; write postgresql://USER:PASSWORD@HOST/NAME"
        )
    return text


def shown(database: str) -> str:
    url = _URL.match(database)
    return f"{url[1]}://{_place(url[2])}" if url else database


def has_password(url: str) -> bool:
    return bool(re.search(r"://[^/@]*:[^/@]*@|[?&]password=", url))


def _place(after_scheme: str) -> str:
    return after_scheme.rpartition("@")[2].partition("?")[0]
