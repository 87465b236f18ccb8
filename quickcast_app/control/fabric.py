"""Which switches, links and agents can be used right now."""

from quickcast_app.control.model import Route
from quickcast_app.network.topology import Topology
from quickcast_app.network.wiring import Wiring
from quickcast_app.planning.planner import Planner


class Fabric:
    """Keeps the planner's graph in step: a link is up when both its switches report its port up."""

    def __init__(self, topology: Topology, wiring: Wiring, planner: Planner) -> None:
        self.topology = topology
        self.wiring = wiring
        self.live_ports: dict[str, frozenset[int]] = {}  # by connected switch
        self.agents: dict[
            str, dict[str, int]
        ] = {}  # for each connected agent, the datagrams it dropped, by cause
        self._planner = planner
        self._reachable: dict[str, set[str]] = {}
        for link in topology.links:
            planner.set_link_up(link.source, link.target, False)

    def set_switch(self, site: str, live_ports: frozenset[int] | None) -> None:
        if live_ports is None:
            self.live_ports.pop(site, None)
        else:
            self.live_ports[site] = live_ports
        for neighbour in self.topology.neighbours[site]:
            self._planner.set_link_up(site, neighbour, self.link_up(site, neighbour))
        self._reachable.clear()

    def link_up(self, a: str, b: str) -> bool:
        return self._port_up(a, self.wiring[a].ports[b]) and self._port_up(b, self.wiring[b].ports[a])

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

    def _port_up(self, site: str, port: int) -> bool:
        return port in self.live_ports.get(site, ())
