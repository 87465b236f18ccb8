"""The picture of a topology, and that of a plan's trees on it."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.collections import PolyCollection
from matplotlib.colors import hsv_to_rgb, to_hex

from quickcast_app.drawing.sheet import FAINT_INK, INK, Sheet
from quickcast_app.network.layout import Points
from quickcast_app.network.topology import Topology
from quickcast_app.network.units import format_rate

_LINK, _UNUSED = "#4f83b8", "#b3bfcc"
# Okabe and Ito's colours, which stay apart under colour blindness.
_COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9")
_DASHES = ("solid", (0, (2.6, 1.1)), (0, (0.9, 0.9)), (0, (4, 0.9, 0.9, 0.9)))
_LEGEND_ENTRIES = 12


@dataclass(frozen=True)
class Tree:
    arcs: Sequence[tuple[str, str]]
    caption: str


@dataclass(frozen=True)
class Partition:
    receivers: Sequence[str]
    trees: Sequence[Tree]


def draw_topology(topology: Topology, subtitle: str) -> Sheet:
    """A faster link is wider and darker."""
    sheet = Sheet(topology)
    rates = sorted({link.capacity for link in topology.links})

    def style(rate: float) -> dict[str, Any]:
        if len(rates) == 1:
            return {"color": _LINK, "linewidth": sheet.radius / 3}
        rank = rates.index(rate) / (len(rates) - 1)
        return {
            "color": colormaps["Blues"](0.45 + 0.45 * rank),
            "linewidth": sheet.radius * (0.24 + 0.4 * rank),
        }

    by_rate = defaultdict(list)
    for link in topology.links:
        by_rate[link.capacity].append(sheet.curve(link.source, link.target))
    for rate in rates:
        sheet.draw_lines(by_rate[rate], **style(rate))
    sheet.draw_sites(topology.sites, sheet.radius, color=INK)
    hubs_first = sorted(topology.sites, key=lambda site: -len(topology.neighbours[site]))
    left_out = sheet.draw_names({site: {"color": INK} for site in hubs_first})
    sheet.draw_heading(
        topology.name, subtitle + (f"; no room for {left_out} of the names" if left_out else "")
    )
    if len(rates) > 1:
        shown = np.unique(np.linspace(0, len(rates) - 1, 6).round().astype(int))
        sheet.draw_legend([(format_rate(rates[index]), style(rates[index])) for index in shown], columns=6)
    return sheet


def draw_plan(
    topology: Topology, source: str, partitions: Sequence[Partition], title: str, subtitle: str
) -> Sheet:
    """A partition has a colour, and each of its trees a pattern of dashes."""
    sheet = Sheet(topology)
    curves = [sheet.curve(link.source, link.target) for link in topology.links]
    sheet.draw_lines(curves, color=_UNUSED, linewidth=sheet.radius / 5)
    styled = [
        (tree, {"color": _colour(number), "linestyle": _DASHES[stripe % len(_DASHES)]})
        for number, partition in enumerate(partitions)
        for stripe, tree in enumerate(partition.trees)
    ]
    _draw_trees(sheet, styled)

    receivers = [site for partition in partitions for site in partition.receivers]
    on_trees = {site for tree, _ in styled for arc in tree.arcs for site in arc}
    transit = [site for site in topology.sites if site in on_trees and site not in (source, *receivers)]
    unused = [site for site in topology.sites if site not in on_trees]
    sheet.draw_sites(unused, 0.7 * sheet.radius, color=_UNUSED)
    sheet.draw_sites(transit, 0.85 * sheet.radius, color="white", edgecolors=FAINT_INK)
    for number, partition in enumerate(partitions):
        sheet.draw_sites(partition.receivers, sheet.radius + 2.5, color=_colour(number))
    sheet.draw_sites([source], sheet.radius + 8, color=INK, marker="*")
    sheet.draw_names(
        {site: {"color": INK, "weight": "bold"} for site in (source, *receivers)}
        | {site: {"color": INK} for site in transit}
        | {site: {"color": FAINT_INK} for site in unused}
    )

    sheet.draw_heading(title, subtitle)
    entries = [(tree.caption, {**style, "linewidth": 3}) for tree, style in styled[:_LEGEND_ENTRIES]]
    if more := len(styled) - len(entries):
        entries.append((f"and {more} more", {"linestyle": "none"}))
    for text, marker, size, fill in (("Source", "*", 14, INK), ("Receiver", "o", 9, FAINT_INK)):
        entries.append((text, {"marker": marker, "markersize": size, "color": fill, "linestyle": "none"}))
    sheet.draw_legend(entries, columns=2)
    return sheet


def _colour(number: int) -> str:
    if number < len(_COLOURS):
        return _COLOURS[number]
    return str(to_hex(tuple(hsv_to_rgb((number * 0.618034 % 1, 0.75, 0.5 + 0.15 * (number % 3))))))


def _draw_trees(sheet: Sheet, styled: Sequence[tuple[Tree, dict[str, Any]]]) -> None:
    """Trees that share a link run side by side along it."""
    sharing: dict[frozenset[str], list[int]] = defaultdict(list)
    for number, (tree, _) in enumerate(styled):
        for arc in tree.arcs:
            sharing[frozenset(arc)].append(number)
    widest = 1.2 + 0.3 * sheet.radius
    for number, (tree, style) in enumerate(styled):
        curves, widths, heads = [], [], []
        for arc in tree.arcs:
            lanes = sharing[frozenset(arc)]
            width = widest * min(1, 3 / len(lanes))
            lane = lanes.index(number) - (len(lanes) - 1) / 2
            curve = sheet.curve(*arc)
            length = max(math.dist(curve[0], curve[-1]), 1e-9)
            along = (curve[-1] - curve[0]) / length
            side = lane if arc[0] < arc[1] else -lane
            curves.append(curve + 1.5 * width * side * np.array([along[1], -along[0]]))
            widths.append(width)
            if length > 7 * sheet.radius:
                heads.append(_arrowhead(curves[-1][15 + round(4 * lane / len(lanes))], along, 1.7 * width))
        sheet.draw_lines(curves, linewidths=widths, capstyle="butt", zorder=3, **style)
        arrows = PolyCollection(heads, facecolors=style["color"], linewidths=0, zorder=4)
        sheet.axes.add_collection(arrows, autolim=False)


def _arrowhead(place: Points, along: Points, size: float) -> Points:
    across = np.array([along[1], -along[0]])
    head: Points = place + size * np.array([1.3 * along, across - along, -0.5 * along, -across - along])
    return head
