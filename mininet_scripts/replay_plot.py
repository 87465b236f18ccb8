"""Draws a replay's measured completion times beside the simulator's."""

from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from quickcast_app.text.units import format_rate

from .replay import Replay

# Okabe and Ito's colours, as in the paper's figures.
_MEASURED, _ADJUSTED, _PLAIN = "#0072B2", "#D55E00", "#999999"
_BAND = 0.15


def draw(replay: Replay, path: Path) -> None:
    page = Figure((10, 4.6), layout="constrained")
    left, right = page.subplots(1, 2, width_ratios=(4, 3))
    _draw_distributions(left, replay)
    _draw_pairs(right, replay)
    for axes in (left, right):
        axes.spines[["top", "right"]].set_visible(False)
        axes.set_axisbelow(True)
        axes.grid(alpha=0.3)
    heading = (
        f"{replay.scheme} on {replay.topology} at {format_rate(replay.link_rate)}: "
        f"{len(replay.transfers):,} transfers, {replay.verified:,} of {replay.copies:,} copies verified"
    )
    if replay.cpu_bound:
        heading += "\nThe CPU, not the links, set the pace"
    page.suptitle(heading, fontweight="bold", parse_math=False)
    page.savefig(path, dpi=110)


def _draw_distributions(axes: Axes, replay: Replay) -> None:
    for name, label, style in (
        ("measured", "Measured", {"color": _MEASURED, "linewidth": 2.2}),
        ("adjusted", "Simulated with headers, no rounding", {"color": _ADJUSTED, "linestyle": "--"}),
        ("simulated", "Simulated", {"color": _PLAIN, "linestyle": ":"}),
    ):
        if times := [time for each in replay.transfers for time in getattr(each, name).values()]:
            axes.ecdf(times, label=f"{label}: mean {getattr(replay, name).mean:,.2f} s", **style)
    axes.set(xlabel="Completion time (s)", ylabel="Receivers finished", xlim=(0, None), ylim=(0, 1.02))
    axes.yaxis.set_major_formatter("{x:.0%}")
    axes.legend(loc="best", frameon=False, fontsize="small")


def _draw_pairs(axes: Axes, replay: Replay) -> None:
    simulated = [each.adjusted[site] for each in replay.transfers for site in each.measured]
    measured = [time for each in replay.transfers for time in each.measured.values()]
    top = 1.05 * max([*simulated, *measured], default=1)
    ends = [0, top]
    low, high = ([0, top * (1 + sign * _BAND)] for sign in (-1, 1))
    axes.fill_between(ends, low, high, color=_ADJUSTED, alpha=0.1, linewidth=0, label=f"Within {_BAND:.0%}")
    axes.plot(ends, ends, color=_ADJUSTED, linestyle="--", linewidth=1)
    axes.scatter(simulated, measured, s=14, color=_MEASURED, alpha=0.5, linewidths=0, label="A receiver")
    axes.set(xlabel="Simulated with headers, no rounding (s)", ylabel="Measured (s)", xlim=ends, ylim=ends)
    axes.legend(loc="lower right", frameon=False, fontsize="small")
