"""95% confidence intervals over seeds."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import stdtrit


@dataclass(frozen=True)
class Estimate:
    """One seed gives no interval, so then `low` and `high` are None."""

    value: float
    low: float | None = None
    high: float | None = None

    def __str__(self) -> str:
        if self.low is None or self.high is None:
            return format_number(self.value)
        return f"{format_number(self.value)} ({format_number(self.low)} to {format_number(self.high)})"


def mean_of(samples: Sequence[float]) -> Estimate:
    """The mean, with Student's interval."""
    mean = float(np.mean(samples))
    if len(samples) < 2:
        return Estimate(mean)
    margin = float(stdtrit(len(samples) - 1, 0.975) * np.std(samples, ddof=1) / math.sqrt(len(samples)))
    return Estimate(mean, mean - margin, mean + margin)


def paired_ratio(samples: Sequence[float], baselines: Sequence[float]) -> Estimate:
    """The geometric mean of each seed's ratio. Pairing cancels what the two share, the workload."""
    logs = mean_of([math.log(sample / base) for sample, base in zip(samples, baselines, strict=True)])
    if logs.low is None or logs.high is None:
        return Estimate(math.exp(logs.value))
    return Estimate(math.exp(logs.value), math.exp(logs.low), math.exp(logs.high))


def format_number(value: float) -> str:
    return f"{value:,.{0 if abs(value) >= 99.95 else 1 if abs(value) >= 9.995 else 2}f}"
