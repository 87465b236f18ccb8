"""Every decision about a transfer, in the order of its life.

`reconcile` compares what should run with what does, and gives the commands that close the gap. It needs no
word of what has happened, so it serves a submission, a fault, a recovery and a restart alike.
"""

import logging
from collections.abc import Callable
from dataclasses import dataclass

from quickcast_app.control.allocator import Allocator
from quickcast_app.control.commands import Emit
from quickcast_app.control.endings import Endings
from quickcast_app.control.fabric import Fabric
from quickcast_app.control.faults import Faults
from quickcast_app.control.keys import RENEW_AT, most_used
from quickcast_app.control.ledger import Ledger
from quickcast_app.control.model import (
    Transfer,
)
from quickcast_app.control.partitions import Partitions
from quickcast_app.control.placement import Placement
from quickcast_app.control.preparation import Preparation
from quickcast_app.control.promises import Promises
from quickcast_app.control.rates import Rates
from quickcast_app.control.reasons import Reasons
from quickcast_app.control.review import Reviews
from quickcast_app.control.senders import Senders
from quickcast_app.control.statistics import Statistics
from quickcast_app.control.yielding import Yielding
from quickcast_app.settings import Settings

log = logging.getLogger("quickcast")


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

    def __post_init__(self) -> None:
        self.reasons = Reasons(self.fabric, self.ledger, self.yielding)
        self.partitions = Partitions(self.fabric, self.ledger, self.allocator)
        self.endings = Endings(
            self.fabric, self.ledger, self.allocator, self.reviews, self.statistics, self.emit, self.reasons
        )
        self.preparation = Preparation(
            self.fabric, self.ledger, self.reviews, self.senders, self.emit, self.partitions, self.endings
        )
        self.placement = Placement(
            self.settings,
            self.fabric,
            self.ledger,
            self.allocator,
            self.reviews,
            self.senders,
            self.promises,
            self.statistics,
            self.stopwatch,
            self.partitions,
            self.endings,
        )
        self.faults = Faults(
            self.settings,
            self.fabric,
            self.ledger,
            self.reviews,
            self.senders,
            self.statistics,
            self.emit,
            self.reasons,
            self.partitions,
            self.endings,
        )

    def reconcile(self, transfer: Transfer) -> bool:
        """Returns whether the transfer waits for anything, and so has to be looked at again as time passes."""
        self.preparation.fit_version(transfer)
        transfer.failure = transfer.failure or (
            self.senders.source_failure(transfer) if transfer.unfit else None
        )
        self.endings.take_results(transfer)
        if not transfer.outcome:
            self.preparation.ask_source(transfer)
            self.preparation.ask_others(transfer)
            self.preparation.follow_draft(transfer)
            self.faults.drop_unfit_partitions(transfer)
            self._renew_keys(transfer)
            self._keep_promise(transfer)
            obstacles = [] if transfer.wishes.paused else self.placement.serve_receivers(transfer)
            self.partitions.start_confirmed(transfer)
            self._improve_plan(transfer)
            self.promises.bind(transfer)
            self.rates.set_limits(transfer)
            transfer.reason = self.reasons.explain(transfer, obstacles)
        self.promises.settle(transfer)
        self.endings.give_up_on_last_reports(transfer)
        self.endings.finish(transfer)
        self.endings.remove_old_trees(transfer)
        settled = all(each.sending for each in transfer.partitions) and not transfer.successors
        unserved = not transfer.wishes.paused and transfer.unserved
        return bool(not settled or unserved or transfer.closed or (transfer.reason and not transfer.outcome))

    def _keep_promise(self, transfer: Transfer) -> None:
        for partition in self.promises.review(transfer):
            self.partitions.close(partition)
        if transfer.admitted is False and transfer.ongoing:
            self.endings.take_results(transfer)
            self.faults.drop_unfit_partitions(transfer)

    def _improve_plan(self, transfer: Transfer) -> None:
        """When a fault has passed, a better plan is installed beside the running one, and then takes over."""
        for partition in [it for it in transfer.partitions if it.overrated]:
            partition.overrated, transfer.bent = False, True  # it was chosen for the wrong size
            self.reviews.fault_passed([transfer])
        if not self.reviews.is_due(transfer) or transfer.successors or transfer.queued_for is not None:
            return
        if not all(
            it.sending and not self.reasons.delays(transfer, it.hosts, True) for it in transfer.partitions
        ):
            return
        if not (better := self.reviews.review(transfer)):
            return
        log.info("transfer %s: it moves to a better plan", transfer.id)
        self.statistics.improvements += 1
        if not better.fits_beside:
            for partition in better.old:
                self.partitions.close(partition)
            transfer.queued_for = better.needs
            return
        for proposals in better.new:
            entered = self.allocator.propose_again(transfer, [proposal.course for proposal in proposals])
            transfer.successors += self.partitions.open(transfer, entered)

    def _renew_keys(self, transfer: Transfer) -> None:
        """A stream that has sealed enough with its key, or has an outdated `max_rate`, gives way to a new one."""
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
                self.partitions.close(partition)  # it has to be planned anew anyway
            elif spent or partition.renewing or not self.allocator.has_room_beside(partition):
                self.partitions.close(partition)  # its entries go first, and are then made anew
                transfer.to_reopen.append(partition)
            else:
                partition.renewing = True
                transfer.successors += self.partitions.open(
                    transfer, self.allocator.propose_again(transfer, partition.courses)
                )
