"""The traffic-engineering server. Its event methods record facts and decide nothing.

Tell it the time, call them, and then take its commands: that reconciles the transfers that they concern.
"""

import logging
import math
from collections.abc import Callable
from dataclasses import replace
from itertools import chain
from typing import Any, NamedTuple, Unpack

from quickcast_app import messages as m
from quickcast_app.control import events
from quickcast_app.control.agenda import MOST_AT_ONCE, Agenda
from quickcast_app.control.agent_news import AgentNews
from quickcast_app.control.allocator import Allocator, Offload
from quickcast_app.control.bookings import Booker
from quickcast_app.control.commands import Command, Reply, Request, Tell
from quickcast_app.control.fabric import Fabric, NewPlanner
from quickcast_app.control.history import History
from quickcast_app.control.journal import describe_wishes, log_request, log_state
from quickcast_app.control.ledger import Ledger
from quickcast_app.control.model import Order, Phase, Stream, Transfer, together
from quickcast_app.control.notices import Notices
from quickcast_app.control.promises import Promises, check_deadline
from quickcast_app.control.rates import Rates
from quickcast_app.control.reconcile import Reconciler
from quickcast_app.control.reports import dead_link
from quickcast_app.control.review import Reviews
from quickcast_app.control.senders import Senders
from quickcast_app.control.standing import Standing
from quickcast_app.control.statistics import Statistics
from quickcast_app.control.tables import GroupTables
from quickcast_app.control.tokens import Tokens
from quickcast_app.control.versions import refusal
from quickcast_app.control.yielding import Yielding
from quickcast_app.discovery.merge import Layout
from quickcast_app.discovery.sightings import BeaconSeen, CableSeen, Probed, Sightings
from quickcast_app.discovery.tracker import Tracker
from quickcast_app.errors import INTERNAL_ERROR, InputError
from quickcast_app.network.adjustments import Adjustments, LinkChanges, SiteChanges
from quickcast_app.network.topology import Topology, listed
from quickcast_app.network.wiring import conventional_wiring
from quickcast_app.paths import split_path
from quickcast_app.planning.planner import SchemeError
from quickcast_app.settings import Settings

log = logging.getLogger("quickcast")

MAX_SITE_NAME = 200
_PROMISED = {"deadline", "max_rate"}  # the wishes that bookings depend on
_MOST_NAMED = 200
TICK = 0.5  # time limits hold however long a slot is


class Stored(NamedTuple):
    """What an earlier controller left."""

    transfers: list[Transfer]
    adjustments: Adjustments
    sightings: Sightings
    tokens: Tokens


class TrafficEngineer:
    def __init__(
        self,
        settings: Settings,
        topology: Topology,
        new_planner: NewPlanner,
        stored: Stored,
        offload: Offload,
        clock: Callable[[], float],
        discover: bool = False,
    ) -> None:
        """After the start, `clock` only times the work. With `discover`, `topology` is what the file says."""
        self.settings, self.offload, self.statistics = settings, offload, Statistics()
        self.standing = Standing()
        self._commands: list[Command] = []
        self._emit = emit = self._commands.append
        self.ledger = Ledger(settings, stored.transfers, stored.tokens)
        self.notices = Notices(self.ledger, emit)
        silence = math.ceil(max(1.5, 3 * settings.slot) / TICK)
        self.fabric = fabric = Fabric(
            GroupTables(settings), stored.adjustments, new_planner, clock(), silence
        )
        self.senders = Senders(fabric, emit)
        self.allocator = Allocator(settings, fabric, offload, emit)
        self.history = History(settings, self.now)
        self.yielding = Yielding(settings, fabric, self.allocator, emit)
        self._rates = Rates(fabric, self.allocator, self.history, self.yielding, offload, emit)
        self._stopwatch = clock
        self._reviews = Reviews(fabric, self.allocator, self.senders, offload, clock)
        self.booker = Booker(settings, fabric, self.allocator, self.senders, self.yielding, offload)
        self.promises = Promises(fabric, self.ledger, self.senders, self.booker, self.statistics)
        self._reconciler = Reconciler(
            settings,
            fabric,
            self.ledger,
            self.allocator,
            self._rates,
            self._reviews,
            self.senders,
            self.promises,
            self.yielding,
            self.statistics,
            clock,
            emit,
        )
        self._agenda = Agenda(self.ledger.active.values())
        self._news = AgentNews(
            settings,
            fabric,
            self.ledger,
            self.allocator,
            self._agenda,
            self.promises,
            self.yielding,
            self.history,
            self.statistics,
            emit,
        )
        self._saved_requests: list[Request] = []
        self._next_slot = self._next_tick = self.now
        self._slot_began = False
        self.discovery = (
            Tracker(settings, topology, stored.sightings, self.now, self._tell) if discover else None
        )
        if self.discovery:
            self._follow(self.discovery.layout())
        else:
            fabric.lay_out(topology, conventional_wiring(topology))
            self.yielding.lay_out()
        for transfer in self.ledger.active.values():
            self._recover(transfer)
            self.promises.take_over(transfer)

    # Time and commands

    @property
    def now(self) -> float:
        return self.fabric.now

    @property
    def behind(self) -> bool:
        """Whether `commands` has left transfers for the next turn."""
        return bool(self._agenda.dirty)

    def deadline(self) -> float:
        if self.behind:
            return self.now
        return min(self._next_slot, self._next_tick, self._rates.due(), self.ledger.due())

    def set_time(self, now: float) -> None:
        self.fabric.now = now
        if self.discovery:
            self.discovery.now = now
        if now >= self._next_slot:
            self._slot_began, self._next_slot = True, now + self.settings.slot
        if now < self._next_tick:
            return
        self._next_tick = now + TICK
        self.notices.tick(now)
        self.ledger.expire(now)
        if self.fabric.tick():
            self._reviews.fault_passed(self.ledger.active.values())
        if self.discovery and (layout := self.discovery.tick()):
            self._follow(layout)
        self._agenda.wake()
        self._agenda.dirty.update(self._reviews.tick(TICK))
        self._agenda.mark(self.yielding.tick())
        self._agenda.dirty.update(self.promises.tick())
        for host, agent in self.fabric.agents.items():
            agent.silent_ticks = agent.silent_ticks + 1 if host in self.allocator.sending else 0
            if agent.silent_ticks == self.fabric.most_silent_ticks:
                self._agenda.mark(map(self.allocator.open.__getitem__, self.allocator.sending[host]))
        self._mark_broken()

    def commands(self) -> list[Command]:
        """Call it until it gives none, or is `behind`."""
        self._reconcile_dirty()
        if self.allocator.open and (self._slot_began or self._rates.due() <= self.now):
            self._push_rates()
            self._reconcile_dirty()
        self._slot_began = False
        requests, self._saved_requests = self._saved_requests, []
        for request in requests:
            transfer = request.transfer
            if not (transfer and request.wishes) or transfer.outcome or transfer.ongoing:
                self._emit(Reply(request))
            elif self.ledger.trouble and not transfer.wishes.cancelled:
                self._emit(Reply(request, None if request.in_effect else self.ledger.trouble))
            else:
                self._saved_requests.append(request)  # it is ending, and the reply is to show how
        if save := self.ledger.next_save(self.fabric.adjustments, self.now):
            self._emit(save)
        commands = self._commands.copy()
        self._commands.clear()
        return commands

    def awaited_agents(self) -> set[str]:
        waiting = [each for each in self._agenda.waiting if each.ongoing and not each.wishes.paused]
        wanted = {it.host for each in waiting for it in each.receivers.values() if not it.outcome}
        return wanted.union(transfer.order.source for transfer in waiting) - self.fabric.agents.keys()

    def _reconcile_dirty(self) -> None:
        in_order = self.promises.in_order(self._agenda.dirty)
        self._agenda.dirty = set(in_order[MOST_AT_ONCE:])
        for transfer in chain(in_order[:MOST_AT_ONCE], self.allocator.window.next_in_line()):
            try:
                waiting = self._reconciler.reconcile(transfer)
            except Exception:
                log.exception("transfer %s: unexpected error in the controller", transfer.id)
                transfer.failure, waiting = INTERNAL_ERROR, True
            self._agenda.reconciled(transfer, waiting and transfer not in self.allocator.window.line)
            if transfer.outcome:
                self.history.end(transfer)
            log_state(transfer)
            self.notices.review(transfer, self.now)

    def _push_rates(self) -> None:
        try:
            with self.statistics.dispatching.timing(self._stopwatch):
                self._rates.push(unchanged_too=self._slot_began)
        except SchemeError as error:
            for stream in self.allocator.open.values():
                stream.partition.transfer.failure = str(error)
            self._agenda.mark(self.allocator.open.values())

    def _mark_broken(self) -> list[Stream]:
        """Marks, and returns, the streams that cross a link which has broken since the last call."""
        arcs, self.fabric.just_broken = self.fabric.just_broken, set()
        streams = self.allocator.crossing(arcs) if arcs else []
        self._agenda.mark(streams)
        return streams

    # Users. Each request is answered by a Reply, once the database has it

    def _named(self, order: Order) -> Order:
        """The same with hosts for its sites, whether or not it makes sense."""
        topology = self.fabric.topology
        source, *others = topology.hosts_named(order.source)
        try:
            source, receivers = topology.ends_of(order.source, order.receivers)
        except InputError:
            source, receivers = order.source if others else source, order.receivers
        return replace(order, source=source, receivers=receivers)

    def check(self, order: Order) -> Order:
        """Returns it with its hosts named."""
        fabric = self.fabric
        if order.to_all and not order.receivers:
            source = fabric.topology.host_named(order.source)
            others = [host for host in fabric.hosts if host != source and host in fabric.agents]
            if not others:
                raise InputError(
                    f"`all` means nobody: no agent is connected, other than any at {order.source}"
                )
            order = replace(order, receivers=tuple(others))
        check_deadline(order.deadline, self.now)
        source, receivers = fabric.topology.ends_of(order.source, order.receivers)
        order = replace(order, source=source, receivers=receivers)
        if len(order.receivers) > self.settings.max_receivers:
            raise InputError(
                f"a transfer may have at most {self.settings.max_receivers:,} receivers (the setting `max_receivers`)"
            )
        for path in (order.path, order.dest, *order.options.basis):
            if path is not None:
                split_path(path)
        for host in sorted(fabric.outdated.intersection((order.source, *order.receivers))):
            if why := refusal(order, host, asking=False):
                raise InputError(why)
        return order

    def repeated(self, order: Order, idempotency_key: str | None) -> Request | None:
        return self.ledger.repeated(self._named(order), idempotency_key) if idempotency_key else None

    def submit(self, order: Order, idempotency_key: str | None = None) -> Request:
        if not (request := self.repeated(order, idempotency_key)):
            bookings = self.promises.admit_order(order := self.check(order))
            request = self.ledger.submit(order, idempotency_key, self.now)
            assert request.transfer
            if bookings:
                self.promises.give(request.transfer, request.transfer.wishes, bookings)
            named = {order.source, *order.receivers}
            if order.to_all and (absent := [it for it in self.fabric.hosts if it not in named]):
                request.transfer.warnings = (
                    f"left out, as no agent is connected there: {listed(absent, _MOST_NAMED)}",
                )
            return request
        if request.transfer and request.transfer.id in self.ledger.transfers:
            self._saved_requests.append(request)
        return request

    def steer(self, transfer: Transfer, **wishes: Any) -> Request:
        request = Request(transfer, wishes, summary=f"transfer {transfer.id}: {describe_wishes(wishes)}")
        if transfer.ongoing:
            if _PROMISED & wishes.keys():
                self.promises.change(transfer, transfer.wishes._replace(**wishes))
                transfer.changes_under_way += 1
            return self.ledger.queue(request)
        cancelled = transfer.wishes.cancelled or transfer.outcome == "cancelled"
        request.in_effect = bool(cancelled and "cancelled" in wishes)
        self._saved_requests.append(request)
        return request

    def change_link(self, a: str, b: str, **changes: Unpack[LinkChanges]) -> Request:
        for switch in (a, b):
            self.fabric.topology.check_site(switch)
        if b not in self.fabric.topology.neighbours[a]:
            raise InputError(f"no link joins {a!r} and {b!r}")
        summary = self.fabric.adjustments.with_link(a, b, **changes).describe_link(
            self.fabric.unadjusted, a, b
        )
        return self.ledger.queue(Request(adjust=lambda it: it.with_link(a, b, **changes), summary=summary))

    def change_site(self, site: str, **changes: Unpack[SiteChanges]) -> Request:
        """For one host, or for each host of a site."""
        (filed := self.fabric.unadjusted).check_name(site)

        def adjust(earlier: Adjustments) -> Adjustments:
            return earlier.with_site(filed, site, **changes)

        summary = adjust(self.fabric.adjustments).describe_site(filed, site)
        return self.ledger.queue(Request(adjust=adjust, summary=summary))

    # The database

    def saved(self, error: str | None) -> None:
        """Answers the last Save."""
        save, requests = self.ledger.saved(error, self.now)
        self._agenda.dirty.update(each for each in save.transfers if each.id in self.ledger.transfers)
        self._agenda.dirty.update(each for each in self._agenda.waiting if each.behind_another)
        for request in requests:
            if (transfer := request.transfer) and transfer.id not in self.ledger.transfers:
                self.promises.release(transfer)
            elif transfer and _PROMISED & request.wishes.keys():
                transfer.changes_under_way -= 1
        if error:
            self._commands += [Reply(request, error) for request in requests]
            return
        self._saved_requests += requests
        for request in requests:
            log_request(request)
        if save.adjustments:
            self.fabric.adjust(save.adjustments)
            self.allocator.rates_stale = True
            self._agenda.wake()
            self._agenda.dirty.update(self.promises.tick())
            self._mark_broken()

    def _recover(self, transfer: Transfer) -> None:
        """Takes over a transfer from an earlier controller."""
        for group in together(partition for partition in transfer.served if partition.unfinished):
            if self.allocator.adopt(group):
                transfer.partitions += group
            else:
                for receiver in [it for partition in group for it in partition.unfinished]:
                    receiver.partition = receiver.back = None
        self.history.take_over(transfer)
        try:
            if transfer.ongoing and not self.discovery:  # which may yet find what is missing
                unfinished = [host for host, receiver in transfer.receivers.items() if not receiver.outcome]
                self.fabric.topology.check_transfer(transfer.order.source, unfinished)
        except InputError as error:
            transfer.failure = f"the topology has changed: {error}"

    # Switches

    def switch_said(self, event: events.Event) -> None:
        match event:
            case events.Confirmed(number, switch) if stream := self.allocator.open.get(number):
                self.allocator.window.confirmed(stream, switch)
                self._agenda.mark([] if stream.unconfirmed_switches else [stream])
            case events.Rejected(number, cause) if stream := self.allocator.open.get(number):
                stream.rejection = stream.rejection or cause
                self._agenda.mark([stream])
            case events.Removed(number) if stream := self.allocator.closed.get(number):
                self.allocator.release(stream)
                self._agenda.dirty.update(
                    each for each in self._agenda.waiting if each.queued_for is not None
                )
                self._reviews.room_freed()
                self._agenda.mark([stream])
            case events.Counted(number, counts) if (it := self.allocator.open.get(number)) and it.inspection:
                if link := dead_link(it.inspection, counts, self.now):
                    rest = self.fabric.blame(*link, silent=True)
                    log.warning(
                        "the link between %s and %s drops everything; leaving it out for %g s", *link, rest
                    )
                    self._mark_broken()
            case events.SwitchState():
                self._switch_changed(event)
            case events.Stranger(datapath_id, connected=True):
                why = f"no site in the topology has the datapath id {datapath_id:#x}, so that switch is not used"
                log.warning("%s", why)
                self.fabric.turned_away(datapath_id, why)
            case events.Stranger(datapath_id):
                self.fabric.strangers.pop(datapath_id, None)
            case events.Replaced(datapath_id, old, new, again):
                both = f"{old} and {new} have both connected with the datapath id {datapath_id:#x}"
                log.warning("%s; closing the first", both)
                if again:
                    why = f"{both}, and keep displacing each other: give each switch its own id, and one connection"
                    self.fabric.turned_away(datapath_id, why, self.now)
            case events.Undiscoverable(datapath_id, error):
                why = f"the switch at {self.fabric.switch_name(datapath_id)} rejected discovery's flows: {error}"
                if why not in self.fabric.mismatches:
                    log.warning("%s", why)
                self.fabric.turned_away(datapath_id, why, self.now)
            case events.PortUse():
                self.fabric.set_port_use(event)
                self.yielding.take(event)
            case events.Mended(datapath_id, count):
                self.statistics.mended += count
                name = self.fabric.switch_name(datapath_id)
                log.warning("the switch at %s differed from the plan: mended %d stream(s)", name, count)
            case Probed() | CableSeen() | BeaconSeen() if self.discovery:
                self.discovery.take(event)

    def _switch_changed(self, state: events.SwitchState) -> None:
        if self.discovery:
            self.discovery.switch_changed(state.datapath_id, state.name, state.live_ports)
        for host in self.fabric.set_switch(state):
            self._agenda.mark(self._agenda.streams_of(host))
        arcs = self.fabric.just_broken
        for a, b in {
            frozenset(arc) for it in self._mark_broken() for arc in arcs.intersection(it.route.tree)
        }:
            self.fabric.blame(a, b, silent=False)
        self._agenda.wake()

    def _follow(self, layout: Layout) -> None:
        """Takes the network as discovery now finds it."""
        fabric, allocator, hosts = self.fabric, self.allocator, self.fabric.hosts
        assert self.discovery
        fabric.unlocated, fabric.contradictions = set(self.discovery.unlocated), layout.mismatches
        if sightings := self.discovery.take_unsaved():
            self.ledger.sighted(sightings)
        if not fabric.lay_out(layout.topology, layout.wiring):
            return
        self.yielding.lay_out()
        moved = {name for name in hosts.keys() | fabric.hosts if hosts.get(name) != fabric.hosts.get(name)}
        for group in together(dict.fromkeys(stream.partition for stream in allocator.open.values())):
            streams = [stream for partition in group for stream in partition.streams]
            routes = [stream.route for stream in streams]
            same = all(fabric.hops(it.sender, it.receivers, it.tree) == it.hops for it in routes)
            if same and all(moved.isdisjoint((it.sender, *it.receivers)) for it in routes):
                allocator.enter_in_planner(group)
                continue
            for stream in streams:
                allocator.set_key(stream, None)
                stream.rewired = True
            self._agenda.mark(streams)
        self.promises.lay_out()
        for host in moved & fabric.agents.keys():
            self._welcome(host)

    # Agents

    def check_host(self, host: str) -> None:
        """Raises InputError if an agent may not join under this name."""
        if not self.discovery:
            self.fabric.topology.check_host(host)
        elif host in self.discovery.filed.names or not self.discovery.takes_any_site:
            self.discovery.filed.check_host(host)
        elif not (host and host == host.strip() and host.isprintable() and len(host) <= MAX_SITE_NAME):
            raise InputError(f"a site's name needs 1 to {MAX_SITE_NAME} printable characters")

    def agent_joined(self, hello: m.Hello) -> None:
        host, held = hello.site, set(hello.streams)
        self.fabric.add_agent(hello)
        self._welcome(host)
        if self.discovery:
            self.discovery.agent_joined(host, m.ANNOUNCE in hello.features)
            self.fabric.unlocated |= self.discovery.unlocated & {host}
        stopping = [it for it in self.allocator.closed.values() if it.route.sender == host]
        for stream in self._agenda.streams_of(host) + stopping:
            if stream.route.stream in held:
                stream.unconfirmed_hosts.discard(host)
            elif stream.phase is not Phase.INSTALLING or host != stream.route.sender:
                stream.lost_by += (host,)
            self._agenda.mark([stream])
        if held:
            self._rates.resend(host)
        self._commands += [Tell(host, m.CloseStream(number)) for number in held - self.allocator.open.keys()]
        self._commands += [Tell(host, m.Forget(it)) for it in hello.transfers if self._news.is_over(it, host)]
        self._agenda.dirty.update(
            it
            for it in self._agenda.transfers_of(host)
            if it.order.source == host or it.order.from_any or it in self._agenda.waiting
        )

    def agent_left(self, host: str) -> None:
        self.fabric.remove_agent(host)
        if self.discovery:
            self.discovery.agent_left(host)
        self._agenda.mark(self._agenda.streams_of(host))
        for transfer in self._agenda.transfers_of(host):
            transfer.holders.pop(host, None)
            transfer.searches.pop(host, None)
            if transfer.order.source == host:
                transfer.source_state, transfer.draft = "unasked", None
                self._agenda.dirty.add(transfer)

    def agent_said(self, host: str, message: m.FromAgent, waited: float = 0.0) -> None:
        self._news.take(host, message, waited)

    def _welcome(self, name: str) -> None:
        address = self.fabric.hosts[name].address if name in self.fabric.hosts else ""
        self._tell(
            name, m.Welcome(address, self.settings.slot, self.settings.stall_limit, self.standing.epoch)
        )

    def _tell(self, host: str, message: m.ToAgent) -> None:
        self._emit(Tell(host, message))
