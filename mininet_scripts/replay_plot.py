"""Draws a replay's measured completion times beside the simulator's."""

from collections.abc import Sequence
from itertools import cycle
from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from quickcast_app.text.units import format_rate

from .replay import Replay

# Okabe and Ito's colours, as in the paper's figures.
_MEASURED, _ADJUSTED, _PLAIN = "#0072B2", "#D55E00", "#999999"
_SCHEMES = (_MEASURED, _ADJUSTED, "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_BAND = 0.07


def draw(replays: Sequence[Replay], path: Path) -> None:
    """Several are of one workload under different schemes."""
    page, first = Figure((10, 4.6), layout="constrained"), replays[0]
    left, right = page.subplots(1, 2, width_ratios=(4, 3))
    if len(replays) == 1:
        _draw_distributions(left, first)
    else:
        _draw_schemes(left, replays)
    left.set(xlabel="Completion time (s)", ylabel="Receivers finished", xlim=(0, None), ylim=(0, 1.02))
    left.yaxis.set_major_formatter("{x:.0%}")
    for text in left.legend(loc="best", frameon=False, fontsize="small").get_texts():
        text.set_parse_math(False)
    _draw_pairs(right, replays)
    for axes in (left, right):
        axes.spines[["top", "right"]].set_visible(False)
        axes.set_axisbelow(True)
        axes.grid(alpha=0.3)
    what = first.scheme if len(replays) == 1 else f"{len(replays)} schemes"
    verified, copies = sum(each.verified for each in replays), sum(each.copies for each in replays)
    heading = (
        f"{what} on {first.topology} at {format_rate(first.link_rate)}: "
        f"{len(first.transfers):,} transfers, {verified:,} of {copies:,} copies verified"
    )
    if any(each.cpu_bound for each in replays):
        heading += "\nThe CPU, not the links, set the pace"
    page.suptitle(heading, fontweight="bold", parse_math=False)
    page.savefig(path, dpi=110)


def _draw_distributions(axes: Axes, replay: Replay) -> None:
    for name, label, style in (
        ("measured", "Measured", {"color": _MEASURED, "linewidth": 2.2}),
        ("adjusted", "Simulated with headers, no rounding", {"color": _ADJUSTED, "linestyle": "--"}),
        ("simulated", "Simulated", {"color": _PLAIN, "linestyle": ":"}),
    ):
        if times := _times(replay, name):
            axes.ecdf(times, label=f"{label}: mean {getattr(replay, name).mean:,.2f} s", **style)


def _draw_schemes(axes: Axes, replays: Sequence[Replay]) -> None:
    for replay, colour in zip(replays, cycle(_SCHEMES)):
        if times := _times(replay, "measured"):
            axes.ecdf(
                times, label=f"{replay.scheme}: mean {replay.measured.mean:,.2f} s", color=colour, linewidth=2
            )
        if times := _times(replay, "adjusted"):
            axes.ecdf(times, color=colour, linestyle="--", linewidth=1)
    axes.plot([], [], color=_PLAIN, linestyle="--", linewidth=1, label="Simulated with headers, no rounding")


def _times(replay: Replay, kind: str) -> list[float]:
    return [time for each in replay.transfers for time in getattr(each, kind).values()]


def _draw_pairs(axes: Axes, replays: Sequence[Replay]) -> None:
    top = 0.0
    for replay, colour in zip(replays, cycle(_SCHEMES)):
        both = [(it, site) for it in replay.transfers for site in it.measured if site in it.adjusted]
        simulated, measured = (
            [it.adjusted[site] for it, site in both],
            [it.measured[site] for it, site in both],
        )
        label = "A receiver" if replay is replays[0] else None
        axes.scatter(simulated, measured, s=14, color=colour, alpha=0.5, linewidths=0, label=label, zorder=3)
        top = max([top, *simulated, *measured])
    top = 1.05 * (top or 1)
    ends = [0, top]
    low, high = ([0, top * (1 + sign * _BAND)] for sign in (-1, 1))
    axes.fill_between(ends, low, high, color=_PLAIN, alpha=0.2, linewidth=0, label=f"Within {_BAND:.0%}")
    axes.plot(ends, ends, color=_PLAIN, linestyle="--", linewidth=1)
    axes.set(xlabel="Simulated with headers, no rounding (s)", ylabel="Measured (s)", xlim=ends, ylim=ends)
    axes.legend(loc="lower right", frameon=False, fontsize="small")
