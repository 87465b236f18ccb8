"""Which switches, links and agents can be used right now."""

from dataclasses import dataclass, field

from quickcast_app.control.model import Route
from quickcast_app.messages import Hello
from quickcast_app.network.topology import Topology
from quickcast_app.network.wiring import Wiring
from quickcast_app.planning.planner import Planner

# A link that keeps breaking streams is left out for ever longer, until it has behaved for a while.
LONGEST_REST, FORGIVEN_AFTER = 120.0, 300.0


@dataclass
class AgentState:
    send_limit: float | None
    receive_limit: float | None
    dropped: dict[str, int] = field(default_factory=dict)  # datagrams, by cause


class Fabric:
    """Keeps the planner's graph in step: a link is up if both its switches say so, and it is not resting."""

    def __init__(self, topology: Topology, wiring: Wiring, planner: Planner) -> None:
        self.topology = topology
        self.wiring = wiring
        self.live_ports: dict[str, frozenset[int]] = {}  # by connected switch
        self.agents: dict[str, AgentState] = {}
        self._planner = planner
        self._reachable: dict[str, set[str]] = {}
        self._offences: dict[frozenset[str], tuple[int, float]] = {}  # how many, and when the last was
        self._resting: dict[frozenset[str], float] = {}  # until when
        for link in topology.links:
            planner.set_link_up(link.source, link.target, False)

    def set_switch(self, site: str, live_ports: frozenset[int] | None) -> None:
        if live_ports is None:
            self.live_ports.pop(site, None)
        else:
            self.live_ports[site] = live_ports
        for neighbour in self.topology.neighbours[site]:
            self._refresh(site, neighbour)

    def add_agent(self, hello: Hello) -> None:
        self.agents[hello.site] = AgentState(hello.send_limit, hello.receive_limit)
        self._planner.set_agent_limits(hello.site, hello.send_limit, hello.receive_limit)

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

    def end_rests(self, now: float) -> None:
        for link in [link for link, until in self._resting.items() if until <= now]:
            del self._resting[link]
            self._refresh(*link)

    def link_up(self, a: str, b: str) -> bool:
        ports_up = self._port_up(a, self.wiring[a].ports[b]) and self._port_up(b, self.wiring[b].ports[a])
        return ports_up and frozenset((a, b)) not in self._resting

    def carries(self, route: Route) -> bool:
        hosts_up = all(
            self._port_up(site, self.wiring[site].host_port) for site in (route.source, *route.receivers)
        )
        return hosts_up and all(self.link_up(a, b) for a, b in route.tree)

    def obstacle(self, source: str, receiver: str) -> str | None:
        """What a stream between the two would have to wait for, if anything."""
        for site in (source, receiver):
            if site not in self.live_ports:
                return f"the switch at {site} to connect"
            if site not in self.agents:
                return f"the agent at {site} to connect"
            if not self._port_up(site, self.wiring[site].host_port):
                return f"the host's port at {site} to come up"
        if source not in self._reachable:
            self._reachable[source] = self._planner.reachable(source)
        if receiver not in self._reachable[source]:
            return f"a path of working links and switches from {source} to {receiver}"
        return None

    def _refresh(self, a: str, b: str) -> None:
        self._planner.set_link_up(a, b, self.link_up(a, b))
        self._reachable.clear()

    def _port_up(self, site: str, port: int) -> bool:
        return port in self.live_ports.get(site, ())
