"""The capacities that an operator has changed and the links that are drained. They outlive a restart."""

from dataclasses import replace
from typing import TypedDict, Unpack

import msgspec

from quickcast_app.network.topology import Limited, Link, Topology
from quickcast_app.text.units import format_rate


class LinkChanges(TypedDict, total=False):
    """None goes back to the file's value. As in a file, `capacity` alone is for both directions."""

    capacity: float | None
    capacity_back: float | None
    share: float | None
    drained: bool


class SiteChanges(TypedDict, total=False):
    uplink: float | None
    downlink: float | None


class _Direction(msgspec.Struct, frozen=True, omit_defaults=True):
    capacity: float | None = None
    share: float | None = None
    drained: bool = False


class _Site(msgspec.Struct, frozen=True, omit_defaults=True):
    uplink: float | None = None
    downlink: float | None = None


class Adjustments(msgspec.Struct, frozen=True):
    links: dict[str, dict[str, _Direction]] = {}  # by the site that it leaves, then the one that it enters
    sites: dict[str, _Site] = {}  # by a site's name, for all its hosts, or by one host's

    def with_link(self, a: str, b: str, **changes: Unpack[LinkChanges]) -> "Adjustments":
        forward = {name: value for name, value in changes.items() if name != "capacity_back"}
        back = forward | ({"capacity": changes["capacity_back"]} if "capacity_back" in changes else {})
        links = dict(self.links)
        for near, far, values in ((a, b, forward), (b, a, back)):
            changed = msgspec.structs.replace(self._direction(near, far), **values)
            links[near] = links.get(near, {}) | {far: changed}
        return Adjustments(links, self.sites)

    def with_site(self, topology: Topology, name: str, **changes: Unpack[SiteChanges]) -> "Adjustments":
        """A change to a site replaces earlier ones to its hosts."""
        sites, undone = dict(self.sites), dict.fromkeys(changes)
        for host in sites.keys() & topology.hosts_named(name):
            sites[host] = msgspec.structs.replace(sites[host], **undone)
        sites[name] = msgspec.structs.replace(sites.get(name, _Site()), **changes)
        return Adjustments(self.links, sites)

    def drained(self, a: str, b: str) -> bool:
        return a in self.links and self._direction(a, b).drained

    def applied_to(self, topology: Topology) -> Topology:
        details = dict(topology.details)
        for site in {topology.site_of(name) for name in self.sites if name in topology.names}:
            filed = self._limited(topology.detail(site), site)
            hosts = tuple(self._limited(self._limited(it, site), it.name) for it in filed.hosts)
            details[site] = replace(filed, hosts=hosts)
        return replace(topology, links=tuple(map(self._adjusted, topology.links)), details=details)

    def describe_link(self, topology: Topology, a: str, b: str) -> str:
        (link,) = (self._adjusted(link) for link in topology.links if {link.source, link.target} == {a, b})
        rates = " and ".join(dict.fromkeys(format_rate(link.capacity_from(end)) for end in (a, b)))
        use = "is drained" if self.drained(a, b) else f"has {rates}, of which {link.share:.0%} may be used"
        return f"the link between {a} and {b} {use}"

    def describe_site(self, topology: Topology, site: str) -> str:
        adjusted = self.applied_to(topology)
        detail = adjusted.hosts.get(site) or adjusted.detail(site)
        up, down = (format_rate(rate) if rate else "any rate" for rate in (detail.uplink, detail.downlink))
        return f"{site} may send at {up} and receive at {down}"

    def _limited(self, filed: Limited, name: str) -> Limited:
        changed = self.sites.get(name, _Site())
        return replace(
            filed, uplink=changed.uplink or filed.uplink, downlink=changed.downlink or filed.downlink
        )

    def _adjusted(self, link: Link) -> Link:
        forward, back = self._direction(link.source, link.target), self._direction(link.target, link.source)
        capacity = forward.capacity or link.capacity
        capacity_back = back.capacity or link.capacity_from(link.target)
        return replace(
            link,
            capacity=capacity,
            capacity_back=None if capacity_back == capacity else capacity_back,
            share=forward.share or link.share,
        )

    def _direction(self, near: str, far: str) -> _Direction:
        return self.links.get(near, {}).get(far, _Direction())
