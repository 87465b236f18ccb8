"""Gives partitions their trees, ids and room in the switches, and takes them through their streams' phases."""

import secrets
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Mapping
from ipaddress import IPv4Address
from typing import Any, NamedTuple

import msgspec

from quickcast_app import messages as m
from quickcast_app.control.commands import Emit, Install, Remove, Tell
from quickcast_app.control.fabric import Arc, Fabric
from quickcast_app.control.model import Hop, Partition, Phase, Receiver, Route, Stream, Transfer
from quickcast_app.control.pool import Pool
from quickcast_app.control.window import Window
from quickcast_app.planning.planner import Course, Planner, Supply
from quickcast_app.settings import Settings

FEW_STREAMS = 500  # beyond that, work that grows with their number is left out or spread

Offload = Callable[..., Any]  # calls a function that computes for long, where it holds up no other thread


class Proposal(NamedTuple):
    """One tree from the scheme."""

    key: int
    course: Course
    hops: tuple[Hop, ...]
    needs: dict[str, int]  # groups, by switch


def is_cascade(proposals: list[Proposal]) -> bool:
    """Or else they are one partition's stripes."""
    return any(it.course[:2] != proposals[0].course[:2] or it.course.backwards for it in proposals)


def needs_of(proposals: Iterable[Proposal]) -> Counter[str]:
    return sum((Counter(proposal.needs) for proposal in proposals), Counter[str]())


def ids_for(proposals: Iterable[Proposal]) -> int:
    return sum(max(1, *proposal.needs.values()) for proposal in proposals)


class Allocator:
    def __init__(self, settings: Settings, fabric: Fabric, offload: Offload, emit: Emit) -> None:
        self.open: dict[int, Stream] = {}  # by id, those that are installing or sending
        self.closed: dict[int, Stream] = {}  # the others, until they are removed
        # The planner's keys of those that send, by sender and id. A slot's work need then touch no Stream.
        self.sending: dict[str, dict[int, int | None]] = {}
        self.rates_stale = False
        self.window = Window()
        self._settings, self._fabric, self._offload, self._emit = settings, fabric, offload, emit
        # A random start, so that streams from before a restart are not mistaken for new ones.
        self._ids = Pool(range(1, 2**32), secrets.randbits(32))
        prefix = settings.multicast_prefix
        self._addresses = Pool(range(int(prefix[0]), int(prefix[-1]) + 1), start=1)
        self._group_ids = Pool(settings.group_ids)

    @property
    def free(self) -> int:
        return min(self._group_ids.free, self._addresses.free)

    def find(self, stream: int) -> Stream | None:
        return self.open.get(stream) or self.closed.get(stream)

    def crossing(self, arcs: set[Arc]) -> list[Stream]:
        return [stream for stream in self.open.values() if not arcs.isdisjoint(stream.route.tree)]

    def shortage(self, needs: Mapping[str, int]) -> str | None:
        """What a tree with these needs has to wait for."""
        if not self.free or self._group_ids.free < max(needs.values(), default=1):
            return "a free group id and multicast address"
        full = self._fabric.tables.full(needs)
        return full and f"room in the group table at {full}"

    # The planner

    def propose(
        self, planner: Planner, transfer: Transfer, receivers: list[Receiver], supply: Supply
    ) -> list[list[Proposal]]:
        """Each partition's trees, best first, or cascades. `planner` carries their load until it is told otherwise."""
        agents, plan = self._fabric.agents, defaultdict[int, list[Proposal]](list)
        for it in self._offload(planner.place, supply, transfer.load(receivers), self._fabric.now):
            can_divide = m.STRIPES in agents[it.sender].hello.features and not receivers[0].peak_intake
            if it.key != it.partition and not can_divide:
                planner.remove(it.key)
            else:
                plan[it.together].append(self.wired(it.key, it.course))
        return list(plan.values())

    def propose_again(self, transfer: Transfer, courses: list[Course]) -> list[Proposal]:
        """Trees that were chosen before, which the planner then carries."""
        load = transfer.load(transfer.receivers[host] for course in courses for host in course.receivers)
        return list(map(self.wired, self._fabric.planner.adopt(courses, load), courses))

    def wired(self, key: int, course: Course) -> Proposal:
        hops = self._fabric.hops(course.sender, course.receivers, course.tree)
        return Proposal(key, course, hops, self._fabric.tables.needs(hops))

    def fits(self, proposals: list[Proposal]) -> bool:
        """Whether there is room for all of them now."""
        tables, needs = self._fabric.tables, needs_of(proposals)
        too_wide = any(tables.too_small(it.needs) for it in proposals)
        too_wide |= any(groups > tables.limit(switch) for switch, groups in needs.items())
        return not too_wide and ids_for(proposals) <= self.free and not tables.full(needs)

    def has_room_beside(self, partition: Partition) -> bool:
        """Whether its trees fit a second time."""
        tables, routes = self._fabric.tables, [stream.route for stream in partition.streams]
        needs = sum((Counter(tables.needs(route.hops)) for route in routes), Counter[str]())
        return sum(len(route.group_ids) for route in routes) <= self.free and not tables.full(needs)

    def enter_in_planner(self, partitions: list[Partition]) -> None:
        """Takes one partition, or a cascade's."""
        transfer, planner = partitions[0].transfer, self._fabric.planner
        load = transfer.load(receiver for partition in partitions for receiver in partition.receivers)
        keys = planner.adopt([course for partition in partitions for course in partition.courses], load)
        for stream, key in zip([it for each in partitions for it in each.streams], keys, strict=True):
            self.set_key(stream, key)
            planner.set_rate_cap(key, stream.cap)
            stream.partition.priority, self.rates_stale = transfer.weight, True

    def set_key(self, stream: Stream, key: int | None) -> None:
        """Call also when the stream starts or stops sending."""
        stream.key, keys = key, self.sending.setdefault(stream.route.sender, {})
        if stream.phase is Phase.SENDING:
            keys[stream.route.stream] = key
        else:
            keys.pop(stream.route.stream, None)
        if not keys:
            del self.sending[stream.route.sender]

    def set_residual(self, partition: Partition, bits: float, backlog: float | None = None) -> None:
        partition.residual = bits, self._fabric.now
        if (key := partition.streams[0].key) is None:
            return
        if not partition.cascade:
            self._fabric.planner.set_residual(key, bits)
            return
        # Until it is done, a relay must not be taken to hold everything.
        residual = partition.transfer.residual
        lacking = {it.host: 0.0 if it.outcome else max(residual([it]), 1.0) for it in partition.receivers}
        self._fabric.planner.set_progress(key, backlog, lacking, self._fabric.now)

    def set_residuals(self, sender: str, steady: m.Residuals) -> None:
        set_residual, keys = self._fabric.planner.set_residual, self.sending.get(sender, {})
        for key, bits in zip(map(keys.get, steady.streams), steady.bits, strict=False):
            if key is not None:
                set_residual(key, bits)

    def project_residuals(self) -> None:
        """Takes off what has gone since each report, so that a new tree is chosen among the present loads."""
        if len(self.open) > FEW_STREAMS:
            return
        for stream in self.open.values():
            if stream.key is not None and stream.partition.residual and not stream.partition.cascade:
                bits, reported = stream.partition.residual
                gone = stream.partition.rate * min(self._fabric.now - reported, self._settings.slot)
                self._fabric.planner.set_residual(stream.key, bits - gone)

    # A stream's phases

    def install(self, partition: Partition, proposal: Proposal) -> None:
        """Adds a stream with a fresh address, group and key."""
        transfer, settings = partition.transfer, self._settings
        assert transfer.content
        order, hosts = transfer.order, tuple(receiver.host for receiver in partition.receivers)
        address = str(IPv4Address(self._addresses.take()))
        group_ids = tuple(self._group_ids.take() for _ in range(max(1, *proposal.needs.values())))
        route = Route(
            self._ids.take(), group_ids, address, partition.sender, hosts, proposal.course.tree, proposal.hops
        )
        ports = settings.data_port, settings.feedback_port
        channel = m.Channel(
            route.stream,
            address,
            *ports,
            settings.mtu,
            secrets.token_bytes(32),
            len(hosts),
            settings.key_packets,
            settings.dscp,
            settings.max_mtu,
        )
        stream = Stream(partition, route, Phase.INSTALLING, self._fabric.now, proposal.key, channel)
        stream.unconfirmed_switches, stream.unconfirmed_hosts = set(proposal.needs), set(hosts)
        partition.streams.append(stream)
        self.window.enter(stream)
        self._fabric.planner.set_rate_cap(proposal.key, 0.0)
        self._hold(stream, proposal.needs)
        # Half of the free share, as Ethernet's preamble, checksum and gap take 1.6% on real links.
        feedback, dest = settings.feedback_share / 2 / len(hosts), order.dest or order.path
        for origin, host in enumerate(hosts, start=1):
            receive = m.Receive(
                transfer.id,
                transfer.content,
                dest,
                order.checksum,
                channel,
                origin,
                feedback,
                order.options,
                partition.relayed,
            )
            self._emit(Tell(host, receive))

    def adopt(self, partitions: list[Partition]) -> bool:
        """Takes over what an earlier controller started, which may well still flow, if its wiring is known."""
        streams = [stream for partition in partitions for stream in partition.streams]
        hops = [self._fabric.hops(it.route.sender, it.route.receivers, it.route.tree) for it in streams]
        if not all(hops):
            return False
        for stream, wired in zip(streams, hops, strict=True):
            stream.route, stream.since = msgspec.structs.replace(stream.route, hops=wired), self._fabric.now
            for pool, number in self._numbers(stream.route):
                pool.reserve(number)
            self._hold(stream, self._fabric.tables.needs(wired))
        self.enter_in_planner(partitions)
        return True

    def start(self, partition: Partition) -> None:
        transfer, agents, first = partition.transfer, self._fabric.agents, partition.streams[0]
        partition.max_rate = transfer.wishes.max_rate
        # The most that the sender may take by itself, should it lose the controller.
        shared = [transfer.wishes.max_rate, agents[partition.sender].hello.send_limit]
        own = sum(stream.route.sender == partition.sender for stream in transfer.streams)
        limits = [limit / own for limit in shared if limit]
        direction: m.Direction | None = None
        if any(each.backwards for each in partition.cascade or ()):
            direction = "backwards" if partition.backwards else "forwards"
        hosts = [receiver.host for receiver in partition.unfinished]
        limits += filter(None, (agents[host].hello.receive_limit for host in hosts if host in agents))
        for stream in partition.streams:
            assert stream.channel
            beside = None if stream is first else first.route.stream
            send = m.Send(
                transfer.id,
                stream.channel,
                min(limits, default=None),
                beside,
                transfer.order.options.compress,
                bool(transfer.content and transfer.content.draft),
                partition.relayed,
                direction,
                any(each.sender in hosts for each in partition.cascade or ()),
            )
            self._emit(Tell(partition.sender, send))
            stream.enter(Phase.SENDING, self._fabric.now)
            stream.channel, stream.started = None, self._fabric.now
            self.set_key(stream, stream.key)
        self.set_residual(partition, transfer.residual(partition.unfinished))

    def stop(self, partitions: list[Partition]) -> None:
        streams = [stream for partition in partitions for stream in partition.streams]
        if keys := [stream.key for stream in streams if stream.key is not None]:
            self._fabric.planner.remove(*keys)
        for stream in streams:
            self.closed[stream.route.stream] = self.open.pop(stream.route.stream)
            self.window.leave(stream)
            stream.channel, stream.rate = None, 0.0
            if stream.phase is Phase.SENDING:
                stream.enter(Phase.STOPPING, self._fabric.now)
                self._emit(Tell(stream.partition.sender, m.CloseStream(stream.route.stream)))
            else:
                self.remove(stream)
            self.set_key(stream, None)
        for partition in partitions:
            partition.transfer.closed.append(partition)
            self.rates_stale = True

    def remove(self, stream: Stream) -> None:
        stream.enter(Phase.REMOVING, self._fabric.now)
        for host in stream.route.receivers:
            self._emit(Tell(host, m.CloseStream(stream.route.stream)))
        self._emit(Remove(stream.route))

    def release(self, stream: Stream) -> None:
        """No switch holds it now. Any sooner, its group id could have fed an old receiver."""
        route = self.closed.pop(stream.route.stream).route
        stream.enter(Phase.REMOVED, self._fabric.now)
        stream.route = msgspec.structs.replace(route, hops=())  # ended transfers are kept by the thousand
        for pool, number in self._numbers(route):
            pool.release(number)
        self._fabric.tables.used.subtract(self._fabric.tables.needs(route.hops))

    def _hold(self, stream: Stream, needs: dict[str, int]) -> None:
        self.open[stream.route.stream] = stream
        self._fabric.tables.used.update(needs)
        self._emit(Install(stream.route))

    def _numbers(self, route: Route) -> list[tuple[Pool, int]]:
        groups = [(self._group_ids, group_id) for group_id in route.group_ids]
        return [(self._ids, route.stream), (self._addresses, int(IPv4Address(route.address))), *groups]
