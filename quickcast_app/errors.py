"""The errors that reach a user as a message, never as a traceback."""

import difflib
from collections.abc import Iterable

INTERNAL_ERROR = "an internal error; the controller's log has the details"


class QuickCastError(Exception):
    """The work failed. A command exits with status 1."""


class InputError(QuickCastError, ValueError):
    """The user's input is wrong. A command exits with status 2, and the API answers 4xx."""


class DeadlineRefused(QuickCastError):
    """The API answers 409. `earliest` is a deadline that would be admitted, if any would."""

    def __init__(self, message: str, earliest: float | None = None) -> None:
        super().__init__(message)
        self.earliest = earliest


def unknown(kind: str, name: str, known: Iterable[str]) -> InputError:
    """An error for a mistyped name, which suggests the nearest known one."""
    by_folded = {choice.casefold(): choice for choice in known}
    nearest = difflib.get_close_matches(name[:200].casefold(), by_folded, n=1, cutoff=0.5)
    if nearest:
        hint = f"did you mean {by_folded[nearest[0]]!r}?"
    else:
        choices = list(by_folded.values())
        hint = f"choose from {', '.join(choices[:12])}{', ...' if len(choices) > 12 else ''}"
    return InputError(f"unknown {kind} {name[:200]!r}; {hint}")
