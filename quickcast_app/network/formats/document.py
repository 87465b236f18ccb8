"""What the parsers share: values that know their line, and the limits on how many and how deep."""

import io
import re
from collections.abc import Iterator
from dataclasses import dataclass

from quickcast_app.errors import InputError

MAX_DEPTH = 32
MAX_VALUES = MAX_LINES = 500_000
_COMMENT = re.compile(r"(?<!\S)#")


@dataclass(slots=True)
class Value:
    """Scalars stay text, so that NO is not false and 010 is not 8. An absent one is empty."""

    line: int
    content: "str | list[Value] | dict[str, Value]"


class Budget:
    """Stops a parser as soon as its input is too deep or too long."""

    def __init__(self) -> None:
        self.spent = 0

    def spend(self, depth: int, values: int = 1) -> None:
        self.spent += values
        if depth > MAX_DEPTH:
            raise InputError(f"this is nested deeper than the limit of {MAX_DEPTH} levels")
        if self.spent > MAX_VALUES:
            raise InputError(f"the file holds more than the limit of {MAX_VALUES:,} values")


def numbered_lines(text: str) -> Iterator[tuple[int, str]]:
    """The lines that are not blank, without their comments."""
    for number, line in enumerate(io.StringIO(text), start=1):
        if content := _COMMENT.split(line, 1)[0].strip():
            yield number, content
