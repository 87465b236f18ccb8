"""Nested data with the line of each value, and the limits on it."""

from dataclasses import dataclass

from quickcast_app.errors import InputError

MAX_DEPTH = 32
MAX_VALUES = 500_000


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
