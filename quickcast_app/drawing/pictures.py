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
from quickcast_app.text.units import format_rate

_LINK, _UNUSED = "#4f83b8", "#b3bfcc"
# Okabe and Ito's colours, which stay apart under colour blindness.
_COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9")
_DASHES = ("solid", (0, (2.6, 1.1)), (0, (0.9, 0.9)), (0, (4, 0.9, 0.9, 0.9)))
_LEGEND_ENTRIES = 12
_LANES = ("Trees that send from the start", "Trees that send from the end")
_WHOLE_UP_TO = 30  # sites; in a larger network, a plan shows and names only what its trees use


@dataclass(frozen=True)
class Tree:
    arcs: Sequence[tuple[str, str]]
    caption: str


@dataclass(frozen=True)
class Partition:
    receivers: Sequence[str]
    trees: Sequence[Tree]
    sender: str
    backwards: bool = False


def draw_topology(topology: Topology, subtitle: str) -> Sheet:
    """A faster link is wider and darker."""
    sheet = Sheet(topology)
    rates = sorted({link.fastest for link in topology.links})

    def style(rate: float) -> dict[str, Any]:
        if len(rates) == 1:
            return {"color": _LINK, "linewidth": sheet.radius / 3}
        rank = rates.index(rate) / (len(rates) - 1)
        return {
            "color": colormaps["Blues"](0.58 + 0.38 * rank),
            "linewidth": sheet.radius * (0.3 + 0.4 * rank),
        }

    by_rate = defaultdict(list)
    for link in topology.links:
        by_rate[link.fastest].append(sheet.curve(link.source, link.target))
    for rate in rates:
        sheet.draw_lines(by_rate[rate], **style(rate))
    sheet.draw_sites(topology.sites, sheet.radius, color=INK)
    left_out = sheet.draw_names({site: {"color": INK} for site in sheet.crowded_first(topology.sites)})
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
    """A partition has a colour, and each of its trees a pattern of dashes. Alone, it has a colour for each.

    Where receivers relay, each of the two cascades has a colour, and each relay is a diamond.
    """
    alone, relays = len(partitions) == 1, {it.sender for it in partitions} - {source}
    styled = [
        (tree, {"color": _colour(stripe if alone else number), "linestyle": _DASHES[stripe % len(_DASHES)]})
        for number, partition in enumerate(partitions)
        for stripe, tree in enumerate(partition.trees)
    ]
    if cascades := bool(relays) or any(it.backwards for it in partitions):
        styled = [
            (tree, {"color": _colour(it.backwards), "linestyle": _DASHES[it.backwards]})
            for it in partitions
            for tree in it.trees
        ]
    used = {frozenset(arc) for tree, _ in styled for arc in tree.arcs}
    on_trees = {site for ends in used for site in ends}
    whole = len(topology.sites) <= _WHOLE_UP_TO
    sheet = Sheet(topology, () if whole else on_trees)
    idle = [sheet.curve(it.source, it.target) for it in topology.links if {it.source, it.target} not in used]
    sheet.draw_lines(idle, color=_UNUSED, linewidth=sheet.radius / 5)
    _draw_trees(sheet, styled)

    receivers = [site for partition in partitions for site in partition.receivers]
    transit = [site for site in topology.sites if site in on_trees and site not in (source, *receivers)]
    unused = [site for site in topology.sites if site not in on_trees]
    sheet.draw_sites(unused, 0.7 * sheet.radius, color=_UNUSED)
    sheet.draw_sites(transit, 0.85 * sheet.radius, color="white", edgecolors=FAINT_INK)
    for number, partition in enumerate(partitions):
        colour = FAINT_INK if cascades or (alone and len(styled) > 1) else _colour(number)
        sheet.draw_sites(partition.receivers, sheet.radius + 2.5, color=colour)
    sheet.draw_sites(sorted(relays), sheet.radius + 3, color=INK, marker="D")
    sheet.draw_sites([source], sheet.radius + 8, color=INK, marker="*")
    sheet.draw_names(
        {site: {"color": INK, "weight": "bold"} for site in (source, *receivers)}
        | {site: {"color": INK, "size": 0.85 * sheet.font_size} for site in sheet.crowded_first(transit)}
        | {site: {"color": FAINT_INK} for site in unused if whole}
    )

    sheet.draw_heading(title, subtitle)
    entries = [(tree.caption, {**style, "linewidth": 3}) for tree, style in styled[:_LEGEND_ENTRIES]]
    if cascades:
        lanes = {it.backwards: style for it, (_, style) in zip(partitions, styled, strict=True)}
        entries = [(_LANES[lane], {**style, "linewidth": 3}) for lane, style in sorted(lanes.items())]
        entries.append(
            ("Receiver that relays", {"marker": "D", "markersize": 8, "color": INK, "linestyle": "none"})
        )
    elif more := len(styled) - len(entries):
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
                heads.append(_arrowhead(curves[-1], 16 + round(4 * lane / len(lanes)), 1.7 * width))
        sheet.draw_lines(curves, linewidths=widths, capstyle="butt", zorder=3, **style)
        arrows = PolyCollection(heads, facecolors=style["color"], linewidths=0, zorder=4)
        sheet.axes.add_collection(arrows, autolim=False)


def _arrowhead(curve: Points, step: int, size: float) -> Points:
    place, along = curve[step], (curve[step + 1] - curve[step]) / math.dist(curve[step + 1], curve[step])
    across = np.array([along[1], -along[0]])
    head: Points = place + size * np.array([1.3 * along, across - along, -0.5 * along, -across - along])
    return head
