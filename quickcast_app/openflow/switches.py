"""All the switches: takes OpenFlow messages and the engineer's commands, audits in turn, and returns events."""

import math
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any

from quickcast_app.control.commands import Count, Install, ReadPorts, Remove
from quickcast_app.control.events import Counted, Event, Removed, Replaced, Stranger
from quickcast_app.control.model import Counts, Hop
from quickcast_app.discovery.sightings import Port
from quickcast_app.openflow.connection import Batch, Connection, Datapath, Message
from quickcast_app.openflow.prober import Prober
from quickcast_app.openflow.rules import WHOLE_ID, list_flows, read_counter, read_flow
from quickcast_app.openflow.switch import Switch
from quickcast_app.settings import Settings
from quickcast_app.sockets import Endpoint, describe

# Reading entries back costs the controller far more than counting them, so full audits are rationed.
AUDITED_STREAMS_PER_SECOND = 50
_CATCH_UP_SECONDS = 1.0
_REDIAL_SECONDS = 60.0  # within which a living switch comes back after we have closed its connection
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
        self._filled: dict[Connection, None] = {}
        self._replaced: list[Datapath] = []
        self._replaced_at: dict[int, float] = {}  # by datapath id
        self._prober = Prober(settings, self._emit) if known is None else None
        self._counts, self._audits, self._meters = _Round(), _Round(), _Round()
        self._now = self._watched_until = 0.0
        self._read_on_demand: dict[int, float] = {}  # when each switch's ports last were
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
        for connection in [it for it in self._filled if can_take(it.datapath)]:
            del self._filled[connection]
            if data := connection.take():
                outgoing.append((connection.datapath, data))
        return outgoing

    def replaced(self) -> list[Datapath]:
        """The connections to close. A switch would never dial again while its own stays open."""
        replaced, self._replaced = self._replaced, []
        return replaced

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
            # Readings that are close together would make short samples, which are rough.
            if now - self._read_on_demand.get(switch.datapath_id, -math.inf) > _WATCHED_INTERVAL:
                switch.read_port_counters(lambda: self._now)

    def connected(self, datapath: Datapath, ports: Iterable[Any], auxiliary: bool = False) -> None:
        if auxiliary:  # a further connection of a switch, beside its main one
            return
        if datapath.id not in self.by_id and not self._prober:
            self._ignored.append(datapath)
            self._emit(Stranger(datapath.id, connected=True))
            return
        switch = self._switch(datapath.id)
        if switch.connection:
            self._replace(switch.connection.datapath, datapath)
        switch.connect(Connection(datapath, self._filled.setdefault), list(ports))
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
        if switch := self._switch_of(status.datapath):
            switch.set_port(status.desc, deleted=status.reason == status.datapath.ofproto.OFPPR_DELETE)
            if self._prober:
                self._prober.switch_changed(switch)

    def packet_in(self, packet: Message) -> None:
        """A switch may send these over an auxiliary connection."""
        if self._prober and (switch := self.by_id.get(packet.datapath.id)) and switch.connection:
            self._prober.caught(Port(packet.datapath.id, packet.match["in_port"]), bytes(packet.data))

    def replied(self, reply: Message) -> None:
        if (switch := self._switch_of(reply.datapath)) and switch.connection:
            switch.connection.receive(reply)

    def obey(self, command: Install | Remove | Count | ReadPorts) -> None:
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
            case ReadPorts(datapath_ids):
                for datapath_id in filter(self.by_id.__contains__, datapath_ids):
                    self._read_on_demand[datapath_id] = self._now
                    self.by_id[datapath_id].read_port_counters(lambda: self._now)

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

    def _replace(self, old: Datapath, new: Datapath) -> None:
        """The newer one wins, as the older is most often a dead connection that nobody has noticed yet."""
        again = self._now - self._replaced_at.get(old.id, -math.inf) < _REDIAL_SECONDS
        self._replaced_at[old.id] = self._now
        self._replaced.append(old)
        old_peer, new_peer = (describe(Endpoint(*each.address[:2])) for each in (old, new))
        self._emit(Replaced(old.id, old_peer, new_peer, again))
        self.disconnected(old)

    def _removed(self, stream: int, holders: set[int], datapath_id: int) -> None:
        holders.remove(datapath_id)
        if not holders:
            self._emit(Removed(stream))

    def _count(self, stream: int, hops: list[Hop]) -> None:
        settings, listing = self._settings, list_flows(stream, WHOLE_ID)
        asked = {hop.switch: self._switch(hop.datapath_id) for hop in hops}
        connections = {name: switch.connection for name, switch in asked.items() if switch.connection}
        unanswered = set(connections)
        counts: Counts = {}

        def answered(switch: str, batch: Batch) -> None:
            flows = asked[switch].ours(batch.answer(listing)).get(stream, [])
            packets = {read_flow(flow).udp_port: read_counter(flow.packet_count) for flow in flows}
            counts[switch] = packets.get(settings.data_port), packets.get(settings.feedback_port)
            unanswered.remove(switch)
            if not unanswered:
                self._emit(Counted(stream, counts))

        for switch, connection in connections.items():
            connection.request([listing], partial(answered, switch))
