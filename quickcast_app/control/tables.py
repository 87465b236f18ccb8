"""How many group entries a tree needs in each switch, and how many each switch has left."""

import math
from collections import Counter
from collections.abc import Iterable

from quickcast_app.settings import Settings


def groups_for(outputs: int, settings: Settings) -> int:
    """A branch wider than `max_buckets` becomes a chain, in which each group's last bucket leads to the next."""
    if outputs == 1:
        return 0 if settings.plain_flows else 1
    return math.ceil((outputs - 1) / (settings.max_buckets - 1)) if settings.max_buckets else 1


class GroupTables:
    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._used: Counter[str] = Counter()
        self._reported: dict[str, int] = {}
        self._cannot_chain: set[str] = set()

    def describe(self, site: str, room: int | None, can_chain: bool) -> None:
        """`room` is what the switch says that it holds, less other apps' groups."""
        self._reported.pop(site, None)
        if room is not None:
            self._reported[site] = room
        (self._cannot_chain.discard if can_chain else self._cannot_chain.add)(site)

    def needs(self, receivers: Iterable[str], tree: Iterable[tuple[str, str]]) -> dict[str, int]:
        outputs = Counter([*receivers, *(parent for parent, _ in tree)])
        return {site: groups_for(count, self._settings) for site, count in outputs.items()}

    def used(self, site: str) -> int:
        return self._used[site]

    def limit(self, site: str) -> float:
        return min(self._reported.get(site, math.inf), self._settings.max_groups or math.inf)

    def could_hold(self, site: str, groups: int) -> bool:
        return groups <= self.limit(site) and (groups <= 1 or site not in self._cannot_chain)

    def has_room(self, site: str, groups: int) -> bool:
        return not groups or self._used[site] + groups <= self.limit(site)

    def take(self, needs: dict[str, int]) -> None:
        self._used.update(needs)

    def release(self, needs: dict[str, int]) -> None:
        self._used.subtract(needs)
