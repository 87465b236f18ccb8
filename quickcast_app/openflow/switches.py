"""All the switches: passes OpenFlow events and the engineer's commands to the right ones, and audits them in turn."""

import logging
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any

from quickcast_app.control.discovery.sightings import Port
from quickcast_app.control.engineer import TrafficEngineer
from quickcast_app.control.model import Count, Counts, Install, Remove, Rewire, Route
from quickcast_app.openflow.connection import Batch, Connection, Datapath, Message
from quickcast_app.openflow.entries import hops
from quickcast_app.openflow.rules import LOCAL_PORT, WHOLE_ID, list_flows, read_flow
from quickcast_app.openflow.scout import Scout
from quickcast_app.openflow.switch import Switch

log = logging.getLogger("quickcast")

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
    def __init__(self, engineer: TrafficEngineer) -> None:
        self.by_site: dict[str, Switch] = {}
        self._engineer = engineer
        self._switches: dict[int, Switch] = {}  # by datapath id
        self._holders: dict[int, list[Switch]] = {}  # by stream, since the wiring may change before it goes
        self._ignored: list[Datapath] = []
        self._scout = Scout(engineer.survey, engineer.settings) if engineer.survey else None
        self._counts, self._audits, self._meters = _Round(), _Round(), _Round()
        self._watched_until = 0.0
        self._name_switches()

    def connection(self, site: str) -> Connection | None:
        return self.by_site[site].connection if site in self.by_site else None

    def watch(self) -> None:
        """Someone is looking at the links' use, so it is measured more often for a while."""
        self._watched_until = self._engineer.now + _WATCH_SECONDS

    def outgoing(self, can_take: Callable[[Datapath], bool] = lambda _: True) -> list[tuple[Datapath, bytes]]:
        """What there is to send to each switch. The bytes for one that cannot take them now are kept."""
        outgoing = []
        for switch in self._switches.values():
            if (connection := switch.connection) and connection.outbox and can_take(connection.datapath):
                outgoing.append((connection.datapath, bytes(connection.outbox)))
                connection.outbox.clear()
        return outgoing

    def set_time(self, now: float) -> None:
        """The switches take turns, spread over the interval."""
        if self._scout:
            self._scout.set_time(now)
        if not (count := len(self._switches)):
            return
        interval = self._engineer.settings.audit_interval
        for switch in self._counts.due(now, interval, interval / count):
            switch.check_count()
        for switch in self._audits.due(now, min(interval, _CATCH_UP_SECONDS), interval / count):
            self._audits.wait(switch.audit_next_slice() / AUDITED_STREAMS_PER_SECOND - interval / count)
        if now < self._watched_until:
            interval = max(_WATCHED_INTERVAL, count / _METERED_PER_SECOND)
        for switch in self._meters.due(now, interval, interval / count):
            switch.read_port_counters()

    def connected(self, datapath: Datapath, ports: Iterable[Any]) -> None:
        if datapath.id not in self._switches and not self._scout:
            why = f"no site in the topology has the datapath id {datapath.id:#x}, so that switch is not used"
            log.warning("%s", why)
            self._ignored.append(datapath)
            self._engineer.fabric.turned_away(datapath.id, why)
            return
        switch, ports = self._switch(datapath.id), list(ports)
        if switch.connection:
            self.disconnected(switch.connection.datapath)
        own_names = [port.name.decode(errors="replace") for port in ports if port.port_no == LOCAL_PORT]
        switch.name = "".join(own_names)
        switch.connect(Connection(datapath), {port.port_no for port in ports if _is_up(datapath, port)})
        if self._scout:
            self._scout.switch_changed(switch)
        elif all(each.connection for each in self._switches.values()):
            log.info("all %d switches are connected", len(self._switches))

    def disconnected(self, datapath: Datapath) -> None:
        if switch := self._switch_of(datapath):
            log.warning("the switch at %s disconnected", switch.site or f"datapath id {datapath.id:#x}")
            switch.disconnect()
            if self._scout:
                self._scout.switch_changed(switch)
        elif datapath in self._ignored:
            self._ignored.remove(datapath)
            self._engineer.fabric.strangers.pop(datapath.id, None)

    def port_changed(self, status: Message) -> None:
        datapath, port = status.datapath, status.desc
        if switch := self._switch_of(datapath):
            up = status.reason != datapath.ofproto.OFPPR_DELETE and _is_up(datapath, port)
            (switch.live_ports.add if up else switch.live_ports.discard)(port.port_no)
            switch.announce()
            if self._scout:
                self._scout.switch_changed(switch)

    def packet_in(self, packet: Message) -> None:
        if self._scout and self._switch_of(packet.datapath):
            self._scout.caught(Port(packet.datapath.id, packet.match["in_port"]), bytes(packet.data))

    def replied(self, reply: Message) -> None:
        if (switch := self._switch_of(reply.datapath)) and switch.connection:
            switch.connection.receive(reply)

    def obey(self, command: Install | Remove | Count | Rewire) -> None:
        match command:
            case Install(route):
                self._holders[route.stream] = [self.by_site[site] for site in route.sites]
                for site, hop in hops(route, self._engineer.fabric.wiring).items():
                    self.by_site[site].install(route, hop)
            case Remove(route):
                holders = set(self._holders[route.stream])
                for switch in self._holders.pop(route.stream):
                    switch.remove(route, partial(self._removed, route, holders, switch))
            case Count():
                self._count(command.route, command.sites)
            case Rewire():
                self._name_switches()

    def _name_switches(self) -> None:
        wiring = self._engineer.fabric.wiring
        for switch in self._switches.values():
            switch.site = ""
        self.by_site = {
            site: self._switch(each.datapath_id) for site, each in wiring.items() if each.datapath_id
        }
        for site, switch in self.by_site.items():
            switch.site = site
            switch.announce()

    def _switch(self, datapath_id: int) -> Switch:
        if datapath_id not in self._switches:
            switch = self._switches[datapath_id] = Switch(datapath_id, self._engineer)
            for turns in (self._counts, self._audits, self._meters):
                turns.order.append(switch)
        return self._switches[datapath_id]

    def _switch_of(self, datapath: Datapath) -> Switch | None:
        """None if a newer connection has taken its place."""
        switch = self._switches.get(datapath.id)
        return switch if switch and switch.connection and switch.connection.datapath is datapath else None

    def _removed(self, route: Route, holders: set[Switch], switch: Switch) -> None:
        holders.remove(switch)
        if not holders:
            self._engineer.route_removed(route)

    def _count(self, route: Route, sites: list[str]) -> None:
        settings, listing = self._engineer.settings, list_flows(route.stream, WHOLE_ID)
        connections = {site: connection for site in sites if (connection := self.connection(site))}
        unanswered = set(connections)
        counts: Counts = {}

        def answered(site: str, batch: Batch) -> None:
            packets = {read_flow(flow).udp_port: flow.packet_count for flow in batch.answer(listing)}
            if settings.data_port in packets and settings.feedback_port in packets:
                counts[site] = (packets[settings.data_port], packets[settings.feedback_port])
            unanswered.remove(site)
            if not unanswered:
                self._engineer.route_counted(route, counts)

        for site, connection in connections.items():
            connection.request([listing], partial(answered, site))


def _is_up(datapath: Datapath, port: Any) -> bool:
    ofp = datapath.ofproto
    return not (port.state & ofp.OFPPS_LINK_DOWN or port.config & ofp.OFPPC_PORT_DOWN)
