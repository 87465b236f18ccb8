"""The `QUICKCAST_*` environment variables."""

import difflib
from collections.abc import Iterable

PREFIX = "QUICKCAST_"
# Those of the commands and the client. Each of the controller's settings has one too.
_OF_COMMANDS = ("url", "token", "token_file", "ca", "controller", "credential", "deployment", "packet_path")


def variable_for(name: str) -> str:
    return f"{PREFIX}{name.upper()}"


def mistyped_variables(environment: Iterable[str]) -> list[str]:
    """A warning for each variable that looks like ours and that nothing reads."""
    of_commands = set(map(variable_for, _OF_COMMANDS))
    doubtful = [name for name in environment if name not in of_commands and _looks_like_ours(name)]
    if not doubtful:
        return []
    from quickcast_app.settings import PARSERS  # late, so that most commands start without it

    known = [*_OF_COMMANDS, *(name for name in PARSERS if name != "version")]
    warnings = []
    for name in sorted(set(doubtful) - set(map(variable_for, known))):
        nearest = difflib.get_close_matches(name.partition("_")[2].lower(), known, n=1, cutoff=0.5)
        hint = f"; did you mean {variable_for(nearest[0])}?" if nearest else ""
        warnings.append(f"the variable {name[:80]!r} means nothing to QuickCast, and is ignored{hint}")
    return warnings


def _looks_like_ours(name: str) -> bool:
    start, underscore, _ = name.upper().partition("_")
    return bool(underscore and difflib.get_close_matches(f"{start}_", [PREFIX], cutoff=0.88))
