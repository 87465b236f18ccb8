"""The paper's four distributions of transfer volume. Each has a mean of 20 and is capped at 2,000."""

from collections.abc import Callable
from functools import cache, partial

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray
from scipy.optimize import brentq

MEAN = 20.0
LARGEST = 2000.0
PARETO_SMALLEST = 2.0

# Relative size: probability. Measured at Facebook by Roy et al., "Inside the Social Network's (Datacenter)
# Network", SIGCOMM 2015, and tabulated by M. Noormohammadpour in github.com/noormoha/bwr_routing (MIT).
_HADOOP: dict[float, float] = {1: 0.8, 10: 0.15, 100: 0.03, 1000: 0.02}
_CACHE_FOLLOWER = {0.1: 0.1, 1: 0.3, 10: 0.4, 100: 0.11, 1000: 0.02, 10000: 0.07}

Volumes = NDArray[np.float64]


def _exponential(random: Generator, count: int) -> Volumes:
    return np.minimum(random.exponential(MEAN, count), LARGEST)


def _pareto(random: Generator, count: int) -> Volumes:
    return np.minimum(PARETO_SMALLEST * (1 + random.pareto(_pareto_shape(), count)), LARGEST)


@cache
def _pareto_shape() -> float:
    """The shape whose mean is right after capping."""

    def capped_mean(shape: float) -> float:
        return float(PARETO_SMALLEST * ((LARGEST / PARETO_SMALLEST) ** (1 - shape) - shape) / (1 - shape))

    return float(brentq(lambda shape: capped_mean(shape) - MEAN, 0.5, 0.99))


def _point_masses(masses: dict[float, float], random: Generator, count: int) -> Volumes:
    sizes, chances = np.array(list(masses), float), np.array(list(masses.values()))
    return random.choice(sizes * MEAN / (sizes @ chances), count, p=chances)


DISTRIBUTIONS: dict[str, Callable[[Generator, int], Volumes]] = {
    "exponential": _exponential,
    "pareto": _pareto,
    "hadoop": partial(_point_masses, _HADOOP),
    "cache-follower": partial(_point_masses, _CACHE_FOLLOWER),
}
