"""Several values as people write them: with commas between, and whole numbers as ranges too."""

import math
import re
from collections.abc import Callable, Iterable
from typing import TypeVar

from quickcast_app.errors import InputError

Value = TypeVar("Value")
_LONGEST_RANGE = 10_000


def parse_list(text: str, parse: Callable[[str], Iterable[Value]]) -> tuple[Value, ...]:
    values = dict.fromkeys(value for part in text.split(",") if part.strip() for value in parse(part.strip()))
    if not values:
        raise InputError("give at least one value")
    return tuple(values)


def name(text: str) -> list[str]:
    return [text]


def positive(text: str) -> list[float]:
    try:
        if not math.isnan(value := float(text)) and value > 0:
            return [value]
    except ValueError:
        pass
    raise InputError(f"{text[:60]!r} is not a number above zero")


def whole_numbers(text: str) -> range:
    if not (match := re.fullmatch(r"([0-9]{1,18})(?:-([0-9]{1,18}))?", text)):
        raise InputError(f"{text[:60]!r} is not a whole number, or a range like 1-10")
    numbers = range(int(match[1]), int(match[2] or match[1]) + 1)
    if not 0 < len(numbers) <= _LONGEST_RANGE:
        raise InputError(f"the range {text} must rise, and hold at most {_LONGEST_RANGE:,} numbers")
    return numbers
