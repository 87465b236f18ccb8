"""Finds the entries whose names differ at the source and are one name on a receiver's filesystem."""

from collections import Counter, defaultdict
from collections.abc import Sequence

from quickcast_app.agent.root import list_folder, lstat
from quickcast_app.paths import fold
from quickcast_app.transport.manifest import Entry


class Clashes:
    def __init__(self, entries: Sequence[Entry]) -> None:
        alike = Counter(fold(entry.path) for entry in entries[1:])
        self._suspects = {folded for folded, count in alike.items() if count > 1}
        self._placed: defaultdict[tuple[bytes, bytes], list[bytes]] = defaultdict(list)
        self._listings: dict[bytes, set[bytes]] = {}

    def rival(self, folder: int, path: bytes) -> bytes | None:
        """The name of the entry, already in place in `folder`, that this one would overwrite."""
        if not self._suspects or (folded := fold(path)) not in self._suspects:
            return None
        parent, _, name = path.rpartition(b"/")
        others = [other for other in self._placed[parent, folded] if other != name]
        if others and lstat(folder, name):
            # Inode numbers cannot tell, as FUSE may make one up for each spelling. Only a listing can.
            if not self._listings.get(parent, set()).issuperset([name, *others]):
                self._listings[parent] = set(list_folder(folder))
            listed = self._listings[parent]
            for other in others:
                if not {name, other} <= listed and lstat(folder, other):
                    return other
        self._placed[parent, folded] = [*others, name]
        return None
