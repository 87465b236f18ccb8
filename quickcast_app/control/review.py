"""When a fault passes, asks whether the plans that faults have bent could now be clearly better."""

import math
from collections import Counter
from collections.abc import Callable, Iterable
from typing import NamedTuple

from quickcast_app.control.allocator import Allocator, Offload, Proposal, ids_for, is_cascade, needs_of
from quickcast_app.control.fabric import Fabric
from quickcast_app.control.model import Partition, Transfer, together
from quickcast_app.control.senders import Senders
from quickcast_app.errors import QuickCastError
from quickcast_app.planning.improvement import PAUSES, is_better
from quickcast_app.planning.planner import Course

_SHARE_OF_TIME = 0.1


class Improvement(NamedTuple):
    old: list[Partition]
    new: list[list[Proposal]]
    needs: Counter[str]
    fits_beside: bool  # or else the old trees have to go first


class Reviews:
    def __init__(
        self,
        fabric: Fabric,
        allocator: Allocator,
        senders: Senders,
        offload: Offload,
        stopwatch: Callable[[], float],
    ) -> None:
        self.cramped: set[Transfer] = set()  # whose plans a group table has shaped
        self._fabric, self._allocator, self._offload, self._stopwatch = fabric, allocator, offload, stopwatch
        self._senders = senders
        self._next: dict[Transfer, tuple[float, int]] = {}  # when, and which of its reviews that is
        self._budget = 0.0  # seconds of work

    def fault_passed(self, transfers: Iterable[Transfer]) -> None:
        for transfer in transfers:
            if transfer.bent:
                due = min(self._fabric.now + PAUSES[0], self._next.get(transfer, (math.inf, 0))[0])
                self._next[transfer] = due, 0

    def room_freed(self) -> None:
        self.fault_passed([transfer for transfer in self.cramped if transfer not in self._next])

    def forget(self, transfer: Transfer) -> None:
        self._next.pop(transfer, None)
        self.cramped.discard(transfer)

    def tick(self, elapsed: float) -> list[Transfer]:
        """Those that are due."""
        self._budget = min(self._budget, 0.0) + elapsed * _SHARE_OF_TIME
        return [transfer for transfer in self._next if self.is_due(transfer)]

    def is_due(self, transfer: Transfer) -> bool:
        return self._budget > 0 and transfer in self._next and self._next[transfer][0] <= self._fabric.now

    def review(self, transfer: Transfer) -> Improvement | None:
        began, number = self._stopwatch(), self._next.pop(transfer)[1] + 1
        if transfer.promise:
            return None  # its trees are booked
        # A receiver that is still slow keeps the stream that it has.
        partitions = [
            each for each in transfer.partitions if not (each.receivers[0].peak_intake or each.exchanging)
        ]
        if number < len(PAUSES):
            self._next[transfer] = self._fabric.now + PAUSES[number], number
        elif self._fabric.whole and partitions == transfer.partitions and not transfer.unserved:
            transfer.bent = transfer in self.cramped
        try:
            with self._fabric.steady_links_only():
                return self._improvement(transfer, partitions) if partitions else None
        except QuickCastError:
            return None  # no steady path, or a scheme that cannot be copied: the running plan stays
        finally:
            self._budget -= self._stopwatch() - began

    def _improvement(self, transfer: Transfer, partitions: list[Partition]) -> Improvement | None:
        self._allocator.project_residuals()
        others = self._fabric.planner.copy()
        others.remove(*[it.key for partition in partitions for it in partition.streams if it.key is not None])
        receivers = list(dict.fromkeys(receiver for it in partitions for receiver in it.unfinished))
        if not (supply := self._senders.supply(transfer, receivers)).holders:
            return None
        fresh = self._allocator.propose(others.copy(), transfer, receivers, supply)
        running = {_wanted_courses(group): group for group in together(partitions)}
        self.cramped.discard(transfer)
        for proposals in (fresh, [trees if is_cascade(trees) else trees[:1] for trees in fresh]):
            plan = {tuple(it.course for it in trees): trees for trees in proposals}
            same = set(map(_shape, plan)) & set(map(_shape, running))
            old = [it for courses, group in running.items() if _shape(courses) not in same for it in group]
            new = [trees for courses, trees in plan.items() if _shape(courses) not in same]
            if not new:
                return None
            if improvement := self._fitted(old, new):
                load, limit = transfer.load(receivers), transfer.wishes.max_rate or math.inf
                after, before = (
                    self._offload(others.foresee, list(it), load, limit, self._fabric.now)
                    for it in (plan, running)
                )
                better = is_better(after.seconds, before.seconds, after.on_links, before.on_links)
                return improvement if better else None
            self.cramped.add(transfer)
        return None

    def _fitted(self, old: list[Partition], new: list[list[Proposal]]) -> Improvement | None:
        tables, proposals = self._fabric.tables, [proposal for trees in new for proposal in trees]
        needs = needs_of(proposals)
        held = sum((Counter(tables.needs(s.route.hops)) for it in old for s in it.streams), Counter[str]())
        too_wide = any(tables.too_small(proposal.needs) for proposal in proposals)
        too_wide |= any(groups > tables.limit(switch) for switch, groups in needs.items())
        ids = self._allocator.free + sum(len(partition.streams) for partition in old)
        if too_wide or ids_for(proposals) > ids or tables.full(needs - held):
            return None
        return Improvement(old, new, needs, self._allocator.fits(proposals))


def _wanted_courses(partitions: list[Partition]) -> tuple[Course, ...]:
    return tuple(
        course._replace(receivers=tuple(receiver.host for receiver in partition.unfinished))
        for partition in partitions
        for course in partition.courses
    )


def _shape(courses: Iterable[Course]) -> object:
    return frozenset((it.sender, frozenset(it.receivers), frozenset(it.tree)) for it in courses)
