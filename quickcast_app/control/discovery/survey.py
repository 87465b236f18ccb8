"""Keeps the sightings current: takes what the switches show, asks the agents, and forgets what has gone."""

import math
import secrets
from collections import Counter
from dataclasses import dataclass

from quickcast_app import messages as m
from quickcast_app.control.context import Context
from quickcast_app.control.discovery.reconcile import Evidence, Reconciliation
from quickcast_app.control.discovery.sightings import Cable, Host, Port, Sightings
from quickcast_app.network.topology import Topology
from quickcast_app.settings import Settings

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


class Survey:
    def __init__(self, context: Context, filed: Topology, seen: Sightings) -> None:
        self.seen = seen
        self.unsaved = False
        self.takes_any_site = takes_any_site(filed, context.settings)
        self._context, self._filed = context, filed
        self._live_ports: dict[int, frozenset[int]] = {}  # by connected switch
        self._since = dict.fromkeys(seen.switches, context.now)  # when each came or went
        self._rounds: Counter[int] = Counter()  # of probes, by switch, since it connected
        self._heard = dict.fromkeys(seen.cables, _Heard(context.now, (0, 0)))
        self._searches: dict[str, _Search] = {}
        self._due = 0.0

    def switch_changed(self, switch: int, name: str, live_ports: frozenset[int] | None) -> None:
        if live_ports is None or switch not in self._live_ports:
            self._since[switch], self._rounds[switch] = self._context.now, 0
            for cable in self.seen.cables:
                if any(end.datapath_id == switch for end in cable):
                    self._hear(cable)
        if live_ports is None:
            self._live_ports.pop(switch, None)
        else:
            self._live_ports[switch] = live_ports
        if self.seen.switches.get(switch) != name:
            self.seen.switches[switch], self.unsaved = name, True
        self._due = 0.0

    def probes_sent(self, switch: int) -> None:
        """The switch has confirmed one more round."""
        self._rounds[switch] += 1

    def cable_seen(self, one: Port, other: Port) -> None:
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

    def beacon_seen(self, token: bytes, host: Host) -> None:
        sites = [
            site for site, search in self._searches.items() if secrets.compare_digest(search.token, token)
        ]
        if not token or not sites or any(host.port in cable for cable in self.seen.cables):
            return
        del self._searches[sites[0]]
        agents, hosts = self._context.fabric.agents, self.seen.hosts
        for site in [site for site, old in hosts.items() if old.port.datapath_id == host.port.datapath_id]:
            if site not in agents:
                del hosts[site]  # the site has been renamed
        hosts[sites[0]] = host
        self._changed()

    def agent_joined(self, site: str) -> None:
        """It may have moved, so nothing is sent to or from it until its beacon has come."""
        agent = self._context.fabric.agents[site]
        self._due = 0.0
        if m.ANNOUNCE in agent.features:
            agent.located = False
            self._searches[site] = _Search(self._context.now)
            self._ask(site)

    def look(self) -> Reconciliation | None:
        """The network as it now appears, if that may differ from the last time."""
        self._search_for_hosts()
        if self._context.now < self._due:
            return None
        self._due = self._context.now + SETTLING_SECONDS
        self._forget_the_gone()
        return self.reconcile()

    def reconcile(self) -> Reconciliation:
        agents, early = self._context.fabric.agents, self._context.now - SETTLING_SECONDS
        evidence = Evidence(
            self.seen,
            agents.keys(),
            mute_agents={site for site, agent in agents.items() if m.ANNOUNCE not in agent.features},
            settled={
                switch
                for switch in self._live_ports
                if self._since[switch] <= early and self._rounds[switch] >= _ROUNDS_TO_JUDGE
            },
            dead={cable for cable in self.seen.cables if not all(map(self._is_up, cable))},
        )
        whole = bool(self._filed.links) and not self._context.settings.partial_topology
        network = Reconciliation(self._filed, whole, evidence)
        for site, agent in agents.items():
            agent.located = site not in self._searches
        network.mismatches += [
            f"the agent of {site} is connected, but no switch has seen its host; check its cable and its address"
            for site, search in self._searches.items()
            if search.began <= early and site not in self.seen.hosts
        ]
        return network

    def _search_for_hosts(self) -> None:
        agents, now = self._context.fabric.agents, self._context.now
        self._searches = {site: search for site, search in self._searches.items() if site in agents}
        for site, agent in agents.items():
            host = self.seen.hosts.get(site)
            if m.ANNOUNCE in agent.features and not (host and self._is_up(host.port)):
                self._searches.setdefault(site, _Search(now))
        for site, search in self._searches.items():
            if now - search.asked >= min(PROBE_INTERVAL, _ASK_INTERVAL * search.attempts):
                self._ask(site)

    def _ask(self, site: str) -> None:
        """Every other time from all of its interfaces, in case the address that we expect is on the wrong one."""
        search, before = self._searches[site], self.seen.hosts.get(site)
        expected = self._filed.detail(site).host_address or (before.address if before else None)
        search.token, search.asked = search.token or secrets.token_bytes(16), self._context.now
        search.attempts += 1
        group = str(self._context.settings.multicast_prefix[0])
        address = expected if search.attempts % 2 else None
        self._context.tell(site, m.Announce(search.token, group, BEACON_PORT, address))

    def _forget_the_gone(self) -> None:
        now, seen = self._context.now, self.seen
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
            self.unsaved = True

    def _hear(self, cable: Cable) -> None:
        self._heard[cable] = _Heard(self._context.now, tuple(self._rounds[end.datapath_id] for end in cable))

    def _is_silent(self, cable: Cable) -> bool:
        heard = self._heard[cable]
        unheard = (
            self._rounds[end.datapath_id] - then for end, then in zip(cable, heard.rounds, strict=True)
        )
        return self._context.now - heard.time > UNPLUGGED_AFTER and min(unheard) >= _ROUNDS_TO_JUDGE

    def _unplug(self, cable: Cable) -> None:
        self.seen.cables.remove(cable)
        del self._heard[cable]
        self.unsaved = True

    def _changed(self) -> None:
        self.unsaved, self._due = True, 0.0

    def _is_up(self, port: Port) -> bool:
        return port.number in self._live_ports.get(port.datapath_id, ())
