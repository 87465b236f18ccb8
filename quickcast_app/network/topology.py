"""A wide-area network: named sites, joined by full-duplex links."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

from quickcast_app.errors import InputError, unknown

ASSUMED_CAPACITY = 10e9


@dataclass(frozen=True)
class Link:
    source: str
    target: str
    capacity: float = ASSUMED_CAPACITY  # bit/s, in each direction


@dataclass(frozen=True)
class Topology:
    """Sites are in natural order, and each linked pair has one link. Make one with `build`."""

    name: str
    sites: tuple[str, ...]
    links: tuple[Link, ...]
    notes: tuple[str, ...] = ()  # what a reader assumed, to be told to the user once

    @classmethod
    def build(
        cls, name: str, links: Iterable[Link], lone_sites: Iterable[str] = (), notes: Iterable[str] = ()
    ) -> "Topology":
        """Adds up parallel links and drops self-loops. The order of `links` makes no difference."""
        links = list(links)
        ends = {site for link in links for site in (link.source, link.target)}
        sites = tuple(sorted(ends.union(lone_sites), key=_natural_key))
        position = {site: index for index, site in enumerate(sites)}
        capacities: dict[tuple[int, int], float] = {}
        loops = 0
        for link in links:
            low, high = sorted((position[link.source], position[link.target]))
            if low == high:
                loops += 1
            else:
                capacities[low, high] = capacities.get((low, high), 0) + link.capacity
        said = list(notes)
        if loops:
            said.append(f"dropped {loops} link(s) from a site to itself")
        if parallel := len(links) - loops - len(capacities):
            said.append(f"added the capacity of {parallel} parallel link(s) to their twins")
        spellings: dict[str, str] = {}
        for site in sites:
            twin = spellings.setdefault(unicodedata.normalize("NFKC", site).casefold().rstrip(".,;"), site)
            if twin != site:
                said.append(f"{twin!r} and {site!r} look alike, but are taken as two sites")
        merged = (Link(sites[a], sites[b], capacity) for (a, b), capacity in sorted(capacities.items()))
        return cls(name, sites, tuple(merged), tuple(said))

    @cached_property
    def neighbours(self) -> dict[str, list[str]]:
        """Each site's neighbours, in the order of `sites`."""
        found: dict[str, list[str]] = {site: [] for site in self.sites}
        for link in self.links:
            found[link.source].append(link.target)
            found[link.target].append(link.source)
        return found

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
        top = max(link.capacity for link in self.links)
        links = tuple(replace(link, capacity=fastest * (link.capacity / top)) for link in self.links)
        return replace(self, links=links)

    def check_site(self, name: str) -> None:
        if name not in self.neighbours:
            raise unknown("site", name, self.sites)

    def check_transfer(self, source: str, receivers: Sequence[str]) -> None:
        """Raises InputError unless a tree from `source` to `receivers` makes sense on this network."""
        for site in (source, *receivers):
            self.check_site(site)
        if not receivers:
            raise InputError("a transfer needs at least one receiver")
        if source in receivers:
            raise InputError(f"{source!r} is the source, so it cannot also be a receiver")
        if repeated := [site for site, count in Counter(receivers).items() if count > 1]:
            raise InputError(f"receiver {repeated[0]!r} is named twice")
        if cut_off := [site for site in receivers if self.components[site] != self.components[source]]:
            raise InputError(f"no path leads from {source!r} to {', '.join(map(repr, cut_off))}")


def _natural_key(name: str) -> tuple[list[tuple[int, str]], str]:
    """Sorts dc2 before dc10."""
    parts = re.split(r"([0-9]+)", name.casefold())
    return [(int(part), "") if index % 2 else (0, part) for index, part in enumerate(parts)], name
