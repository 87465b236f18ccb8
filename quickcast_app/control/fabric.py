"""Which switches, links and agents can be used right now."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

from quickcast_app.control.adjustments import Adjustments
from quickcast_app.control.model import Route
from quickcast_app.messages import Hello
from quickcast_app.network.topology import Topology
from quickcast_app.network.wiring import Wiring
from quickcast_app.planning.planner import Planner

# A link that keeps breaking streams is left out for ever longer, until it has behaved for a while.
LONGEST_REST, FORGIVEN_AFTER = 120.0, 300.0
_MOST_STRANGERS = 50

NewPlanner = Callable[[Topology], Planner]


@dataclass
class AgentState:
    send_limit: float | None
    receive_limit: float | None
    features: tuple[str, ...]
    dropped: dict[str, int] = field(default_factory=dict)  # datagrams, by cause
    located: bool = True  # false while discovery looks for its host


class Fabric:
    """Keeps the planner's graph in step: a link is up if both its switches say so, and it is not resting.

    In the wiring, what discovery has not found is 0, empty or absent.
    """

    def __init__(
        self, topology: Topology, wiring: Wiring, adjustments: Adjustments, new_planner: NewPlanner
    ) -> None:
        self.adjustments = adjustments
        self.wiring: Wiring = {}
        self.live_ports: dict[str, frozenset[int]] = {}  # by connected switch
        self.agents: dict[str, AgentState] = {}
        self.use: dict[tuple[str, str], float] = {}  # bit/s on each direction of a link, from port counters
        self.carried: dict[tuple[str, str], int] = {}  # and the counters themselves, in bytes
        self.contradictions: list[str] = []  # between the file and what discovery has found
        self.strangers: dict[int | str, tuple[str, float]] = {}  # why each was turned away, and when
        self._new_planner = new_planner
        self._reachable: dict[str, set[str]] = {}
        self._offences: dict[frozenset[str], tuple[int, float]] = {}  # how many, and when the last was
        self._resting: dict[frozenset[str], float] = {}  # until when
        self.lay_out(topology, wiring)

    @property
    def mismatches(self) -> list[str]:
        return [*self.contradictions, *(why for why, _ in self.strangers.values())]

    def lay_out(self, topology: Topology, wiring: Wiring) -> None:
        """Starts again with an empty planner."""
        same = {site for site in wiring.keys() & self.wiring if self._switch_is(site, wiring)}
        self.live_ports = {site: ports for site, ports in self.live_ports.items() if site in same}
        self.unadjusted, self.wiring = topology, wiring
        self.topology = self.adjustments.applied_to(topology)
        self.planner = self._new_planner(self.topology)
        self._reachable.clear()
        for link in topology.links:
            self._refresh(link.source, link.target)
        for site in self.agents:
            self._limit(site)

    def adjust(self, adjustments: Adjustments) -> None:
        self.adjustments, self.topology = adjustments, adjustments.applied_to(self.unadjusted)
        self.planner.set_capacities(self.topology)
        for link in self.topology.links:
            self._refresh(link.source, link.target)

    def set_switch(self, site: str, live_ports: frozenset[int] | None) -> None:
        if live_ports is None:
            self.live_ports.pop(site, None)
            for neighbour in self.topology.neighbours[site]:
                self.use.pop((site, neighbour), None)
        else:
            self.live_ports[site] = live_ports
        for neighbour in self.topology.neighbours[site]:
            self._refresh(site, neighbour)

    def add_agent(self, hello: Hello) -> None:
        self.agents[hello.site] = AgentState(hello.send_limit, hello.receive_limit, hello.features)
        self.strangers.pop(hello.site, None)
        self._limit(hello.site)

    def turned_away(self, who: int | str, why: str, when: float = math.inf) -> None:
        """`who` is a datapath id or an agent's site. It is reported until a while after `when`."""
        self.strangers[who] = (why, when)
        if len(self.strangers) > _MOST_STRANGERS:
            del self.strangers[next(iter(self.strangers))]

    def blame(self, a: str, b: str, silent: bool, now: float) -> float:
        """Notes that the link broke a stream, and returns how long it will rest.

        Lost carrier announces its own end, so a first offence needs no rest. Silent loss ends unannounced.
        """
        link = frozenset((a, b))
        earlier, last = self._offences.get(link, (0, now))
        earlier = min(earlier, 20) if now - last < FORGIVEN_AFTER else 0
        self._offences[link] = (earlier + 1, now)
        rest = min(LONGEST_REST, 10.0 * 2**earlier if silent else 2.0**earlier - 1)
        if rest:
            self._resting[link] = now + rest
            self._refresh(a, b)
        return rest

    def set_time(self, now: float) -> None:
        for who in [who for who, (_, when) in self.strangers.items() if now - when > FORGIVEN_AFTER]:
            del self.strangers[who]
        for link in [link for link, until in self._resting.items() if until <= now]:
            del self._resting[link]
            self._refresh(*link)

    def host_address(self, site: str) -> str:
        return self.wiring[site].host_address if site in self.wiring else ""

    def drained(self, a: str, b: str) -> bool:
        return self.adjustments.drained(a, b)

    def link_up(self, a: str, b: str) -> bool:
        ports_up = all(
            self._port_up(near, self.wiring[near].ports.get(far)) for near, far in ((a, b), (b, a))
        )
        return ports_up and frozenset((a, b)) not in self._resting

    def wires(self, route: Route) -> bool:
        """Whether every port that the route needs is known."""
        return (
            all(site in self.wiring for site in route.sites)
            and all(self.wiring[site].host_port for site in (route.source, *route.receivers))
            and all(b in self.wiring[a].ports for a, b in route.tree)
        )

    def carries(self, route: Route) -> bool:
        hosts_up = all(
            self._port_up(site, self.wiring[site].host_port) for site in (route.source, *route.receivers)
        )
        return hosts_up and all(self._usable(a, b) for a, b in route.tree)

    def obstacle(self, source: str, receiver: str) -> str | None:
        """What a stream between the two would have to wait for, if anything."""
        for site in (source, receiver):
            wired, agent = self.wiring.get(site), self.agents.get(site)
            if wired and wired.datapath_id and site not in self.live_ports:
                return f"the switch at {site} to connect"
            if not agent:
                return f"the agent at {site} to connect"
            if wired and wired.host_port and not self._port_up(site, wired.host_port):
                return f"the host's port at {site} to come up"
            if not (wired and wired.host_port and agent.located):
                return f"discovery to find the host at {site}"
        if source not in self._reachable:
            self._reachable[source] = self.planner.reachable(source)
        if receiver not in self._reachable[source]:
            return f"a path of working links and switches from {source} to {receiver}"
        return None

    def _limit(self, site: str) -> None:
        if site in self.wiring:
            self.planner.set_agent_limits(site, self.agents[site].send_limit, self.agents[site].receive_limit)

    def _refresh(self, a: str, b: str) -> None:
        if b in self.topology.neighbours.get(a, ()):
            self.planner.set_link_up(a, b, self._usable(a, b))
            self._reachable.clear()

    def _usable(self, a: str, b: str) -> bool:
        return self.link_up(a, b) and not self.drained(a, b)

    def _switch_is(self, site: str, wiring: Wiring) -> bool:
        return wiring[site].datapath_id == self.wiring[site].datapath_id

    def _port_up(self, site: str, port: int | None) -> bool:
        return port in self.live_ports.get(site, ())
