"""Draws a history of rates: a row for each stream of one transfer, or for each of several transfers."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter
from numpy.typing import NDArray

from quickcast_app.history.format import RateHistory, StreamRates

_MOST_ROWS, _LONGEST_NAME = 10, 90
_ALLOTTED, _DELIVERED = "#17263c", "#0072B2"

_Rows = list[tuple[str, list[StreamRates]]]


def draw(history: RateHistory) -> Figure:
    title, rows = _arrange(history)
    page = Figure((9, 1.4 + 1.15 * len(rows)), layout="constrained")
    column = page.subplots(len(rows), sharex=True, squeeze=False)[:, 0]
    for axes, (name, streams) in zip(column, rows, strict=True):
        _draw_row(axes, name, streams)
    for axes in column[2:]:  # the first row is the sum, and may be far above the rest
        axes.set_ylim(0, top := max(each.get_ylim()[1] for each in column[1:]))
        column[1].set_ylim(0, top)
    column[-1].set_xlim(left=0)
    column[-1].set_xlabel("Seconds")
    if history.recorded_from:
        title += (
            f"\nThe controller restarted at {history.recorded_from:,.1f} s, and earlier rates were not kept"
        )
    page.suptitle(title, fontweight="bold", parse_math=False)
    page.legend(*column[0].get_legend_handles_labels(), loc="outside lower right", ncols=2, frameon=False)
    return page


def _arrange(history: RateHistory) -> tuple[str, _Rows]:
    streams, transfers = history.streams, dict[str, list[StreamRates]]()
    for stream in streams:
        transfers.setdefault(stream.transfer, []).append(stream)
    if not streams:
        return "No rates were recorded", [("", [])]
    if len(transfers) == 1:
        title, kind = f"Rates of transfer {streams[0].transfer}, from {streams[0].source}", "streams"
        rows = [
            (f"Stream {it.stream}, from {it.source} to {', '.join(it.receivers)}", [it]) for it in streams
        ]
    else:
        title, kind = f"Rates of {len(transfers):,} transfers", "transfers"
        rows = [(f"Transfer {name}, from {its[0].source}", its) for name, its in transfers.items()]
    if len(rows) == 1:
        return title, rows
    largest = sorted(range(len(rows)), key=lambda index: -_volume(rows[index][1]))[:_MOST_ROWS]
    below = f" (below, the {_MOST_ROWS} that delivered most)" if len(rows) > _MOST_ROWS else ""
    return title, [(f"All {len(rows):,} {kind}{below}", streams), *(rows[index] for index in sorted(largest))]


def _volume(streams: list[StreamRates]) -> float:
    return sum(it.delivered * (it.end - it.start) for stream in streams for it in stream.samples)


def _draw_row(axes: Axes, name: str, streams: list[StreamRates]) -> None:
    edges, (allotted, delivered) = _summed(streams)
    axes.stairs(delivered, edges, fill=True, color=_DELIVERED, alpha=0.4, linewidth=0, label="Delivered")
    axes.stairs(allotted, edges, color=_ALLOTTED, linewidth=1.1, label="Allotted")
    if len(name) > _LONGEST_NAME:
        name = f"{name[:_LONGEST_NAME]}…"
    axes.set_title(name, loc="left", fontsize="small", parse_math=False)
    axes.set_ylim(0, 1.1 * max(allotted.max(), delivered.max(), 1))
    axes.yaxis.set_major_formatter(EngFormatter("bit/s"))
    axes.tick_params(labelsize="small")
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(alpha=0.3)


def _summed(streams: list[StreamRates]) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """The times at which any rate changes, and the allotted and the delivered sums between them."""
    samples = [(it.start, it.end, it.allotted, it.delivered) for stream in streams for it in stream.samples]
    table = np.array(samples or [(0, 1, 0, 0)], np.float64)
    edges = np.unique(table[:, :2])
    changes = np.zeros((len(edges), 2))
    np.add.at(changes, edges.searchsorted(table[:, 0]), table[:, 2:])
    np.subtract.at(changes, edges.searchsorted(table[:, 1]), table[:, 2:])
    return edges, np.maximum(changes.cumsum(axis=0)[:-1], 0).T
