"""Gives every link of a topology a delay: one for all, or that of light in a fibre between its ends."""

import math
from dataclasses import replace
from typing import Literal

from quickcast_app.errors import InputError
from quickcast_app.network.topology import Link, Topology
from quickcast_app.text.units import parse_delay

Delays = float | Literal["geo"] | None  # seconds; None keeps the topology's own

_EARTH_RADIUS = 6_371e3
_FIBRE_SPEED = 2e8  # m/s, two thirds of that in a vacuum
_MOST_JUNCTIONS = 0.1  # of the sites; with more, the delays would be guesswork

_Direction = tuple[float, ...]  # from the centre of the Earth


def parse_delays(text: str) -> Delays:
    if text.strip().lower() == "geo":
        return "geo"
    if text.strip().isalpha():
        raise InputError(f"{text[:60]!r} is neither geo nor a delay like 45ms")
    return parse_delay(text)


def with_delays(topology: Topology, delays: Delays) -> Topology:
    if delays is None:
        return topology
    if delays == "geo":
        return _with_geographic_delays(topology)
    return replace(topology, links=tuple(replace(link, delay=delays) for link in topology.links))


def _with_geographic_delays(topology: Topology) -> Topology:
    """A link keeps a delay of its own only if one of its ends has no coordinates."""
    given = {
        site: _direction(each.latitude, each.longitude)
        for site, each in topology.details.items()
        if each.latitude is not None and each.longitude is not None
    }
    ends = {end for link in topology.links if not link.delay for end in (link.source, link.target)}
    unplaced = [site for site in topology.sites if site in ends and site not in given]
    places = given | _place_junctions(topology, unplaced, given)

    def delayed(link: Link) -> Link:
        if link.delay and not (link.source in given and link.target in given):
            return link
        angle = 2 * math.asin(min(1.0, math.dist(places[link.source], places[link.target]) / 2))
        return replace(link, delay=round(angle * _EARTH_RADIUS / _FIBRE_SPEED, 6))

    notes = topology.notes
    if unplaced:
        notes += (
            f"for the delays, sites with no coordinates are put amid their neighbours: {_listed(unplaced)}",
        )
    return replace(topology, links=tuple(map(delayed, topology.links)), notes=notes)


def _place_junctions(
    topology: Topology, sites: list[str], given: dict[str, _Direction]
) -> dict[str, _Direction]:
    """Published maps leave a few junctions without coordinates. Each goes amid the sites that it joins."""
    few = len(sites) <= _MOST_JUNCTIONS * len(topology.sites)
    lost = [site for site in sites if not few or len(topology.neighbours[site]) < 2]
    places = dict(given)
    for _ in range(0 if lost else 50):  # junctions may be each other's neighbours
        for site in sites:
            around = [places[other] for other in topology.neighbours[site] if other in places]
            middle = [sum(axis) for axis in zip(*around, strict=True)]
            if length := math.hypot(*middle):
                places[site] = tuple(axis / length for axis in middle)
    if lost := lost or [site for site in sites if site not in places]:
        raise InputError(
            f"geographic delays need a latitude and a longitude, and {topology.name} has none for "
            f"{_listed(lost)}; add them, or give the delay as a time like 20ms"
        )
    return {site: places[site] for site in sites}


def _direction(latitude: float, longitude: float) -> _Direction:
    north, east = math.radians(latitude), math.radians(longitude)
    return math.cos(north) * math.cos(east), math.cos(north) * math.sin(east), math.sin(north)


def _listed(sites: list[str]) -> str:
    return ", ".join(sites[:3]) + (f" and {len(sites) - 3} more" if len(sites) > 3 else "")
