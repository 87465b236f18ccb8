"""Installs and removes routes on the connected switches, and tells the engineer how that went."""

import logging
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from quickcast_app.control.engineer import TrafficEngineer
from quickcast_app.control.model import Install, Remove, Route
from quickcast_app.openflow.connection import Batch, Connection
from quickcast_app.openflow.rules import Datapath, Hop, Message, hops

log = logging.getLogger("quickcast")


@dataclass
class _Installation:
    route: Route
    unanswered: set[str] = field(default_factory=set)
    holders: dict[str, Connection] = field(default_factory=dict)  # the switches that may hold some of it
    without_group: set[str] = field(default_factory=set)
    unwanted: bool = False


class Switches:
    def __init__(self, engineer: TrafficEngineer) -> None:
        self._engineer = engineer
        self._wiring = engineer.fabric.wiring
        self._sites = {wired.datapath_id: site for site, wired in self._wiring.items()}
        self._connections: dict[str, Connection] = {}
        self._live_ports: dict[str, set[int]] = {}
        self._installations: dict[int, _Installation] = {}

    def connection(self, site: str) -> Connection | None:
        return self._connections.get(site)

    def outgoing(self) -> list[tuple[Datapath, bytes]]:
        """What there is to send to each switch."""
        waiting = [connection for connection in self._connections.values() if connection.outbox]
        outgoing = [(connection.datapath, bytes(connection.outbox)) for connection in waiting]
        for connection in waiting:
            connection.outbox.clear()
        return outgoing

    def connected(self, datapath: Datapath, ports: Iterable[Any]) -> None:
        if not (site := self._sites.get(datapath.id)):
            log.warning(
                "ignoring the switch with datapath id %s: no site in the topology has it", datapath.id
            )
            return
        if earlier := self._connections.get(site):
            self.disconnected(earlier.datapath)
        connection = self._connections[site] = Connection(datapath, self._engineer.settings)
        self._live_ports[site] = {port.port_no for port in ports if _is_up(datapath, port)}
        # No stream crosses a switch that has just connected, so any entry of ours in it is left over.
        listing = connection.rules.list_groups()
        connection.request(
            [connection.rules.delete_flows(None), listing], partial(self._sweep, site, listing)
        )

    def disconnected(self, datapath: Datapath) -> None:
        if site := self._site_of(datapath):
            log.warning("the switch at %s disconnected", site)
            self._engineer.switch_changed(site, None)
            self._connections.pop(site).close()

    def port_changed(self, status: Message) -> None:
        datapath, port = status.datapath, status.desc
        if not (site := self._site_of(datapath)):
            return
        if status.reason != datapath.ofproto.OFPPR_DELETE and _is_up(datapath, port):
            self._live_ports[site].add(port.port_no)
        else:
            self._live_ports[site].discard(port.port_no)
        if site in self._engineer.fabric.live_ports:
            self._announce(site)

    def replied(self, reply: Message) -> None:
        if site := self._site_of(reply.datapath):
            self._connections[site].receive(reply)

    def obey(self, command: Install | Remove) -> None:
        route = command.route
        if isinstance(command, Install):
            installation = self._installations[route.stream] = _Installation(route)
            for site, hop in hops(route, self._wiring).items():
                if connection := self._connections.get(site):
                    self._install(installation, site, connection, hop)
        else:
            installation = self._installations[route.stream]
            installation.unwanted = True
            # The others follow once they have answered, as only that tells whether the group there is ours.
            for site in installation.holders.keys() - installation.unanswered:
                self._remove(installation, site)
            self._finish_if_removed(installation)

    def _site_of(self, datapath: Datapath) -> str | None:
        """Its site, unless a newer connection has taken its place."""
        site = self._sites.get(datapath.id)
        return site if site in self._connections and self._connections[site].datapath is datapath else None

    def _announce(self, site: str) -> None:
        self._engineer.switch_changed(site, frozenset(self._live_ports[site]))

    def _sweep(self, site: str, listing: Message, batch: Batch) -> None:
        if batch.lost:
            return
        connection, ours = self._connections[site], self._engineer.settings.group_ids
        stale = [group.group_id for group in batch.answer(listing) if group.group_id in ours]
        connection.request(list(map(connection.rules.delete_group, stale)), partial(self._swept, site))

    def _swept(self, site: str, batch: Batch) -> None:
        if not batch.lost:
            self._announce(site)
            if len(self._engineer.fabric.live_ports) == len(self._sites):
                log.info("all %d switches are connected", len(self._sites))

    def _install(self, installation: _Installation, site: str, connection: Connection, hop: Hop) -> None:
        route, rules = installation.route, connection.rules
        installation.holders[site] = connection
        installation.unanswered.add(site)
        group = rules.add_group(route, hop)

        def answered(batch: Batch) -> None:
            installation.unanswered.discard(site)
            if batch.error(group):
                installation.without_group.add(site)
            if installation.unwanted:
                self._remove(installation, site)
            elif batch.errors:
                cause = f"the group: {batch.error(group)}" if batch.error(group) else None
                self._engineer.route_rejected(route, site, cause or f"a flow: {min(batch.errors.values())}")
            elif not batch.lost:
                self._engineer.route_confirmed(route, site)

        # A switch may reorder messages between barriers, and refuses a flow whose group is not there yet.
        flows = [rules.add_data_flow(route, hop), rules.add_feedback_flow(route, hop)]
        connection.request([group, rules.barrier(), *flows], answered)

    def _remove(self, installation: _Installation, site: str) -> None:
        route, connection = installation.route, installation.holders[site]
        messages = [connection.rules.delete_flows(route)]
        if site not in installation.without_group:
            messages += [connection.rules.barrier(), connection.rules.delete_group(route.group_id)]
        connection.request(messages, self._on_removed(installation, site))

    def _on_removed(self, installation: _Installation, site: str) -> Callable[[Batch], None]:
        def removed(batch: Batch) -> None:
            # A switch that is lost now is swept when it comes back, before anything is installed in it.
            if batch.errors:
                log.warning(
                    "the switch at %s refused to remove entries: %s", site, min(batch.errors.values())
                )
            del installation.holders[site]
            self._finish_if_removed(installation)

        return removed

    def _finish_if_removed(self, installation: _Installation) -> None:
        if not installation.holders and installation.route.stream in self._installations:
            del self._installations[installation.route.stream]
            self._engineer.route_removed(installation.route)


def _is_up(datapath: Datapath, port: Any) -> bool:
    ofp = datapath.ofproto
    return not (port.state & ofp.OFPPS_LINK_DOWN or port.config & ofp.OFPPC_PORT_DOWN)
