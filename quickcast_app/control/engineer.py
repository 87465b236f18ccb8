"""The traffic-engineering server. Tell it the time, call its event methods, then take its commands."""

import logging
import math
from collections.abc import Callable

from quickcast_app import messages as m
from quickcast_app.control.adjustments import Adjustments
from quickcast_app.control.context import Context, Offload
from quickcast_app.control.fabric import Fabric, NewPlanner
from quickcast_app.control.inheritance import Inheritance
from quickcast_app.control.journal import log_state
from quickcast_app.control.ledger import Ledger
from quickcast_app.control.lifecycle import Lifecycle
from quickcast_app.control.model import Command, Counts, Order, Route, Stream, Transfer, TransferEnded
from quickcast_app.control.placing import place
from quickcast_app.control.preview import Preview, preview
from quickcast_app.control.progress import Progress
from quickcast_app.control.reshaping import ADJUSTMENTS, Reshaping
from quickcast_app.control.store import Store
from quickcast_app.control.streams import Streams
from quickcast_app.errors import InputError
from quickcast_app.network.topology import Topology
from quickcast_app.network.wiring import conventional_wiring
from quickcast_app.paths import split_path
from quickcast_app.planning.planner import SchemeError
from quickcast_app.settings import Settings

log = logging.getLogger("quickcast")

START_TIMEOUT = 10.0
MAX_SITE_NAME = 200
_LOOK_INTERVAL = 0.5  # time limits hold however long a slot is


class TrafficEngineer:
    def __init__(
        self,
        settings: Settings,
        topology: Topology,
        new_planner: NewPlanner,
        store: Store,
        offload: Offload,
        clock: Callable[[], float],
        discover: bool = False,
    ) -> None:
        """After the start, `clock` only times the work. With `discover`, `topology` is what the file says."""
        now, wiring = clock(), {} if discover else conventional_wiring(topology)
        known = Topology.build(topology.name, []) if discover else topology
        self.settings = settings
        self.fabric = Fabric(known, wiring, store.recall(ADJUSTMENTS, Adjustments), new_planner)
        self._context = context = Context(settings, self.fabric, offload, clock, now)
        self.statistics = context.statistics
        self.ledger = Ledger(context, store)
        self.streams = Streams(context)
        self._lifecycle = Lifecycle(context, self.ledger, self.streams)
        self._progress = Progress(context, self.streams, self._lifecycle)
        self._reshaping = Reshaping(context, store, self.ledger, self.streams, self._lifecycle)
        self.change_link, self.change_site = self._reshaping.change_link, self._reshaping.change_site
        if discover:
            self._reshaping.discover(topology)
        self.survey = self._reshaping.survey
        self._inheritance = Inheritance(context, self.ledger, self.streams, self._lifecycle)
        self._inheritance.take_over(topology_is_known=not discover)
        self._next_slot, self._next_look = now, math.inf
        self._slot_began = False

    # Time and commands

    @property
    def now(self) -> float:
        return self._context.now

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
        self.fabric.set_time(now)
        self.ledger.expire()
        self.ledger.reconsider_waiting()
        self._reshaping.look()
        self._inheritance.look()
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
                log_state(transfer)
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
        for transfer in ledger.to_log.values():
            log_state(transfer)
        ledger.to_log.clear()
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
        self.check(order)
        transfer = self.ledger.add(order, idempotency_key)
        log_state(transfer)
        self._ask_to_prepare(transfer)
        self.ledger.needs_placing(transfer)
        return transfer

    def check(self, order: Order) -> None:
        if len(order.receivers) > self.settings.max_receivers:
            raise InputError(f"a transfer may have at most {self.settings.max_receivers:,} receivers")
        self.fabric.topology.check_transfer(order.source, order.receivers)
        for path in (order.path, order.dest):
            if path is not None:
                split_path(path)

    def preview(self, order: Order, size: int) -> Preview:
        self.check(order)
        return preview(order, size, self._context)

    def set_priority(self, transfer: Transfer, priority: float) -> None:
        _check_active(transfer)
        log.info("transfer %s: priority %g", transfer.id, priority)
        transfer.priority = priority
        self.streams.set_priority(transfer)
        self._save(transfer)

    def pause(self, transfer: Transfer) -> None:
        _check_active(transfer)
        self._lifecycle.pause(transfer)
        self._save(transfer)

    def resume(self, transfer: Transfer) -> None:
        _check_active(transfer)
        if transfer.paused:
            self._lifecycle.resume(transfer)
            self._save(transfer)

    def cancel(self, transfer: Transfer) -> None:
        if not transfer.outcome:
            self._lifecycle.end(transfer, "cancelled", "cancelled by request")
            self._save(transfer)

    def _save(self, transfer: Transfer) -> None:
        self.ledger.changed(transfer)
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
            for crossing in self.streams.crossing(a, b):
                self._lifecycle.replan(crossing, f"the link between {a} and {b} drops everything")

    # Agents

    def check_site(self, site: str) -> None:
        """Raises InputError if an agent may not join under this name."""
        if not (self.survey and self.survey.takes_any_site):
            self.fabric.topology.check_site(site)
        elif not (site and site == site.strip() and site.isprintable() and len(site) <= MAX_SITE_NAME):
            raise InputError(f"a site's name needs 1 to {MAX_SITE_NAME} printable characters")

    def agent_joined(self, hello: m.Hello) -> None:
        site, tell = hello.site, self._context.tell
        self.fabric.add_agent(hello)
        self._context.welcome(site)
        if self.survey:
            self.survey.agent_joined(site)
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


def _check_active(transfer: Transfer) -> None:
    if transfer.outcome:
        raise TransferEnded(f"transfer {transfer.id} has ended: it is {transfer.outcome}")
