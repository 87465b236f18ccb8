"""Where to draw each site."""

import math
from collections import Counter
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components, shortest_path
from scipy.spatial import KDTree

from quickcast_app.network.topology import Topology

Points = NDArray[np.float64]

_OCEAN = 22.0  # degrees of longitude with no site, beyond which the map is narrowed
_SHORE = 4.0  # degrees at each side of an ocean that keep their width
_PIVOTS = 40
_REFINE_UP_TO = 1200  # sites; refining takes time and memory by the square
_GOLDEN_ANGLE = math.pi * (3 - math.sqrt(5))


@dataclass(frozen=True)
class Projection:
    """Mercator's, with wide oceans narrowed, for drawing land under the sites.

    x is linear between the `meridians`, which are (longitude, x) from west to east. Their longitudes span
    360 degrees and may pass 180. y is `equator - scale * asinh(tan(latitude))`, the latitude in radians.
    """

    meridians: list[tuple[float, float]]
    equator: float
    scale: float

    def place(self, longitudes: Points, latitudes: Points) -> Points:
        """What lies beyond the first or the last meridian is put on it."""
        x = np.interp(longitudes, *np.array(self.meridians).T)
        y = self.equator - self.scale * np.arcsinh(np.tan(np.radians(latitudes.clip(-80, 80))))
        return np.column_stack([x, y])

    def fitted(self, corner: Points, size: float) -> "Projection":
        left, top = corner.tolist()
        meridians = [(longitude, (x - left) / size) for longitude, x in self.meridians]
        return Projection(meridians, (self.equator - top) / size, self.scale / size)


@dataclass(frozen=True)
class Layout:
    """x grows to the right and y downwards, on one scale. Both start at 0, and the longer side ends at 1."""

    positions: dict[str, tuple[float, float]]
    projection: Projection | None  # None unless the positions are geographic


def positions(topology: Topology) -> dict[str, tuple[float, float]]:
    return lay_out(topology).positions


def lay_out(topology: Topology) -> Layout:
    """By the sites' coordinates if a third of them have any, and otherwise by their links. Never random."""
    count = len(topology.sites)
    if count < 2:
        return Layout(dict.fromkeys(topology.sites, (0.0, 0.0)), None)
    index = {site: number for number, site in enumerate(topology.sites)}
    ends = np.array([(index[it.source], index[it.target]) for it in topology.links], dtype=np.int32)
    ends = ends.reshape(-1, 2)
    graph = csr_array((np.ones(len(ends)), (ends[:, 0], ends[:, 1])), shape=(count, count))
    graph = graph + graph.T
    points, projection = _declared(topology, ends)
    known = ~np.isnan(points[:, 0])
    if 3 * known.sum() >= count and np.ptp(points[known], axis=0).any():
        points = _beside_neighbours(points, known, graph)
    else:
        points, projection = _by_links(graph), None
    points = _apart(points)
    if projection:
        projection = projection.fitted(points.min(axis=0), _size(points))
    placed = zip(topology.sites, _fitted(points).round(5).tolist(), strict=True)
    return Layout({site: (x, y) for site, (x, y) in placed}, projection)


def _declared(topology: Topology, ends: NDArray[np.int32]) -> tuple[Points, Projection | None]:
    """NaN where a site has no coordinates."""
    details = [topology.detail(site) for site in topology.sites]
    globe = np.array([(each.longitude, each.latitude) for each in details], dtype=float)
    plane = np.array([(each.x, each.y) for each in details], dtype=float)
    if np.isnan(globe).all() or np.isnan(plane).sum() < np.isnan(globe).sum():
        return plane * (1, -1), None
    projection = Projection(_meridians(globe[:, 0], ends), equator=0, scale=math.degrees(1))
    west = projection.meridians[0][0]
    return projection.place((globe[:, 0] - west) % 360 + west, globe[:, 1]), projection


def _meridians(longitudes: Points, ends: NDArray[np.int32]) -> list[tuple[float, float]]:
    """Cuts the globe in the wide gap that the fewest links cross, so that the date line splits nothing."""
    known = ~np.isnan(longitudes)
    sites = np.unique((longitudes[known] + 180) % 360 - 180)
    gaps = np.diff(sites, append=sites[0] + 360)  # each to the east of its site
    west, east = np.sort(longitudes[ends[known[ends].all(axis=1)]], axis=1).T

    def crossings(gap: int) -> int:
        middle = (sites[gap] + gaps[gap] / 2 + 180) % 360 - 180
        return int((((west < middle) & (middle < east)) != (east - west > 180)).sum())

    widest = np.argsort(-gaps, kind="stable")[:8]
    cut = min((gap for gap in widest if 3 * gaps[gap] >= gaps.max()), key=crossings)
    sites = np.concatenate([sites[cut + 1 :], sites[: cut + 1] + (360 if cut + 1 < len(sites) else 0)])
    edge = float(sites[0] - gaps[cut] / 2)
    meridians, lost = [(edge, edge)], 0.0
    for one, other in pairwise(sites.tolist()):
        if other - one > _OCEAN:
            shore, far_shore = one + _SHORE, other - _SHORE
            meridians.append((shore, shore - lost))
            lost += (other - one - _OCEAN) * 0.85
            meridians.append((far_shore, far_shore - lost))
    return [*meridians, (edge + 360, edge + 360 - lost)]


def _beside_neighbours(points: Points, known: NDArray[np.bool_], graph: csr_array) -> Points:
    """Puts each site without coordinates amid its neighbours, and parts with none at all below the map."""
    points, placed = np.nan_to_num(points), known.copy()
    for _ in range(200):
        neighbours = graph @ placed.astype(float)
        moving = ~known & (neighbours > 0)
        points[moving] = (graph @ points)[moving] / neighbours[moving, None]
        placed |= moving
    if len(rest := np.flatnonzero(~placed)):
        (left, top), (right, bottom) = points[placed].min(axis=0), points[placed].max(axis=0)
        size = max(right - left, bottom - top)
        inset = _fitted(_by_links(graph[rest][:, rest])) * size * math.sqrt(len(rest) / len(points)) / 2
        points[rest] = inset + np.array([left, bottom + size / 15])
    return points


def _by_links(graph: csr_array) -> Points:
    """Each connected part with links about 1 long, and the parts in rows, the largest first."""
    _, labels = connected_components(graph, directed=False)
    parts = np.split(np.argsort(labels, kind="stable"), np.cumsum(np.bincount(labels))[:-1])
    parts.sort(key=len, reverse=True)
    shapes = [_by_hops(graph[part][:, part]) if len(part) > 1 else np.zeros((1, 2)) for part in parts]
    sizes = [np.ptp(shape, axis=0) + 1 for shape in shapes]
    row_width = max(sizes[0][0], math.sqrt(2 * sum(width * height for width, height in sizes)))
    points, x, y, row_height = np.zeros((len(labels), 2)), 0.0, 0.0, 0.0
    for part, shape, (width, height) in zip(parts, shapes, sizes, strict=True):
        if x and x + width > row_width:
            x, y, row_height = 0.0, y + row_height, 0.0
        points[part] = shape - shape.min(axis=0) + (x, y)
        x, row_height = x + width, max(row_height, height)
    return points


def _by_hops(graph: csr_array) -> Points:
    """Distances on paper as near as may be to distances in hops: pivot MDS, then stress majorization."""
    count = graph.shape[0]
    pivots = np.unique(np.linspace(0, count - 1, _PIVOTS).astype(int))
    squares = shortest_path(graph, unweighted=True, indices=pivots).T ** 2
    centred = squares - squares.mean(axis=0) - squares.mean(axis=1, keepdims=True) + squares.mean()
    points = _upright(centred)
    points *= math.sqrt(squares.max()) / np.ptp(points[:, 0])
    points += np.random.default_rng(0).normal(0, 0.05, points.shape)  # twins would otherwise never part
    if count > _REFINE_UP_TO:
        return points
    hops = shortest_path(graph, unweighted=True).astype(np.float32)
    np.fill_diagonal(hops, np.inf)
    weights = hops**-2
    solve = np.linalg.inv(np.diag(weights.sum(axis=1, dtype=float)) - weights + 1 / count)
    for _ in range(max(40, min(300, 20_000 // count))):
        x, y = points.T.astype(np.float32)
        pull = 1 / (hops * np.sqrt((x[:, None] - x) ** 2 + (y[:, None] - y) ** 2 + 1e-9))
        points = solve @ (pull.sum(axis=1)[:, None] * points - pull @ points)
    return _upright(points)


def _upright(points: Points) -> Points:
    """The two principal axes, the longer one across, with the first site toward the top left."""
    points = points - points.mean(axis=0)
    turned: Points = points @ np.linalg.eigh(points.T @ points)[1][:, [-1, -2]]
    return turned * np.where(turned[0] > 0, -1, 1)


def _apart(points: Points) -> Points:
    """Nudges sites that would hide each other."""
    room = _size(points) * min(0.04, 0.16 / math.sqrt(len(points)))
    seen: Counter[tuple[int, ...]] = Counter()
    for number, cell in enumerate(map(tuple, (points * 4 / room).round().tolist())):
        if earlier := seen[cell]:
            angle = earlier * _GOLDEN_ANGLE
            points[number] += room * 0.7 * math.sqrt(earlier) * np.array([math.cos(angle), math.sin(angle)])
        seen[cell] += 1
    for _ in range(60):
        one, other = KDTree(points).query_pairs(0.95 * room, output_type="ndarray").T
        if not len(one):
            break
        away = points[one] - points[other] + (room * 1e-6, 0)
        push = away * (room / np.linalg.norm(away, axis=1, keepdims=True) - 1) / 2
        np.add.at(points, one, push)
        np.add.at(points, other, -push)
    return points


def _size(points: Points) -> float:
    return float(np.ptp(points, axis=0).max()) or 1.0


def _fitted(points: Points) -> Points:
    fitted: Points = (points - points.min(axis=0)) / _size(points)
    return fitted
