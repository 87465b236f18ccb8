"""Numbers that are described before they are measured, so that the runs they need can be collected first."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass

from quickcast_app.network.topology import Topology
from quickcast_app.simulation.estimates import Estimate, mean_of, paired_ratio
from quickcast_app.simulation.random_topology import RandomTopology
from quickcast_app.simulation.runs import Contender, Result, Run
from quickcast_app.simulation.workload import Traffic

BELOW_1, ABOVE_1 = "below 1", "above 1"


@dataclass(frozen=True)
class Setting:
    topology: Topology | RandomTopology
    traffic: Traffic

    def of(self, scheme: str, metric: str, partitioner: str = "proximity") -> "Quantity":
        return Quantity(self, Contender(scheme, partitioner=partitioner), metric)

    def ratio(self, scheme: str, baseline: str, metric: str) -> "Ratio":
        return self.of(scheme, metric) / self.of(baseline, metric)


@dataclass(frozen=True)
class Quantity:
    setting: Setting
    contender: Contender
    metric: str

    def __truediv__(self, other: "Quantity") -> "Ratio":
        return Ratio(self, other)

    def runs(self, seeds: Sequence[int]) -> list[Run]:
        return [Run(self.setting.topology, self.setting.traffic, self.contender, seed) for seed in seeds]

    def samples(self, results: Mapping[Run, Result], seeds: Sequence[int]) -> list[float]:
        return [results[run].metrics[self.metric] for run in self.runs(seeds)]

    def estimate(self, results: Mapping[Run, Result], seeds: Sequence[int]) -> Estimate:
        return mean_of(self.samples(results, seeds))


@dataclass(frozen=True)
class Ratio:
    top: Quantity
    bottom: Quantity

    def runs(self, seeds: Sequence[int]) -> list[Run]:
        return self.top.runs(seeds) + self.bottom.runs(seeds)

    def estimate(self, results: Mapping[Run, Result], seeds: Sequence[int]) -> Estimate:
        return paired_ratio(self.top.samples(results, seeds), self.bottom.samples(results, seeds))


class Extreme:
    """The paper's "up to": the highest or lowest of several ratios, with that one's interval."""

    def __init__(self, pick: Callable[..., Estimate], ratios: Iterable["Measure"]) -> None:
        self._pick = pick
        self._ratios = list(ratios)

    def runs(self, seeds: Sequence[int]) -> list[Run]:
        return [run for ratio in self._ratios for run in ratio.runs(seeds)]

    def estimate(self, results: Mapping[Run, Result], seeds: Sequence[int]) -> Estimate:
        estimates = (ratio.estimate(results, seeds) for ratio in self._ratios)
        return self._pick(estimates, key=lambda estimate: estimate.value)


Measure = Quantity | Ratio | Extreme


@dataclass(frozen=True)
class Point:
    """One bar or marker. `row` and `column` name its panel."""

    row: str
    column: str
    series: str
    x: str | int  # text gives bars, and numbers give lines
    measure: Measure


@dataclass(frozen=True)
class Claim:
    what: str
    paper: float | str | None  # a number, BELOW_1 or ABOVE_1; None where the paper says nothing
    measure: Measure
    why: str = ""  # what accounts for a difference, shown only if there is one


@dataclass(frozen=True)
class Figure:
    name: str
    title: str
    x_label: str
    points: list[Point]
    claims: list[Claim]
    log_scale: bool = False
