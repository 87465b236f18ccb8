"""Every decision about a transfer, in the order of its life.

`reconcile` compares what should run with what does, and gives the commands that close the gap. It needs no
word of what has happened, so it serves a submission, a fault, a recovery and a restart alike.
"""

import logging
import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass

from quickcast_app import messages as m
from quickcast_app.control.allocator import Allocator, Proposal, is_cascade
from quickcast_app.control.bookings import apart
from quickcast_app.control.commands import Count, Emit, Tell
from quickcast_app.control.fabric import Fabric
from quickcast_app.control.keys import RENEW_AT, most_used
from quickcast_app.control.ledger import Ledger
from quickcast_app.control.model import (
    Ending,
    Inspection,
    Outcome,
    Partition,
    Phase,
    Receiver,
    Stream,
    Transfer,
)
from quickcast_app.control.neighbours import leaderless, outwaited
from quickcast_app.control.promises import Promises
from quickcast_app.control.rates import Rates
from quickcast_app.control.review import Reviews
from quickcast_app.control.senders import Senders, nobody_holds
from quickcast_app.control.statistics import Statistics
from quickcast_app.control.versions import refusal
from quickcast_app.control.yielding import Yielding
from quickcast_app.errors import QuickCastError
from quickcast_app.network.topology import listed
from quickcast_app.planning.planner import Course, Supply
from quickcast_app.settings import Settings

log = logging.getLogger("quickcast")

GATHER_SECONDS = 2.0  # how long ready receivers wait for absent ones, since sharing a tree saves bandwidth
START_TIMEOUT, START_ATTEMPTS = 10.0, 3
LAST_REPORT_TIMEOUT = 2.0
PRUNE_IF_LONGER_THAN = 2.0  # seconds; a stream that ends sooner is not worth replanning
# How long a slow receiver must keep up before it may share a stream again. It doubles with each relapse.
FIRST_TRIAL, LONGEST_TRIAL, RELAPSE_WITHIN = 2.0, 300.0, 15.0
_LEAST_COUNTER_AGE = 1.0  # of flows; even Open vSwitch collects those only twice a second
_LOWEST_INTAKE, _MEASURABLE_PACKET_RATE = 100e3, 100
_MOST_WARNINGS = 100
_HELD_UP_REPORTS = 3
_TREE_STANDS = (Phase.STOPPING, Phase.STOPPED)
_STALLS = {
    "silent": "nothing came back from it for {limit:g} s: a host's firewall, rp_filter or checksum offload "
    "probably drops the packets (try ethtool -K INTERFACE tx off)",
    "starved": "for {limit:g} s small packets reached it but no data did: a link on its tree probably has an MTU "
    "below {mtu} (lower the controller's `mtu`)",
}


@dataclass
class Reconciler:
    settings: Settings
    fabric: Fabric
    ledger: Ledger
    allocator: Allocator
    rates: Rates
    reviews: Reviews
    senders: Senders
    promises: Promises
    yielding: Yielding
    statistics: Statistics
    stopwatch: Callable[[], float]
    emit: Emit

    def reconcile(self, transfer: Transfer) -> bool:
        """Returns whether the transfer waits for anything, and so has to be looked at again as time passes."""
        self._fit_version(transfer)
        transfer.failure = transfer.failure or (
            self.senders.source_failure(transfer) if transfer.unfit else None
        )
        self._take_results(transfer)
        if not transfer.outcome:
            self._ask_source(transfer)
            self._ask_others(transfer)
            self._follow_draft(transfer)
            self._drop_unfit_partitions(transfer)
            self._renew_keys(transfer)
            self._keep_promise(transfer)
            obstacles = [] if transfer.wishes.paused else self._serve_receivers(transfer)
            self._start_confirmed(transfer)
            self._improve_plan(transfer)
            self.promises.bind(transfer)
            self.rates.set_limits(transfer)
            transfer.reason = self._explain(transfer, obstacles)
        self.promises.settle(transfer)
        self._give_up_on_last_reports(transfer)
        self._finish(transfer)
        self._remove_old_trees(transfer)
        settled = all(each.sending for each in transfer.partitions) and not transfer.successors
        unserved = not transfer.wishes.paused and transfer.unserved
        return bool(not settled or unserved or transfer.closed or (transfer.reason and not transfer.outcome))

    # 1. The source reads its data

    def _ask_source(self, transfer: Transfer) -> None:
        order = transfer.order
        if transfer.source_state == "unasked" and order.source in self.fabric.agents and transfer.ongoing:
            transfer.source_state = "reading"
            what = order.path, order.size or 0, order.checksum, transfer.version, order.options.selection
            sent = transfer.content if transfer.started and transfer.content else None
            same_as = sent if sent and sent.version != transfer.version and not sent.draft else None
            head_start = order.options.purpose == "copy" and not (order.options.basis or order.from_any)
            head_start &= not transfer.undecided
            self.emit(Tell(order.source, m.Prepare(transfer.id, *what, same_as, head_start)))
        if (
            (dest := order.dest or order.path)
            and transfer.source_state == "reading"
            and transfer.version == 2
        ):
            for receiver in transfer.unserved if not transfer.wishes.paused else ():
                host = receiver.host
                if host in self.fabric.agents and not (
                    receiver.expecting or self.ledger.earlier_writer(transfer, receiver)
                ):
                    receiver.expecting = True
                    self.emit(Tell(host, m.Expect(transfer.id, dest, order.checksum, order.options)))

    def _ask_others(self, transfer: Transfer) -> None:
        if transfer.order.from_any and transfer.ongoing:
            self.senders.ask_others(transfer)
            if len(transfer.holders) > transfer.holders_planned_with and transfer.partitions:
                transfer.holders_planned_with, transfer.bent = len(transfer.holders), True
                self.reviews.fault_passed([transfer])

    def _follow_draft(self, transfer: Transfer) -> None:
        """Receivers that hold nothing need not wait for the hashes. Then new streams take the same trees."""
        if transfer.superseded:
            transfer.superseded = False
            # Only now can receivers forward it, to other sites or to their neighbours.
            sites = set(map(self.fabric.topology.site_of, transfer.receivers))
            planned_anew = self.fabric.planner.uses_relays or len(sites) < len(transfer.receivers)
            for partition in list(transfer.partitions):
                self._close(partition)
                transfer.to_reopen += [] if planned_anew else [partition]
        if not transfer.draft or transfer.source_state != "reading" or transfer.version == 1:
            return
        if not transfer.content and all(it.holds_nothing or it.outcome for it in transfer.receivers.values()):
            transfer.content = transfer.draft
            self.ledger.changed(transfer, urgent=True)
        if transfer.content == transfer.draft:
            transfer.source_state = "prepared"

    def _fit_version(self, transfer: Transfer) -> None:
        """An agent of the first release takes the whole transfer back to manifest 1, if its options allow."""
        order = transfer.order
        if transfer.version == 1 or not self.fabric.outdated or not transfer.ongoing:
            return
        old = [it for it in transfer.receivers.values() if it.host in self.fabric.outdated and not it.outcome]
        if order.source in self.fabric.outdated and (transfer.started or refusal(order, order.source)):
            too_old = (
                f"the agent at {order.source} is older than the one that began this transfer; upgrade it"
            )
            transfer.failure = refusal(order, order.source) or too_old
        elif refusal(order, ""):
            for receiver in old:
                self._end(transfer, receiver, "failed", refusal(order, receiver.host))
        elif old or order.source in self.fabric.outdated:
            transfer.version, transfer.source_state, transfer.holders = 1, "unasked", {}
            for partition in list(transfer.partitions):
                self._close(partition)

    # 2. Receivers that are ready get trees, which for a deadline are booked first

    def _keep_promise(self, transfer: Transfer) -> None:
        for partition in self.promises.review(transfer):
            self._close(partition)
        if transfer.admitted is False and transfer.ongoing:
            self._take_results(transfer)
            self._drop_unfit_partitions(transfer)

    def _serve_receivers(self, transfer: Transfer) -> list[str]:
        """Returns what the others wait for."""
        now, source, limit = self.fabric.now, transfer.order.source, self.settings.wait_limit
        for receiver in transfer.unserved if transfer.order.options.purpose == "dry_run" else ():
            if obstacle := self.fabric.obstacle(source, receiver.host):
                self._end(transfer, receiver, "failed", f"it would wait for {obstacle}")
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
        clearing |= transfer.queued_for is not None and bool(transfer.closed)  # its own old trees make room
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
                self._end(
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
        if not self.allocator.window.admits(transfer):
            for receiver in ready:
                receiver.waiting_since = None
            return [*obstacles, "its turn, as many streams are starting"]
        self._drop_successors(transfer)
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
                self._end(transfer, receiver, "failed", str(error))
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
            for partition in self._new_partitions(transfer, first):
                self._assign(partition)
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
                self._end(
                    transfer, served[0], "failed", f"the switch at {switch} has no room for any group of ours"
                )

    def _lacks_leader(self, transfer: Transfer, proposal: Proposal, supply: Supply) -> bool:
        """A follower must not take the room that its leader waits for."""
        sender = proposal.course.sender
        return not (proposal.course.tree or sender in supply.holders or transfer.receivers[sender].partition)

    def _new_partitions(self, transfer: Transfer, proposals: list[Proposal]) -> list[Partition]:
        """One for stripes, and one for each tree of cascades."""
        partitions: list[Partition] = []
        cascade = partitions if is_cascade(proposals) else None
        for proposal in proposals:
            if cascade is not None or not partitions:
                sender, hosts, _, backwards = proposal.course
                receivers, priority = [transfer.receivers[host] for host in hosts], transfer.weight
                partition = Partition(
                    transfer, sender, receivers, priority=priority, backwards=backwards, cascade=cascade
                )
                partition.planned_for = transfer.residual(receivers) if transfer.order.path else 0
                partitions.append(partition)
            self.allocator.install(partition, proposal)
        return partitions.copy()

    def _assign(self, partition: Partition) -> None:
        partition.transfer.partitions.append(partition)
        for receiver in partition.unfinished:
            if partition.backwards:
                receiver.back = partition
            else:
                receiver.partition = partition

    # 3. No datagram leaves before every switch holds the tree and every receiver listens

    def _start_confirmed(self, transfer: Transfer) -> None:
        # Unless the content is saved, a later controller could not tell that the source has come back with other.
        if not transfer.content_saved:
            return
        if transfer.successors and all(map(self._can_start, transfer.successors)):
            successors, transfer.successors = transfer.successors, []
            for partition in successors:
                for old in dict.fromkeys(each.partition for each in partition.unfinished if each.partition):
                    self._close(old)
            for partition in successors:
                self._assign(partition)
        for partition in transfer.partitions:
            if not partition.sending and self._can_start(partition):
                self.allocator.start(partition)
                for receiver in partition.receivers:
                    receiver.failed_starts, receiver.late_to_listen = 0, False
                transfer.started = transfer.started or self.fabric.now
                self.ledger.changed(transfer, urgent=True)  # so that a later controller adopts its streams

    def _can_start(self, partition: Partition) -> bool:
        has_data = partition.relayed or partition.transfer.source_state == "prepared"
        return has_data and partition.sender in self.fabric.agents and not _unconfirmed(partition)

    # 4. Whatever goes wrong with a partition, it is closed, and its receivers are served anew for what they lack

    def _drop_unfit_partitions(self, transfer: Transfer) -> None:
        if any(
            not it.unfinished or self._damage(it) or self._start_failure(it) for it in transfer.successors
        ):
            self._drop_successors(transfer)
        for partition in list(transfer.partitions):
            fault = None
            if partition not in transfer.partitions:
                continue  # it has gone with its cascade
            if partition.unfinished and not transfer.wishes.paused:
                fault = self._damage(partition) or self._check_start(partition) or self._check_flow(partition)
            drained = not fault and partition.exchanging and self.senders.is_over(partition)
            if not partition.unfinished or transfer.wishes.paused or drained:
                self._close(partition)
            elif cause := fault or _surplus(partition):
                log.info("transfer %s: replanning a stream, as %s", transfer.id, cause)
                self.statistics.replans += 1
                transfer.bent |= bool(fault)
                self._close(partition)
        for partition in [it for it in transfer.partitions if it.leader]:
            if cause := leaderless(partition):
                log.info("transfer %s: replanning a stream, as %s", transfer.id, cause)
                self._close(partition)
        if transfer.wishes.paused:
            transfer.queued_for = None
            for receiver in transfer.unserved:
                receiver.waiting_since = None

    def _damage(self, partition: Partition) -> str | None:
        for stream in partition.streams:
            if stream.lost_by:  # it would count packets from 1 again, so it must never get the same key
                return f"the agent at {stream.lost_by[0]} has restarted"
            if stream.rewired:
                return "the wiring under it has changed"
            if not self.fabric.broken.isdisjoint(stream.route.tree):
                a, b = next(arc for arc in stream.route.tree if arc in self.fabric.broken)
                state = "drained" if self.fabric.adjustments.drained(a, b) else "down"
                return f"the link between {a} and {b} is {state}"
        return next(filter(None, map(self.fabric.lost, _hosts(partition))), None) or self.senders.trouble(
            partition
        )

    def _start_failure(self, partition: Partition) -> str | None:
        now, transfer = self.fabric.now, partition.transfer
        # A host that is busy or reconnecting is at no fault, so the time limits start again.
        busy = self._delays(transfer, _hosts(partition)) or not (
            partition.relayed or transfer.source_state == "prepared"
        )
        for stream in partition.streams:
            if stream.rejection:
                return stream.rejection
            stream.since = now if busy else stream.since
        if not partition.sending and now - partition.streams[0].since > START_TIMEOUT:
            late = _unconfirmed(partition)
            return f"{listed(late, 5)} did not answer within {START_TIMEOUT:g} s" if late else None
        return None

    def _check_start(self, partition: Partition) -> str | None:
        if cause := self._start_failure(partition):
            deaf = [
                it
                for it in partition.unfinished
                if any(it.host in s.unconfirmed_hosts for s in partition.streams)
            ]
            rejected = any(stream.rejection for stream in partition.streams)
            for receiver in deaf if deaf and not rejected else partition.unfinished:
                receiver.failed_starts += 1
                if receiver.failed_starts >= START_ATTEMPTS:
                    self._end(partition.transfer, receiver, "failed", cause)
            return cause
        overdue = not partition.sending and self.fabric.now - partition.streams[0].since > GATHER_SECONDS
        if not (late := set(outwaited(self.fabric.topology, partition) if overdue else ())):
            return None
        for receiver in partition.unfinished:
            receiver.late_to_listen = receiver in late
        return f"{first_few(sorted(it.host for it in late))} would keep neighbours waiting"

    def _check_flow(self, partition: Partition) -> str | None:
        """Acts on the sender's reports. Returns a cause to replan for, if they give one."""
        now, transfer, settings, lagging = self.fabric.now, partition.transfer, self.settings, []
        self._readmit(transfer, partition.receivers[0])
        if (leader := partition.leader) and leader.partition and partition.dry_reports >= _HELD_UP_REPORTS:
            self._close(leader.partition)  # on one stream, it will show which of them is slow
            return self.senders.suspend(transfer, leader.host, "it may be holding up its neighbours")
        for stream in partition.streams:
            if stream.key_used >= RENEW_AT:
                continue  # its agents may have stopped for that alone, and it is about to be replaced
            # With slow counters, finding the link that is at fault takes longer than the limit.
            searching = stream.inspection and now < stream.inspection.conclusive_at
            quiet, overdue = [], now - stream.since >= settings.stall_limit and not searching
            for receiver, report in zip(partition.receivers, stream.reports, strict=False):
                if receiver.outcome or not report.trouble:
                    continue
                if report.trouble == "lagging":
                    lagging.append(receiver.host)
                    # No intake tells nothing of its speed, and a trickle would take a minute to measure again.
                    measurable = min(stream.rate / 4, _MEASURABLE_PACKET_RATE * 8 * settings.mtu)
                    receiver.peak_intake = max(_LOWEST_INTAKE, report.intake or measurable)
                elif (
                    report.trouble in _STALLS
                    and overdue
                    and partition.relayed
                    and not receiver.stalled_by_relay
                ):
                    receiver.stalled_by_relay = True
                    return self.senders.suspend(
                        transfer, partition.sender, f"it does not reach {receiver.host}"
                    )
                elif report.trouble in _STALLS and overdue:
                    cause = _STALLS[report.trouble].format(limit=settings.stall_limit, mtu=settings.mtu)
                    self._end(transfer, receiver, "failed", cause)
                elif stream.inspection and not searching and _feeds_others(receiver, partition):
                    return self.senders.suspend(transfer, receiver.host, "no data reaches it")
                else:
                    quiet.append(self.fabric.hosts[receiver.host].switch)
            self._inspect(stream, quiet)
            if stream.throttle.cap < math.inf:
                self._warn(transfer, self._explain_loss(stream))
        for receiver in map(transfer.receivers.__getitem__, set(lagging)):
            receiver.relapses = receiver.relapses + 1 if now - receiver.rejoined < RELAPSE_WITHIN else 0
        return f"{', '.join(dict.fromkeys(lagging))} cannot keep up with the others" if lagging else None

    def _inspect(self, stream: Stream, quiet: list[str]) -> None:
        """Has the packets counted on the way to a quiet receiver's switch, to find a link that drops them."""
        if not quiet:
            stream.inspection = None
            return
        if not stream.inspection or stream.inspection.path[-1] not in quiet:
            stream.inspection = Inspection(stream.route.path_to(quiet[0]), self.fabric.now)
        for switch in stream.inspection.path:  # each time, as a switch may have connected since
            stream.inspection.ages[switch] = max(_LEAST_COUNTER_AGE, self.fabric.counter_age(switch))
        if self.fabric.now - stream.inspection.asked >= stream.inspection.interval:
            stream.inspection.asked = self.fabric.now
            hops = [hop for hop in stream.route.hops if hop.switch in stream.inspection.path]
            self.emit(Count(stream.route.stream, hops))

    def _close(self, partition: Partition) -> None:
        """A cascade goes as a whole, unless this part of it is no longer needed."""
        transfer = partition.transfer
        self._drop_successors(transfer)
        for each in (partition.unfinished and partition.cascade) or [partition]:
            if each in transfer.partitions:
                transfer.partitions.remove(each)
                self.allocator.stop(each)
                for receiver in each.unfinished:
                    receiver.partition, receiver.back, receiver.keeping_up_since = None, None, None
                    receiver.ready_since = -math.inf  # it has waited for the others once already
        self.ledger.changed(transfer)

    def _drop_successors(self, transfer: Transfer) -> None:
        while transfer.successors:
            self.allocator.stop(transfer.successors.pop())

    # 5. When a fault has passed, a better plan is installed beside the running one, and then takes over

    def _readmit(self, transfer: Transfer, receiver: Receiver) -> None:
        trial = min(LONGEST_TRIAL, FIRST_TRIAL * 2 ** min(receiver.relapses, 20))
        if receiver.keeping_up_since is not None and self.fabric.now - receiver.keeping_up_since >= trial:
            receiver.peak_intake, receiver.keeping_up_since, receiver.rejoined = None, None, self.fabric.now
            self.ledger.changed(transfer)
            self.reviews.fault_passed([transfer])

    def _improve_plan(self, transfer: Transfer) -> None:
        for partition in [it for it in transfer.partitions if it.overrated]:
            partition.overrated, transfer.bent = False, True  # it was chosen for the wrong size
            self.reviews.fault_passed([transfer])
        if not self.reviews.is_due(transfer) or transfer.successors or transfer.queued_for is not None:
            return
        if not all(it.sending and not self._delays(transfer, _hosts(it), True) for it in transfer.partitions):
            return
        if not (better := self.reviews.review(transfer)):
            return
        log.info("transfer %s: it moves to a better plan", transfer.id)
        self.statistics.improvements += 1
        if not better.fits_beside:
            for partition in better.old:
                self._close(partition)
            transfer.queued_for = better.needs
            return
        for proposals in better.new:
            entered = self.allocator.propose_again(transfer, [proposal.course for proposal in proposals])
            transfer.successors += self._new_partitions(transfer, entered)

    # 6. A stream that has sealed enough with its key, or has an outdated `max_rate`, gives way to one on the same tree

    def _renew_keys(self, transfer: Transfer) -> None:
        transfer.to_reopen = [it for it in transfer.to_reopen if set(it.receivers) <= set(transfer.unserved)]
        outdated = [
            it for it in transfer.partitions if it.sending and it.max_rate != transfer.wishes.max_rate
        ]
        for partition in [it for it in transfer.partitions if most_used(it) >= RENEW_AT or it in outdated]:
            spent = most_used(partition) >= 1
            if transfer.successors and not spent:
                continue
            log.debug("transfer %s: a stream gets a fresh key", transfer.id)
            if partition.unfinished != partition.receivers or partition.cascade or partition.exchanging:
                self._close(partition)  # it has to be planned anew anyway
            elif spent or partition.renewing or not self.allocator.has_room_beside(partition):
                self._close(partition)  # its entries go first, and are then made anew
                transfer.to_reopen.append(partition)
            else:
                partition.renewing = True
                transfer.successors += self._new_partitions(
                    transfer, self.allocator.propose_again(transfer, partition.courses)
                )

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

    # 7. Receivers end, the transfer ends, and trees are removed

    def _take_results(self, transfer: Transfer) -> None:
        for unfit in transfer.unfit.values():
            if unfit.until == math.inf and not transfer.failure:
                self._warn(transfer, f"{unfit.cause}; other hosts send in its place")
        for receiver in transfer.receivers.values():
            result, receiver.result = receiver.result, None
            # An agent that has begun to put files in place finishes, though the transfer has been stopped.
            stopped = receiver.outcome != "done" and receiver.error in (None, transfer.failure)
            if result and stopped:
                self._end(transfer, receiver, "done" if result.error is None else "failed", result.error)
                receiver.tally = result.tally
                for warning in result.warnings:
                    self._warn(transfer, f"{receiver.host}: {warning}")
            elif not receiver.outcome and transfer.wishes.cancelled:
                self._end(transfer, receiver, "cancelled", None)
            elif not receiver.outcome and transfer.failure:
                self._end(transfer, receiver, "failed", transfer.failure)

    def _end(self, transfer: Transfer, receiver: Receiver, outcome: Outcome, error: str | None) -> None:
        receiver.outcome, receiver.error, receiver.finished = outcome, error, self.fabric.now
        self.ledger.changed(transfer)
        if outcome == "done" and transfer.content:
            receiver.delivered = transfer.content.size
        for partition in [it for it in receiver.partitions if it.cascade and it.residual]:
            self.allocator.set_residual(partition, transfer.residual(partition.receivers))
            self.allocator.rates_stale = True  # those that it feeds need no longer wait for it
        if outcome == "failed":
            self.emit(Tell(receiver.host, m.Forget(transfer.id)))  # so that it stops asking for repairs

    def _give_up_on_last_reports(self, transfer: Transfer) -> None:
        for stream in [it for each in transfer.closed for it in each.streams if it.phase is Phase.STOPPING]:
            sender, late = stream.route.sender, self.fabric.now - stream.since >= LAST_REPORT_TIMEOUT
            if late or sender in stream.lost_by or self.fabric.gone(sender):
                stream.enter(Phase.STOPPED, self.fabric.now)

    def _finish(self, transfer: Transfer) -> None:
        """It waits for the senders' last reports, so that its totals are exact once it shows as ended."""
        stopping = any(stream.phase is Phase.STOPPING for each in transfer.closed for stream in each.streams)
        if not (transfer.outcome or transfer.ongoing or stopping) and transfer.ending != (
            ending := _ending(transfer)
        ):
            transfer.ending = ending
            self.ledger.changed(transfer, urgent=True)
        if not transfer.ending or transfer.forgotten:
            return
        saved = self.ledger.is_saved(transfer)
        # A cancellation was saved before it took effect, so it need not wait for a broken database.
        if not transfer.outcome and (saved or (self.ledger.trouble and transfer.wishes.cancelled)):
            transfer.outcome, transfer.reason, transfer.finished = transfer.ending
            self.ledger.ended(transfer)
            self.reviews.forget(transfer)
            if transfer.order.options.purpose != "dry_run":
                self.statistics.count_end(transfer.ending, transfer.submitted)
        if saved:
            self.ledger.forgotten(transfer)
            for host in (transfer.order.source, *transfer.receivers, *transfer.searches):
                self.emit(Tell(host, m.Forget(transfer.id)))

    def _remove_old_trees(self, transfer: Transfer) -> None:
        """A tree stays until the one that replaces it is confirmed. The last goes once the user can see the end."""
        saving_end = transfer.ending and not transfer.outcome and not self.ledger.trouble
        replaced = not saving_end and all(partition.sending for partition in transfer.partitions)
        for partition in transfer.closed if replaced else transfer.to_reopen:
            for stream in [it for it in partition.streams if it.phase is Phase.STOPPED]:
                self.allocator.remove(stream)
        transfer.closed = [
            it for it in transfer.closed if any(s.phase is not Phase.REMOVED for s in it.streams)
        ]

    # What the user is told

    def _explain(self, transfer: Transfer, obstacles: list[str]) -> str | None:
        source, hosts = transfer.order.source, [it for each in transfer.partitions for it in _hosts(each)]
        if transfer.wishes.paused or not transfer.ongoing:
            return "waiting for the database" if self.ledger.trouble and not transfer.ongoing else None
        if transfer.source_state == "reading" and transfer.unserved and not transfer.holders:
            return first_few(self._delays(transfer, [source])) or f"{source} is reading and hashing the data"
        if transfer.content and not transfer.content_saved and self.ledger.trouble:
            return "waiting for the database"
        if transfer.undecided and transfer.surveying and not obstacles:
            return "asking the receivers what they lack, to see whether the deadline can be kept"
        waits = first_few(filter(None, obstacles))
        return (
            first_few([*filter(None, [waits and f"waiting for {waits}"]), *self._delays(transfer, hosts)])
            or None
        )

    def _explain_loss(self, stream: Stream) -> str:
        host = stream.route.receivers[stream.throttle.worst]
        if arc := self.yielding.contested(stream.route.path_to(self.fabric.hosts[host].switch)):
            cause = f"other traffic is using the link from {arc[0]} to {arc[1]}"
        else:
            cause = "a link on its path may be faulty, or slower than the topology says"
        return f"sustained loss lowered the rate toward {host}; {cause}"

    def _delays(self, transfer: Transfer, hosts: Iterable[str], absent_only: bool = False) -> list[str]:
        delays = []
        for host in hosts:
            if not (agent := self.fabric.agents.get(host)):
                delays.append(f"waiting for the agent at {host} to connect")
            elif transfer.id in agent.held_up and not absent_only:
                delays.append(f"{host}: {agent.held_up[transfer.id]}")
        return delays

    def _warn(self, transfer: Transfer, warning: str) -> None:
        if warning not in transfer.warnings and len(transfer.warnings) < _MOST_WARNINGS:
            log.warning("transfer %s: %r", transfer.id, warning)
            transfer.warnings += (warning,)
            self.ledger.changed(transfer)


def _hosts(partition: Partition) -> list[str]:
    return [partition.sender, *(receiver.host for receiver in partition.unfinished)]


def _feeds_others(receiver: Receiver, partition: Partition) -> bool:
    return any(each.sender == receiver.host and each.unfinished for each in partition.transfer.partitions)


def _unconfirmed(partition: Partition) -> list[str]:
    switches = {switch for stream in partition.streams for switch in stream.unconfirmed_switches}
    hosts = {host for stream in partition.streams for host in stream.unconfirmed_hosts}
    late = [f"the switch at {switch}" for switch in sorted(switches)]
    return late + [f"the agent at {host}" for host in sorted(hosts.intersection(_hosts(partition)))]


def _surplus(partition: Partition) -> str | None:
    if not partition.residual or not partition.lacking or partition.cascade or partition.exchanging:
        return None
    if partition.transfer.promise:
        return None  # its tree is booked
    bits, reported = partition.residual
    some_ended = any(each.finished is not None and each.finished < reported for each in partition.receivers)
    if some_ended and bits > PRUNE_IF_LONGER_THAN * partition.rate:
        return "some of its receivers need no more"
    return None


def _ending(transfer: Transfer) -> Ending:
    receivers = transfer.receivers.values()
    time = max(receiver.finished or 0 for receiver in receivers)
    if transfer.wishes.cancelled:
        return Ending("cancelled", transfer.wishes.cancelled, time)
    hosts_by_error: dict[str, list[str]] = {}
    for receiver in receivers:
        if receiver.error is not None:
            hosts_by_error.setdefault(receiver.error, []).append(receiver.host)
    if transfer.failure in hosts_by_error:
        return Ending("failed", transfer.failure, time)
    reason = first_few(f"{', '.join(hosts)}: {error}" for error, hosts in hosts_by_error.items())
    return Ending("failed" if reason else "done", reason or None, time)


def first_few(texts: Iterable[str]) -> str:
    listed = list(dict.fromkeys(texts))
    return "; ".join(listed[:3]) + (f"; and {len(listed) - 3} more" if len(listed) > 3 else "")
