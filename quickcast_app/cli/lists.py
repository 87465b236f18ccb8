"""Options that take several values, separated by commas."""

import math
import re
from collections.abc import Callable, Iterable
from typing import Any

from quickcast_app.cli.options import Parsed
from quickcast_app.errors import InputError

_LONGEST_RANGE = 10_000


def _list_of(name: str, parse: Callable[[str], Iterable[Any]]) -> Parsed:
    def parse_all(text: str) -> tuple[Any, ...]:
        values = dict.fromkeys(
            value for part in text.split(",") if part.strip() for value in parse(part.strip())
        )
        if not values:
            raise InputError("give at least one value")
        return tuple(values)

    return Parsed(f"{name},...", parse_all)


def _positive(text: str) -> list[float]:
    try:
        if not math.isnan(value := float(text)) and value > 0:
            return [value]
    except ValueError:
        pass
    raise InputError(f"{text[:60]!r} is not a number above zero")


def _whole_numbers(text: str) -> range:
    if not (match := re.fullmatch(r"([0-9]{1,18})(?:-([0-9]{1,18}))?", text)):
        raise InputError(f"{text[:60]!r} is not a whole number, or a range like 1-10")
    numbers = range(int(match[1]), int(match[2] or match[1]) + 1)
    if not 0 < len(numbers) <= _LONGEST_RANGE:
        raise InputError(f"the range {text} must rise, and hold at most {_LONGEST_RANGE:,} numbers")
    return numbers


NAMES = _list_of("name", lambda text: [text])
POSITIVE_NUMBERS = _list_of("number", _positive)
WHOLE_NUMBERS = _list_of("n", _whole_numbers)
