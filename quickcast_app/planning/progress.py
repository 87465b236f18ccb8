"""Keeps the cascades' backlogs current on the controller, between the reports of their senders."""

from collections.abc import Mapping

import numpy as np

from quickcast_app.messages import UNASKED_MANIFEST_BYTES
from quickcast_app.planning.cascades import NOBODY
from quickcast_app.planning.kernel import Floats
from quickcast_app.planning.streams import StreamTable


class Progress:
    def __init__(self) -> None:
        self.members: dict[int, dict[str, int]] = {}  # by key, the numbers of its cascades' receivers
        self._backlogs: dict[int, tuple[float, float]] = {}  # by key, with when each was reported
        self._lacking: dict[int, float] = {}  # by member
        self._rates: dict[int, float] = {}  # by key, as last given
        self._time = 0.0

    def report(self, key: int, backlog: float | None, lacking: Mapping[str, float], now: float) -> None:
        if (members := self.members.get(key)) is not None:
            self._lacking |= {members[host]: left for host, left in lacking.items() if host in members}
            if backlog is not None:
                self._backlogs[key] = backlog, now

    def note_rates(self, table: StreamTable, rates: Floats) -> None:
        self._rates = dict(zip(table.cascades.keys.tolist(), rates[table.cascade_rows].tolist(), strict=True))

    def bring_up_to(self, table: StreamTable, now: float) -> None:
        cascades, elapsed, self._time = table.cascades, now - self._time, now
        if not cascades or not (elapsed > 0 or self._backlogs or self._lacking):
            return
        keys, parents = cascades.keys.tolist(), cascades.parents()
        rates = np.array([self._rates.get(key, 0.0) for key in keys])
        ages = np.full(len(keys), max(elapsed, 0.0))
        for at, key in enumerate(keys) if self._backlogs else ():
            reported = self._backlogs.get(key)
            if reported and (cascades.backlog[at] >= 0 or reported[0] > 8 * UNASKED_MANIFEST_BYTES):
                cascades.backlog[at], ages[at] = reported[0], now - reported[1]
        # Below zero, a root has yet to verify its first chunk, so its stream sends nothing whatever its rate.
        waiting = (cascades.backlog < 0) & (parents != NOBODY)
        rates[waiting] = 0
        grown = cascades.backlog + np.where(parents == NOBODY, 0.0, rates[parents] - rates) * ages
        cascades.backlog = np.where(waiting, np.minimum(grown, 0.0), np.maximum(grown, 0.0))
        if self._lacking:
            known = np.isin(numbers := np.fromiter(self._lacking, np.int64), cascades.numbers)
            members = cascades.numbers.searchsorted(numbers[known])
            cascades.lacking[members] = np.fromiter(self._lacking.values(), float)[known]
            cascades.head_start[members] = 0
            table.follow_cascades()
        self._backlogs, self._lacking = {}, {}
