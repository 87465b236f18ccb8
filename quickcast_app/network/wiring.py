"""Which switch, ports and host address each site has."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from ipaddress import IPv4Address, IPv4Network
from itertools import count

from quickcast_app.network.topology import Topology

HOST_NETWORK = IPv4Network("10.0.0.0/8")


@dataclass(frozen=True)
class SiteWiring:
    datapath_id: int
    host_address: str
    host_port: int
    ports: dict[str, int]  # by neighbour


Wiring = dict[str, SiteWiring]


def conventional_wiring(topology: Topology) -> Wiring:
    """What the topology declares, and the rest by convention.

    The Nth site has datapath id N and the host 10.0.0.N on port 1. Its neighbours follow from port 2.
    """
    details = [topology.detail(site) for site in topology.sites]
    datapath_ids = _fill([each.datapath_id for each in details], first=1)
    declared = [int(IPv4Address(each.host_address)) if each.host_address else None for each in details]
    addresses = _fill(declared, first=int(HOST_NETWORK[1]))
    port_toward: dict[tuple[str, str], int | None] = {}
    for link in topology.links:
        port_toward[link.source, link.target] = link.source_port
        port_toward[link.target, link.source] = link.target_port
    wiring = {}
    for site, each, datapath_id, address in zip(
        topology.sites, details, datapath_ids, addresses, strict=True
    ):
        neighbours = topology.neighbours[site]
        host_port, *ports = _fill([each.host_port, *(port_toward[site, it] for it in neighbours)], first=1)
        by_neighbour = dict(zip(neighbours, ports, strict=True))
        wiring[site] = SiteWiring(datapath_id, str(IPv4Address(address)), host_port, by_neighbour)
    return wiring


def with_wiring(topology: Topology) -> Topology:
    """The same topology, declaring all that it had left to convention."""
    wiring = conventional_wiring(topology)
    details = {
        site: replace(
            topology.detail(site),
            datapath_id=it.datapath_id,
            host_address=it.host_address,
            host_port=it.host_port,
        )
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
