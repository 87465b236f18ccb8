"""Opens, starts and closes partitions.

No datagram leaves before every switch holds the tree and every receiver listens.
"""

import math
from dataclasses import dataclass

from quickcast_app.control.allocator import Allocator, Proposal, is_cascade
from quickcast_app.control.fabric import Fabric
from quickcast_app.control.ledger import Ledger
from quickcast_app.control.model import (
    Partition,
    Transfer,
)


@dataclass
class Partitions:
    fabric: Fabric
    ledger: Ledger
    allocator: Allocator

    def open(self, transfer: Transfer, proposals: list[Proposal]) -> list[Partition]:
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

    def assign(self, partition: Partition) -> None:
        partition.transfer.partitions.append(partition)
        for receiver in partition.unfinished:
            if partition.backwards:
                receiver.back = partition
            else:
                receiver.partition = partition

    def start_confirmed(self, transfer: Transfer) -> None:
        # Unless the content is saved, a later controller could not tell that the source has come back with other.
        if not transfer.content_saved:
            return
        if transfer.successors and all(map(self._can_start, transfer.successors)):
            successors, transfer.successors = transfer.successors, []
            for partition in successors:
                for old in dict.fromkeys(each.partition for each in partition.unfinished if each.partition):
                    self.close(old)
            for partition in successors:
                self.assign(partition)
        for partition in transfer.partitions:
            if not partition.sending and self._can_start(partition):
                self.allocator.start(partition)
                for receiver in partition.receivers:
                    receiver.failed_starts, receiver.late_to_listen = 0, False
                transfer.started = transfer.started or self.fabric.now
                self.ledger.changed(transfer, urgent=True)  # so that a later controller adopts its streams

    def _can_start(self, partition: Partition) -> bool:
        has_data = partition.relayed or partition.transfer.source_state == "prepared"
        return has_data and partition.sender in self.fabric.agents and not unconfirmed(partition)

    def close(self, partition: Partition) -> None:
        """A cascade goes as a whole, unless this part of it is no longer needed."""
        transfer = partition.transfer
        self.drop_successors(transfer)
        group = (partition.unfinished and partition.cascade) or [partition]
        self.allocator.stop(closing := [each for each in group if each in transfer.partitions])
        for each in closing:
            transfer.partitions.remove(each)
            for receiver in each.unfinished:
                receiver.partition, receiver.back, receiver.keeping_up_since = None, None, None
                receiver.ready_since = -math.inf  # it has waited for the others once already
        self.ledger.changed(transfer)

    def drop_successors(self, transfer: Transfer) -> None:
        self.allocator.stop(transfer.successors)
        transfer.successors = []


def unconfirmed(partition: Partition) -> list[str]:
    switches = {switch for stream in partition.streams for switch in stream.unconfirmed_switches}
    hosts = {host for stream in partition.streams for host in stream.unconfirmed_hosts}
    late = [f"the switch at {switch}" for switch in sorted(switches)]
    return late + [f"the agent at {host}" for host in sorted(hosts.intersection(partition.hosts))]
