"""Turns a sweep's results into comparisons, JSON and CSV."""

from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass
from itertools import groupby
from typing import Any

from quickcast_app.simulation.estimates import Estimate, mean_of, paired_ratio
from quickcast_app.simulation.runs import Contender, Result, Run
from quickcast_app.simulation.workload import Traffic

METRICS = ("mean", "p99", "max", "bandwidth", "groups_max", "groups_mean")
DEADLINE_METRICS = ("deadlines", "admitted", "met", "admitted_volume")
_OPTIONS = ("scheme", "n", "pf", "partitioner")
COLUMNS = (*_OPTIONS, "load", "seed", "id", "arrival", "source", "volume", "receiver", "completion")

Finished = Sequence[tuple[Run, Result]]  # by load, then contender, then seed


@dataclass(frozen=True)
class Summary:
    """One contender at one load, over the seeds."""

    contender: Contender
    load: float | None
    estimates: dict[str, Estimate]
    ratios: dict[str, Estimate]  # to the first contender at this load; empty for that one


def summarise(finished: Finished) -> list[Summary]:
    summaries = []
    baselines: dict[float | None, dict[str, list[float]]] = {}
    for (load, contender), group in groupby(finished, lambda pair: (_load(pair[0]), pair[0].contender)):
        results = [result for _, result in group]
        samples = {metric: [result.metrics[metric] for result in results] for metric in METRICS}
        base = baselines.setdefault(load, samples)
        ratios = {m: paired_ratio(samples[m], base[m]) for m in METRICS if base is not samples}
        summaries.append(Summary(contender, load, {m: mean_of(samples[m]) for m in METRICS}, ratios))
    return summaries


def document(finished: Finished) -> dict[str, Any]:
    """What --json prints: one run's figures and transfers, or a sweep's runs and summary."""
    runs = [
        _settings(run)
        | {metric: result.metrics[metric] for metric in METRICS}
        | {metric: result.metrics[metric] for metric in DEADLINE_METRICS}
        | {"group_entries": result.group_entries, "unreached": result.unreached}
        for run, result in finished
    ]
    if len(runs) == 1:
        return runs[0] | {"transfers": [vars(transfer) for transfer in finished[0][1].transfers]}
    summary = [
        _options(each.contender)
        | {"load": each.load}
        | {metric: asdict(estimate) for metric, estimate in each.estimates.items()}
        | {"ratios": {metric: asdict(ratio) for metric, ratio in each.ratios.items()}}
        for each in summarise(finished)
    ]
    return {"summary": summary, "runs": runs}


def receiver_rows(finished: Finished) -> Iterator[list[Any]]:
    """With COLUMNS."""
    for run, result in finished:
        settings = _settings(run).values()
        for transfer in result.transfers:
            for receiver, completion in transfer.completion.items():
                yield [
                    *settings,
                    transfer.id,
                    transfer.arrival,
                    transfer.source,
                    transfer.volume,
                    receiver,
                    completion,
                ]


def _load(run: Run) -> float | None:
    return run.traffic.load if isinstance(run.traffic, Traffic) else None


def _options(contender: Contender) -> dict[str, Any]:
    # JSON has no infinity.
    return {name: getattr(contender, name) for name in _OPTIONS} | (
        {"pf": "inf"} if contender.pf == float("inf") else {}
    )


def _settings(run: Run) -> dict[str, Any]:
    return _options(run.contender) | {"load": _load(run), "seed": run.seed}
