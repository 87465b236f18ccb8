"""What `quickcast init` was asked for and what it wrote, which it keeps in deployment.json for its next run."""

from dataclasses import replace
from pathlib import Path
from typing import TypeVar

import msgspec

from quickcast_app.errors import InputError
from quickcast_app.network.topology import Topology
from quickcast_app.network.wiring import HostWiring, Wiring, with_hosts_wired

VERSION = 1
FILE_NAME = "deployment.json"
Value = TypeVar("Value")


class Choices(msgspec.Struct, frozen=True):
    controller: list[str]  # its names and addresses; the others dial the first
    program: str
    root: str = "/srv/quickcast"
    transit: list[str] = []
    mtu: int = 1500
    nightly: tuple[str, str] | None = None  # a site and a path
    observe_links: bool = False
    nightly_options: list[str] = []  # of `send`
    standby: list[str] = []  # as `controller`, for the second of a pair
    database: str | None = None  # PostgreSQL's URL

    @property
    def machines(self) -> dict[str, list[str]]:
        """Each controller's names, by its folder."""
        return {"controller": self.controller} | ({"standby": self.standby} if self.standby else {})

    @property
    def dialled(self) -> list[str]:
        return [names[0] for names in self.machines.values()]


class Description(msgspec.Struct, frozen=True):
    version: int
    choices: Choices
    wiring: Wiring
    written: dict[str, str]  # the SHA-256 of each file as it was made, by path

    @property
    def agent_sites(self) -> list[str]:
        """The names of the hosts that have agents."""
        return [
            host
            for site in self.wiring
            if site not in self.choices.transit
            for host in _hosts(self.wiring, site)
        ]


def _hosts(wiring: Wiring, site: str) -> dict[str, HostWiring]:
    """Earlier releases wrote no `hosts`."""
    wired = wiring[site]
    return wired.hosts or {site: HostWiring(wired.host_address, wired.host_port)}


def read_description(folder: Path) -> Description | None:
    path = folder / FILE_NAME
    try:
        document = msgspec.json.decode(path.read_bytes(), type=dict)
        if document.get("version") != VERSION:
            raise InputError(f"{path}: this release reads only version {VERSION} of a deployment")
        return msgspec.convert(document, Description)
    except FileNotFoundError:
        return None
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    except msgspec.MsgspecError as error:
        raise InputError(f"{path} is damaged ({error}); restore it from a backup") from None


def keeping_wiring(topology: Topology, earlier: Wiring) -> Topology:
    """The topology, with what was wired earlier wherever it declares nothing.

    The convention numbers sites and ports in order of name, so one more site would renumber the others.
    """
    declared = {site: topology.detail(site) for site in topology.sites}
    ids = {each.datapath_id for each in declared.values()}
    addresses = {each.host_address for each in topology.hosts.values()}
    ports = {
        site: {topology.hosts[it].host_port for it in hosts} for site, hosts in topology.hosts_at.items()
    }
    for link in topology.links:
        ports[link.source].add(link.source_port)
        ports[link.target].add(link.target_port)

    def kept(given: Value | None, before: Value | None, taken: set[Value | None]) -> Value | None:
        return given or (None if before in taken else before)

    def port(site: str, neighbour: str, given: int | None) -> int | None:
        return kept(given, earlier[site].ports.get(neighbour) if site in earlier else None, ports[site])

    details = dict(declared)
    for site in declared.keys() & earlier.keys():
        now, before, wired = declared[site], dict(_hosts(earlier, site)), {}
        first, *_ = names = topology.hosts_at[site]
        if site in before:  # its one host may have been given a name
            before.setdefault(first, before[site])
        for name in names:
            address, number = before.get(name, (None, None))
            host = topology.hosts[name]
            wired[name] = (
                kept(host.host_address, address, addresses),
                kept(host.host_port, number, ports[site]),
            )
        now = replace(now, datapath_id=kept(now.datapath_id, earlier[site].datapath_id, ids))
        details[site] = with_hosts_wired(now, site, wired)
    links = tuple(
        replace(
            link,
            source_port=port(link.source, link.target, link.source_port),
            target_port=port(link.target, link.source, link.target_port),
        )
        for link in topology.links
    )
    return replace(topology, details=details, links=links)


def with_datapath_ids(topology: Topology, wiring: Wiring) -> Topology:
    details = {
        site: replace(topology.detail(site), datapath_id=wired.datapath_id) for site, wired in wiring.items()
    }
    return replace(topology, details=details)
