"""Keeps the sightings current: takes what the switches show, asks the agents, and forgets what has gone."""

import logging
import math
import secrets
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass

from quickcast_app import messages as m
from quickcast_app.discovery.merge import Evidence, Layout
from quickcast_app.discovery.sightings import (
    Attachment,
    BeaconSeen,
    Cable,
    CableSeen,
    Port,
    Probed,
    Sighting,
    Sightings,
)
from quickcast_app.network.topology import Topology
from quickcast_app.settings import Settings

log = logging.getLogger("quickcast")

BEACON_PORT = 9  # "discard", which the settings cannot give to a stream
PROBE_INTERVAL = 5.0
SETTLING_SECONDS = 3.0
UNPLUGGED_AFTER = 4.5 * PROBE_INTERVAL  # for a cable that has carrier, but that no probe crosses
_ROUNDS_TO_JUDGE = 3  # time alone proves nothing, since the controller or a switch may have been stalled
FORGOTTEN_AFTER = 86_400.0  # for a switch that stays away
_ASK_INTERVAL = 1.0


def takes_any_site(filed: Topology, settings: Settings) -> bool:
    return not filed.sites or settings.partial_topology


@dataclass
class _Search:
    """For one agent's host."""

    began: float
    token: bytes = b""
    asked: float = -math.inf
    attempts: int = 0


@dataclass(frozen=True)
class _Heard:
    """When a probe last crossed a cable, by the clock and by the rounds of its two switches."""

    time: float
    rounds: tuple[int, ...]


class Tracker:
    def __init__(
        self,
        settings: Settings,
        filed: Topology,
        seen: Sightings,
        now: float,
        tell: Callable[[str, m.Announce], None],
    ) -> None:
        self.seen = seen
        self._unsaved = False
        self.takes_any_site = takes_any_site(filed, settings)
        self.now = now
        self.unlocated: set[str] = set()  # the hosts that nothing may be sent to or from yet
        self.mismatches: list[str] = []
        self._settings, self.filed, self._tell = settings, filed, tell
        self._agents: dict[str, bool] = {}  # those connected, and whether each can announce its host
        self._counts = (0, 0, 0)  # of switches, links and hosts, as last logged
        self._live_ports: dict[int, frozenset[int]] = {}  # by connected switch
        self._since = dict.fromkeys(seen.switches, now)  # when each came or went
        self._rounds: Counter[int] = Counter()  # of probes, by switch, since it connected
        self._heard = dict.fromkeys(seen.cables, _Heard(now, (0, 0)))
        self._searches: dict[str, _Search] = {}
        self._tokens: dict[bytes, str] = {}  # whose each is
        self._due = 0.0

    def switch_changed(self, switch: int, name: str, live_ports: frozenset[int] | None) -> None:
        if live_ports is None or switch not in self._live_ports:
            self._since[switch], self._rounds[switch] = self.now, 0
            for cable in self.seen.cables:
                if any(end.datapath_id == switch for end in cable):
                    self._hear(cable)
        if live_ports is None:
            self._live_ports.pop(switch, None)
        else:
            self._live_ports[switch] = live_ports
        if self.seen.switches.get(switch) != name:
            self.seen.switches[switch], self._unsaved = name, True
        self._due = 0.0

    def take(self, event: Sighting) -> None:
        match event:
            case Probed(switch):
                self._rounds[switch] += 1
            case CableSeen(one, other):
                self._cable_seen(one, other)
            case BeaconSeen(token, attachment):
                self._beacon_seen(token, attachment)

    def _cable_seen(self, one: Port, other: Port) -> None:
        if (
            one.datapath_id == other.datapath_id
            or not {one.datapath_id, other.datapath_id} <= self._since.keys()
        ):
            return
        cable = min(one, other), max(one, other)
        if cable not in self.seen.cables:
            for old in [old for old in self.seen.cables if one in old or other in old]:
                self._unplug(old)
            for site in [site for site, host in self.seen.hosts.items() if host.port in cable]:
                del self.seen.hosts[site]  # its beacon was flooded on by a switch that had just come
            self.seen.cables.add(cable)
            self._changed()
        self._hear(cable)

    def _beacon_seen(self, token: bytes, host: Attachment) -> None:
        name = self._tokens.get(token, "")
        search, hosts = self._searches.get(name), self.seen.hosts
        if not search or search.token != token or any(host.port in cable for cable in self.seen.cables):
            return
        del self._searches[name]
        if hosts.get(name) != host:
            beside = [other for other, old in hosts.items() if old.port.datapath_id == host.port.datapath_id]
            for other in beside:
                alone = len(beside) == 1 and self.filed.site_of(other) != self.filed.site_of(name)
                if other not in self._agents and (alone or hosts[other].port == host.port):
                    del hosts[other]  # it has been renamed
            hosts[name] = host
        self._changed()

    def agent_joined(self, site: str, can_announce: bool) -> None:
        """It may have moved, so nothing is sent to or from it until its beacon has come."""
        self._agents[site], self._due = can_announce, 0.0
        if can_announce:
            self.unlocated.add(site)
            self._searches[site] = _Search(self.now)
            self._ask(site)

    def agent_left(self, site: str) -> None:
        del self._agents[site]

    def tick(self) -> Layout | None:
        """The network as it now appears, if that may differ from the last time."""
        self._search_for_hosts()
        if self.now < self._due:
            return None
        self._due = self.now + SETTLING_SECONDS
        self._forget_the_gone()
        return self.layout()

    def layout(self) -> Layout:
        agents, early = self._agents, self.now - SETTLING_SECONDS
        evidence = Evidence(
            self.seen,
            agents.keys(),
            mute_agents={site for site, can_announce in agents.items() if not can_announce},
            settled={
                switch
                for switch in self._live_ports
                if self._since[switch] <= early and self._rounds[switch] >= _ROUNDS_TO_JUDGE
            },
            dead={cable for cable in self.seen.cables if not all(map(self._is_up, cable))},
        )
        whole = bool(self.filed.links) and not self._settings.partial_topology
        network = Layout(self.filed, whole, evidence)
        self.unlocated = set(self._searches)
        network.mismatches |= {
            f"the agent of {site} is connected, but no switch has seen its host; check its cable and its address": (
                network.topology.site_of(site),
            )
            for site, search in self._searches.items()
            if search.began <= early and site not in self.seen.hosts
        }
        self._log(network)
        return network

    def take_unsaved(self) -> Sightings | None:
        unsaved, self._unsaved = self._unsaved, False
        return self.seen if unsaved else None

    def _log(self, network: Layout) -> None:
        for mismatch in network.mismatches:
            if mismatch not in self.mismatches:
                log.warning("wiring: %s", mismatch)
        self.mismatches, sites = list(network.mismatches), network.wiring.values()
        links = sum(len(wired.ports) for wired in sites) // 2
        hosts = sum(bool(host.port) for wired in sites for host in wired.hosts.values())
        counts = sum(bool(it.datapath_id) for it in sites), links, hosts
        if counts != self._counts and any(counts):
            log.info("discovery has found %d switch(es), %d link(s) and %d host(s)", *counts)
        self._counts = counts

    def _search_for_hosts(self) -> None:
        agents, now = self._agents, self.now
        self._searches = {site: search for site, search in self._searches.items() if site in agents}
        self._tokens = {search.token: site for site, search in self._searches.items()}
        for site, can_announce in agents.items():
            host = self.seen.hosts.get(site)
            if can_announce and not (host and self._is_up(host.port)):
                self._searches.setdefault(site, _Search(now))
        for site, search in self._searches.items():
            if now - search.asked >= min(PROBE_INTERVAL, _ASK_INTERVAL * search.attempts):
                self._ask(site)

    def _ask(self, site: str) -> None:
        """Every other time from all of its interfaces, in case the address that we expect is on the wrong one."""
        search, before, filed = self._searches[site], self.seen.hosts.get(site), self.filed.hosts.get(site)
        expected = (filed and filed.host_address) or (before.address if before else None)
        search.token, search.asked = search.token or secrets.token_bytes(16), self.now
        self._tokens[search.token] = site
        search.attempts += 1
        group = str(self._settings.multicast_prefix[0])
        address = expected if search.attempts % 2 else None
        self._tell(site, m.Announce(search.token, group, BEACON_PORT, address))

    def _forget_the_gone(self) -> None:
        now, seen = self.now, self.seen
        away = {each for each, since in self._since.items() if now - since > FORGOTTEN_AFTER}
        away -= self._live_ports.keys()
        for cable in list(seen.cables):
            if any(end.datapath_id in away for end in cable):
                self._unplug(cable)
            elif not all(map(self._is_up, cable)):
                self._hear(cable)  # a link that is down stays on the map
            elif self._is_silent(cable):
                self._unplug(cable)
        for switch in away:
            del seen.switches[switch], self._since[switch], self._rounds[switch]
            seen.hosts = {site: host for site, host in seen.hosts.items() if host.port.datapath_id != switch}
            self._unsaved = True

    def _hear(self, cable: Cable) -> None:
        self._heard[cable] = _Heard(self.now, tuple(self._rounds[end.datapath_id] for end in cable))

    def _is_silent(self, cable: Cable) -> bool:
        heard = self._heard[cable]
        unheard = (
            self._rounds[end.datapath_id] - then for end, then in zip(cable, heard.rounds, strict=True)
        )
        return self.now - heard.time > UNPLUGGED_AFTER and min(unheard) >= _ROUNDS_TO_JUDGE

    def _unplug(self, cable: Cable) -> None:
        self.seen.cables.remove(cable)
        del self._heard[cable]
        self._unsaved = True

    def _changed(self) -> None:
        self._unsaved, self._due = True, 0.0

    def _is_up(self, port: Port) -> bool:
        return port.number in self._live_ports.get(port.datapath_id, ())
