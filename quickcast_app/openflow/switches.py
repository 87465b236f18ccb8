"""All the switches: passes OpenFlow events and the engineer's commands to the right ones, and audits them in turn."""

import logging
from collections import deque
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

from quickcast_app.control.engineer import TrafficEngineer
from quickcast_app.control.model import Count, Counts, Install, Remove, Route
from quickcast_app.openflow.connection import Batch, Connection, Datapath, Message
from quickcast_app.openflow.entries import hops
from quickcast_app.openflow.rules import WHOLE_ID, list_flows, read_flow
from quickcast_app.openflow.switch import Switch

log = logging.getLogger("quickcast")

# Reading entries back costs the controller far more than counting them, so full audits are rationed.
AUDITED_STREAMS_PER_SECOND = 50
_CATCH_UP_SECONDS = 1.0


class Switches:
    def __init__(self, engineer: TrafficEngineer) -> None:
        self._engineer = engineer
        self._wiring = engineer.fabric.wiring
        self._switches = {site: Switch(site, engineer) for site in self._wiring}
        self._by_datapath_id = {
            wired.datapath_id: self._switches[site] for site, wired in self._wiring.items()
        }
        self._count_order, self._audit_order = deque(self._switches.values()), deque(self._switches.values())
        self._next_count = self._next_audit = 0.0

    def connection(self, site: str) -> Connection | None:
        return self._switches[site].connection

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
        interval = self._engineer.settings.audit_interval
        spacing = interval / len(self._switches)
        self._next_count = max(self._next_count, now - interval)
        self._next_audit = max(self._next_audit, now - min(interval, _CATCH_UP_SECONDS))
        while self._next_count < now:
            self._count_order.rotate(-1)
            self._count_order[0].check_count()
            self._next_count += spacing
        while self._next_audit < now:
            self._audit_order.rotate(-1)
            self._next_audit += max(
                spacing, self._audit_order[0].audit_next_slice() / AUDITED_STREAMS_PER_SECOND
            )

    def connected(self, datapath: Datapath, ports: Iterable[Any]) -> None:
        if not (switch := self._by_datapath_id.get(datapath.id)):
            log.warning(
                "ignoring the switch with datapath id %s: no site in the topology has it", datapath.id
            )
            return
        if switch.connection:
            self.disconnected(switch.connection.datapath)
        switch.connect(Connection(datapath), {port.port_no for port in ports if _is_up(datapath, port)})
        if all(each.connection for each in self._switches.values()):
            log.info("all %d switches are connected", len(self._switches))

    def disconnected(self, datapath: Datapath) -> None:
        if switch := self._switch_of(datapath):
            log.warning("the switch at %s disconnected", switch.site)
            switch.disconnect()

    def port_changed(self, status: Message) -> None:
        datapath, port = status.datapath, status.desc
        if switch := self._switch_of(datapath):
            up = status.reason != datapath.ofproto.OFPPR_DELETE and _is_up(datapath, port)
            (switch.live_ports.add if up else switch.live_ports.discard)(port.port_no)
            switch.announce()

    def replied(self, reply: Message) -> None:
        if (switch := self._switch_of(reply.datapath)) and switch.connection:
            switch.connection.receive(reply)

    def obey(self, command: Install | Remove | Count) -> None:
        route = command.route
        match command:
            case Install():
                for site, hop in hops(route, self._wiring).items():
                    self._switches[site].install(route, hop)
            case Remove():
                holders = set(route.sites)
                for site in route.sites:
                    self._switches[site].remove(route, partial(self._removed, route, holders, site))
            case Count():
                self._count(route, command.sites)

    def _switch_of(self, datapath: Datapath) -> Switch | None:
        """None if a newer connection has taken its place."""
        switch = self._by_datapath_id.get(datapath.id)
        return switch if switch and switch.connection and switch.connection.datapath is datapath else None

    def _removed(self, route: Route, holders: set[str], site: str) -> None:
        holders.remove(site)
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
