"""The emulated network: Mininet's switches, hosts and links, with their capacities and delays."""

import json
from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

from mininet.net import Mininet
from mininet.node import OVSSwitch

from quickcast_app.descriptors import allow_most_open_files
from quickcast_app.errors import InputError
from quickcast_app.network.topology import Link
from quickcast_app.paths import file_name
from quickcast_app.text.units import parse_delay, parse_rate

from . import ovs
from .blueprint import OPENFLOW_SOCKET, RUNTIME, Blueprint
from .delay_line import DelayLine
from .machine import check_delays
from .shell import run
from .topo import WanTopo

_SHORT_QUEUE_BYTES = 30_000
_QUEUE_SECONDS = 0.2  # one thread forwards every hop, so packets reach a link in clumps
_SMALLEST_FRAME = 64

# With checksum offload on, the userspace datapath delivers UDP and TCP with a wrong checksum, and the kernel's
# passes whole batches as one packet. A host inherits the machine's rp_filter, which drops a source with no route.
_HOST_SETUP = """
ethtool -K "$1" tx off >/dev/null
ip link set "$1" mtu "$2"
for scope in all "$1"; do echo 0 >"/proc/sys/net/ipv4/conf/$scope/rp_filter"; done
[ ! -d /proc/sys/net/ipv6 ] || echo 1 >/proc/sys/net/ipv6/conf/all/disable_ipv6
"""


class _Direction(NamedTuple):
    site: str
    device: str
    rate: float
    delay: float


class _RelayedController:
    """What Mininet needs to know to point a switch at the gateway's socket."""

    protocol = "unix"

    def __init__(self, number: int) -> None:
        self.name, self.port = f"c{number}", number

    @staticmethod
    def IP() -> str:
        return str(OPENFLOW_SOCKET).removesuffix(":0")


class Wan:
    def __init__(self, blueprint: Blueprint, switch_daemon_pid: int, delay_line: DelayLine | None) -> None:
        """With no `delay_line`, netem makes the delays."""
        self.topology = topology = blueprint.topology  # with the capacities and delays of now
        self.mtu = mtu = blueprint.mtu
        self._delay_line = delay_line
        self.topo = topo = WanTopo(topology)
        self._controllers = [_RelayedController(number) for number in range(len(blueprint.urls))]
        self.dead_switches: set[str] = set()
        self._cut: set[frozenset[str]] = set()
        self._loss: dict[frozenset[str], float] = {}

        allow_most_open_files()
        run("sh", "-c", "[ ! -d /proc/sys/net/ipv6 ] || echo 1 >/proc/sys/net/ipv6/conf/default/disable_ipv6")
        Mininet.inited = (
            True  # its start-up would raise sysctls for the whole machine, and never put them back
        )
        switch = partial(
            OVSSwitch, datapath=blueprint.datapath, failMode="secure", protocols="OpenFlow13", batch=True
        )
        self._net = Mininet(topo, switch=switch, controller=None, autoSetMacs=True)
        for host, name in topo.host_names.items():
            run(*self.on_host(host), "sh", "-ec", _HOST_SETUP, "sh", f"{name}-eth0", str(mtu))
        self._ip(
            [f"link set dev {name} mtu {mtu}" for site in topology.sites for name in self._interfaces(site)]
        )
        for node in self._net.switches:
            node.start(self._controllers)
        OVSSwitch.batchStartup(self._net.switches, run=lambda line, shell: run("sh", "-c", line))
        for site, name in topo.switch_names.items():
            alias = RUNTIME / f"{site}.mgmt"  # so that ovs-ofctl takes a site's name as well as its bridge's
            if site == file_name(site) and site not in topo.switch_names.values():
                alias.symlink_to(f"{name}.mgmt")
        first = topology.sites[0]
        self.long_queues = blueprint.datapath == "kernel" or ovs.widen_buffers(
            switch_daemon_pid, topo.switch_names[first], topo.wiring[first].host_port
        )
        self._shape(set(topology.sites))
        for host, name in topo.host_names.items():
            if uplink := topology.hosts[host].uplink:
                run(*self.on_host(host), "tc", "-batch", "-", script=self._shaper(f"{name}-eth0", uplink))

    def host_pid(self, host: str) -> int:
        return int(self._net[self.topo.host_names[host]].pid)

    def host_mac(self, host: str) -> str:
        return str(self._net[self.topo.host_names[host]].MAC())

    def host_network(self, host: str) -> str:
        return f"/proc/{self.host_pid(host)}/ns/net"

    def on_host(self, host: str) -> list[str]:
        """The start of a command that runs there."""
        return ["nsenter", f"--net={self.host_network(host)}"]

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
                "delay": link.delay,
                "up": self._is_up(link.source, link.target),
                "loss": self._loss.get(frozenset((link.source, link.target)), 0.0),
                "bytes_forward": sent[self.topo.interface(link.source, link.target)],
                "bytes_back": sent[self.topo.interface(link.target, link.source)],
            }
            for link in self.topology.links
        ]

    def live_neighbours(self) -> dict[str, list[str]]:
        """By the kernel's word, so a port that was shut by hand counts too."""
        return {
            site: [other for other in others if _has_carrier(self.topo.interface(site, other))]
            for site, others in self.topology.neighbours.items()
        }

    def link(self, a: str, b: str) -> Link:
        self._check_link(a, b)
        return next(link for link in self.topology.links if {link.source, link.target} == {a, b})

    def reshape(
        self, a: str, b: str, delay: float | None, capacity: float | None, back: float | None
    ) -> None:
        """Both ways, unless `back` gives the capacity from `b` to `a`. What is None stays as it is."""
        changed = old = self.link(a, b)
        if delay is not None:
            changed = replace(changed, delay=parse_delay(f"{delay!r}s"))
        if capacity is not None:
            rates = {a: parse_rate(repr(capacity)), b: parse_rate(repr(back or capacity))}
            forward, back = rates[old.source], rates[old.target]
            changed = replace(changed, capacity=forward, capacity_back=None if back == forward else back)
        links = tuple(changed if link is old else link for link in self.topology.links)
        topology = replace(self.topology, links=links)
        check_delays(topology, not self._delay_line, self.mtu)
        self._queue(self._directions([changed]))
        self.topology = topology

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
            self._net[self.topo.switch_names[site]].start(self._controllers)
            self._shape({site})
            self._set_carriers(site)

    def _check_link(self, a: str, b: str) -> None:
        for site in (a, b):
            self.topology.check_site(site)
        if b not in (neighbours := self.topology.neighbours[a]):
            raise InputError(
                f"no link joins {a} and {b}; {a} has links to {', '.join(neighbours) or 'no site'}"
            )

    def _is_up(self, a: str, b: str) -> bool:
        return frozenset((a, b)) not in self._cut and not {a, b} & self.dead_switches

    def _interfaces(self, site: str) -> list[str]:
        ends = *self.topology.hosts_at[site], *self.topology.neighbours[site]
        return [self.topo.interface(site, other) for other in ends]

    def _set_carriers(self, site: str) -> None:
        self._ip(
            [
                f"link set dev {self.topo.interface(a, b)} {'up' if self._is_up(a, b) else 'down'}"
                for other in self.topology.neighbours[site]
                for a, b in ((site, other), (other, site))
            ]
        )

    def _directions(self, links: Iterable[Link]) -> list[_Direction]:
        return [
            _Direction(a, self.topo.interface(a, b), link.capacity_from(a), link.delay)
            for link in links
            for a, b in ((link.source, link.target), (link.target, link.source))
        ]

    def _shape(self, sites: set[str]) -> None:
        directions = [each for each in self._directions(self.topology.links) if each.site in sites]
        for site in sites:
            for host in self.topology.hosts_at[site]:
                if downlink := self.topology.hosts[host].downlink:
                    directions.append(_Direction(site, self.topo.interface(site, host), downlink, 0.0))
        if directions:
            ovs.leave_queues_alone([each.device for each in directions])
            self._queue(directions)

    def _queue(self, directions: list[_Direction]) -> None:
        if self._delay_line:
            self._delay_line.set_delays({each.device: each.delay for each in directions})
        lines = [self._shaper(it.device, it.rate, 0.0 if self._delay_line else it.delay) for it in directions]
        run("tc", "-batch", "-", script="".join(lines))

    def _shaper(self, device: str, rate: float, delay: float = 0.0) -> str:
        burst = round(max(2 * (self.mtu + 14), rate / 8 * 0.005))
        queue = max(_SHORT_QUEUE_BYTES, round(rate / 8 * _QUEUE_SECONDS) * self.long_queues)
        start, bucket = f"qdisc replace dev {device}", f"tbf rate {rate:.0f}bit burst {burst} limit {queue}\n"
        if not delay:
            return f"{start} root {bucket}"
        # netem's own limit, in packets, is out of the way: the bucket's queue is the one that overflows.
        frames = 10_000 + round((rate / 8 * delay + queue) / _SMALLEST_FRAME)
        netem = f"netem delay {delay * 1e6:.0f}us limit {frames}\n"
        return f"{start} root handle 1: {netem}{start} parent 1:1 handle 2: {bucket}"

    @staticmethod
    def _ip(lines: list[str]) -> None:
        run("ip", "-batch", "-", script="".join(f"{line}\n" for line in lines))


def _has_carrier(device: str) -> bool:
    try:
        return Path("/sys/class/net", device, "carrier").read_text() == "1\n"
    except OSError:  # it is shut
        return False
