"""The switches, links and hosts, and which of them can be used right now."""

import logging
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import NamedTuple

from quickcast_app.control.events import PortUse, SwitchState
from quickcast_app.control.model import Hop, Tree
from quickcast_app.control.tables import GroupTables
from quickcast_app.messages import MIRROR, Hello
from quickcast_app.network.adjustments import Adjustments
from quickcast_app.network.topology import Topology
from quickcast_app.network.wiring import Wiring
from quickcast_app.planning.improvement import STEADY_AFTER
from quickcast_app.planning.planner import Planner

log = logging.getLogger("quickcast")

AGENT_GRACE = 5.0  # for an agent to connect again, before its streams are given up
START_GRACE = 15.0  # the same for all switches and agents when the controller starts; OVS retries every 8 s
# A link that keeps breaking streams is left out for ever longer, until it has behaved for a while.
LONGEST_REST, FORGIVEN_AFTER = 120.0, 300.0
_MOST_STRANGERS = 50

NewPlanner = Callable[[Topology], Planner]
Arc = tuple[str, str]


class Switch(NamedTuple):
    datapath_id: int
    ports: dict[str, int]  # by neighbour


class Host(NamedTuple):
    site: str
    switch: str
    port: int
    address: str


@dataclass
class Agent:
    hello: Hello
    dropped: dict[str, int] = field(default_factory=dict)  # datagrams, by cause
    held_up: dict[str, str] = field(default_factory=dict)  # why, by transfer
    silent_ticks: int = (
        0  # since its last report, while it sends. A controller that was stuck counts only one
    )


class Fabric:
    """Keeps the planner's graph in step. What discovery has not found yet is 0, empty or absent."""

    def __init__(
        self,
        tables: GroupTables,
        adjustments: Adjustments,
        new_planner: NewPlanner,
        now: float,
        most_silent_ticks: int,
    ) -> None:
        self.tables, self.adjustments, self.now = tables, adjustments, now
        self.most_silent_ticks = most_silent_ticks
        self.switches: dict[str, Switch] = {}
        self.hosts: dict[str, Host] = {}
        self.agents: dict[str, Agent] = {}  # by host, those that are connected
        self.outdated: set[str] = set()  # the same hosts, where the agent knows only manifest 1
        self.unlocated: set[str] = set()  # the hosts that discovery is looking for
        self.broken: set[Arc] = set()  # what no stream may go on crossing
        self.just_broken: set[Arc] = set()  # those of them that the engineer has yet to take note of
        self.use: dict[Arc, float] = {}  # bit/s, from port counters
        self.carried: dict[Arc, int] = {}  # and the counters themselves, in bytes
        self.contradictions: dict[str, tuple[str, ...]] = {}  # of the file by discovery, with their sites
        self.strangers: dict[int | str, tuple[str, float]] = {}  # why each was turned away, and when
        self._new_planner = new_planner
        self._laid_out: tuple[Topology, Wiring] | None = None
        self._names: dict[int, str] = {}  # of the switches, by datapath id
        self._states: dict[int, SwitchState] = {}  # of those that have been ready since the start
        self._start_grace_ends = now + START_GRACE
        self._grace_ends: dict[str, float] = {}  # by host whose agent has left
        self._usable: set[frozenset[str]] = set()
        self._unsteady: dict[frozenset[str], float] = {}  # when each came back
        self._offences: dict[frozenset[str], tuple[int, float]] = {}  # how many, and when the last was
        self._resting: dict[frozenset[str], float] = {}  # until when
        self._reachable: dict[str, set[str]] = {}

    # Facts

    def lay_out(self, topology: Topology, wiring: Wiring) -> bool:
        """If they are new, starts again with an empty planner and says so."""
        if self._laid_out == (topology, wiring):
            return False
        self._laid_out = topology, wiring
        self.switches = {site: Switch(each.datapath_id, each.ports) for site, each in wiring.items()}
        self.hosts = {
            name: Host(site, site, port, address)
            for site, wired in wiring.items()
            for name, (address, port) in wired.hosts.items()
        }
        self._names = {each.datapath_id: name for name, each in self.switches.items() if each.datapath_id}
        self.unadjusted, self.topology = topology, self.adjustments.applied_to(topology)
        self.planner = self._new_planner(self.topology)
        self.planner.watch_groups(self.tables.free_share)
        links = {frozenset((link.source, link.target)) for link in topology.links}
        self._usable &= links
        self._unsteady = {link: time for link, time in self._unsteady.items() if link in links}
        self.broken.clear()
        self._refresh_all()
        for host in self.agents:
            self._limit(host)
        for datapath_id in self._states.keys() & self._names:
            self.tables.describe(self._names[datapath_id], self._states[datapath_id])
        return True

    def adjust(self, adjustments: Adjustments) -> None:
        self.adjustments, self.topology = adjustments, adjustments.applied_to(self.unadjusted)
        self.planner.set_capacities(self.topology)
        self._refresh_all()

    def set_switch(self, state: SwitchState) -> list[str]:
        """Returns the hosts on it that are cut off."""
        number, name = state.datapath_id, self._names.get(state.datapath_id)
        was_ready = number in self._states and self._states[number].ready
        if state.ready or number in self._states:
            self._states[number] = state
        if was_ready and not state.ready:
            log.warning("the switch at %s disconnected", self.switch_name(number))
        elif state.ready and not was_ready and name and self.connected_switches == len(self.switches):
            log.info("all %d switches are connected", len(self.switches))
        if name:
            self.tables.describe(name, state)
            for neighbour in self.topology.neighbours[name]:
                self._refresh(name, neighbour)
                if not state.ready:
                    self.use.pop((name, neighbour), None)
        return [it for it in self.topology.hosts_at[name] if self._cut_off(self.hosts[it])] if name else []

    def set_port_use(self, use: PortUse) -> None:
        if not (name := self._names.get(use.datapath_id)):
            return
        for neighbour, port in self.switches[name].ports.items():
            self.use.pop((name, neighbour), None)
            if port in use.ports:
                self.carried[name, neighbour], rate, _ = use.ports[port]
                if rate is not None:
                    self.use[name, neighbour] = rate

    def add_agent(self, hello: Hello) -> None:
        self.agents[hello.site] = Agent(hello)
        if MIRROR not in hello.features:
            self.outdated.add(hello.site)
        self.strangers.pop(hello.site, None)
        self._limit(hello.site)

    def remove_agent(self, host: str) -> None:
        del self.agents[host]
        self.outdated.discard(host)
        self._grace_ends[host] = self.now + AGENT_GRACE

    def turned_away(self, who: int | str, why: str, when: float = math.inf) -> None:
        """`who` is a datapath id or an agent's host. It is reported until a while after `when`."""
        self.strangers[who] = (why, when)
        if len(self.strangers) > _MOST_STRANGERS:
            del self.strangers[next(iter(self.strangers))]

    def blame(self, a: str, b: str, silent: bool) -> float:
        """Notes that the link broke a stream, and returns how long it will rest.

        Lost carrier announces its own end, so a first offence needs no rest. Silent loss ends unannounced.
        """
        link = frozenset((a, b))
        earlier, last = self._offences.get(link, (0, self.now))
        earlier = min(earlier, 20) if self.now - last < FORGIVEN_AFTER else 0
        self._offences[link] = (earlier + 1, self.now)
        rest = min(LONGEST_REST, 10.0 * 2**earlier if silent else 2.0**earlier - 1)
        if rest:
            self._resting[link] = self.now + rest
            self._refresh(a, b)
        return rest

    def tick(self) -> bool:
        """Returns whether a link that was out has now been back for long enough."""
        now = self.now
        self.strangers = {who: it for who, it in self.strangers.items() if now - it[1] <= FORGIVEN_AFTER}
        if -math.inf < self._start_grace_ends <= now:
            self._start_grace_ends = -math.inf
            self._refresh_all()
        for link in [link for link, until in self._resting.items() if until <= now]:
            del self._resting[link]
            self._refresh(*link)
        steady = [link for link, since in self._unsteady.items() if now - since >= STEADY_AFTER]
        for link in steady:
            del self._unsteady[link]
        return bool(steady)

    # Questions

    @property
    def mismatches(self) -> dict[str, tuple[str, ...]]:
        """Each with the sites that it concerns."""
        found = dict(self.contradictions)
        for who, (why, _) in self.strangers.items():
            name = self._names.get(who) if isinstance(who, int) else who
            found[why] = (self.topology.site_of(name),) if name and name in self.topology.names else ()
        return found

    @property
    def whole(self) -> bool:
        return len(self._usable) == len(self.topology.links)

    @property
    def connected_switches(self) -> int:
        return sum(state.ready for number, state in self._states.items() if number in self._names)

    def switch_name(self, datapath_id: int) -> str:
        return self._names.get(datapath_id, f"datapath id {datapath_id:#x}")

    def is_connected(self, switch: str) -> bool:
        state = self._states.get(self.switches[switch].datapath_id)
        return bool(state and state.ready)

    def counter_age(self, switch: str) -> float:
        state = self._states.get(self.switches[switch].datapath_id)
        return state.counter_age if state else 0.0

    def link_up(self, a: str, b: str, hopeful: bool = False) -> bool:
        ends = ((a, self.switches[a].ports.get(b)), (b, self.switches[b].ports.get(a)))
        return all(self._port_up(*end, hopeful) for end in ends) and frozenset((a, b)) not in self._resting

    def hops(self, sender: str, receivers: Sequence[str], tree: Tree) -> tuple[Hop, ...]:
        """A tree's ports at each of its switches. None at all, if some are not known."""
        try:
            first, *last = (self.hosts[host] for host in (sender, *receivers))
            up = {first.switch: first.port} | {b: self.switches[b].ports[a] for a, b in tree}
            down: dict[str, list[int]] = {switch: [] for switch in up}
            for a, b in tree:
                down[a].append(self.switches[a].ports[b])
            for host in last:
                down[host.switch].append(host.port)
        except KeyError:
            return ()
        hops = tuple([Hop(it, self.switches[it].datapath_id, up[it], tuple(down[it])) for it in up])
        return hops if all(host.port for host in (first, *last)) else ()

    def can_carry(self, sender: str, receivers: Sequence[str], tree: Tree) -> bool:
        return self._usable.issuperset(map(frozenset, tree)) and bool(self.hops(sender, receivers, tree))

    def gone(self, host: str) -> bool:
        """Whether its agent is away, and has had time enough to connect again."""
        return host not in self.agents and self.now >= self._grace_ends.get(host, self._start_grace_ends)

    def away_for(self, host: str) -> float:
        """Since its agent left this controller."""
        return self.now + AGENT_GRACE - self._grace_ends.get(host, math.inf)

    def is_silent(self, host: str) -> bool:
        return self.agents[host].silent_ticks >= self.most_silent_ticks

    def lost(self, host: str) -> str | None:
        """Why a running stream can no longer count on the host, if that is so."""
        if self.gone(host):
            return f"the agent at {host} is gone"
        return f"the host at {host} is cut off" if self._cut_off(self.hosts[host]) else None

    def obstacle(self, sender: str, receiver: str) -> str | None:
        """What a new stream between the two hosts would have to wait for, if anything."""
        for name in (sender, receiver):
            host = self.hosts.get(name)
            if host and self.switches[host.switch].datapath_id and not self.is_connected(host.switch):
                return f"the switch at {host.switch} to connect"
            if name not in self.agents:
                return f"the agent at {name} to connect"
            if host and host.port and not self._port_up(host.switch, host.port):
                return f"the host's port at {name} to come up"
            if not (host and host.port) or name in self.unlocated:
                return f"discovery to find the host at {name}"
        if not self.reaches(sender, receiver):
            return f"a path of working links and switches from {sender} to {receiver}"
        return None

    def reaches(self, sender: str, receiver: str) -> bool:
        start = self.hosts[sender].switch
        if start not in self._reachable:
            self._reachable[start] = self.planner.reachable(start)
        return self.hosts[receiver].switch in self._reachable[start]

    @contextmanager
    def steady_links_only(self) -> Iterator[None]:
        for a, b in self._unsteady:
            self.planner.set_link_up(a, b, False)
        try:
            yield
        finally:
            for a, b in self._unsteady:
                self.planner.set_link_up(a, b, True)

    def _cut_off(self, host: Host) -> bool:
        return not self._port_up(host.switch, host.port, hopeful=True)

    def _limit(self, name: str) -> None:
        if name in self.hosts:
            hello = self.agents[name].hello
            self.planner.set_agent_limits(name, hello.send_limit, hello.receive_limit)

    def _refresh_all(self) -> None:
        self._reachable.clear()
        for link in self.topology.links:
            self._refresh(link.source, link.target)

    def _refresh(self, a: str, b: str) -> None:
        if b not in self.topology.neighbours.get(a, ()):
            return
        link, drained = frozenset((a, b)), self.adjustments.drained(a, b)
        if drained or not self.link_up(a, b):
            self._usable.discard(link)
            self._unsteady.pop(link, None)
        elif link not in self._usable:
            self._usable.add(link)
            self._unsteady[link] = self.now
        arcs = {(a, b), (b, a)}
        if drained or not self.link_up(a, b, hopeful=True):
            self.just_broken |= arcs - self.broken
            self.broken |= arcs
        else:
            self.broken -= arcs
        self.planner.set_link_up(a, b, link in self._usable)
        self._reachable.clear()

    def _port_up(self, switch: str, port: int | None, hopeful: bool = False) -> bool:
        """If `hopeful`, a switch that has yet to find a new controller is taken to be forwarding still."""
        if state := self._states.get(self.switches[switch].datapath_id):
            return state.ready and port in (state.live_ports or ())
        return hopeful and self._start_grace_ends > -math.inf
