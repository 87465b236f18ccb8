"""A QuickCast topology as a Mininet one: each site a switch and its hosts, wired as the controller expects."""

import re
from itertools import count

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
        self.addresses = {name: it.address for wired in wiring.values() for name, it in wired.hosts.items()}
        further = count(len(wiring) + 1)  # site N's first host is hN
        for number, (site, wired) in enumerate(wiring.items(), start=1):
            longest = f"{site}-eth{max([*(it.port for it in wired.hosts.values()), *wired.ports.values()])}"
            usable = _USABLE.fullmatch(site) and not _RESERVED.fullmatch(site) and len(longest) <= 15
            name = site if usable else f"s{number}"
            switch = self.switch_names[site] = self.addSwitch(name, dpid=f"{wired.datapath_id:016x}")
            for place, (name, host) in enumerate(wired.hosts.items()):
                address = f"{host.address}/{HOST_NETWORK.prefixlen}"
                self.host_names[name] = self.addHost(f"h{next(further) if place else number}", ip=address)
                self.addLink(self.host_names[name], switch, 0, host.port)
        for link in topology.links:
            a, b = link.source, link.target
            self.addLink(self.switch_names[a], self.switch_names[b], wiring[a].ports[b], wiring[b].ports[a])

    def interface(self, site: str, toward: str) -> str:
        """The switch's interface toward a neighbour, or one of its hosts."""
        wired = self.wiring[site]
        return f"{self.switch_names[site]}-eth{wired.ports.get(toward) or wired.hosts[toward].port}"
