"""The values that a user attaches to a transfer for a scheme to read, such as a tenant or a cost."""

import math
import reprlib
from collections.abc import Mapping

from quickcast_app.errors import InputError
from quickcast_app.text.numbers import NUMBER

Extra = dict[str, float | str | bool]
MOST_EXTRAS, LONGEST_NAME, LONGEST_TEXT = 32, 64, 200


def extra_value(text: str) -> float | str:
    """What a cell or an option holds: a number if it reads as one."""
    return float(text) if NUMBER.fullmatch(text) else text


def checked_extra(given: Mapping[str, object]) -> Extra:
    if len(given) > MOST_EXTRAS:
        raise InputError(f"a transfer may have at most {MOST_EXTRAS} extra values, not {len(given):,}")
    extra: Extra = {}
    for name, value in given.items():
        if not (0 < len(name) <= LONGEST_NAME and name.isprintable()):
            raise InputError(
                f"an extra value's name needs 1 to {LONGEST_NAME} printable characters: {name[:80]!a}"
            )
        if isinstance(value, bool) or (
            isinstance(value, str) and len(value) <= LONGEST_TEXT and value.isprintable()
        ):
            extra[name] = value
        elif isinstance(value, int | float) and abs(value) < 1e308 and not math.isnan(value):
            extra[name] = float(value)
        else:
            raise InputError(
                f"{name!r} must be a finite number, true, false or up to {LONGEST_TEXT} printable characters, "
                f"not {reprlib.repr(value)}"
            )
    return extra
