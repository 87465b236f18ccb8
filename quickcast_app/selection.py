"""Which entries under a transfer's path belong to it. The controller checks the rules, and both ends apply them."""

import re
from collections import defaultdict
from collections.abc import Callable, Iterable

from quickcast_app.errors import InputError
from quickcast_app.messages import Selection
from quickcast_app.paths import show

MAX_PATTERNS, MAX_PATTERN_LENGTH = 1000, 4096
_MAX_STARS = 8  # matching takes time to the power of their number


class Selector:
    """Ask only about entries whose folder is selected. Raises InputError for a bad pattern or path."""

    def __init__(self, selection: Selection) -> None:
        self.selects_all = not selection.exclude and selection.files is None
        self._rules = list(reversed(_compile(selection.exclude)))  # the last one that matches decides
        self._listed: dict[bytes, set[bytes]] = {}
        if selection.files is not None:
            self._listed = _names_by_folder(selection.files)

    def listed_in(self, folder: bytes) -> set[bytes] | None:
        """None if the folder is wanted whole."""
        return self._listed.get(folder)

    def leaves_out(self, path: bytes, is_folder: bool) -> bool:
        folder, _, name = path.rpartition(b"/")
        if (listed := self._listed.get(folder)) is not None and name not in listed:
            return True
        text = path.decode(errors="surrogateescape")
        for matches, folders_only, excludes in self._rules:
            if (is_folder or not folders_only) and matches(text):
                return excludes
        return False


def _compile(patterns: tuple[str, ...]) -> list[tuple[Callable[[str], bool], bool, bool]]:
    if len(patterns) > MAX_PATTERNS:
        raise InputError(f"`exclude` may have at most {MAX_PATTERNS:,} patterns")
    return [rule for pattern in patterns if (rule := _rule(pattern))]


def _rule(pattern: str) -> tuple[Callable[[str], bool], bool, bool] | None:
    """pathspec's own matching takes in all that lies under a match. Git asks about each entry by itself."""
    from pathspec.patterns.gitignore.basic import GitIgnoreBasicPattern  # most transfers need none of it

    if len(pattern) > MAX_PATTERN_LENGTH or len(re.findall(r"(?<!\\)\*+", pattern)) > _MAX_STARS:
        limits = f"{MAX_PATTERN_LENGTH:,} characters and {_MAX_STARS} wildcards"
        raise InputError(f"the pattern {pattern[:60]!r} is past the limits of {limits}")
    trimmed = re.sub(r"(?<!\\) +$", "", pattern)
    folders_only = trimmed.endswith("/")
    body = trimmed.rstrip("/")
    if body.endswith("/**"):
        body += "/*"
    try:
        GitIgnoreBasicPattern.pattern_to_regex(body)
        # The mark stands for the end of the path, which nothing can lie under.
        expression, excludes = GitIgnoreBasicPattern.pattern_to_regex(body + "\0")
        if expression is None or excludes is None or body in ("", "!"):
            return None
        search = re.compile(expression, re.DOTALL).search
    except (ValueError, re.error):
        raise InputError(f"{pattern[:60]!r} is not a gitignore pattern") from None
    return lambda text: bool(search(text + "\0")), folders_only, excludes


def _names_by_folder(paths: Iterable[bytes]) -> dict[bytes, set[bytes]]:
    listed, whole = defaultdict[bytes, set[bytes]](set, {b"": set()}), set()
    for path in paths:
        names = [name for name in path.split(b"/") if name not in (b"", b".")]
        if path.startswith(b"/") or b".." in names or b"\0" in path or not 0 < len(path) <= 4096:
            raise InputError(
                f"{show(path[:300])} in the list of files is not a path inside the one that is sent"
            )
        whole.add(b"/".join(names))
        for depth, name in enumerate(names):
            listed[b"/".join(names[:depth])].add(name)
    for folder in sorted(listed):
        if folder in whole or (folder and folder.rpartition(b"/")[0] not in listed):
            del listed[folder]
    return dict(listed)
