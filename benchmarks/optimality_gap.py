"""How far each scheme is from the exact optimum, on small random workloads on GScale.

python benchmarks/optimality_gap.py [--instances 30] [--time-limit 20]
"""

import argparse
import random
import statistics
import time

from quickcast_app.cli.output import print_table
from quickcast_app.network.load import load_topology
from quickcast_app.planning.schemes import BUILT_IN
from quickcast_app.simulation.optimum import solve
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
    gaps: dict[str, list[float]] = {scheme: [] for scheme in BUILT_IN}
    proved, seconds = 0, []
    for seed in range(options.instances):
        workload = instance(gscale.sites, seed)
        start = time.perf_counter()
        best = solve(gscale, workload, time_limit=options.time_limit)
        seconds.append(time.perf_counter() - start)
        proved += best.lower_bound == best.mean
        for scheme, found in gaps.items():
            # Against the bound, so that an instance left unproved can only overstate a gap.
            found.append(
                execute(Run(gscale, workload, Contender(scheme), 1)).metrics["mean"] / best.lower_bound
            )
    print(f"{proved} of {options.instances} proved optimal; median time {statistics.median(seconds):.1f} s")
    print("Mean completion time over the optimum's:")
    print_table(
        ["scheme", "mean", "worst", "optimal"],
        (
            [
                scheme,
                f"{statistics.mean(found):.2f}",
                f"{max(found):.2f}",
                str(sum(g < 1 + 1e-9 for g in found)),
            ]
            for scheme, found in gaps.items()
        ),
    )


if __name__ == "__main__":
    main()
