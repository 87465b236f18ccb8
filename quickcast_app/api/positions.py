"""Gives sites their places on the map. A large network takes a while to lay out, so the last layout is kept."""

from dataclasses import dataclass, field
from functools import lru_cache

from quickcast_app.api import schemas
from quickcast_app.network.layout import Layout, lay_out
from quickcast_app.network.topology import Topology


@dataclass(frozen=True)
class _Shape:
    """Discovery changes it, and a change of capacity does not."""

    sites: tuple[str, ...]
    ends: tuple[tuple[str, str], ...]
    topology: Topology = field(compare=False)


def place(sites: list[schemas.Site], topology: Topology) -> schemas.Projection | None:
    """Sets their `x` and `y`."""
    ends = tuple((link.source, link.target) for link in topology.links)
    layout = _layout(_Shape(topology.sites, ends, topology))
    for site in sites:
        site.x, site.y = layout.positions[site.name]
    used = layout.projection
    return schemas.Projection(used.meridians, used.equator, used.scale) if used else None


@lru_cache(1)
def _layout(shape: _Shape) -> Layout:
    return lay_out(shape.topology)
