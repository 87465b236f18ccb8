"""A stream's life: planned, installed, confirmed, given rates, stopped and removed."""

import math
import secrets
from collections import defaultdict
from ipaddress import IPv4Address

from quickcast_app import messages as m
from quickcast_app.control.context import Context
from quickcast_app.control.model import Install, Receiver, Remove, Route, Stream, Transfer
from quickcast_app.control.pool import Pool
from quickcast_app.control.tables import GroupTables
from quickcast_app.errors import QuickCastError
from quickcast_app.planning.planner import Placement, Planner

SLOW_RECEIVER_HEADROOM = 1.25  # above its best intake so far, so that its rate can grow when it recovers
_PROBING_RATE = 100e3
_FEW_STREAMS, _PAUSE_PER_STREAM = 500, 100e-6
_NO_IDS = "a free group id and multicast address"


class Streams:
    def __init__(self, context: Context) -> None:
        settings, prefix = context.settings, context.settings.multicast_prefix
        self.open: dict[int, Stream] = {}
        self.starting: dict[int, Stream] = {}  # those of them that are not confirmed yet
        self.awaiting_last_report: dict[int, Stream] = {}
        self.tables = GroupTables(settings)
        self.rates_stale = False
        self._dispatched_at = -math.inf
        self._uninformed: set[str] = set()
        self._context = context
        # Stopped, but left in the switches until their successors are there.
        self._replaced: list[Stream] = []
        # A random start, so that streams from before a restart are not mistaken for new ones.
        self._ids = Pool(range(1, 2**32), secrets.randbits(32))
        self._addresses = Pool(range(int(prefix[0]), int(prefix[-1]) + 1), start=1)
        self._group_ids = Pool(settings.group_ids)

    @property
    def _planner(self) -> Planner:
        return self._context.fabric.planner

    @property
    def free(self) -> int:
        return min(self._group_ids.free, self._addresses.free)

    def crossing(self, a: str, b: str) -> list[Stream]:
        return [stream for stream in self.open.values() if {(a, b), (b, a)} & set(stream.route.tree)]

    def queued_for(self, transfer: Transfer) -> str | None:
        """What the transfer's next stream still has to wait for. Far cheaper than planning it again."""
        if not self.free:
            return _NO_IDS
        if transfer.queued_for and not self.tables.has_room(*transfer.queued_for):
            return f"room in the group table at {transfer.queued_for[0]}"
        return None

    def plan(self, transfer: Transfer, receivers: list[Receiver]) -> str | None:
        """Opens streams to as many of `receivers` as there is room for, and returns what the rest wait for.

        Raises QuickCastError if the scheme fails, or if a switch could never hold even one receiver's path.
        """
        if obstacle := self.queued_for(transfer):
            return obstacle
        transfer.queued_for = None
        too_wide: list[tuple[str, list[Receiver]]] = []
        spare: list[Placement] = []
        for placement, *extra in self._place(transfer, receivers):
            needs = self.tables.needs(placement.receivers, placement.tree)
            if unfit := [site for site, count in needs.items() if not self._could_hold(site, count)]:
                too_wide.append((unfit[0], [transfer.receivers[site] for site in placement.receivers]))
            elif full := [site for site, count in needs.items() if not self.tables.has_room(site, count)]:
                transfer.queued_for = (full[0], needs[full[0]])
                obstacle = self.queued_for(transfer)
            elif not self.free or self._group_ids.free < max(needs.values()):
                obstacle = _NO_IDS
            else:
                self._open(transfer, placement, needs)
                spare += extra
                continue
            for unused in (placement, *extra):
                self._planner.remove(unused.key)
        # Only now, so that no partition waits for room that another's second tree has taken.
        for placement in spare:
            self._open_stripe(transfer, placement)
        for site, group in too_wide:
            if len(group) == 1:
                raise QuickCastError(f"the switch at {site} has no room for any group of ours")
            # Fewer receivers make a narrower tree.
            for half in (group[: len(group) // 2], group[len(group) // 2 :]):
                obstacle = self.plan(transfer, half) or obstacle
        return obstacle

    def adopt(self, stream: Stream) -> None:
        """Takes over a stream that an earlier controller started, and that may well still be flowing."""
        route, transfer = stream.route, stream.transfer
        self.enter_in_planner(stream)
        stream.adopted = True
        self._ids.reserve(route.stream)
        self._addresses.reserve(int(IPv4Address(route.address)))
        for group_id in route.group_ids:
            self._group_ids.reserve(group_id)
        self._register(stream, self.tables.needs(route.receivers, route.tree))
        self.set_caps(transfer)

    def enter_in_planner(self, stream: Stream) -> None:
        """For a planner that has not placed it. The stripes of a partition must come in their order."""
        route, transfer, first = stream.route, stream.transfer, stream.stripes[0]
        load = transfer.residual(stream.unfinished), transfer.submitted, transfer.priority
        beside = None if stream is first else first.key
        stream.key = self._planner.adopt(route.source, route.receivers, route.tree, *load, beside)
        self._planner.set_rate_cap(stream.key, stream.cap)
        self.rates_stale = True

    def start_if_confirmed(self, stream: Stream) -> bool:
        """No datagram leaves before every switch holds the tree and every receiver listens."""
        stripes = stream.stripes
        if stream.sending or any(each.unconfirmed_switches or each.unconfirmed_agents for each in stripes):
            return False
        for receiver in stream.receivers:
            receiver.failed_starts = 0
        for each in stripes:
            assert each.channel
            del self.starting[each.route.stream]
            beside = None if each is stripes[0] else stripes[0].route.stream
            order = m.Send(each.transfer.id, each.channel, self._ceiling(each), beside)
            self._context.tell(each.route.source, order)
            each.sending, each.channel = True, None
        self.set_residual(stream, stream.transfer.residual(stream.unfinished or stream.receivers))
        self.rates_stale = True
        self.set_caps(stream.transfer)
        return True

    def set_residual(self, stream: Stream, residual: float) -> None:
        stream.stripes[0].residual = residual, self._context.now
        self._planner.set_residual(stream.key, residual)

    def set_priority(self, transfer: Transfer) -> None:
        for stream in transfer.streams:
            self._planner.set_priority(stream.key, transfer.priority)
        self.rates_stale = True

    def set_caps(self, transfer: Transfer) -> None:
        caps = [(_own_cap(stream), stream) for stream in transfer.streams if stream.sending]
        left = transfer.order.max_rate or math.inf
        # Slowest first, so that what one stream cannot use of `max_rate` goes to the others.
        for taken, (own_cap, stream) in enumerate(sorted(caps, key=lambda pair: pair[0])):
            cap = min(own_cap, left / (len(caps) - taken))
            left -= 0 if cap == math.inf else cap
            if cap != stream.cap:
                stream.cap = cap
                self._planner.set_rate_cap(stream.key, cap)

    def close(self, stream: Stream) -> None:
        """Closes every stripe of its partition. The unfinished receivers keep what they have for the next."""
        for stripe in stream.stripes:
            self._close_stripe(stripe)
        self.set_caps(stream.transfer)
        self.rates_stale = True
        for receiver in stream.unfinished:
            receiver.streams = ()
            receiver.ready_since = -math.inf  # it has waited for the others once already
            receiver.waiting_since = receiver.waiting_since or self._context.now

    def _close_stripe(self, stream: Stream) -> None:
        route, context = stream.route, self._context
        del self.open[route.stream]
        self.starting.pop(route.stream, None)
        stream.transfer.streams.remove(stream)
        stream.rate, stream.channel = 0.0, None
        self._planner.remove(stream.key)
        context.tell(route.source, m.CloseStream(route.stream))
        if stream.sending and route.source in context.fabric.agents:
            self.awaiting_last_report[route.stream] = stream
        if stream.sending and stream.unfinished:
            self._replaced.append(stream)
        else:
            self._dismantle(route)

    def dismantle_replaced(self) -> None:
        """Call after placing. An old tree goes once the new one is confirmed, or when none could be opened."""
        replaced, self._replaced = self._replaced, []
        for old in replaced:
            if all(stream.sending for stream in old.transfer.streams):
                self._dismantle(old.route)
            else:
                self._replaced.append(old)

    def release(self, route: Route) -> None:
        """Call only once no switch holds the route: its group id could otherwise feed an old receiver."""
        self._ids.release(route.stream)
        self._addresses.release(int(IPv4Address(route.address)))
        for group_id in route.group_ids:
            self._group_ids.release(group_id)
        self.tables.release(self.tables.needs(route.receivers, route.tree))

    def resend_rates(self, source: str) -> None:
        """An agent that was away has missed them, and has been choosing its own."""
        self._uninformed.add(source)
        self.rates_stale = True

    def rates_due(self) -> float:
        """At once, unless there are so many streams that a push for each start and end would swamp the loop."""
        if not self.rates_stale:
            return math.inf
        return self._dispatched_at + max(0, len(self.open) - _FEW_STREAMS) * _PAUSE_PER_STREAM

    def dispatch_rates(self, unchanged_too: bool) -> None:
        context = self._context
        self.rates_stale, self._dispatched_at = False, context.now
        if self.open:
            with context.timed(context.statistics.dispatching):
                self._push(context.offload(self._planner.rates, context.now), unchanged_too)
        self._uninformed.clear()

    def _push(self, rates: dict[int, float], unchanged_too: bool) -> None:
        by_source: dict[str, dict[int, float]] = defaultdict(dict)
        for stream_id, stream in self.open.items():
            rate, source = rates[stream.key], stream.route.source
            if stream.sending and (unchanged_too or rate != stream.rate or source in self._uninformed):
                stream.rate = by_source[source][stream_id] = rate
        for source, given in by_source.items():
            self._context.tell(source, m.Rates(given))

    def _place(self, transfer: Transfer, receivers: list[Receiver]) -> list[list[Placement]]:
        """The trees of each partition, best first."""
        context, sites = self._context, [receiver.site for receiver in receivers]
        load = transfer.residual(receivers), context.now, transfer.submitted, transfer.priority
        with context.timed(context.statistics.planning):
            self._project_residuals()
            placements = context.offload(self._planner.place, transfer.order.source, sites, *load)
        partitions: dict[int, list[Placement]] = defaultdict(list)
        for placement in placements:
            partitions[placement.partition].append(placement)
        return list(partitions.values())

    def _project_residuals(self) -> None:
        """Takes off what has gone since each report. Among very many streams, that would cost too much."""
        if len(self.open) > _FEW_STREAMS:
            return
        now, slot = self._context.now, self._context.settings.slot
        for stream in self.open.values():
            if stream.residual and (rate := sum(stripe.rate for stripe in stream.stripes)):
                bits, reported = stream.residual
                self._planner.set_residual(stream.key, bits - rate * min(now - reported, slot))

    def _open_stripe(self, transfer: Transfer, placement: Placement) -> None:
        """A further tree is never waited for."""
        needs = self.tables.needs(placement.receivers, placement.tree)
        fits = all(self._could_hold(site, n) and self.tables.has_room(site, n) for site, n in needs.items())
        has_ids = self.free and self._group_ids.free >= max(needs.values())
        can_divide = m.STRIPES in self._context.fabric.agents[transfer.order.source].features
        too_slow = transfer.receivers[placement.receivers[0]].peak_intake is not None
        if fits and has_ids and can_divide and not too_slow:
            self._open(transfer, placement, needs)
        else:
            self._planner.remove(placement.key)

    def _could_hold(self, site: str, groups: int) -> bool:
        return self.tables.could_hold(site, groups) and groups <= len(self._context.settings.group_ids)

    def _open(self, transfer: Transfer, placement: Placement, needs: dict[str, int]) -> None:
        assert transfer.content
        context, settings = self._context, self._context.settings
        order, sites = transfer.order, placement.receivers
        address = str(IPv4Address(self._addresses.take()))
        group_ids = tuple(self._group_ids.take() for _ in range(max(1, *needs.values())))
        route = Route(self._ids.take(), group_ids, address, order.source, sites, placement.tree)
        ports = settings.data_port, settings.feedback_port
        channel = m.Channel(route.stream, address, *ports, settings.mtu, secrets.token_bytes(32), len(sites))
        receivers = [transfer.receivers[site] for site in sites]
        stream = Stream(
            transfer, route, receivers, context.now, placement.key, channel, set(route.sites), set(sites)
        )
        self.starting[route.stream] = stream
        self._planner.set_rate_cap(stream.key, 0.0)
        self._register(stream, needs)
        # Half of the free share, as Ethernet's preamble, checksum and gap take 1.6% on real links.
        feedback = settings.feedback_share / 2 / len(sites)
        for origin, receiver in enumerate(receivers, start=1):
            receiver.streams += (stream,)
            dest = order.dest or order.path
            context.tell(
                receiver.site,
                m.Receive(transfer.id, transfer.content, dest, order.checksum, channel, origin, feedback),
            )

    def _register(self, stream: Stream, needs: dict[str, int]) -> None:
        self.open[stream.route.stream] = stream
        stream.transfer.streams.append(stream)
        self.tables.take(needs)
        self._context.commands.append(Install(stream.route))

    def _ceiling(self, stream: Stream) -> float | None:
        agents, transfer = self._context.fabric.agents, stream.transfer
        shared = [transfer.order.max_rate, agents[stream.route.source].send_limit]
        limits = [limit / len(transfer.streams) for limit in shared if limit]
        limits += filter(None, (agents[receiver.site].receive_limit for receiver in stream.unfinished))
        return min(limits, default=None)

    def _dismantle(self, route: Route) -> None:
        for site in route.receivers:
            self._context.tell(site, m.CloseStream(route.stream))
        self._context.commands.append(Remove(route))


def _own_cap(stream: Stream) -> float:
    if stream.delivered_all:
        return _PROBING_RATE  # putting files in place can take minutes, and needs no bandwidth
    intake = stream.receivers[0].peak_intake
    return min(stream.throttle.cap, math.inf if intake is None else SLOW_RECEIVER_HEADROOM * intake)
