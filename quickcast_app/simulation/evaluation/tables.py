"""Which runs an evaluation needs, and the ratios that it makes of their results."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from statistics import geometric_mean

from quickcast_app.simulation.estimates import Estimate, paired_ratio
from quickcast_app.simulation.evaluation.ablations import ABLATIONS
from quickcast_app.simulation.evaluation.bound import least_mean
from quickcast_app.simulation.evaluation.cases import SUITES, Case
from quickcast_app.simulation.runs import Result, Run

BASELINE = "quickcast"
METRICS = ("mean", "p99", "max", "bandwidth", "groups_max")
BOUND = "least_mean"
TITLES = {
    "standard": "The 16 standard cases",
    "facebook": "Facebook's sizes",
    "mixed": "Links of mixed capacity",
    "uplink-1": "Each host can send as much as one link carries",
    "uplink-2": "Each host can send as much as two links carry",
    "groups": "Overload, with 512 groups in each switch",
    "ingredients": "The standard cases, with one ingredient left out",
}

Ratios = dict[str, Estimate]


@dataclass(frozen=True)
class Row:
    """Geometric means over its cases and the seeds, of a scheme's figures over the baseline's."""

    label: str
    scheme: str
    cases: Sequence[Case]


def rows_of(table: str, scheme: str) -> list[Row]:
    if table == "ingredients":
        without = {
            f"no {name}": f"{kind.__module__}:{kind.__name__}" for name, kind in ABLATIONS[scheme].items()
        }
        return [Row(label, name, SUITES["standard"]) for label, name in ({"whole": scheme} | without).items()]
    cases = SUITES[table]
    return [*(Row(str(case), scheme, [case]) for case in cases), Row("all", scheme, cases)]


def runs_for(rows: Sequence[Row], seeds: Sequence[int]) -> list[Run]:
    pairs = [(case, scheme) for row in rows for case in row.cases for scheme in (BASELINE, row.scheme)]
    return [case.run(scheme, seed) for seed in seeds for case, scheme in dict.fromkeys(pairs)]


def measure(rows: Sequence[Row], seeds: Sequence[int], results: Mapping[Run, Result]) -> list[Ratios]:
    """For each row, each of METRICS, and the lower bound over the baseline's mean."""

    def by_seed(row: Row, scheme: str, metric: str) -> list[float]:
        return [
            geometric_mean(results[case.run(scheme, seed)].metrics[metric] for case in row.cases)
            for seed in seeds
        ]

    measured = []
    for row in rows:
        ratios = {m: paired_ratio(by_seed(row, row.scheme, m), by_seed(row, BASELINE, m)) for m in METRICS}
        least = [geometric_mean(_bound(case, seed) for case in row.cases) for seed in seeds]
        measured.append(ratios | {BOUND: paired_ratio(least, by_seed(row, BASELINE, "mean"))})
    return measured


@cache
def _bound(case: Case, seed: int) -> float:
    return least_mean(*case.run(BASELINE, seed).draw())
