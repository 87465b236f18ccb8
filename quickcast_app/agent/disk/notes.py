"""Warnings about entries, gathered by cause so that a million alike make one line."""

from collections import Counter, defaultdict

from quickcast_app.paths import show

_NAMED = 10


class Notes:
    def __init__(self) -> None:
        self._counts: Counter[str] = Counter()
        self._named: defaultdict[str, list[str]] = defaultdict(list)

    def add(self, sentence: str, path: bytes) -> None:
        """`sentence` has {} where the paths go."""
        self._counts[sentence] += 1
        if self._counts[sentence] <= _NAMED:
            self._named[sentence].append(show(path))

    def lines(self) -> list[str]:
        lines = []
        for sentence, named in list(self._named.items()):
            paths = ", ".join(named)
            if more := self._counts[sentence] - len(named):
                paths += f" and {more:,} more"
            lines.append(sentence.format(paths))
        return lines
