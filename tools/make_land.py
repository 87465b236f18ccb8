"""Makes the web page's coastline from Natural Earth's 1:50m land, which is in the public domain.

npm pack world-atlas@2.0.2 && tar xf world-atlas-2.0.2.tgz
python tools/make_land.py package/land-50m.json
"""

import json
import sys
from pathlib import Path

import numpy as np

OUTPUT = Path(__file__).resolve().parent.parent / "quickcast_app/api/web/land.json"
STEP, TOLERANCE, SMALLEST_AREA = 0.05, 0.09, 0.4  # in degrees
SOUTH, FAR_NORTH = -57, 66  # networks are rare beyond these, so the one is dropped and the other coarse


def rings(atlas):
    scale, shift = atlas["transform"]["scale"], atlas["transform"]["translate"]
    arcs = [np.cumsum(arc, axis=0) * scale + shift for arc in atlas["arcs"]]
    for polygon in atlas["objects"]["land"]["geometries"][0]["arcs"]:
        for ring in polygon:
            points = np.concatenate([arcs[index] if index >= 0 else arcs[~index][::-1] for index in ring])
            points[:, 0] = np.unwrap(points[:, 0], period=360)
            yield points


def area(ring):
    x, y = ring.T
    return abs(x @ np.roll(y, 1) - y @ np.roll(x, 1)) / 2


def simplified(line):
    """Douglas and Peucker's method. The last point is left out."""
    chord, offsets = line[-1] - line[0], line - line[0]
    along = np.clip(offsets @ chord / (chord @ chord or 1), 0, 1)
    errors = np.hypot(*(offsets - np.outer(along, chord)).T) / np.where(line[:, 1] > FAR_NORTH, 5, 1)
    if errors[worst := errors.argmax()] < TOLERANCE:
        return [line[0]]
    return simplified(line[: worst + 1]) + simplified(line[worst:])


def main():
    kept = []
    for ring in rings(json.loads(Path(sys.argv[1]).read_text())):
        if ring[:, 1].max() > SOUTH and area(ring) > SMALLEST_AREA and len(points := simplified(ring)) > 3:
            steps = np.round(np.array(points) / STEP).astype(int)
            kept.append(np.diff(steps, axis=0, prepend=0).ravel().tolist())
    land = {"source": "Natural Earth, public domain", "step": STEP, "rings": kept}
    OUTPUT.write_text(json.dumps(land, separators=(",", ":")) + "\n")


if __name__ == "__main__":
    main()
