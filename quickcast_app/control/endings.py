"""Receivers end, then their transfer ends, and then its trees are removed."""

import math
from dataclasses import dataclass

from quickcast_app import messages as m
from quickcast_app.control.allocator import Allocator
from quickcast_app.control.commands import Emit, Tell
from quickcast_app.control.fabric import Fabric
from quickcast_app.control.ledger import Ledger
from quickcast_app.control.model import (
    Ending,
    Outcome,
    Phase,
    Receiver,
    Transfer,
)
from quickcast_app.control.reasons import Reasons, first_few
from quickcast_app.control.review import Reviews
from quickcast_app.control.statistics import Statistics

LAST_REPORT_TIMEOUT = 2.0


@dataclass
class Endings:
    fabric: Fabric
    ledger: Ledger
    allocator: Allocator
    reviews: Reviews
    statistics: Statistics
    emit: Emit
    reasons: Reasons

    def take_results(self, transfer: Transfer) -> None:
        for unfit in transfer.unfit.values():
            if unfit.until == math.inf and not transfer.failure:
                self.reasons.warn(transfer, f"{unfit.cause}; other hosts send in its place")
        for receiver in transfer.receivers.values():
            result, receiver.result = receiver.result, None
            # An agent that has begun to put files in place finishes, though the transfer has been stopped.
            stopped = receiver.outcome != "done" and receiver.error in (None, transfer.failure)
            if result and stopped:
                self.end_receiver(
                    transfer, receiver, "done" if result.error is None else "failed", result.error
                )
                receiver.tally = result.tally
                for warning in result.warnings:
                    self.reasons.warn(transfer, f"{receiver.host}: {warning}")
            elif not receiver.outcome and transfer.wishes.cancelled:
                self.end_receiver(transfer, receiver, "cancelled", None)
            elif not receiver.outcome and transfer.failure:
                self.end_receiver(transfer, receiver, "failed", transfer.failure)

    def end_receiver(
        self, transfer: Transfer, receiver: Receiver, outcome: Outcome, error: str | None
    ) -> None:
        receiver.outcome, receiver.error, receiver.finished = outcome, error, self.fabric.now
        self.ledger.changed(transfer)
        if outcome == "done" and transfer.content:
            receiver.delivered = transfer.content.size
        for partition in [it for it in receiver.partitions if it.cascade and it.residual]:
            self.allocator.set_residual(partition, transfer.residual(partition.receivers))
            self.allocator.rates_stale = True  # those that it feeds need no longer wait for it
        if outcome == "failed":
            self.emit(Tell(receiver.host, m.Forget(transfer.id)))  # so that it stops asking for repairs

    def give_up_on_last_reports(self, transfer: Transfer) -> None:
        for stream in [it for each in transfer.closed for it in each.streams if it.phase is Phase.STOPPING]:
            sender, late = stream.route.sender, self.fabric.now - stream.since >= LAST_REPORT_TIMEOUT
            if late or sender in stream.lost_by or self.fabric.gone(sender):
                stream.enter(Phase.STOPPED, self.fabric.now)

    def finish(self, transfer: Transfer) -> None:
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

    def remove_old_trees(self, transfer: Transfer) -> None:
        """A tree stays until the one that replaces it is confirmed. The last goes once the user can see the end."""
        saving_end = transfer.ending and not transfer.outcome and not self.ledger.trouble
        replaced = not saving_end and all(partition.sending for partition in transfer.partitions)
        for partition in transfer.closed if replaced else transfer.to_reopen:
            for stream in [it for it in partition.streams if it.phase is Phase.STOPPED]:
                self.allocator.remove(stream)
        transfer.closed = [
            it for it in transfer.closed if any(s.phase is not Phase.REMOVED for s in it.streams)
        ]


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
