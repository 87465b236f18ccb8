"""How `simulate` prints its results."""

from collections.abc import Iterable

import click

from quickcast_app.cli.output import counted, print_table, printable
from quickcast_app.simulation.estimates import format_number
from quickcast_app.simulation.report import DEADLINE_METRICS, METRICS, Finished, Summary, summarise
from quickcast_app.simulation.workload import Traffic

_HEADERS = ["mean", "p99", "max", "bandwidth", "groups: max", "groups: mean"]


def _deadlines(summary: Summary, finished: Finished) -> list[str]:
    runs = [
        result.metrics
        for run, result in finished
        if (run.contender, getattr(run.traffic, "load", None)) == (summary.contender, summary.load)
    ]
    *counts, volume = (sum(metrics[name] for metrics in runs) for name in DEADLINE_METRICS)
    return [*(f"{count:,.0f}" for count in counts), f"{volume / len(runs):.0%}"]


def print_comparison(topology: str, finished: Finished) -> None:
    summaries = summarise(finished)
    seeds = len(finished) // len(summaries)
    first, result = finished[0]
    about = [printable(topology)]
    if isinstance(traffic := first.traffic, Traffic):
        about += [
            f"{traffic.sizes} sizes",
            counted(traffic.receivers, "receiver"),
            counted(traffic.slots, "slot"),
        ]
    if len(finished) == len({each.contender for each in summaries}):
        about.append(counted(result.transfer_count, "transfer"))
    about.append(f"seed {first.seed}" if seeds == 1 else f"{seeds} seeds, with 95% intervals")
    click.echo(", ".join(about))

    names = ["scheme"]
    names += [o for o in ("n", "pf", "partitioner") if len({getattr(s.contender, o) for s in summaries}) > 1]
    names += ["load"] if isinstance(traffic, Traffic) else []

    def row(summary: Summary, figures: Iterable[str]) -> list[str]:
        settings = vars(summary.contender) | {"load": f"{summary.load or 0:g}"}
        return [*(str(settings[name]) for name in names), *figures]

    def with_margin(summary: Summary, metric: str) -> str:
        estimate = summary.estimates[metric]
        if estimate.high is None or metric.startswith("groups"):
            return format_number(estimate.value)
        return f"{format_number(estimate.value)} ± {format_number(estimate.high - estimate.value)}"

    click.echo("Times are in slots. Groups are the switches' peak entries.\n")
    rows = (row(each, (with_margin(each, metric) for metric in METRICS)) for each in summaries)
    print_table(names + _HEADERS, rows, right=_HEADERS)
    if any(result.metrics["deadlines"] for _, result in finished):
        click.echo(
            "\nDeadlines, over all seeds. Transfers that were refused are in none of the figures above:\n"
        )
        headers = ["asked", "admitted", "met", "volume admitted"]
        print_table(
            names + headers, (row(each, _deadlines(each, finished)) for each in summaries), right=headers
        )
    if compared := [each for each in summaries if each.ratios]:
        click.echo("\nAs a ratio to the first row of the same load, on identical workloads:\n")
        rows = (row(each, (str(each.ratios[metric]) for metric in METRICS[:4])) for each in compared)
        print_table(names + _HEADERS[:4], rows, right=_HEADERS)
