"""What the readers share: errors that name a place in a file, and the limits on its size."""

import io
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from quickcast_app.errors import InputError

MAX_DEPTH = 32
MAX_VALUES = MAX_LINES = 500_000
TOO_DEEP = f"this is nested deeper than the limit of {MAX_DEPTH} levels"
_COMMENT = re.compile(r"(?<!\S)#")


# A line's number or, where the parser tells none, a path to a value, such as links[3].
Place = int | str


def describe_place(place: Place) -> str:
    return f"line {place}" if isinstance(place, int) else place


class Document:
    """A file that is being read."""

    def __init__(self, path: Path) -> None:
        self.path = path

    def error(self, place: Place, cause: object) -> InputError:
        return InputError(f"{self.path}, {describe_place(place)}: {cause}")

    @contextmanager
    def at(self, place: Place) -> Iterator[None]:
        """Adds the file and the place to an InputError."""
        try:
            yield
        except InputError as error:
            raise self.error(place, error) from None


class Budget:
    """Stops a parser as soon as its input is too deep or too long."""

    def __init__(self) -> None:
        self._spent = 0

    def spend(self, depth: int) -> None:
        self._spent += 1
        if depth > MAX_DEPTH:
            raise InputError(TOO_DEEP)
        if self._spent > MAX_VALUES:
            raise InputError(f"the file holds more than the limit of {MAX_VALUES:,} values")


def numbered_lines(text: str) -> Iterator[tuple[int, str]]:
    """The lines that are not blank, without their comments."""
    for number, line in enumerate(io.StringIO(text), start=1):
        if content := _COMMENT.split(line, 1)[0].strip():
            yield number, content
