"""The land under a geographic map, from the outline that the web page also draws."""

import json
from importlib import resources

import numpy as np

from quickcast_app.network.layout import Points, Projection


def land_rings(projection: Projection) -> list[Points]:
    """Coasts in the layout's units. A ring that lies inside another is a lake."""
    outline = json.loads((resources.files("quickcast_app.api") / "web/land.json").read_text())
    west, east = projection.meridians[0][0], projection.meridians[-1][0]
    rings = []
    for steps in outline["rings"]:
        longitudes, latitudes = np.array(steps).reshape(-1, 2).cumsum(axis=0).T * outline["step"]
        for turn in (-720, -360, 0, 360, 720):
            if longitudes.max() + turn > west and longitudes.min() + turn < east:
                rings.append(projection.place(longitudes + turn, latitudes))
    return rings
