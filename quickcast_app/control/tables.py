"""How many group entries a tree needs in each switch, and how many each switch has left."""

import math
from collections import Counter
from collections.abc import Iterable, Mapping

from quickcast_app.control.events import SwitchState
from quickcast_app.control.model import Hop
from quickcast_app.settings import Settings


def groups_for(outputs: int, settings: Settings) -> int:
    """A branch wider than `max_buckets` becomes a chain, in which each group's last bucket leads to the next."""
    if outputs == 1:
        return 0 if settings.plain_flows else 1
    return math.ceil((outputs - 1) / (settings.max_buckets - 1)) if settings.max_buckets else 1


class GroupTables:
    def __init__(self, settings: Settings) -> None:
        self.used: Counter[str] = Counter()
        self._settings = settings
        self._described: dict[str, tuple[float, bool]] = {}  # the limit, and whether groups can chain
        self._default = settings.max_groups or math.inf, True

    def describe(self, switch: str, state: SwitchState) -> None:
        room = math.inf if state.room is None else state.room
        self._described[switch] = min(room, self._default[0]), state.can_chain

    def limit(self, switch: str) -> float:
        return self._described.get(switch, self._default)[0]

    def free_share(self, switch: str) -> float:
        return 1 - self.used[switch] / (self.limit(switch) or 1)

    def needs(self, hops: Iterable[Hop]) -> dict[str, int]:
        return {hop.switch: groups_for(len(hop.down), self._settings) for hop in hops}

    def too_small(self, needs: Mapping[str, int]) -> str | None:
        """A switch that could never hold its part of one tree."""
        for switch, groups in needs.items():
            limit, can_chain = self._described.get(switch, self._default)
            if groups > limit or (groups > 1 and (groups > len(self._settings.group_ids) or not can_chain)):
                return switch
        return None

    def full(self, needs: Mapping[str, int]) -> str | None:
        """A switch that has no room for so many more just now, but would have if our trees there ended."""
        for switch, groups in needs.items():
            if groups > 0 and self.used[switch] and self.used[switch] + groups > self.limit(switch):
                return switch
        return None
