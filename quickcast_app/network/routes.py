"""Paths with the fewest hops between all sites, as a routing protocol would give ordinary traffic."""

from collections import Counter
from collections.abc import Mapping, Sequence

Neighbours = Mapping[str, Sequence[str]]
NextHops = dict[str, dict[str, str]]  # by destination, then by each other site that can reach it


def next_hops(neighbours: Neighbours, usual: NextHops | None = None) -> NextHops:
    """Among equal next hops it keeps the `usual` one, or else takes the one whose path carries fewest pairs."""
    routes: NextHops = {}
    pairs = Counter[tuple[str, str]]()
    for destination in neighbours:
        hops, onward = {destination: 0}, routes.setdefault(destination, {})
        kept, busiest = usual[destination] if usual else {}, {destination: 0}
        for site in (order := [destination]):
            further = [other for other in neighbours[site] if other not in hops]
            hops |= dict.fromkeys(further, hops[site] + 1)
            order += further
        for site in order[1:]:
            nearer = [other for other in neighbours[site] if hops[other] < hops[site]]
            crowding = {other: max(pairs[site, other], busiest[other]) for other in nearer}
            onward[site] = kept[site] if kept.get(site) in nearer else min(nearer, key=crowding.__getitem__)
            busiest[site] = crowding[onward[site]]
        behind = Counter(order)
        for site in reversed(order[1:]):
            pairs[site, onward[site]] += behind[site]
            behind[onward[site]] += behind[site]
    return routes


def path(routes: NextHops, source: str, destination: str) -> list[str]:
    """With both ends, or empty if there is none."""
    sites = [source]
    while sites[-1] in routes[destination]:
        sites.append(routes[destination][sites[-1]])
    return sites if sites[-1] == destination else []
