"""Records what agents say, and marks the transfers that it concerns."""

from dataclasses import dataclass

from quickcast_app import messages as m
from quickcast_app.control.agenda import Agenda
from quickcast_app.control.allocator import Allocator
from quickcast_app.control.commands import Emit, Tell
from quickcast_app.control.fabric import Fabric
from quickcast_app.control.history import History
from quickcast_app.control.keys import RENEW_AT, key_used
from quickcast_app.control.ledger import Ledger
from quickcast_app.control.model import Phase, Transfer, Unfit
from quickcast_app.control.promises import Promises
from quickcast_app.control.reports import take_report
from quickcast_app.control.statistics import Statistics
from quickcast_app.control.yielding import Yielding
from quickcast_app.settings import Settings
from quickcast_app.transport.ranges import RangeSet


@dataclass
class AgentNews:
    settings: Settings
    fabric: Fabric
    ledger: Ledger
    allocator: Allocator
    agenda: Agenda
    promises: Promises
    yielding: Yielding
    history: History
    statistics: Statistics
    emit: Emit

    def take(self, host: str, message: m.FromAgent, waited: float = 0.0) -> None:
        """An agent is believed only about its own part in a transfer. The message came `waited` seconds ago."""
        match message:
            case m.Report():
                self._take_reports(host, message, self.fabric.now - waited)
            case m.Prepared() | m.Unsendable() if transfer := self.ledger.active.get(message.transfer):
                if transfer.order.source == host:
                    self._source_said(transfer, message)
                else:
                    _other_said(transfer, host, message)
                self.agenda.dirty.add(transfer)
            case m.Holding(name, gaps) if (it := self.ledger.active.get(name)) and host in it.receivers:
                everything = [(0, it.content.size if it.content else 0)]
                if not it.receivers[host].partition:
                    it.receivers[host].gaps = RangeSet(everything if gaps is None else gaps)
                    self.agenda.dirty.add(it)
            case m.BadChunk(number) if (stream := self.allocator.find(number)) and stream.partition.relayed:
                if host in stream.route.receivers:
                    sender = stream.route.sender
                    cause = f"{sender} sent {host} bytes that are not the source's"
                    stream.partition.transfer.unfit[sender] = Unfit(cause)
                    self.agenda.mark([stream])
            case m.HoldsNothing() if (
                it := self.ledger.active.get(message.transfer)
            ) and host in it.receivers:
                it.receivers[host].holds_nothing = True
                self.agenda.dirty.update([it] if it.draft or it.undecided else [])
            case m.Listening(number) if stream := self.allocator.open.get(number):
                stream.unconfirmed_hosts.discard(host)
                if stream.unconfirmed_hosts.isdisjoint(stream.partition.hosts):
                    self.agenda.mark([stream])
            case m.Received():
                if self.is_over(message.transfer, host):
                    self.emit(Tell(host, m.Forget(message.transfer)))
                transfer = self.ledger.transfers.get(message.transfer)
                if transfer and host in transfer.receivers:
                    transfer.receivers[host].result = message
                    # Where a transfer has gone back to manifest 1, a copy may have been made by either.
                    order = transfer.order
                    copying = order.options.purpose == "copy" and (transfer.version == 2 or not order.path)
                    if copying and not message.error and self.fabric.agents[host].hello.relays:
                        transfer.holders[host] = None
                    self.agenda.dirty.add(transfer)

    def _source_said(self, transfer: Transfer, message: m.Prepared | m.Unsendable) -> None:
        if isinstance(message, m.Unsendable):
            transfer.unfit[transfer.order.source] = Unfit(f"{transfer.order.source}: {message.reason}")
        elif message.content.version > transfer.version:
            return  # it was asked before an older agent turned up
        elif message.content.draft:
            transfer.draft = message.content
        elif (
            transfer.content
            and not transfer.content.draft
            and transfer.content.version <= transfer.version
            and transfer.content != message.content
        ):
            cause = f"the data changed while the agent at {transfer.order.source} was away"
            transfer.unfit[transfer.order.source] = Unfit(cause)
        else:
            transfer.source_state, transfer.draft = "prepared", None
            transfer.entries, transfer.manifest_bytes = message.entries, message.manifest_bytes
            transfer.superseded |= bool(transfer.content and transfer.content.draft)
            if transfer.content != message.content:
                transfer.content, transfer.content_saved = message.content, False
                transfer.warnings = tuple(dict.fromkeys(transfer.warnings + message.warnings))
                self.ledger.changed(transfer, urgent=True)

    def _take_reports(self, host: str, message: m.Report, came: float) -> None:
        agent, active, now = self.fabric.agents[host], self.ledger.active, self.fabric.now
        self.agenda.dirty.update(
            active[it] for it, _ in agent.held_up.items() ^ message.held_up.items() if it in active
        )
        agent.dropped, agent.held_up, agent.silent_ticks = message.dropped, message.held_up, 0
        self.allocator.set_residuals(host, message.steady)
        for report in message.streams:
            stream = self.allocator.find(report.stream)
            if (
                not stream
                or stream.route.sender != host
                or len(report.receivers) != len(stream.route.receivers)
            ):
                continue
            transfer = stream.partition.transfer
            if stream.phase is Phase.SENDING:
                residual, unusual = take_report(stream, report, now)
                backlog = report.backlog and 8.0 * report.shrunk_to * report.backlog
                self.allocator.set_residual(stream.partition, residual, backlog)
                self.yielding.reported(stream, report.sent, came)
                stream.key_used = key_used(stream, report, self.settings, now)
                if unusual or stream.key_used >= RENEW_AT:
                    self.agenda.dirty.add(transfer)
            elif stream.phase is not Phase.STOPPING:
                continue
            elif report.last:
                stream.enter(Phase.STOPPED, now)
                self.agenda.dirty.add(transfer)
            self.history.sample(stream, report, came)
            sent, repaired = max(0, report.sent - stream.sent), max(0, report.repaired - stream.repaired)
            for totals in (stream, transfer, self.statistics):
                totals.sent += sent
                totals.repaired += repaired
            if transfer.promise:
                self.promises.reported(stream)

    def is_over(self, transfer_id: str, host: str) -> bool:
        """Whether the host's agent has no more need to hold the transfer."""
        transfer = self.ledger.transfers.get(transfer_id)
        receiver = transfer.receivers.get(host) if transfer else None
        return not transfer or transfer.forgotten or bool(receiver and receiver.outcome == "failed")


def _other_said(transfer: Transfer, host: str, message: m.Prepared | m.Unsendable) -> None:
    search = transfer.searches.get(host)
    if search and search.found is None:
        search.found = isinstance(message, m.Prepared) and message.content
    elif isinstance(message, m.Unsendable) and (search or host in transfer.receivers):
        transfer.unfit[host] = Unfit(f"{host}: {message.reason}")
