"""Gives trees to the receivers that are ready for them."""

import logging
from collections.abc import Callable
from dataclasses import dataclass

from quickcast_app.control.allocator import Allocator, Proposal, is_cascade
from quickcast_app.control.bookings import apart
from quickcast_app.control.endings import Endings
from quickcast_app.control.fabric import Fabric
from quickcast_app.control.ledger import Ledger
from quickcast_app.control.model import (
    Partition,
    Phase,
    Receiver,
    Transfer,
)
from quickcast_app.control.partitions import Partitions
from quickcast_app.control.promises import Promises
from quickcast_app.control.review import Reviews
from quickcast_app.control.senders import Senders, nobody_holds
from quickcast_app.control.statistics import Statistics
from quickcast_app.errors import QuickCastError
from quickcast_app.planning.planner import Course, Supply
from quickcast_app.settings import Settings

log = logging.getLogger("quickcast")

GATHER_SECONDS = 2.0  # how long ready receivers wait for absent ones, since sharing a tree saves bandwidth
_TREE_STANDS = (Phase.STOPPING, Phase.STOPPED)


@dataclass
class Placement:
    settings: Settings
    fabric: Fabric
    ledger: Ledger
    allocator: Allocator
    reviews: Reviews
    senders: Senders
    promises: Promises
    statistics: Statistics
    stopwatch: Callable[[], float]
    partitions: Partitions
    endings: Endings

    def serve_receivers(self, transfer: Transfer) -> list[str]:
        """Returns what the others wait for."""
        now, source, limit = self.fabric.now, transfer.order.source, self.settings.wait_limit
        for receiver in transfer.unserved if transfer.order.options.purpose == "dry_run" else ():
            if obstacle := self.fabric.obstacle(source, receiver.host):
                self.endings.end_receiver(transfer, receiver, "failed", f"it would wait for {obstacle}")
        if not (unserved := transfer.unserved):
            transfer.queued_for = None
            return []
        holders = self.senders.holders(transfer)
        if holders and transfer.undecided and not transfer.surveying:
            return list(filter(None, [transfer.admission_awaits]))
        reading = not holders and source in self.fabric.agents and transfer.source_state != "prepared"
        # For --from any, the other hosts get a moment to say what they hold.
        searching = any(it.found is None for it in transfer.searches.values()) and not transfer.started
        clearing = any(it.phase in _TREE_STANDS for each in transfer.to_reopen for it in each.streams)
        if transfer.queued_for is not None:  # its own old trees make room
            clearing |= any(it.phase is not Phase.REMOVED for each in transfer.closed for it in each.streams)
        if (queue := self._queue(transfer)) or reading or clearing:
            for receiver in unserved:
                receiver.waiting_since = None  # these move on by themselves, so they have no time limit
            return [queue] if queue else []
        transfer.queued_for, transfer.behind_another = None, False
        ready, obstacles, stranded = [], [], []
        for receiver in unserved:
            if obstacle := self.ledger.earlier_writer(transfer, receiver):
                receiver.waiting_since, transfer.behind_another = None, True
            elif obstacle := self.senders.obstacle(transfer, holders, receiver.host):
                stranded.append(receiver)
            if receiver.waiting_since is None:
                receiver.waiting_since = now
            if not obstacle:
                receiver.ready_since = now if receiver.ready_since is None else receiver.ready_since
                receiver.gaps = None
                ready.append(receiver)
            elif now - receiver.waiting_since > limit:
                lost = nobody_holds(transfer, unserved)
                self.endings.end_receiver(
                    transfer, receiver, "failed", f"gave up after waiting {limit:g} s for {obstacle}{lost}"
                )
            else:
                receiver.ready_since = None
                obstacles.append(obstacle)
        if stranded := [receiver for receiver in stranded if not receiver.outcome]:
            obstacles[0] += nobody_holds(transfer, stranded)
            self._exchange(transfer, stranded)
        gathered = all(now - (it.ready_since or 0) >= GATHER_SECONDS for it in ready)
        if not (ready and (gathered or transfer.promise or not (obstacles or searching))):
            return obstacles
        if not self.allocator.window.admits(transfer, now):
            for receiver in ready:
                receiver.waiting_since = None
            return [*obstacles, "its turn, as many streams are starting"]
        self.partitions.drop_successors(transfer)
        joining = bool(transfer.partitions)
        transfer.bent |= bool(stranded) or not self.fabric.whole
        transfer.holders_planned_with = len(transfer.holders)
        for group in apart(ready):
            self._place(transfer, group, self.senders.supply(transfer, group))
        if joining or self.fabric.whole:
            self.reviews.fault_passed([transfer])
        obstacles += filter(None, [self._queue(transfer)])
        return obstacles

    def _exchange(self, transfer: Transfer, stranded: list[Receiver]) -> None:
        if chosen := self.senders.exchange(transfer, stranded):
            giver, takers = chosen
            log.info("transfer %s: %s sends what it has, as no whole copy is in reach", transfer.id, giver)
            self._place(transfer, takers, Supply([giver]))
            for partition in filter(None, (receiver.partition for receiver in takers)):
                partition.exchanging = True

    def _queue(self, transfer: Transfer) -> str | None:
        """What its next tree still has to wait for. Far cheaper than planning it again."""
        if transfer.queued_for is None and not self.allocator.free:
            transfer.queued_for = {}
        return None if transfer.queued_for is None else self.allocator.shortage(transfer.queued_for)

    def _place(self, transfer: Transfer, receivers: list[Receiver], supply: Supply) -> None:
        """Opens partitions for as many of the receivers as there is room for."""
        allocator, tables, planner = self.allocator, self.fabric.tables, self.fabric.planner
        try:
            with self.statistics.planning.timing(self.stopwatch):
                allocator.project_residuals()
                trees = self.promises.trees_for(transfer, receivers) or self._reopened(transfer, receivers)
                plan = [allocator.propose_again(transfer, courses) for courses in trees]
                plan = plan or allocator.propose(planner, transfer, receivers, supply)
        except QuickCastError as error:
            for receiver in receivers:
                self.endings.end_receiver(transfer, receiver, "failed", str(error))
            return
        stripes: list[tuple[Partition, Proposal]] = []
        unused: list[Proposal] = []
        left_out: list[list[Proposal]] = []
        for proposals in plan:
            first = proposals if is_cascade(proposals) else proposals[:1]
            if self._lacks_leader(transfer, first[0], supply):
                unused += proposals
                continue
            if not allocator.fits(first):
                unused += proposals
                left_out.append(first)
                continue
            for partition in self.partitions.open(transfer, first):
                self.partitions.assign(partition)
            stripes += [(partition, proposal) for proposal in proposals[len(first) :]]
        # Only now, so that no partition waits for room that another's second tree has taken.
        for partition, proposal in stripes:
            if allocator.fits([proposal]):
                allocator.install(partition, proposal)
            else:
                unused.append(proposal)
        if unused:
            planner.remove(*[proposal.key for proposal in unused])
            if (
                transfer.partitions
                or any(tables.too_small(each.needs) for each in unused)
                or any(map(is_cascade, left_out))
            ):
                transfer.bent = True
                self.reviews.cramped.add(transfer)
        for proposals in left_out:
            hosts = dict.fromkeys(host for it in proposals for host in it.course.receivers)
            served, direct = [transfer.receivers[host] for host in hosts], supply._replace(relays=())
            self.promises.release(transfer, [it.course for it in proposals])
            if is_cascade(proposals):
                self._place(transfer, served, direct)
            elif not (switch := tables.too_small(proposals[0].needs)):
                transfer.queued_for = proposals[0].needs
            elif half := len(served) // 2:  # fewer receivers make a narrower tree
                self._place(transfer, served[:half], direct)
                self._place(transfer, served[half:], direct)
            else:
                self.endings.end_receiver(
                    transfer, served[0], "failed", f"the switch at {switch} has no room for any group of ours"
                )

    def _lacks_leader(self, transfer: Transfer, proposal: Proposal, supply: Supply) -> bool:
        """A follower must not take the room that its leader waits for."""
        sender = proposal.course.sender
        return not (proposal.course.tree or sender in supply.holders or transfer.receivers[sender].partition)

    def _reopened(self, transfer: Transfer, receivers: list[Receiver]) -> list[list[Course]]:
        """The trees that these receivers had, if they lost them only for fresh keys."""
        kept = [it for it in transfer.to_reopen if set(it.receivers) <= set(receivers)]
        if sum(len(partition.receivers) for partition in kept) != len(receivers):
            return []
        routes = [stream.route for partition in kept for stream in partition.streams]
        holders = self.senders.holders(transfer)
        if not all(
            self.fabric.can_carry(it.sender, it.receivers, it.tree) and it.sender in holders for it in routes
        ):
            return []
        return [partition.courses for partition in kept]
