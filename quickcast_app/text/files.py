"""Reads a user's text files."""

import logging
import math
import re
from contextlib import suppress
from pathlib import Path

from charset_normalizer import CharsetMatch, from_bytes

from quickcast_app.errors import InputError

_ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "cp1252"]
_NOT_TEXT = {
    b"PK\3\4": "is a workbook or a zip archive; save it as CSV, or unpack it",
    b"\xd0\xcf\x11\xe0": "is an Excel workbook; save it as CSV",
    b"\x1f\x8b": "is compressed; unpack it with gunzip",
    b"{\\rtf": "is rich text; save it as plain text",
}
_FENCE = re.compile(r"^```[\w-]* *$", re.MULTILINE)

# ryu-manager prints every debug message until it has read its config.
logging.getLogger("charset_normalizer").setLevel(logging.WARNING)


def read_text(path: Path, limit: int) -> str:
    """The text, however an editor saved it, with Unix line ends. A file of more than `limit` bytes is refused."""
    # No threshold, as names and numbers need not look like prose. No trust in what a file says of its own
    # encoding, as editors do not update that.
    readings = from_bytes(
        _read_bytes(path, limit), cp_isolation=_ENCODINGS, threshold=math.inf, preemptive_behaviour=False
    )
    reading = min(readings, key=_rank, default=None)
    if reading is None or "\0" in (text := str(reading)):
        raise InputError(f"{path} is not a text file in UTF-8, UTF-16 or Windows-1252")
    # Files that were joined end to end have a byte-order mark in the middle.
    text = text.replace("\r\n", "\n").replace("\r", "\n").replace("\ufeff", "").removesuffix("\x1a")
    # What is copied from Markdown comes in a fence. Its lines stay, blank, so that numbers hold.
    return _FENCE.sub("", text) if _FENCE.match(text) else text


def _rank(reading: CharsetMatch) -> tuple[bool, bool, bool, int]:
    """The library's own order goes by likeness to prose, and can take a short list of names for Chinese."""
    text = str(reading)
    # In the wrong byte order, UTF-16 has no line ends.
    return "\0" in text, reading.encoding != "utf_8", reading.encoding != "cp1252", -text.count("\n")


def read_secrets(path: Path, limit: int) -> str:
    """Exactly the text of a file of secrets, which must be UTF-8: a guess could change who is let in."""
    with suppress(UnicodeError):
        if "\0" not in (text := _read_bytes(path, limit).decode("utf-8-sig")):
            return text
    raise InputError(f"{path} holds secrets, so its encoding is not guessed; save it as UTF-8")


def _read_bytes(path: Path, limit: int) -> bytes:
    try:
        with path.open("rb") as file:
            oversized = path.stat().st_size > limit
            data = b"" if oversized else file.read(limit + 1)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    if oversized or len(data) > limit:
        raise InputError(f"{path} is larger than the limit of {limit:,} bytes")
    for start, problem in _NOT_TEXT.items():
        if data.startswith(start):
            raise InputError(f"{path} {problem}")
    return data
