"""A sheet with a topology's map on it, to which the two kinds of picture add their own marks."""

import io
import math
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.lines import Line2D
from matplotlib.patches import PathPatch
from matplotlib.path import Path as Outline
from matplotlib.textpath import text_to_path

from quickcast_app.drawing.labels import Label, place_labels
from quickcast_app.drawing.land import land_rings
from quickcast_app.errors import InputError
from quickcast_app.network.layout import Points, Projection, lay_out
from quickcast_app.network.topology import Topology

INK, FAINT_INK = "#17263c", "#66758a"
MAX_SITES, MAX_LINKS = 2000, 10_000
_SEA, _LAND, _COAST, _PAPER = "#e9f0f7", "#fdfdfb", "#cdd9e5", "#f8fafc"
_LONGEST_LABEL = 28
_FINEST_COAST = 3.0  # degrees across; on a closer map the outline is too coarse to help
_SMALLEST_REGION = 0.1  # of the whole map
_NAME: dict[str, Any] = {
    "ha": "center",
    "va": "center_baseline",
    "zorder": 6,
    "parse_math": False,
    "bbox": {"boxstyle": "round,pad=0.08,rounding_size=0.3", "color": "white", "alpha": 0.6, "linewidth": 0},
}
_STEPS = np.linspace(0, 1, 25)[:, None]


class Sheet:
    def __init__(self, topology: Topology, focus: Collection[str] = ()) -> None:
        """With a `focus`, the sheet shows only the region of those sites, on a scale that suits their number."""
        if len(topology.sites) > MAX_SITES or len(topology.links) > MAX_LINKS:
            raise InputError(f"a picture has room for {MAX_SITES:,} sites and {MAX_LINKS:,} links")
        layout, count = lay_out(topology), len(focus or topology.sites)
        unit = np.array(list(layout.positions.values()))
        shown = np.array([layout.positions[site] for site in focus]) if focus else unit
        low, extent = shown.min(axis=0), np.ptp(shown, axis=0)
        self.font_size = float(np.interp(count, [12, 50, 200], [12, 11, 9]))
        self.radius = float(np.interp(len(topology.sites), [12, 50, 200], [6.5, 4.8, 4]))
        scale = min(230 * count**0.42, 3600) / max(extent[0], extent[1] / 0.7, _SMALLEST_REGION)
        self._size = np.maximum(extent * scale + (170, 110), (720, 300))
        self._zoom = max(1.0, self._size[0] / 1100)  # the title and legend keep their proportion to the sheet
        corner = (self._size - extent * scale) / 2 - low * scale
        self._points = corner + unit * scale
        self.places: dict[str, Points] = dict(zip(topology.sites, self._points, strict=True))
        self._curves = {(it.source, it.target): self._curve(it.source, it.target) for it in topology.links}
        self._radii: dict[str, float] = {}

        self.figure = Figure(figsize=tuple(self._size / 72))
        self.axes = self.figure.add_axes((0, 0, 1, 1), xlim=(0, self._size[0]), ylim=(self._size[1], 0))
        self.axes.set(xticks=[], yticks=[], facecolor=_PAPER)
        self.axes.spines[:].set(color=_COAST, linewidth=0.8)
        if layout.projection and math.degrees(1 / layout.projection.scale) >= _FINEST_COAST:
            self._draw_land(layout.projection, corner, scale)

    def _draw_land(self, projection: Projection, corner: Points, scale: float) -> None:
        self.axes.set_facecolor(_SEA)
        rings = [corner + ring * scale for ring in land_rings(projection)]
        in_view = [it for it in rings if (it.max(axis=0) > 0).all() and (it.min(axis=0) < self._size).all()]
        closed = (Outline(np.vstack([ring, ring[:1]]), closed=True) for ring in in_view)
        land = Outline.make_compound_path(*closed)
        self.axes.add_artist(PathPatch(land, facecolor=_LAND, edgecolor=_COAST, linewidth=0.6, zorder=0))

    def _curve(self, source: str, target: str) -> Points:
        """Straight, unless it would run over another site and seem to stop there."""
        start, end = self.places[source], self.places[target]
        length = max(math.dist(start, end), 1e-9)
        along = (end - start) / length
        across = np.array([along[1], -along[0]])
        share, offset = (self._points - start) @ along / length, (self._points - start) @ across
        between = (share > 0.001) & (share < 0.999)
        rise = 4 * share[between] * (1 - share[between])

        def overlap(bow: float) -> float:
            return (
                float((self.radius + 3 - np.abs(offset[between] - bow * rise)).clip(0).sum()) + abs(bow) / 50
            )

        bow = min((min(length, 400) * it for it in (0, 0.05, -0.05, 0.1, -0.1, 0.16, -0.16)), key=overlap)
        curve: Points = start + _STEPS * (end - start) + 4 * _STEPS * (1 - _STEPS) * bow * across
        return curve

    def curve(self, source: str, target: str) -> Points:
        return (
            self._curves[source, target]
            if (source, target) in self._curves
            else self._curves[target, source][::-1]
        )

    def crowded_first(self, sites: Sequence[str]) -> list[str]:
        """In the order in which their names should choose a place."""
        closeness = {
            it: np.exp(-np.linalg.norm(self._points - self.places[it], axis=1) / 30).sum() for it in sites
        }
        return sorted(sites, key=lambda site: -closeness[site])

    def draw_lines(self, curves: Sequence[Points], **style: Any) -> None:
        self.axes.add_collection(LineCollection(curves, **{"capstyle": "round", **style}), autolim=False)

    def draw_sites(self, sites: Sequence[str], radius: float, **style: Any) -> None:
        self._radii |= dict.fromkeys(sites, radius)
        x, y = np.array([self.places[site] for site in sites]).reshape(-1, 2).T
        self.axes.scatter(
            x, y, (2 * radius) ** 2, **{"edgecolors": "white", "linewidths": 1, "zorder": 5, **style}
        )

    def draw_names(self, styles: Mapping[str, dict[str, Any]]) -> int:
        """Earlier sites get the better places. Returns the number of names for which there is no room."""
        texts = {it: it if len(it) <= _LONGEST_LABEL else it[: _LONGEST_LABEL - 1] + "…" for it in styles}
        labels = []
        for site, style in styles.items():
            size = style.get("size", self.font_size)
            font = FontProperties(size=size, weight=style.get("weight", "normal"))
            width = text_to_path.get_text_width_height_descent(texts[site], font, ismath=False)[0]
            labels.append(Label(self.places[site], self._radii[site], np.array([width + 2, size * 1.1])))
        marks = np.array([(*label.site, label.radius) for label in labels])
        ink = np.vstack([np.empty((0, 2)), *map(_dotted, self._curves.values())])
        places = place_labels(labels, marks, ink, self._size)
        for (site, style), place in zip(styles.items(), places, strict=True):
            if place:
                x, y = place.centre
                self.axes.text(x, y, texts[site], **{"size": self.font_size, **_NAME, **style})
        leaders = [place.leader for place in places if place and place.leader is not None]
        self.draw_lines(leaders, color=INK, linewidth=0.7, linestyle=(0, (1, 2)), zorder=4.5)
        return sum(place is None for place in places)

    def draw_heading(self, title: str, subtitle: str) -> None:
        style: dict[str, Any] = {"xy": (0, 1), "xycoords": "axes fraction", "textcoords": "offset points"}
        for text, height, size, weight, colour in (
            (title, 29, 17, "bold", INK),
            (subtitle, 11, 11, "normal", FAINT_INK),
        ):
            font: dict[str, Any] = {
                "size": size * self._zoom,
                "weight": weight,
                "color": colour,
                "parse_math": False,
            }
            self.axes.annotate(text, xytext=(0, height * self._zoom), **style, **font)

    def draw_legend(self, entries: Sequence[tuple[str, dict[str, Any]]], columns: int) -> None:
        self.axes.legend(
            [Line2D([], [], **style) for _, style in entries],
            [text for text, _ in entries],
            loc="upper left",
            bbox_to_anchor=(0, 0),
            ncols=columns,
            frameon=False,
            borderpad=0,
            borderaxespad=0.9,
            handlelength=2.6,
            fontsize=10.5 * self._zoom,
            labelcolor=INK,
        )

    def render(self, path: Path) -> bytes:
        """In the format that the path's suffix names. The same picture always gives the same bytes."""
        kind, file = path.suffix.lower()[1:], io.BytesIO()
        with matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "quickcast"}):
            self.figure.savefig(
                file,
                format=kind,
                dpi=float(np.clip(72 * 2600 / self._size[0], 100, 144)),
                bbox_inches="tight",
                pad_inches=0.2 * self._zoom,
                metadata={"Date": None} if kind == "svg" else None,
            )
        return file.getvalue()


def _dotted(curve: Points) -> Points:
    """Points about 3 apart all along a curve."""
    steps = np.linspace(0, 1, 2 + int(math.dist(curve[0], curve[-1]) / 3))
    return np.column_stack([np.interp(steps, _STEPS[:, 0], axis) for axis in curve.T])
