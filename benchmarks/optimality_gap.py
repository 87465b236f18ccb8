"""How far each scheme is from the exact optimum, on small random workloads on GScale.

python benchmarks/optimality_gap.py [--instances 30] [--time-limit 20]
"""

import argparse
import random
import statistics
import time

import numpy as np

from quickcast_app.cli.output import print_table
from quickcast_app.network.load import load_topology
from quickcast_app.simulation.optimum import COMPARABLE, solve
from quickcast_app.simulation.runs import Contender, Run, execute
from quickcast_app.simulation.workload import Request, Workload


def instance(sites: tuple[str, ...], seed: int) -> Workload:
    """Four transfers that arrive together, as in the paper's model, with 3 receivers and volumes 1 to 4."""
    rng = random.Random(seed)
    ends = (rng.sample(sites, 4) for _ in range(4))
    return tuple(
        Request(number, 0, source, tuple(receivers), rng.randint(1, 4))
        for number, (source, *receivers) in enumerate(ends)
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--instances", type=int, default=30)
    parser.add_argument("--time-limit", type=float, default=20, metavar="SECONDS")
    options = parser.parse_args()
    gscale = load_topology("gscale")
    means: dict[str, list[float]] = {scheme: [] for scheme in COMPARABLE}
    optima, seconds = [], []
    for seed in range(options.instances):
        workload = instance(gscale.sites, seed)
        start = time.perf_counter()
        optima.append(solve(gscale, workload, time_limit=options.time_limit))
        seconds.append(time.perf_counter() - start)
        for scheme, found in means.items():
            found.append(execute(Run(gscale, workload, Contender(scheme), 1)).metrics["mean"])
    proved = sum(best.lower_bound == best.mean for best in optima)
    print(f"{proved} of {options.instances} proved optimal; median time {statistics.median(seconds):.1f} s")
    print("Mean completion time over that of the best schedule found, and over the lower bound:")
    rows = []
    for scheme, found in means.items():
        gaps = np.divide(found, [best.mean for best in optima])
        at_most = np.divide(found, [best.lower_bound for best in optima])
        figures = (f"{figure:.2f}" for figure in (gaps.mean(), gaps.max(), at_most.mean()))
        rows.append([scheme, *figures, str(np.sum(at_most < 1 + 1e-9))])
    print_table(["scheme", "mean", "worst", "mean, over the bound", "optimal"], rows)


if __name__ == "__main__":
    main()
