"""The volume that each scheme admits in the simulator, and whether every admitted deadline is met.

.venv/bin/python benchmarks/admission.py [--seeds N] [--transfers N]
"""

import argparse
from itertools import product
from statistics import geometric_mean, mean

from quickcast_app.simulation import simulate

BASELINE = "ddccast"
LOADS, SLACKS = (0.02, 0.05, 0.1, 0.2, 0.5), (10, 40)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--seed", default="1")
    parser.add_argument("--transfers", type=int, default=400)
    parser.add_argument("--scheme", default="quickcast,quickcast-plus,quickcast-relay")
    arguments = parser.parse_args()
    schemes, admitted, missed = [BASELINE, *arguments.scheme.split(",")], 0, 0
    print(f"| network | slack | load | {' | '.join(schemes)} |")
    for network in ("gscale", "cogent"):
        ratios = {scheme: [] for scheme in schemes}
        for slack, load in product(SLACKS, LOADS):
            slots, shares = int(arguments.transfers / load), {}
            runs = simulate(
                network, scheme=schemes, load=load, slots=slots, slack=slack, seed=arguments.seed, jobs=1
            ).runs
            for scheme in schemes:
                shares[scheme] = mean(run["admitted_volume"] for run in runs if run["scheme"] == scheme)
                ratios[scheme].append(shares[scheme] / shares[BASELINE])
            admitted += sum(run["admitted"] for run in runs)
            missed += sum(run["admitted"] - run["met"] for run in runs)
            print(f"| {network} | {slack} | {load} |", *(f"{it:.2f} |" for it in shares.values()), flush=True)
        print(
            f"| {network} | over {BASELINE} | |", *(f"{geometric_mean(it):.2f} |" for it in ratios.values())
        )
    print(f"{missed} of {admitted:,} admitted deadlines were missed")
    if missed:
        raise SystemExit(1)


if __name__ == "__main__":
    main()
