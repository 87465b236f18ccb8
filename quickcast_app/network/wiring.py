"""Which switch and ports each site has, and which port and address each host."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from ipaddress import IPv4Address, IPv4Network
from itertools import count
from typing import NamedTuple

from quickcast_app.network.topology import SiteDetails, Topology

HOST_NETWORK = IPv4Network("10.0.0.0/8")
_NEXT_HOST = 1 << 16  # the step between the addresses of a site's hosts


class HostWiring(NamedTuple):
    address: str
    port: int


@dataclass(frozen=True)
class SiteWiring:
    datapath_id: int
    host_address: str  # of its first host
    host_port: int
    ports: dict[str, int]  # by neighbour
    hosts: dict[str, HostWiring] = field(default_factory=dict)  # all of them, by name

    @classmethod
    def of(cls, datapath_id: int, hosts: dict[str, HostWiring], ports: dict[str, int]) -> "SiteWiring":
        return cls(datapath_id, *next(iter(hosts.values())), ports, hosts)


Wiring = dict[str, SiteWiring]


def conventional_wiring(topology: Topology) -> Wiring:
    """What the topology declares, and the rest by convention.

    The Nth site has datapath id N and the host 10.0.0.N on port 1. Its neighbours follow from port 2.
    Further hosts are 10.1.0.N, 10.2.0.N and so on, on the ports after those, so that adding one moves no cable.
    """
    datapath_ids = _fill([topology.detail(site).datapath_id for site in topology.sites], first=1)
    addresses = _addresses(topology)
    port_toward: dict[tuple[str, str], int | None] = {}
    for link in topology.links:
        port_toward[link.source, link.target] = link.source_port
        port_toward[link.target, link.source] = link.target_port
    wiring = {}
    for site, datapath_id in zip(topology.sites, datapath_ids, strict=True):
        neighbours, names = topology.neighbours[site], topology.hosts_at[site]
        first, *further = (topology.hosts[name].host_port for name in names)
        first, *ports = _fill([first, *(port_toward[site, it] for it in neighbours), *further], first=1)
        host_ports = zip(names, (first, *ports[len(neighbours) :]), strict=True)
        hosts = {name: HostWiring(addresses[name], port) for name, port in host_ports}
        wiring[site] = SiteWiring.of(datapath_id, hosts, dict(zip(neighbours, ports, strict=False)))
    return wiring


def _addresses(topology: Topology) -> dict[str, str]:
    numbers = {
        name: int(IPv4Address(it.host_address)) for name, it in topology.hosts.items() if it.host_address
    }
    start, end, taken = int(HOST_NETWORK[1]), int(HOST_NETWORK[-1]), set(numbers.values())
    spare = (number for number in count(start + len(topology.sites)) if number not in taken)
    usual = [
        (place * _NEXT_HOST + start + site, name)
        for site, names in enumerate(topology.hosts_at.values())
        for place, name in enumerate(names)
        if name not in numbers
    ]
    for number, name in sorted(usual):
        numbers[name] = next(spare) if number in taken or number >= end else number
        taken.add(numbers[name])
    return {name: str(IPv4Address(number)) for name, number in numbers.items()}


def with_hosts_wired(
    details: SiteDetails, site: str, hosts: Mapping[str, tuple[str | None, int | None]]
) -> SiteDetails:
    """Takes each host's address and port."""
    if not details.hosts:
        return replace(details, host_address=hosts[site][0], host_port=hosts[site][1])
    wired = (replace(it, host_address=hosts[it.name][0], host_port=hosts[it.name][1]) for it in details.hosts)
    return replace(details, hosts=tuple(wired))


def with_wiring(topology: Topology) -> Topology:
    """The same topology, declaring all that it had left to convention."""
    wiring = conventional_wiring(topology)
    details = {
        site: with_hosts_wired(replace(topology.detail(site), datapath_id=it.datapath_id), site, it.hosts)
        for site, it in wiring.items()
    }
    links = tuple(
        replace(
            it, source_port=wiring[it.source].ports[it.target], target_port=wiring[it.target].ports[it.source]
        )
        for it in topology.links
    )
    return replace(topology, details=details, links=links)


def _fill(declared: Sequence[int | None], first: int) -> list[int]:
    """Each gap gets the number of its place or, where that is declared elsewhere, one past the last place."""
    taken = set(declared)
    spare = (number for number in count(first + len(declared)) if number not in taken)
    return [
        number or (next(spare) if place in taken else place) for place, number in enumerate(declared, first)
    ]
