"""A wide-area network: named sites, each with a switch and its hosts, joined by full-duplex links."""

import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TypeVar

from quickcast_app.errors import InputError, unknown

ASSUMED_CAPACITY = 10e9


@dataclass(frozen=True)
class Link:
    source: str
    target: str
    capacity: float = ASSUMED_CAPACITY  # bit/s
    capacity_back: float | None = None  # from target to source, where that differs
    share: float = 1.0  # the part of the capacity that transfers may use
    source_port: int | None = None
    target_port: int | None = None
    delay: float = 0.0  # seconds, one way

    @property
    def fastest(self) -> float:
        """The capacity of its faster direction."""
        return max(self.capacity, self.capacity_back or 0)

    def capacity_from(self, site: str) -> float:
        return self.capacity if site == self.source else self.capacity_back or self.capacity

    def reversed(self) -> "Link":
        back = None if self.capacity_back is None else self.capacity
        ports = self.target_port, self.source_port
        forward = self.capacity_from(self.target)
        return Link(self.target, self.source, forward, back, self.share, *ports, self.delay)


@dataclass(frozen=True)
class HostDetails:
    name: str
    uplink: float | None = None  # bit/s that it can send
    downlink: float | None = None  # and receive
    host_address: str | None = None
    host_port: int | None = None


@dataclass(frozen=True)
class SiteDetails:
    """What a file says about a site beyond its name."""

    latitude: float | None = None
    longitude: float | None = None
    uplink: float | None = None  # bit/s that each of its hosts can send, unless that has its own limit
    downlink: float | None = None  # and receive
    datapath_id: int | None = None
    host_address: str | None = None
    host_port: int | None = None
    x: float | None = None  # on a plane, for a drawing that is not geographic
    y: float | None = None  # upwards
    hosts: tuple[HostDetails, ...] = ()  # with none, it has one of its own name


Limited = TypeVar("Limited", SiteDetails, HostDetails)


@dataclass(frozen=True)
class Topology:
    """Sites are in natural order, and each linked pair has one link. Make one with `build`."""

    name: str
    sites: tuple[str, ...]
    links: tuple[Link, ...]
    notes: tuple[str, ...] = ()  # what a reader assumed, to be told to the user once
    details: dict[str, SiteDetails] = field(default_factory=dict, hash=False)  # of the sites that have any
    default_capacity: float | None = None  # where the file gives one: also for links that discovery finds

    @classmethod
    def build(
        cls,
        name: str,
        links: Iterable[Link],
        lone_sites: Iterable[str] = (),
        notes: Iterable[str] = (),
        details: Mapping[str, SiteDetails] | None = None,
        default_capacity: float | None = None,
    ) -> "Topology":
        """Adds up parallel links and drops self-loops. The order of `links` makes no difference."""
        links = list(links)
        ends = {site for link in links for site in (link.source, link.target)}
        sites = tuple(sorted(ends.union(lone_sites), key=_natural_key))
        position = {site: index for index, site in enumerate(sites)}
        merged: dict[tuple[int, int], Link] = {}
        loops = 0
        for link in links:
            low, high = sorted((position[link.source], position[link.target]))
            if low == high:
                loops += 1
            else:
                link = link if link.source == sites[low] else link.reversed()
                merged[low, high] = _joined(merged[low, high], link) if (low, high) in merged else link
        said = list(notes)
        if loops:
            said.append(f"dropped {loops} link(s) from a site to itself")
        if parallel := len(links) - loops - len(merged):
            said.append(f"added the capacity of {parallel} parallel link(s) to their twins")
        if alike := _look_alikes(sites):
            others = f", and so are {len(alike) - 1} more pair(s)" if len(alike) > 1 else ""
            said.append(f"{alike[0][0]!r} and {alike[0][1]!r} look alike, but are taken as two sites{others}")
        in_order = tuple(merged[pair] for pair in sorted(merged))
        return cls(name, sites, in_order, tuple(said), dict(details or {}), default_capacity)

    def detail(self, site: str) -> SiteDetails:
        return self.details.get(site) or SiteDetails()

    @cached_property
    def neighbours(self) -> dict[str, list[str]]:
        """Each site's neighbours, in the order of `sites`."""
        found: dict[str, list[str]] = {site: [] for site in self.sites}
        for link in self.links:
            found[link.source].append(link.target)
            found[link.target].append(link.source)
        return found

    @cached_property
    def links_by_ends(self) -> dict[tuple[str, str], Link]:
        """In either order."""
        return {ends: it for it in self.links for ends in ((it.source, it.target), (it.target, it.source))}

    @cached_property
    def components(self) -> dict[str, str]:
        """For each site, the first site of the connected part that it lies in."""
        first: dict[str, str] = {}
        for start in self.sites:
            frontier = [start]
            while frontier:
                site = frontier.pop()
                if site not in first:
                    first[site] = start
                    frontier += self.neighbours[site]
        return first

    def scaled_to(self, fastest: float) -> "Topology":
        """The same network with its fastest link at `fastest` bit/s and the others in proportion."""
        top = self.fastest

        def scaled(rate: float | None) -> float | None:
            return rate and fastest * (rate / top)

        def slower(each: Limited) -> Limited:
            return replace(each, uplink=scaled(each.uplink), downlink=scaled(each.downlink))

        links = tuple(
            replace(link, capacity=fastest * (link.capacity / top), capacity_back=scaled(link.capacity_back))
            for link in self.links
        )
        details = {
            site: replace(slower(each), hosts=tuple(map(slower, each.hosts)))
            for site, each in self.details.items()
        }
        return replace(self, links=links, details=details, default_capacity=scaled(self.default_capacity))

    @property
    def fastest(self) -> float:
        rates = (link.fastest for link in self.links)
        return max(rates, default=self.default_capacity or ASSUMED_CAPACITY)

    # Hosts

    @cached_property
    def hosts(self) -> dict[str, HostDetails]:
        """By name, site after site, each with the limits that it takes from its site."""
        hosts = {}
        for site in self.sites:
            each = self.detail(site)
            for it in each.hosts or [HostDetails(site, None, None, each.host_address, each.host_port)]:
                hosts[it.name] = replace(
                    it, uplink=it.uplink or each.uplink, downlink=it.downlink or each.downlink
                )
        return hosts

    @cached_property
    def hosts_at(self) -> dict[str, tuple[str, ...]]:
        return {site: tuple(it.name for it in self.detail(site).hosts) or (site,) for site in self.sites}

    @cached_property
    def names(self) -> dict[str, str]:
        """Every site's name and every host's, with its site."""
        return {name: site for site, hosts in self.hosts_at.items() for name in (site, *hosts)}

    def with_one_host_each(self) -> "Topology":
        """For the simulator, whose sites are points: each keeps its first host's limits, under its own name."""
        details = dict(self.details)
        for site, each in self.details.items():
            if each.hosts:
                first = self.hosts[each.hosts[0].name]
                details[site] = replace(each, uplink=first.uplink, downlink=first.downlink, hosts=())
        return replace(self, details=details)

    def site_of(self, name: str) -> str:
        """A name that is not known stays as it is, here and in `hosts_named`."""
        return self.names.get(name, name)

    def hosts_named(self, *names: str) -> tuple[str, ...]:
        """A site stands for all its hosts."""
        return tuple(host for name in names for host in self.hosts_at.get(name, (name,)))

    def check_site(self, name: str) -> None:
        if name in self.hosts and name not in self.neighbours:
            raise InputError(f"{name!r} is a host; name its site, {self.site_of(name)!r}")
        if name not in self.neighbours:
            raise unknown("site", name, self.sites)

    def check_name(self, name: str) -> None:
        if name not in self.names:
            raise unknown("site" if len(self.names) == len(self.sites) else "site or host", name, self.names)

    def check_host(self, name: str) -> None:
        self.check_name(name)
        if name not in self.hosts:
            raise InputError(f"{name!r} is a site; name one of its hosts: {listed(self.hosts_at[name])}")

    def host_named(self, name: str) -> str:
        """A site with one host stands for it."""
        first, *others = self.hosts_named(name)
        self.check_host(name if others else first)
        return first

    def ends_of(self, source: str, receivers: Sequence[str]) -> tuple[str, tuple[str, ...]]:
        """The hosts that a request means. Raises InputError unless a tree between them makes sense."""
        sender, hosts = self.host_named(source), dict[str, str]()
        for name in receivers:
            self.check_name(name)
            named = self.hosts_named(name)
            # The source's own site means its neighbours.
            for host in [host for host in named if host != sender] or named:
                if host in hosts:
                    both = "" if hosts[host] == name else f", as {hosts[host]!r} and as {name!r}"
                    raise InputError(f"receiver {host!r} is named twice{both}")
                hosts[host] = name
        if not hosts:
            raise InputError("a transfer needs at least one receiver")
        if sender in hosts:
            raise InputError(f"{source!r} is the source, so it cannot also be a receiver")
        part = self.components[self.site_of(sender)]
        if cut_off := [name for name in receivers if self.components[self.site_of(name)] != part]:
            raise InputError(f"no path leads from {source!r} to {', '.join(map(repr, cut_off))}")
        return sender, tuple(hosts)

    def check_transfer(self, source: str, receivers: Sequence[str]) -> None:
        """The same check, for names that must be hosts'."""
        for host in (source, *receivers):
            self.check_host(host)
        self.ends_of(source, receivers)


def listed(names: Sequence[str], most: int = 30) -> str:
    more = len(names) - most
    return ", ".join(names[:most]) + (f", and {more:,} more" if more > 0 else "")


def _joined(one: Link, twin: Link) -> Link:
    forward, back = (one.capacity_from(end) + twin.capacity_from(end) for end in (one.source, one.target))
    share = one.share
    if twin.share != share:
        share = min(
            sum(it.share * it.capacity_from(end) for it in (one, twin)) / total
            for end, total in ((one.source, forward), (one.target, back))
        )
    ports = one.source_port or twin.source_port, one.target_port or twin.target_port
    delay = max(one.delay, twin.delay)
    return Link(one.source, one.target, forward, None if back == forward else back, share, *ports, delay)


def _look_alikes(sites: Iterable[str]) -> list[tuple[str, str]]:
    first: dict[str, str] = {}
    plain = {site: unicodedata.normalize("NFKC", site).casefold().rstrip(".,;") for site in sites}
    return [(twin, site) for site, key in plain.items() if (twin := first.setdefault(key, site)) != site]


def _natural_key(name: str) -> tuple[list[tuple[int, str]], str]:
    """Sorts dc2 before dc10."""
    parts = re.split(r"([0-9]+)", name.casefold())
    return [(int(part), "") if index % 2 else (0, part) for index, part in enumerate(parts)], name
