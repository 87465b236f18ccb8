"""Plain numbers as people write them, with a decimal point or a decimal comma."""

import math
import re
from decimal import Decimal

from quickcast_app.errors import InputError

NUMBER = re.compile(r"[-+]?([0-9]++(\.[0-9]*+)?|\.[0-9]++)([eE][-+]?[0-9]+)?")


def parse_number(text: str, limit: float = 1e15) -> float:
    plain = text.replace(",", ".").replace("\N{MINUS SIGN}", "-").removesuffix("°")
    if not NUMBER.fullmatch(plain) or not math.fabs(float(plain)) <= limit:
        raise InputError(f"{text[:60]!r} is not a number from {-limit:g} to {limit:g}")
    return float(plain)


def decimal_point(text: str, ambiguous: str = ",") -> str:
    """The number with a decimal comma made a point. Refuses one in which `ambiguous` could mark thousands."""
    if re.match(rf"[1-9][0-9]{{0,2}}(\{ambiguous}[0-9]{{3}})+(?![0-9])", text):
        raise InputError(
            f"in {text[:60]!r}, '{ambiguous}' could mark decimals or thousands; "
            "write the number without a thousands separator"
        )
    return text.replace(",", ".")


def with_unit(text: str, unit: str) -> str:
    """A bare number takes the unit that its heading gives."""
    return f"{text} {unit}" if unit and text[-1:].isdigit() else text


def exact_decimal(value: float, exponent: int = 0) -> str:
    """`value` times ten to the `exponent`, with no rounding."""
    return f"{Decimal(repr(value)).scaleb(exponent).normalize():f}"
