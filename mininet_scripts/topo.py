"""A QuickCast topology as a Mininet one: a switch and a host for each site, wired as the controller expects."""

import re

from mininet.topo import Topo

from quickcast_app.network.topology import Topology
from quickcast_app.network.wiring import HOST_NETWORK, conventional_wiring

# A bridge is also an interface, and with "-ethNN" its name must fit in 15 characters.
_USABLE = re.compile(r"[A-Za-z][A-Za-z0-9_]{0,8}")
_RESERVED = re.compile(
    r"[sh][0-9]+|c0|lo|all|default|none|(sit|tunl|gre|gretap|erspan|ip6tnl|ip6gre|ip6?_vti)0"
)


class WanTopo(Topo):
    def build(self, topology: Topology) -> None:
        self.wiring = wiring = conventional_wiring(topology)
        self.switch_names: dict[str, str] = {}
        self.host_names: dict[str, str] = {}
        for number, (site, wired) in enumerate(wiring.items(), start=1):
            longest = f"{site}-eth{max([wired.host_port, *wired.ports.values()])}"
            usable = _USABLE.fullmatch(site) and not _RESERVED.fullmatch(site) and len(longest) <= 15
            name = site if usable else f"s{number}"
            switch = self.switch_names[site] = self.addSwitch(name, dpid=f"{wired.datapath_id:016x}")
            address = f"{wired.host_address}/{HOST_NETWORK.prefixlen}"
            host = self.host_names[site] = self.addHost(f"h{number}", ip=address)
            self.addLink(host, switch, 0, wired.host_port)
        for link in topology.links:
            a, b = link.source, link.target
            self.addLink(self.switch_names[a], self.switch_names[b], wiring[a].ports[b], wiring[b].ports[a])

    def interface(self, site: str, neighbour: str | None) -> str:
        """The switch's interface toward a neighbour or, with none, toward its host."""
        wired = self.wiring[site]
        return f"{self.switch_names[site]}-eth{wired.ports[neighbour] if neighbour else wired.host_port}"
