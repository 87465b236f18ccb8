"""Takes over the transfers and streams that an earlier controller left in the database."""

from quickcast_app.control.context import Context
from quickcast_app.control.ledger import Ledger
from quickcast_app.control.lifecycle import Lifecycle
from quickcast_app.control.model import Stream, Transfer
from quickcast_app.control.streams import Streams
from quickcast_app.errors import InputError

ADOPTION_TIMEOUT = 15.0  # for an inherited stream's switches and agents to come back; OVS retries every 8 s


class Inheritance:
    def __init__(self, context: Context, ledger: Ledger, streams: Streams, lifecycle: Lifecycle) -> None:
        self._context, self._fabric = context, context.fabric
        self._ledger, self._streams, self._lifecycle = ledger, streams, lifecycle
        self._adopted: list[Stream] = []

    def take_over(self, topology_is_known: bool) -> None:
        """Discovery may yet find a site or a path that is missing, so then a transfer waits for it."""
        for transfer in list(self._ledger.active.values()):
            self._adopt_streams(transfer)
            self._ledger.needs_placing(transfer)
            unfinished = [site for site, receiver in transfer.receivers.items() if not receiver.outcome]
            try:
                if topology_is_known:
                    self._fabric.topology.check_transfer(transfer.order.source, unfinished)
            except InputError as error:
                self._lifecycle.end(transfer, "failed", f"the topology has changed: {error}")
        self._adopted = list(self._streams.open.values())

    def look(self) -> None:
        self._adopted = [stream for stream in self._adopted if self._still_adopting(stream)]

    def _adopt_streams(self, transfer: Transfer) -> None:
        for partition in transfer.partitions:
            unfinished = [receiver for receiver in partition.receivers if not receiver.outcome]
            if unfinished and all(self._fabric.wires(stream.route) for stream in partition.streams):
                for stream in partition.streams:
                    self._streams.adopt(stream)
            else:
                for receiver in unfinished:
                    receiver.streams = ()

    def _still_adopting(self, stream: Stream) -> bool:
        if stream.route.stream not in self._streams.open:
            return False
        sites = [stream.route.source, *(receiver.site for receiver in stream.unfinished)]
        switches_back = all(site in self._fabric.live_ports for site in stream.route.sites)
        whole = self._fabric.carries(stream.route)
        if whole and all(site in self._fabric.agents for site in sites):
            stream.adopted = False
        elif (switches_back and not whole) or self._context.now - stream.created > ADOPTION_TIMEOUT:
            self._lifecycle.replan(stream, "part of it was lost while the controller was away")
            return False
        return stream.adopted
