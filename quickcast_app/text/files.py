"""Reads a user's text file in whichever encoding their editor chose."""

import codecs
import re
from contextlib import suppress
from pathlib import Path

from quickcast_app.errors import InputError

_NOT_TEXT = {
    b"PK\3\4": "is a workbook or a zip archive; save it as CSV, or unpack it",
    b"\xd0\xcf\x11\xe0": "is an Excel workbook; save it as CSV",
    b"\x1f\x8b": "is compressed; unpack it with gunzip",
    b"{\\rtf": "is rich text; save it as plain text",
}
_FENCE = re.compile(r"^```[\w-]* *$", re.MULTILINE)
_DECLARED = re.compile(
    rb"""\s*<\?xml[^>]{0,100}encoding=["']((?:iso|windows|koi8|shift|euc|gb)[-\w]+)""", re.I
)


def read_text(path: Path, limit: int) -> str:
    """The file's text with Unix line ends. A file of more than `limit` bytes is refused."""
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
    with suppress(UnicodeError):
        if "\0" not in (text := _decode(data)):
            # Files that were joined end to end have a byte-order mark in the middle.
            text = text.replace("\r\n", "\n").replace("\r", "\n").replace("\ufeff", "").removesuffix("\x1a")
            # What is copied from Markdown comes in a fence. Its lines stay, blank, so that numbers hold.
            return _FENCE.sub("", text) if _FENCE.match(text) else text
    raise InputError(f"{path} is not a text file in UTF-8, UTF-16 or Windows-1252")


def _decode(data: bytes) -> str:
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return data.decode("utf-32")
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return data.decode("utf-16")
    if b"\0" in data[:2]:
        return data.decode("utf-16-be" if data[0] == 0 else "utf-16-le")
    with suppress(UnicodeError):
        return data.decode()
    if declared := _DECLARED.match(data):
        with suppress(LookupError, UnicodeError):
            # What is called Latin-1 is in practice Windows-1252.
            if (encoding := codecs.lookup(declared[1].decode()).name) != "iso8859-1":
                return data.decode(encoding)
    # A file that two editors have touched is partly UTF-8, and those lines must not be garbled.
    return "".join(map(_decode_line, data.removeprefix(codecs.BOM_UTF8).splitlines(keepends=True)))


def _decode_line(line: bytes) -> str:
    try:
        return line.decode()
    except UnicodeError:
        return line.decode("cp1252")
