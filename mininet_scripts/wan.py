"""The emulated network: Mininet's switches, hosts and links, shaped to their capacities."""

import json
from functools import partial

from mininet.net import Mininet
from mininet.node import OVSSwitch

from quickcast_app.descriptors import allow_most_open_files
from quickcast_app.errors import InputError
from quickcast_app.network.topology import Topology
from quickcast_app.paths import file_name

from . import ovs
from .blueprint import OPENFLOW_SOCKET, RUNTIME
from .shell import run
from .topo import WanTopo

_SHORT_QUEUE_BYTES = 30_000
_QUEUE_SECONDS = 0.2  # one thread forwards every hop, so packets reach a link in clumps

# With checksum offload on, the userspace datapath delivers UDP and TCP with a wrong checksum.
_HOST_SETUP = """
ethtool -K "$1" tx off >/dev/null
ip link set "$1" mtu "$2"
[ ! -d /proc/sys/net/ipv6 ] || echo 1 >/proc/sys/net/ipv6/conf/all/disable_ipv6
"""


class _RelayedController:
    """What Mininet needs to know to point a switch at the gateway's socket."""

    name, protocol, port = "c0", "unix", 0

    @staticmethod
    def IP() -> str:
        return str(OPENFLOW_SOCKET).removesuffix(":0")


class Wan:
    def __init__(self, topology: Topology, mtu: int, switch_daemon_pid: int) -> None:
        self._topology = topology
        self._mtu = mtu
        self.topo = topo = WanTopo(topology)
        self.dead_switches: set[str] = set()
        self._cut: set[frozenset[str]] = set()
        self._loss: dict[frozenset[str], float] = {}

        allow_most_open_files()
        run("sh", "-c", "[ ! -d /proc/sys/net/ipv6 ] || echo 1 >/proc/sys/net/ipv6/conf/default/disable_ipv6")
        Mininet.inited = (
            True  # its start-up would raise sysctls for the whole machine, and never put them back
        )
        switch = partial(OVSSwitch, datapath="user", failMode="secure", protocols="OpenFlow13", batch=True)
        self._net = Mininet(topo, switch=switch, controller=None, autoSetMacs=True)
        for site, name in topo.host_names.items():
            run(*self.on_host(site), "sh", "-ec", _HOST_SETUP, "sh", f"{name}-eth0", str(mtu))
        self._ip(
            [f"link set dev {name} mtu {mtu}" for site in topology.sites for name in self._interfaces(site)]
        )
        for node in self._net.switches:
            node.start([_RelayedController])
        OVSSwitch.batchStartup(self._net.switches, run=lambda line, shell: run("sh", "-c", line))
        for site, name in topo.switch_names.items():
            alias = (
                RUNTIME / f"{site}.mgmt"
            )  # so that ovs-ofctl takes a site's name, whatever its bridge is called
            if site == file_name(site) and site not in topo.switch_names.values():
                alias.symlink_to(f"{name}.mgmt")
        first = topology.sites[0]
        self.long_queues = ovs.widen_send_buffer(
            switch_daemon_pid, topo.switch_names[first], topo.wiring[first].host_port
        )
        self._shape(set(topology.sites))
        for site, name in topo.host_names.items():
            if uplink := topology.detail(site).uplink:
                run(*self.on_host(site), "tc", "-batch", "-", script=self._shaper(f"{name}-eth0", uplink))

    def host_pid(self, site: str) -> int:
        return int(self._net[self.topo.host_names[site]].pid)

    def on_host(self, site: str) -> list[str]:
        """The start of a command that runs on the site's host."""
        return ["nsenter", f"--net=/proc/{self.host_pid(site)}/ns/net"]

    def links(self) -> list[dict[str, object]]:
        """Each link's state, and the bytes that it has carried each way."""
        counters = json.loads(run("ip", "-json", "-stats", "link"))
        sent = {device["ifname"]: device["stats64"]["tx"]["bytes"] for device in counters}
        return [
            {
                "source": link.source,
                "target": link.target,
                "capacity": link.capacity,
                "capacity_back": link.capacity_from(link.target),
                "up": self._is_up(link.source, link.target),
                "loss": self._loss.get(frozenset((link.source, link.target)), 0.0),
                "bytes_forward": sent[self.topo.interface(link.source, link.target)],
                "bytes_back": sent[self.topo.interface(link.target, link.source)],
            }
            for link in self._topology.links
        ]

    def set_link(self, a: str, b: str, up: bool) -> None:
        self._check_link(a, b)
        if up:
            self._cut.discard(frozenset((a, b)))
            if frozenset((a, b)) in self._loss:
                self.set_loss(a, b, 0.0)
        else:
            self._cut.add(frozenset((a, b)))
        self._set_carriers(a)

    def set_loss(self, a: str, b: str, share: float) -> None:
        self._check_link(a, b)
        script = []
        for device in (self.topo.interface(a, b), self.topo.interface(b, a)):
            table = f"netdev loss_{device.replace('-', '_')}"
            script += [f"add table {table}", f"delete table {table}"]
            if share:
                # On egress, as the switch reads a packet before the ingress hook sees it. Diverted, not dropped,
                # as a drop makes the switch's send fail, and it then discards the rest of its batch too.
                script += [
                    f"add table {table}",
                    f'add chain {table} out {{ type filter hook egress device "{device}" priority 0; }}',
                    f'add rule {table} out numgen random mod 1000000 <= {round(share * 999999)} fwd to "lo"',
                ]
        run("nft", "-f", "-", script="\n".join(script))
        self._loss[frozenset((a, b))] = share

    def kill_switch(self, site: str) -> None:
        self.dead_switches.add(site)
        run("ovs-vsctl", "--if-exists", "del-br", self.topo.switch_names[site])
        self._set_carriers(site)

    def start_switch(self, site: str) -> None:
        if site in self.dead_switches:
            self.dead_switches.remove(site)
            self._net[self.topo.switch_names[site]].start([_RelayedController])
            self._shape({site})
            self._set_carriers(site)

    def _check_link(self, a: str, b: str) -> None:
        for site in (a, b):
            self._topology.check_site(site)
        if b not in (neighbours := self._topology.neighbours[a]):
            raise InputError(
                f"no link joins {a} and {b}; {a} has links to {', '.join(neighbours) or 'no site'}"
            )

    def _is_up(self, a: str, b: str) -> bool:
        return frozenset((a, b)) not in self._cut and not {a, b} & self.dead_switches

    def _interfaces(self, site: str) -> list[str]:
        return [self.topo.interface(site, other) for other in (None, *self._topology.neighbours[site])]

    def _set_carriers(self, site: str) -> None:
        self._ip(
            [
                f"link set dev {self.topo.interface(a, b)} {'up' if self._is_up(a, b) else 'down'}"
                for other in self._topology.neighbours[site]
                for a, b in ((site, other), (other, site))
            ]
        )

    def _shape(self, sites: set[str]) -> None:
        rates = {
            self.topo.interface(a, b): link.capacity_from(a)
            for link in self._topology.links
            for a, b in ((link.source, link.target), (link.target, link.source))
            if a in sites
        }
        for site in sites:
            if downlink := self._topology.detail(site).downlink:
                rates[self.topo.interface(site, None)] = downlink
        if not rates:
            return
        ovs.leave_queues_alone(list(rates))
        run("tc", "-batch", "-", script="".join(map(self._shaper, rates, rates.values())))

    def _shaper(self, device: str, rate: float) -> str:
        burst = round(max(2 * (self._mtu + 14), rate / 8 * 0.005))
        queue = max(_SHORT_QUEUE_BYTES, round(rate / 8 * _QUEUE_SECONDS) * self.long_queues)
        return f"qdisc replace dev {device} root tbf rate {rate:.0f}bit burst {burst} limit {queue}\n"

    @staticmethod
    def _ip(lines: list[str]) -> None:
        run("ip", "-batch", "-", script="".join(f"{line}\n" for line in lines))
