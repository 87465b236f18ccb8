"""All the switches: takes OpenFlow messages and the engineer's commands, audits in turn, and returns events."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any

from quickcast_app.control.commands import Count, Install, Remove
from quickcast_app.control.events import Counted, Event, Removed, Stranger
from quickcast_app.control.model import Counts, Hop
from quickcast_app.discovery.sightings import Port
from quickcast_app.openflow.connection import Batch, Connection, Datapath, Message
from quickcast_app.openflow.prober import Prober
from quickcast_app.openflow.rules import LOCAL_PORT, WHOLE_ID, list_flows, read_counter, read_flow
from quickcast_app.openflow.switch import Switch
from quickcast_app.settings import Settings

# Reading entries back costs the controller far more than counting them, so full audits are rationed.
AUDITED_STREAMS_PER_SECOND = 50
_CATCH_UP_SECONDS = 1.0
_WATCH_SECONDS, _WATCHED_INTERVAL, _METERED_PER_SECOND = 10.0, 1.0, 100


class _Round:
    """Gives each switch a turn, one after another."""

    def __init__(self) -> None:
        self.order: deque[Switch] = deque()
        self._next = 0.0

    def due(self, now: float, catch_up: float, spacing: float) -> Iterator[Switch]:
        self._next = max(self._next, now - catch_up)
        while self._next < now:
            self._next += spacing
            self.order.rotate(-1)
            yield self.order[0]

    def wait(self, seconds: float) -> None:
        self._next += max(0.0, seconds)


class Switches:
    def __init__(self, settings: Settings, known: Iterable[int] | None) -> None:
        """Only the `known` datapath ids are touched. With None, any switch is taken, and probed for discovery."""
        self.by_id: dict[int, Switch] = {}
        self._settings = settings
        self._events: list[Event] = []
        self._emit = self._events.append
        self._ignored: list[Datapath] = []
        self._prober = Prober(settings, self._emit) if known is None else None
        self._counts, self._audits, self._meters = _Round(), _Round(), _Round()
        self._now = self._watched_until = 0.0
        for datapath_id in known or ():
            self._switch(datapath_id)

    def events(self) -> list[Event]:
        """What has happened since the last call."""
        events = self._events.copy()
        self._events.clear()
        return events

    def watch(self) -> None:
        """Someone is looking at the links' use, so it is measured more often for a while."""
        self._watched_until = self._now + _WATCH_SECONDS

    def outgoing(self, can_take: Callable[[Datapath], bool] = lambda _: True) -> list[tuple[Datapath, bytes]]:
        """What there is to send to each switch. The bytes for one that cannot take them now are kept."""
        outgoing = []
        for switch in self.by_id.values():
            if (connection := switch.connection) and connection.outbox and can_take(connection.datapath):
                outgoing.append((connection.datapath, bytes(connection.outbox)))
                connection.outbox.clear()
        return outgoing

    def set_time(self, now: float) -> None:
        """The switches take turns, spread over the interval."""
        self._now = now
        if self._prober:
            self._prober.set_time(now)
        if not (count := len(self.by_id)):
            return
        interval = self._settings.audit_interval
        for switch in self._counts.due(now, interval, interval / count):
            switch.check_count()
        for switch in self._audits.due(now, min(interval, _CATCH_UP_SECONDS), interval / count):
            self._audits.wait(switch.audit_next_slice() / AUDITED_STREAMS_PER_SECOND - interval / count)
        if now < self._watched_until:
            interval = max(_WATCHED_INTERVAL, count / _METERED_PER_SECOND)
        for switch in self._meters.due(now, interval, interval / count):
            switch.read_port_counters(lambda: self._now)

    def connected(self, datapath: Datapath, ports: Iterable[Any]) -> None:
        if datapath.id not in self.by_id and not self._prober:
            self._ignored.append(datapath)
            self._emit(Stranger(datapath.id, connected=True))
            return
        switch, ports = self._switch(datapath.id), list(ports)
        if switch.connection:
            self.disconnected(switch.connection.datapath)
        name = "".join(port.name.decode(errors="replace") for port in ports if port.port_no == LOCAL_PORT)
        live_ports = frozenset(port.port_no for port in ports if _is_up(datapath, port))
        switch.connect(Connection(datapath), name, live_ports)
        if self._prober:
            self._prober.switch_changed(switch)

    def disconnected(self, datapath: Datapath) -> None:
        if switch := self._switch_of(datapath):
            switch.disconnect()
            if self._prober:
                self._prober.switch_changed(switch)
        elif datapath in self._ignored:
            self._ignored.remove(datapath)
            self._emit(Stranger(datapath.id, connected=False))

    def port_changed(self, status: Message) -> None:
        datapath, port = status.datapath, status.desc
        if switch := self._switch_of(datapath):
            switch.set_port(
                port.port_no, status.reason != datapath.ofproto.OFPPR_DELETE and _is_up(datapath, port)
            )
            if self._prober:
                self._prober.switch_changed(switch)

    def packet_in(self, packet: Message) -> None:
        if self._prober and self._switch_of(packet.datapath):
            self._prober.caught(Port(packet.datapath.id, packet.match["in_port"]), bytes(packet.data))

    def replied(self, reply: Message) -> None:
        if (switch := self._switch_of(reply.datapath)) and switch.connection:
            switch.connection.receive(reply)

    def obey(self, command: Install | Remove | Count) -> None:
        match command:
            case Install(route):
                for hop in route.hops:
                    self._switch(hop.datapath_id).install(route, hop)
            case Remove(route):
                holders = {hop.datapath_id for hop in route.hops}
                for datapath_id in sorted(holders):
                    self._switch(datapath_id).remove(
                        route, partial(self._removed, route.stream, holders, datapath_id)
                    )
            case Count(stream, hops):
                self._count(stream, hops)

    def _switch(self, datapath_id: int) -> Switch:
        if datapath_id not in self.by_id:
            switch = self.by_id[datapath_id] = Switch(datapath_id, self._settings, self._emit)
            for turns in (self._counts, self._audits, self._meters):
                turns.order.append(switch)
        return self.by_id[datapath_id]

    def _switch_of(self, datapath: Datapath) -> Switch | None:
        """None if a newer connection has taken its place."""
        switch = self.by_id.get(datapath.id)
        return switch if switch and switch.connection and switch.connection.datapath is datapath else None

    def _removed(self, stream: int, holders: set[int], datapath_id: int) -> None:
        holders.remove(datapath_id)
        if not holders:
            self._emit(Removed(stream))

    def _count(self, stream: int, hops: list[Hop]) -> None:
        settings, listing = self._settings, list_flows(stream, WHOLE_ID)
        connections = {hop.switch: it for hop in hops if (it := self._switch(hop.datapath_id).connection)}
        unanswered = set(connections)
        counts: Counts = {}

        def answered(switch: str, batch: Batch) -> None:
            packets = {read_flow(it).udp_port: read_counter(it.packet_count) for it in batch.answer(listing)}
            counts[switch] = packets.get(settings.data_port), packets.get(settings.feedback_port)
            unanswered.remove(switch)
            if not unanswered:
                self._emit(Counted(stream, counts))

        for switch, connection in connections.items():
            connection.request([listing], partial(answered, switch))


def _is_up(datapath: Datapath, port: Any) -> bool:
    ofp = datapath.ofproto
    return not (port.state & ofp.OFPPS_LINK_DOWN or port.config & ofp.OFPPC_PORT_DOWN)
