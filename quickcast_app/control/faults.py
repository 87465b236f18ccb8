"""Whatever goes wrong with a partition, it is closed, and its receivers are served anew for what they lack."""

import logging
import math
from dataclasses import dataclass

from quickcast_app.control.commands import Count, Emit
from quickcast_app.control.endings import Endings
from quickcast_app.control.fabric import Fabric
from quickcast_app.control.keys import RENEW_AT
from quickcast_app.control.ledger import Ledger
from quickcast_app.control.model import (
    Inspection,
    Partition,
    Receiver,
    Stream,
    Transfer,
)
from quickcast_app.control.neighbours import leaderless, outwaited
from quickcast_app.control.partitions import Partitions, unconfirmed
from quickcast_app.control.placement import GATHER_SECONDS
from quickcast_app.control.reasons import Reasons, first_few
from quickcast_app.control.review import Reviews
from quickcast_app.control.senders import Senders
from quickcast_app.control.statistics import Statistics
from quickcast_app.network.topology import listed
from quickcast_app.settings import Settings

log = logging.getLogger("quickcast")

START_TIMEOUT, START_ATTEMPTS = 10.0, 3
PRUNE_IF_LONGER_THAN = 2.0  # seconds; a stream that ends sooner is not worth replanning
# How long a slow receiver must keep up before it may share a stream again. It doubles with each relapse.
FIRST_TRIAL, LONGEST_TRIAL, RELAPSE_WITHIN = 2.0, 300.0, 15.0
_LEAST_COUNTER_AGE = 1.0  # of flows; even Open vSwitch collects those only twice a second
_LOWEST_INTAKE, _MEASURABLE_PACKET_RATE = 100e3, 100
_HELD_UP_REPORTS = 3
_STALLS = {
    "silent": "nothing came back from it for {limit:g} s: a host's firewall, rp_filter or checksum offload "
    "probably drops the packets (try ethtool -K INTERFACE tx off)",
    "starved": "for {limit:g} s small packets reached it but no data did: a link on its tree probably has an MTU "
    "below {mtu} (lower the controller's `mtu`)",
}


@dataclass
class Faults:
    settings: Settings
    fabric: Fabric
    ledger: Ledger
    reviews: Reviews
    senders: Senders
    statistics: Statistics
    emit: Emit
    reasons: Reasons
    partitions: Partitions
    endings: Endings

    def drop_unfit_partitions(self, transfer: Transfer) -> None:
        if any(
            not it.unfinished or self._damage(it) or self._start_failure(it) for it in transfer.successors
        ):
            self.partitions.drop_successors(transfer)
        for partition in list(transfer.partitions):
            fault = None
            if partition not in transfer.partitions:
                continue  # it has gone with its cascade
            if partition.unfinished and not transfer.wishes.paused:
                fault = self._damage(partition) or self._check_start(partition) or self._check_flow(partition)
            drained = not fault and partition.exchanging and self.senders.is_over(partition)
            if not partition.unfinished or transfer.wishes.paused or drained:
                self.partitions.close(partition)
            elif cause := fault or _surplus(partition):
                log.info("transfer %s: replanning a stream, as %s", transfer.id, cause)
                self.statistics.replans += 1
                transfer.bent |= bool(fault)
                self.partitions.close(partition)
        for partition in [it for it in transfer.partitions if it.leader]:
            if cause := leaderless(partition):
                log.info("transfer %s: replanning a stream, as %s", transfer.id, cause)
                self.partitions.close(partition)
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
        return next(filter(None, map(self.fabric.lost, partition.hosts)), None) or self.senders.trouble(
            partition
        )

    def _start_failure(self, partition: Partition) -> str | None:
        now, transfer = self.fabric.now, partition.transfer
        # A host that is busy or reconnecting is at no fault, so the time limits start again.
        busy = self.reasons.delays(transfer, partition.hosts) or not (
            partition.relayed or transfer.source_state == "prepared"
        )
        for stream in partition.streams:
            if stream.rejection:
                return stream.rejection
            stream.since = now if busy else stream.since
        if not partition.sending and now - partition.streams[0].since > START_TIMEOUT:
            late = unconfirmed(partition)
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
                    self.endings.end_receiver(partition.transfer, receiver, "failed", cause)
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
            self.partitions.close(leader.partition)  # on one stream, it will show which of them is slow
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
                    self.endings.end_receiver(transfer, receiver, "failed", cause)
                elif stream.inspection and not searching and _feeds_others(receiver, partition):
                    return self.senders.suspend(transfer, receiver.host, "no data reaches it")
                else:
                    quiet.append(self.fabric.hosts[receiver.host].switch)
            self._inspect(stream, quiet)
            if stream.throttle.cap < math.inf:
                self.reasons.warn(transfer, self.reasons.explain_loss(stream))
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

    def _readmit(self, transfer: Transfer, receiver: Receiver) -> None:
        trial = min(LONGEST_TRIAL, FIRST_TRIAL * 2 ** min(receiver.relapses, 20))
        if receiver.keeping_up_since is not None and self.fabric.now - receiver.keeping_up_since >= trial:
            receiver.peak_intake, receiver.keeping_up_since, receiver.rejoined = None, None, self.fabric.now
            self.ledger.changed(transfer)
            self.reviews.fault_passed([transfer])


def _feeds_others(receiver: Receiver, partition: Partition) -> bool:
    return any(each.sender == receiver.host and each.unfinished for each in partition.transfer.partitions)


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
