"""Has the source read its data, and its receivers get ready for it."""

from dataclasses import dataclass

from quickcast_app import messages as m
from quickcast_app.control.commands import Emit, Tell
from quickcast_app.control.endings import Endings
from quickcast_app.control.fabric import Fabric
from quickcast_app.control.ledger import Ledger
from quickcast_app.control.model import (
    Transfer,
)
from quickcast_app.control.partitions import Partitions
from quickcast_app.control.review import Reviews
from quickcast_app.control.senders import Senders
from quickcast_app.control.versions import refusal


@dataclass
class Preparation:
    fabric: Fabric
    ledger: Ledger
    reviews: Reviews
    senders: Senders
    emit: Emit
    partitions: Partitions
    endings: Endings

    def ask_source(self, transfer: Transfer) -> None:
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

    def ask_others(self, transfer: Transfer) -> None:
        if transfer.order.from_any and transfer.ongoing:
            self.senders.ask_others(transfer)
            if len(transfer.holders) > transfer.holders_planned_with and transfer.partitions:
                transfer.holders_planned_with, transfer.bent = len(transfer.holders), True
                self.reviews.fault_passed([transfer])

    def follow_draft(self, transfer: Transfer) -> None:
        """Receivers that hold nothing need not wait for the hashes. Then new streams take the same trees."""
        if transfer.superseded:
            transfer.superseded = False
            # Only now can receivers forward it, to other sites or to their neighbours.
            sites = set(map(self.fabric.topology.site_of, transfer.receivers))
            planned_anew = self.fabric.planner.uses_relays or len(sites) < len(transfer.receivers)
            for partition in list(transfer.partitions):
                self.partitions.close(partition)
                transfer.to_reopen += [] if planned_anew else [partition]
        if not transfer.draft or transfer.source_state != "reading" or transfer.version == 1:
            return
        if not transfer.content and all(it.holds_nothing or it.outcome for it in transfer.receivers.values()):
            transfer.content = transfer.draft
            self.ledger.changed(transfer, urgent=True)
        if transfer.content == transfer.draft:
            transfer.source_state = "prepared"

    def fit_version(self, transfer: Transfer) -> None:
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
                self.endings.end_receiver(transfer, receiver, "failed", refusal(order, receiver.host))
        elif old or order.source in self.fabric.outdated:
            transfer.version, transfer.source_state, transfer.holders = 1, "unasked", {}
            for partition in list(transfer.partitions):
                self.partitions.close(partition)
