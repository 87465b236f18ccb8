"""The traffic-engineering server. Tell it the time, call its event methods, then take its commands."""

import logging
import math

from quickcast_app import messages as m
from quickcast_app.control.context import Context, Offload
from quickcast_app.control.fabric import Fabric
from quickcast_app.control.ledger import Ledger
from quickcast_app.control.lifecycle import Lifecycle
from quickcast_app.control.model import Command, Counts, Order, Route, Stream, Transfer
from quickcast_app.control.placing import place
from quickcast_app.control.progress import Progress
from quickcast_app.control.settings import Settings
from quickcast_app.control.store import Store
from quickcast_app.control.streams import Streams
from quickcast_app.errors import InputError
from quickcast_app.network.topology import Topology
from quickcast_app.network.wiring import Wiring
from quickcast_app.paths import split_path
from quickcast_app.planning.planner import Planner, SchemeError

log = logging.getLogger("quickcast")

START_TIMEOUT = 10.0
ADOPTION_TIMEOUT = 15.0  # for an inherited stream's switches and agents to come back; OVS retries every 8 s
_LOOK_INTERVAL = 0.5  # time limits hold however long a slot is


class TrafficEngineer:
    def __init__(
        self,
        settings: Settings,
        topology: Topology,
        wiring: Wiring,
        planner: Planner,
        store: Store,
        offload: Offload,
        now: float,
    ) -> None:
        self.settings = settings
        self.fabric = Fabric(topology, wiring, planner)
        self._context = context = Context(settings, self.fabric, offload, now)
        self.ledger = Ledger(context, store)
        self.streams = Streams(context, planner)
        self._lifecycle = Lifecycle(context, self.ledger, self.streams)
        self._progress = Progress(context, self.streams, self._lifecycle)
        self._next_slot, self._next_look = now, math.inf
        self._slot_began = False
        for transfer in list(self.ledger.active.values()):
            self._resume(transfer)
        self._adopted = list(self.streams.open.values())

    # Time and commands

    def deadline(self) -> float:
        return min(self._next_slot, self._next_look, self.streams.rates_due())

    def set_time(self, now: float) -> None:
        self._context.now = now
        if now < min(self._next_slot, self._next_look):
            return
        if now >= self._next_slot:
            self._slot_began = True
            self._next_slot = now + self.settings.slot
        self._next_look = now + _LOOK_INTERVAL
        self.fabric.end_rests(now)
        self.ledger.expire()
        self.ledger.reconsider_waiting()
        self._adopted = [stream for stream in self._adopted if self._still_adopting(stream)]
        for stream in [
            stream for stream in self.streams.starting.values() if now - stream.created > START_TIMEOUT
        ]:
            late = [f"the switch at {site}" for site in sorted(stream.unconfirmed_switches)]
            late += [f"the agent at {site}" for site in sorted(stream.unconfirmed_agents)]
            self._lifecycle.start_failed(
                stream, f"{', '.join(late)} did not answer within {START_TIMEOUT:g} s"
            )

    def commands(self) -> list[Command]:
        """Does the planning that the events since the last call ask for, once, and returns what to send."""
        ledger = self.ledger
        due, ledger.to_place = ledger.to_place, {}
        for transfer in sorted(due.values(), key=lambda transfer: transfer.number):
            if not transfer.outcome:
                place(transfer, self._context, self.streams, self._lifecycle)
                if not transfer.queued_for and not transfer.unserved:
                    ledger.waiting.pop(transfer.id, None)
        if self._slot_began or self.streams.rates_due() <= self._context.now:
            try:
                self.streams.dispatch_rates(unchanged_too=self._slot_began)
            except SchemeError as error:
                for transfer in [transfer for transfer in ledger.active.values() if transfer.streams]:
                    self._lifecycle.end(transfer, "failed", str(error))
            self._slot_began = False
        self.streams.dismantle_replaced()
        ledger.save()  # before any agent is told to forget what only it and we know
        commands, self._context.commands = self._context.commands, []
        return commands

    def awaited_agents(self) -> set[str]:
        waiting = self.ledger.waiting.values()
        wanted = {receiver.site for transfer in waiting for receiver in transfer.unserved}
        return wanted.union(transfer.order.source for transfer in waiting) - self.fabric.agents.keys()

    # Users

    def submit(self, order: Order, idempotency_key: str | None = None) -> Transfer:
        if earlier := self.ledger.repeated(order, idempotency_key):
            return earlier
        if len(order.receivers) > self.settings.max_receivers:
            raise InputError(f"a transfer may have at most {self.settings.max_receivers:,} receivers")
        self.fabric.topology.check_transfer(order.source, order.receivers)
        for path in (order.path, order.dest):
            if path is not None:
                split_path(path)
        transfer = self.ledger.add(order, idempotency_key)
        log.info(
            "transfer %s pending: from %s to %d receiver(s)", transfer.id, order.source, len(order.receivers)
        )
        self._ask_to_prepare(transfer)
        self.ledger.needs_placing(transfer)
        return transfer

    def cancel(self, transfer: Transfer) -> None:
        if not transfer.outcome:
            self._lifecycle.end(transfer, "cancelled", "cancelled by request")
            self.ledger.save(durably=True)

    # Switches

    def switch_changed(self, site: str, live_ports: frozenset[int] | None) -> None:
        """`live_ports` is None when the switch is gone."""
        lost_some = not self.fabric.live_ports.get(site, frozenset()) <= (live_ports or frozenset())
        self.fabric.set_switch(site, live_ports)
        if lost_some:
            broken = [
                s for s in self.streams.open.values() if not s.adopted and not self.fabric.carries(s.route)
            ]
            for link in {
                frozenset(arc) for s in broken for arc in s.route.tree if not self.fabric.link_up(*arc)
            }:
                a, b = link
                self.fabric.blame(a, b, silent=False, now=self._context.now)
            for stream in broken:
                self._lifecycle.replan(stream, f"its tree broke at {site}")
        self.ledger.reconsider_waiting()

    def route_confirmed(self, route: Route, site: str) -> None:
        if stream := self.streams.starting.get(route.stream):
            stream.unconfirmed_switches.discard(site)
            self._lifecycle.start_if_confirmed(stream)

    def route_rejected(self, route: Route, site: str, cause: str) -> None:
        if stream := self.streams.open.get(route.stream):
            self._lifecycle.start_failed(stream, f"the switch at {site} rejected {cause}")

    def route_removed(self, route: Route) -> None:
        self.streams.release(route)
        self.ledger.reconsider_waiting()

    def route_counted(self, route: Route, counts: Counts) -> None:
        if (stream := self.streams.open.get(route.stream)) and (
            link := self._progress.dead_link(stream, counts)
        ):
            a, b = link
            rest = self.fabric.blame(a, b, silent=True, now=self._context.now)
            log.warning("the link between %s and %s drops everything; leaving it out for %g s", a, b, rest)
            for crossing in [s for s in self.streams.open.values() if {(a, b), (b, a)} & set(s.route.tree)]:
                self._lifecycle.replan(crossing, f"the link between {a} and {b} drops everything")

    # Agents

    def agent_joined(self, hello: m.Hello) -> None:
        site, settings, tell = hello.site, self.settings, self._context.tell
        self.fabric.add_agent(hello)
        tell(site, m.Welcome(self.fabric.wiring[site].host_address, settings.slot, settings.stall_limit))
        held = set(hello.streams)
        for stream in self._streams_needing(site):
            if stream.route.stream not in held:
                self._lifecycle.replan(stream, f"the agent at {site} has restarted")
        if held:
            self.streams.resend_rates(site)
        for stream_id in held - self.streams.open.keys():
            tell(site, m.CloseStream(stream_id))
        for transfer_id in hello.transfers:
            transfer = self.ledger.active.get(transfer_id)
            if not transfer or (site in transfer.receivers and transfer.receivers[site].outcome == "failed"):
                tell(site, m.Forget(transfer_id))
        for transfer in self.ledger.active.values():
            if transfer.order.source == site:
                self._ask_to_prepare(transfer)
        self.ledger.reconsider_waiting()

    def agent_left(self, site: str) -> None:
        """It may come back restarted, counting packets from 1 again, so none of its keys may be used again."""
        del self.fabric.agents[site]
        for transfer in self.ledger.active.values():
            if transfer.order.source == site:
                transfer.prepared = False
        for stream in self._streams_needing(site):
            self._lifecycle.replan(stream, f"the agent at {site} left")
        awaited = self.streams.awaiting_last_report
        self.streams.awaiting_last_report = {key: s for key, s in awaited.items() if s.route.source != site}

    def agent_said(self, site: str, message: m.FromAgent) -> None:
        """An agent is believed only about its own part in a transfer."""
        match message:
            case m.Report():
                self.fabric.agents[site].dropped = message.dropped
                for report in message.streams:
                    self._progress.take_report(site, report)
            case m.Prepared() if transfer := self._sent_by(site, message.transfer):
                self._prepared(transfer, message)
            case m.Unsendable() if transfer := self._sent_by(site, message.transfer):
                self._lifecycle.end(transfer, "failed", f"{site}: {message.reason}")
            case m.Listening() if stream := self.streams.starting.get(message.stream):
                stream.unconfirmed_agents.discard(site)
                self._lifecycle.start_if_confirmed(stream)
            case m.Received() if (
                transfer := self.ledger.active.get(message.transfer)
            ) and site in transfer.receivers:
                self._lifecycle.end_receivers(transfer, [transfer.receivers[site]], message.error)

    def _streams_needing(self, site: str) -> list[Stream]:
        return [
            stream
            for stream in self.streams.open.values()
            if site == stream.route.source
            or (site in stream.route.receivers and not stream.transfer.receivers[site].outcome)
        ]

    def _sent_by(self, site: str, transfer_id: str) -> Transfer | None:
        transfer = self.ledger.active.get(transfer_id)
        return transfer if transfer and transfer.order.source == site else None

    def _ask_to_prepare(self, transfer: Transfer) -> None:
        order = transfer.order
        self._context.tell(order.source, m.Prepare(transfer.id, order.path, order.size or 0, order.checksum))

    def _prepared(self, transfer: Transfer, message: m.Prepared) -> None:
        if transfer.content not in (None, message.content):
            reason = f"the data changed while the agent at {transfer.order.source} was away"
            self._lifecycle.end(transfer, "failed", reason)
            return
        if not transfer.content:
            transfer.content, transfer.warnings = message.content, message.warnings
            self.ledger.changed(transfer)
        transfer.prepared = True
        for receiver in transfer.unserved:
            receiver.waiting_since = self._context.now
        self.ledger.needs_placing(transfer)

    # After a restart

    def _resume(self, transfer: Transfer) -> None:
        topology, order = self.fabric.topology, transfer.order
        for receiver in transfer.receivers.values():
            if (stream := receiver.stream) and not receiver.outcome and stream not in transfer.streams:
                if all(b in topology.neighbours.get(a, ()) for a, b in stream.route.tree):
                    self.streams.adopt(stream)
                else:
                    receiver.stream = None
        self.ledger.needs_placing(transfer)
        try:
            topology.check_transfer(
                order.source, [site for site, r in transfer.receivers.items() if not r.outcome]
            )
        except InputError as error:
            self._lifecycle.end(transfer, "failed", f"the topology has changed: {error}")

    def _still_adopting(self, stream: Stream) -> bool:
        if stream.route.stream not in self.streams.open:
            return False
        sites = [stream.route.source, *(receiver.site for receiver in stream.unfinished)]
        switches_back = all(site in self.fabric.live_ports for site in stream.route.sites)
        whole = self.fabric.carries(stream.route)
        if whole and all(site in self.fabric.agents for site in sites):
            stream.adopted = False
        elif (switches_back and not whole) or self._context.now - stream.created > ADOPTION_TIMEOUT:
            self._lifecycle.replan(stream, "part of it was lost while the controller was away")
            return False
        return stream.adopted
