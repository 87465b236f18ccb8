"""A network that our lab did not build: odd datapath ids, shuffled ports and its own host addresses."""

import contextlib
import random
from dataclasses import dataclass

from tests.machine import machine


@dataclass
class ForeignSite:
    bridge: str  # also the name of its host's network namespace
    datapath_id: int
    host_address: str
    host_port: int
    ports: dict[str, int]  # by neighbour


def foreign_wiring(links, seed=1):
    chance = random.Random(seed)
    sites = {}
    for number, site in enumerate(dict.fromkeys(site for link in links for site in link), start=1):
        neighbours = [a if b == site else b for a, b in links if site in (a, b)]
        host_port, *ports = chance.sample(range(1, 49), len(neighbours) + 1)
        sites[site] = ForeignSite(
            bridge=f"br{number}",
            datapath_id=chance.getrandbits(62) | 1,
            host_address=f"172.20.{chance.randrange(256)}.{number}",
            host_port=host_port,
            ports=dict(zip(neighbours, ports, strict=True)),
        )
    return sites


@contextlib.contextmanager
def foreign_network(folder, links, seed=1):
    """`links` are pairs of site names. Meanwhile the test is on that network's loopback, where it starts a
    controller on the usual ports. Each site has a switch and a host, and no agent until `start_agent`.
    """
    with machine(folder) as box, box.visited():
        yield ForeignNetwork(box, links, foreign_wiring(links, seed))


class ForeignNetwork:
    def __init__(self, box, links, sites):
        self.machine, self.sites = box, sites
        box.start_open_vswitch()
        script, switches = [], []
        for a, b in links:
            script.append(f"ip link add {self.interface(a, b)} type veth peer name {self.interface(b, a)}")
        for name, site in sites.items():
            self.root(name).mkdir(parents=True)
            bridge = site.bridge
            script += [
                f"ip netns add {bridge}",
                f"ip link add {self.interface(name)} type veth peer name eth0 netns {bridge}",
                f"ip -n {bridge} address add {site.host_address}/16 dev eth0",
                f"ip -n {bridge} link set eth0 up",
                f"ip netns exec {bridge} ethtool -K eth0 tx off",
            ]
            switches += [
                f"add-br {bridge}",
                f"set bridge {bridge} datapath_type=netdev fail_mode=secure controller=@{bridge} "
                f"other-config:datapath-id={site.datapath_id:016x} other-config:disable-in-band=true",
                f"--id=@{bridge} create controller 'target=\"tcp:127.0.0.1:6653\"' max_backoff=1000",
            ]
            for neighbour, port in {None: site.host_port, **site.ports}.items():
                interface = self.interface(name, neighbour)
                script.append(f"ip link set {interface} up")
                switches.append(
                    f"add-port {bridge} {interface} -- set interface {interface} ofport_request={port}"
                )
        box.run("\n".join([*script, f"ovs-vsctl -- {' -- '.join(switches)}"]))

    def interface(self, site, neighbour=None):
        """The switch's interface toward a neighbour or, with none, toward its host."""
        wired = self.sites[site]
        return f"{wired.bridge}p{wired.ports[neighbour] if neighbour else wired.host_port}"

    def root(self, site):
        return self.machine.folder / "roots" / self.sites[site].bridge

    def on_host(self, site):
        """The start of a command for `machine.run` that runs on the site's host."""
        return ["ip", "netns", "exec", self.sites[site].bridge]

    def start_agent(self, site, *options):
        agent = ["quickcast", "agent", f"--site={site}", f"--root={self.root(site)}", "--controller-netns=1"]
        return self.machine.spawn([*self.on_host(site), *agent, *options], f"{self.sites[site].bridge}.log")
