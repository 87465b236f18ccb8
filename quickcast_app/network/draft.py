"""What a reader has found in a file so far. It checks what every format has in common."""

import re
import statistics
from collections.abc import Hashable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from quickcast_app.network.fields import is_rate, parse_field
from quickcast_app.network.topology import ASSUMED_CAPACITY, HostDetails, Link, SiteDetails, Topology, listed
from quickcast_app.text.document import Document, Place, describe_place
from quickcast_app.text.units import format_rate

_SUSPICIOUSLY_SLOW = 200e3  # bit/s; such numbers were probably meant as Mbit/s
_CAPITAL_B = re.compile(r"B(?![iIyY])")


class _Capacities(NamedTuple):
    """Those of a link's parallel arcs, with None for one that is not given. With no `back`, both ways are alike."""

    place: Place
    forward: Sequence[float | None]
    back: Sequence[float | None]


class Draft(Document):
    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self.sites: dict[str, SiteDetails] = {}
        self.notes: list[str] = []
        self.default_capacity: float | None = None
        # Published data sets have gaps. In a file that a person wrote, a gap is more likely a slip.
        self.may_lack_capacities = False
        self._hosts: dict[str, dict[str, HostDetails]] = {}  # by site and name
        self._host_places: dict[str, tuple[str, Place]] = {}
        self._doubts: set[str] = set()
        self._links: list[tuple[Link, _Capacities]] = []
        self._claims: dict[Hashable, tuple[str, Place]] = {}
        self._ports: dict[tuple[str, str], tuple[int, Place]] = {}

    def field(self, place: Place, name: str, text: str) -> Any:
        """A field's value. A rate that may not be what its writer meant is pointed out, once for each kind."""
        with self.at(place):
            value = parse_field(name, text := text.strip())
        if is_rate(name):
            if _CAPITAL_B.search(text):
                self._doubt("a capital B means bytes", place, text, value)
            elif text[-1].isdigit() and value < _SUSPICIOUSLY_SLOW:
                self._doubt("a rate with no unit is in bit/s", place, text, value)
        return value

    def _doubt(self, rule: str, place: Place, text: str, rate: float) -> None:
        if rule not in self._doubts:
            self._doubts.add(rule)
            self.notes.append(f"{rule}, so {text!r} ({describe_place(place)}) is {format_rate(rate)}")

    def add_site(self, place: Place, name: str, **fields: Any) -> None:
        if name in self.sites:
            raise self.error(place, f"site {name!r} is listed twice")
        for one, other in (("latitude", "longitude"), ("x", "y")):
            if (one in fields) != (other in fields):
                raise self.error(place, f"site {name!r} needs both {one} and {other}, or neither")
        details = self.sites[name] = SiteDetails(**fields)
        if details.datapath_id:
            self._claim(place, f"datapath id {details.datapath_id}", repr(name))
        if details.host_address:
            self._claim(place, f"host address {details.host_address}", repr(name))
        if details.host_port:
            self._claim(place, f"port {details.host_port} of {name!r}", "its host")

    def add_host(self, place: Place, site: str, name: str, **fields: Any) -> None:
        if name in self._host_places:
            first, where = self._host_places[name]
            raise self.error(
                place,
                f"host {name!r} is listed twice, at {first!r} ({describe_place(where)}) and at {site!r}; "
                f"a host's name is unique in the network, so rename one, as in {f'{site}-{name}'!r}",
            )
        if self.sites[site].host_address or self.sites[site].host_port:
            raise self.error(
                place, f"site {site!r} has `hosts`, so give each its own host_address and host_port"
            )
        self._host_places[name] = site, place
        host = self._hosts.setdefault(site, {})[name] = HostDetails(name, **fields)
        if host.host_address:
            self._claim(place, f"host address {host.host_address}", repr(name))
        if host.host_port:
            self._claim(place, f"port {host.host_port} of {site!r}", f"the host {name!r}")

    @property
    def sites_of_hosts(self) -> dict[str, str]:
        return {name: site for name, (site, _) in self._host_places.items()}

    def add_link(self, place: Place, source: str, target: str, **fields: Any) -> None:
        self.add_arcs(place, Link(source, target, **fields), [fields.get("capacity")], [])

    def add_arcs(
        self, place: Place, link: Link, forward: Sequence[float | None], back: Sequence[float | None]
    ) -> None:
        """Adds a link whose capacity each way is the sum of its arcs'."""
        self._links.append((link, _Capacities(place, forward, back)))
        source, target = link.source, link.target
        for site, neighbour, port in ((source, target, link.source_port), (target, source, link.target_port)):
            if port is None or site == neighbour:
                continue
            self._claim(place, f"port {port} of {site!r}", f"the link to {neighbour!r}")
            first_port, first_place = self._ports.setdefault((site, neighbour), (port, place))
            if first_port != port:
                raise self.error(
                    place,
                    f"{site!r} already reaches {neighbour!r} on port {first_port} ({describe_place(first_place)}). "
                    "A tree uses one port to a neighbour, so bond parallel links and give the bond's port",
                )

    def _claim(self, place: Place, what: str, owner: str) -> None:
        first_owner, first_place = self._claims.setdefault(what, (owner, place))
        if first_owner != owner:
            raise self.error(
                place, f"{what} is already given to {first_owner} ({describe_place(first_place)})"
            )

    def finish(self) -> Topology:
        assumed = self.default_capacity or self._assume_capacity()
        links = []
        for link, (_, forward, back) in self._links:
            capacity = sum(each or assumed for each in forward)
            capacity_back = link.capacity_back
            if back:
                total_back = sum(each or assumed for each in back)
                capacity_back = None if total_back == capacity else total_back
            links.append(replace(link, capacity=capacity, capacity_back=capacity_back))
        self._check_host_names()
        details = {site: each for site, each in self.sites.items() if each != SiteDetails()}
        for site, hosts in self._hosts.items():
            details[site] = replace(self.sites[site], hosts=tuple(hosts.values()))
        return Topology.build(self.path.stem, links, self.sites, self.notes, details, self.default_capacity)

    def _check_host_names(self) -> None:
        for name, (site, place) in self._host_places.items():
            if name in self.sites and (name != site or len(self._hosts[site]) > 1):
                meaning = listed(list(self._hosts.get(name, ["its one host"])))
                raise self.error(
                    place,
                    f"host {name!r} has the name of a site, which stands for {meaning}; "
                    f"rename the host, as in {f'{site}-{len(self._hosts[site])}'!r}",
                )

    def _assume_capacity(self) -> float:
        """What a link gets if the file gives it no capacity, and has no default."""
        gaps = [each.place for _, each in self._links if None in (*each.forward, *each.back)]
        if not gaps:
            return ASSUMED_CAPACITY
        known = [rate for _, each in self._links for rate in each.forward if rate]
        if not known:
            self.notes.append(f"no capacities given; assuming {format_rate(ASSUMED_CAPACITY)} on every link")
            return ASSUMED_CAPACITY
        if not self.may_lack_capacities:
            raise self.error(gaps[0], "this link has no capacity, though others do")
        median = statistics.median_low(known)
        self.notes.append(
            f"{len(gaps)} of {len(self._links)} links have no capacity; "
            f"assuming {format_rate(median)}, the median of the others"
        )
        return median
