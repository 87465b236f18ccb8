"""When a fault passes, asks whether the plans that faults have bent could now be clearly better."""

import math
from collections import Counter
from collections.abc import Callable, Iterable
from typing import NamedTuple

from quickcast_app.control.allocator import Allocator, Offload, Proposal
from quickcast_app.control.fabric import Fabric
from quickcast_app.control.model import Partition, Receiver, Transfer, Tree
from quickcast_app.errors import QuickCastError
from quickcast_app.planning.improvement import PAUSES, is_better
from quickcast_app.planning.planner import Planner

_SHARE_OF_TIME = 0.1

Plan = list[tuple[list[Receiver], list[Tree]]]  # by partition


class Improvement(NamedTuple):
    old: list[Partition]
    new: list[list[Proposal]]
    needs: Counter[str]
    fits_beside: bool  # or else the old trees have to go first


class Reviews:
    def __init__(
        self, fabric: Fabric, allocator: Allocator, offload: Offload, stopwatch: Callable[[], float]
    ) -> None:
        self.cramped: set[Transfer] = set()  # whose plans a group table has shaped
        self._fabric, self._allocator, self._offload, self._stopwatch = fabric, allocator, offload, stopwatch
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
        # A receiver that is still slow keeps the stream that it has.
        partitions = [each for each in transfer.partitions if not each.receivers[0].peak_intake]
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
        for stream in [stream for partition in partitions for stream in partition.streams]:
            assert stream.key is not None
            others.remove(stream.key)
        receivers = [receiver for partition in partitions for receiver in partition.unfinished]
        fresh = self._allocator.propose(others.copy(), transfer, receivers)
        running: Plan = [(each.unfinished, [it.route.tree for it in each.streams]) for each in partitions]
        self.cramped.discard(transfer)
        for proposals in (fresh, [trees[:1] for trees in fresh]):
            plan: Plan = [(trees[0].receivers, [each.tree for each in trees]) for trees in proposals]
            same = set(map(_shape, plan)) & set(map(_shape, running))
            old = [it for it, part in zip(partitions, running, strict=True) if _shape(part) not in same]
            new = [it for it, part in zip(proposals, plan, strict=True) if _shape(part) not in same]
            if not new:
                return None
            if improvement := self._fitted(old, new):
                return improvement if self._is_better(others, transfer, plan, running) else None
            self.cramped.add(transfer)
        return None

    def _fitted(self, old: list[Partition], new: list[list[Proposal]]) -> Improvement | None:
        tables, proposals = self._fabric.tables, [proposal for trees in new for proposal in trees]
        needs = sum((Counter(proposal.needs) for proposal in proposals), Counter[str]())
        held = sum((Counter(tables.needs(s.route.hops)) for it in old for s in it.streams), Counter[str]())
        ids = sum(max(1, *proposal.needs.values()) for proposal in proposals)
        too_wide = any(tables.too_small(proposal.needs) for proposal in proposals)
        too_wide |= any(groups > tables.limit(switch) for switch, groups in needs.items())
        if too_wide or ids > self._allocator.free or tables.full(needs - held):
            return None
        return Improvement(old, new, needs, fits_beside=not tables.full(needs))

    def _is_better(self, others: Planner, transfer: Transfer, fresh: Plan, running: Plan) -> bool:
        new, old = (self._finish_times(others.copy(), transfer, plan) for plan in (fresh, running))
        return is_better(new, old, _link_bits(transfer, fresh), _link_bits(transfer, running))

    def _finish_times(self, planner: Planner, transfer: Transfer, plan: Plan) -> dict[Receiver, float]:
        plan = sorted(
            plan, key=lambda partition: transfer.residual(partition[0])
        )  # it takes its scale from the last
        keys = [self._allocator.add_load(planner, transfer, *partition) for partition in plan]
        every_key = [key for stripes in keys for key in stripes]
        for key in every_key:
            planner.set_rate_cap(key, (transfer.order.max_rate or math.inf) / len(every_key))
        seconds = self._offload(planner.finish_times, len(every_key), self._fabric.now)
        return {it: seconds[stripes[0]] for part, stripes in zip(plan, keys, strict=True) for it in part[0]}


def _shape(partition: tuple[list[Receiver], list[Tree]]) -> object:
    return frozenset(partition[0]), frozenset(map(frozenset, partition[1]))


def _link_bits(transfer: Transfer, plan: Plan) -> float:
    return sum(transfer.residual(receivers) * sum(map(len, trees)) / len(trees) for receivers, trees in plan)
