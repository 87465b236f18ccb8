"""Which switch, ports and host address each site has."""

from dataclasses import dataclass
from ipaddress import IPv4Network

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
    """The Nth site has datapath id N and the host 10.0.0.N on port 1. Its neighbours follow from port 2."""
    return {
        site: SiteWiring(
            datapath_id=number,
            host_address=str(HOST_NETWORK[number]),
            host_port=1,
            ports={neighbour: port for port, neighbour in enumerate(topology.neighbours[site], start=2)},
        )
        for number, site in enumerate(topology.sites, start=1)
    }
