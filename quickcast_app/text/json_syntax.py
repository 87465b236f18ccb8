"""JSON within the limits, and with no key given twice."""

import json
from collections.abc import Iterable
from typing import Any

from quickcast_app.errors import InputError
from quickcast_app.text.document import TOO_DEEP, Budget, Document


def parse_json(text: str, document: Document) -> Any:
    """Numbers stay text, as they are written."""
    try:
        parsed = json.loads(
            text, parse_float=str, parse_int=str, parse_constant=str, object_pairs_hook=without_repeats
        )
        _check_limits(parsed, Budget(), 1)
    except json.JSONDecodeError as error:
        cause = error.msg.removesuffix(" at")
        raise document.error(error.lineno, f"not valid JSON: {cause} at column {error.colno}") from None
    except RecursionError:
        raise InputError(f"{document.path}: {TOO_DEEP}") from None
    except InputError as error:
        raise InputError(f"{document.path}: {error}") from None
    return parsed


def without_repeats(pairs: Iterable[tuple[str, Any]]) -> dict[str, Any]:
    """An `object_pairs_hook`. Without it, the last of two values would silently win."""
    entries: dict[str, Any] = {}
    for key, value in pairs:
        if key in entries:
            raise InputError(f"the key {key[:60]!r} appears twice")
        entries[key] = value
    return entries


def _check_limits(value: Any, budget: Budget, depth: int) -> None:
    budget.spend(depth)
    if isinstance(value, dict | list):
        for item in value.values() if isinstance(value, dict) else value:
            _check_limits(item, budget, depth + 1)
