"""Joins the file and the sightings into the network to plan on, and says where the two disagree."""

from collections.abc import Container, Set
from dataclasses import dataclass, replace

from quickcast_app.discovery.naming import name_switches
from quickcast_app.discovery.sightings import Cable, Sightings
from quickcast_app.network.topology import ASSUMED_CAPACITY, HostDetails, Link, SiteDetails, Topology
from quickcast_app.network.wiring import HostWiring, SiteWiring, Wiring, conventional_wiring

_NOT_FOUND = HostWiring("", 0)


@dataclass(frozen=True)
class Evidence:
    seen: Sightings
    agents: Set[str]
    mute_agents: Set[str]  # those too old to announce their hosts
    settled: Container[int]  # switches that have been connected long enough to have shown their cables
    dead: Container[Cable]  # with no carrier


class Layout:
    """Where the file and the network differ about a port or an address, the network is right."""

    def __init__(self, filed: Topology, whole: bool, evidence: Evidence) -> None:
        """If the file is `whole`, links and switches that it lacks are left out."""
        self.mismatches: dict[str, tuple[str, ...]] = {}  # the sites that each concerns
        self._filed, self._whole, self._evidence = filed, whole, evidence
        self._names = name_switches(filed, evidence.seen, not whole, evidence.agents)
        self._switches = {site: switch for switch, site in self._names.items()}
        self._planned = {frozenset((link.source, link.target)): link for link in filed.links}
        details = self._with_found_hosts()
        housed = {*filed.hosts, *(host.name for each in details.values() for host in each.hosts)}
        sites = {*filed.sites, *self._switches, *(evidence.agents - housed)}
        self._ports: dict[str, dict[str, int]] = {site: {} for site in sites}
        self._report_nameless()
        capacity = filed.default_capacity or ASSUMED_CAPACITY
        found = [Link(*pair, capacity) for pair in self._plug_in() if frozenset(pair) not in self._planned]
        self.topology = Topology.build(
            filed.name, [*filed.links, *found], sites, (), details, filed.default_capacity
        )
        for link in filed.links:
            self._check(link)
        assumed = conventional_wiring(filed) if evidence.mute_agents else {}
        self.wiring: Wiring = {
            site: SiteWiring.of(self._switches.get(site, 0), self._hosts(site, assumed), self._ports[site])
            for site in self.topology.sites
        }

    def report(self, mismatch: str, *sites: str) -> None:
        self.mismatches[mismatch] = sites

    def _with_found_hosts(self) -> dict[str, SiteDetails]:
        """A host that the file lacks joins the site of its switch, unless the file gives that only its own."""
        filed, found = self._filed, dict[str, list[HostDetails]]()
        for name, host in sorted(self._evidence.seen.hosts.items(), key=lambda pair: pair[1].port):
            site = self._names.get(host.port.datapath_id)
            if self._whole or site is None or name in filed.names or name in self._switches:
                continue
            if site not in filed.hosts:
                found.setdefault(site, []).append(HostDetails(name))
        grown = {
            site: replace(filed.detail(site), hosts=(*filed.detail(site).hosts, *it))
            for site, it in found.items()
        }
        return filed.details | grown

    def _report_nameless(self) -> None:
        self.mismatches |= {
            f"cannot tell which site the switch {name!r} (datapath id {switch:#x}) is, so it is not used; "
            "give its site a `datapath_id` in the file": ()
            for switch, name in sorted(self._evidence.seen.switches.items())
            if switch not in self._names and switch in self._evidence.settled
        }

    def _plug_in(self) -> list[tuple[str, str]]:
        """Fills in the ports, and returns the pairs of sites that are joined."""
        pairs = []
        for cable in sorted(self._evidence.seen.cables, key=self._preference):
            a, b = (self._names.get(end.datapath_id) for end in cable)
            if a is None or b is None:
                continue
            described = f"{a} (port {cable[0].number}) and {b} (port {cable[1].number})"
            if self._whole and frozenset((a, b)) not in self._planned:
                self.report(f"a link joins {described}, but the file has none, so it is not used", a, b)
            elif b in self._ports[a]:
                self.report(
                    f"a further link joins {described}, but only one between two sites is used; "
                    "bond them, or give the capacity of one",
                    a,
                    b,
                )
            else:
                self._ports[a][b], self._ports[b][a] = cable[0].number, cable[1].number
                pairs.append((a, b))
        return pairs

    def _preference(self, cable: Cable) -> tuple[bool, bool, Cable]:
        numbers = {self._names.get(end.datapath_id, ""): end.number for end in cable}
        link = self._planned.get(frozenset(numbers))
        declared = link is not None and numbers[link.source] == link.source_port
        return cable in self._evidence.dead, not declared, cable

    def _check(self, link: Link) -> None:
        a, b = link.source, link.target
        if b not in self._ports[a]:
            if all(self._switches.get(site, -1) in self._evidence.settled for site in (a, b)):
                self.report(f"the file has a link between {a} and {b}, but none has been found", a, b)
            return
        for near, far, declared in ((a, b, link.source_port), (b, a, link.target_port)):
            self._compare(f"the link from {near} to {far} is on port", self._ports[near][far], declared, a, b)

    def _hosts(self, site: str, assumed: Wiring) -> dict[str, HostWiring]:
        hosts = {name: self._host(site, name, assumed) for name in self.topology.hosts_at[site]}
        on_port: dict[int, str] = {}
        for name in sorted(hosts, key=lambda name: name not in self._evidence.agents):
            if (port := hosts[name].port) and (first := on_port.setdefault(port, name)) != name:
                self.report(
                    f"{name} is on port {port} of the switch at {site}, as is {first}, so it is not used; "
                    "each host needs a port of its own",
                    site,
                )
                hosts[name] = _NOT_FOUND
        return hosts

    def _host(self, site: str, name: str, assumed: Wiring) -> HostWiring:
        host, declared = self._evidence.seen.hosts.get(name), self.topology.hosts[name]
        if name in self._evidence.mute_agents and site in assumed and name in assumed[site].hosts:
            return assumed[site].hosts[name]
        if not host:
            return _NOT_FOUND
        if (switch := host.port.datapath_id) != self._switches.get(site):
            owner = f"the switch at {self._names[switch]}" if switch in self._names else f"switch {switch:#x}"
            self.report(
                f"the agent of {name} is on port {host.port.number} of {owner}, so it is not used; "
                "each site needs a switch of its own, and hosts that share one go under its `hosts` in the file",
                site,
            )
            return _NOT_FOUND
        self._compare(f"the host at {name} is on port", host.port.number, declared.host_port, site)
        self._compare(f"the host at {name} has the address", host.address, declared.host_address, site)
        return HostWiring(host.address, host.port.number)

    def _compare(self, subject: str, found: int | str, declared: int | str | None, *sites: str) -> None:
        if declared not in (None, found):
            self.report(f"{subject} {found}, but the file says {declared}", *sites)
