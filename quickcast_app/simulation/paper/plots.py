"""Draws a figure as a grid of panels, with 95% intervals as error bars."""

from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import TypeVar

from matplotlib import figure as canvas
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.layout_engine import ConstrainedLayoutEngine

from quickcast_app.simulation.estimates import Estimate
from quickcast_app.simulation.paper.measures import Figure, Point

# Okabe and Ito's colours, which colour-blind readers can tell apart. A scheme keeps its own in every figure.
_COLOURS = ["#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#999999"]
_STYLE_OF_SCHEME = {
    "quickcast": 0,
    "dccast": 1,
    "quickcast-np": 2,
    "srpt": 3,
    "quickcast-two": 4,
    "dccast-2cl": 7,
}
_MARKERS = "osD^vPX*"
_Value = TypeVar("_Value")

Measured = Sequence[tuple[Point, Estimate]]


def draw(figure: Figure, measured: Measured, heading: str, path: Path) -> None:
    rows = _distinct(point.row for point in figure.points)
    columns = _distinct(point.column for point in figure.points)
    styles = _styles(_distinct(point.series for point in figure.points))
    page = canvas.Figure(
        (max(9, 3.4 * len(columns)), 1.2 + 2.8 * len(rows)),
        layout=ConstrainedLayoutEngine(h_pad=0.08, w_pad=0.08),
    )
    grid = page.subplots(len(rows), len(columns), squeeze=False)
    for row, panels in zip(rows, grid, strict=True):
        for column, axes in zip(columns, panels, strict=True):
            _draw_panel(axes, [it for it in measured if (it[0].row, it[0].column) == (row, column)], styles)
            if figure.log_scale:
                axes.set_yscale("log")
                axes.yaxis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
                axes.yaxis.set_major_formatter("{x:,.0f}")
                axes.yaxis.set_minor_formatter(ticker.NullFormatter())
            else:
                axes.set_ylim(0, 1.05 * axes.dataLim.ymax)
        panels[0].set_ylabel(row)
    for column, top, bottom in zip(columns, grid[0], grid[-1], strict=True):
        top.set_title(column, fontsize="medium")
        bottom.set_xlabel(figure.x_label)
    page.suptitle(heading, fontweight="bold")
    page.legend(*grid[0][0].get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False)
    page.savefig(path, dpi=100)


def _draw_panel(axes: Axes, measured: Measured, styles: dict[str, int]) -> None:
    xs = _distinct(point.x for point, _ in measured)
    as_bars = isinstance(xs[0], str)
    for number, (series, style) in enumerate(styles.items()):
        estimates = [estimate for point, estimate in measured if point.series == series]
        values = [it.value for it in estimates]
        below = [0 if it.low is None else it.value - it.low for it in estimates]
        above = [0 if it.high is None else it.high - it.value for it in estimates]
        colour, label = (
            _COLOURS[style % len(_COLOURS)],
            " " + series.replace("$", r"\$"),
        )  # not TeX, not hidden
        if as_bars:
            width = 0.8 / len(styles)
            places = [place - 0.4 + (number + 0.5) * width for place in range(len(xs))]
            axes.bar(places, values, width, yerr=[below, above], capsize=2, color=colour, label=label)
        else:
            marker = _MARKERS[style % len(_MARKERS)]
            axes.errorbar(
                xs, values, [below, above], capsize=2, color=colour, label=label, marker=marker, ms=4
            )
    if as_bars:
        axes.set_xticks(range(len(xs)), [str(x).replace("-", "-\n") for x in xs], fontsize="small")
    else:
        axes.set_xticks(xs)
    axes.spines[["top", "right"]].set_visible(False)
    axes.set_axisbelow(True)
    axes.grid(axis="y", alpha=0.3)


def _styles(series: list[str]) -> dict[str, int]:
    usual = {name: _STYLE_OF_SCHEME.get(name.rpartition("(")[2].rstrip(")")) for name in series}
    start = 5 if any(style is not None for style in usual.values()) else 0
    spare = iter(range(start, start + len(series)))
    return {name: next(spare) if style is None else style for name, style in usual.items()}


def _distinct(values: Iterable[_Value]) -> list[_Value]:
    return list(dict.fromkeys(values))
