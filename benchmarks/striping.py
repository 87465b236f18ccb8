"""One large file to ten sites on an idle GScale, from every source: quickcast-plus against a single tree. Needs root.

sudo .venv/bin/python benchmarks/striping.py [--source SITE] [--seed N]

The seed chooses the site that each source leaves out. It fails if a ratio is above the limit.
"""

import random

from lab_runs import parser_for, running_lab

from quickcast_app.mininet_scripts.replay import replay
from quickcast_app.network.load import load_topology
from quickcast_app.simulation.workload import Request

SITES = load_topology("gscale").sites
LINK_RATE, SLOT, VOLUME = 10e6, 0.5, 16  # a file of 10 MB
LIMIT = 0.65  # the minimum cut allows 0.5


def measure(scheme, requests):
    with running_lab("gscale", LINK_RATE, delay=0, scheme=scheme, slot=SLOT):
        results = [replay((request,), SLOT, say=lambda _: None) for request in requests]
    for result in results:
        if error := result.transfers[0].error:
            raise SystemExit(f"{scheme}, from {result.transfers[0].source}: {error}")
    return [result.measured for result in results]


def main():
    parser = parser_for(__doc__)
    parser.add_argument("--source", action="append", choices=SITES)
    arguments = parser.parse_args()
    pick = random.Random(arguments.seed)
    receivers = {source: pick.sample([site for site in SITES if site != source], 10) for source in SITES}
    requests = [Request(site, 0, site, tuple(receivers[site]), VOLUME) for site in arguments.source or SITES]
    striped, single = measure("quickcast-plus", requests), measure("quickcast-np", requests)
    print("| source | one tree | quickcast-plus | ratio | link bytes, ratio |")
    missed = []
    for request, ours, one in zip(requests, striped, single, strict=True):
        ratio = ours.max / one.max
        print(
            f"| {request.source} | {one.max:.2f} s | {ours.max:.2f} s | {ratio:.3f} "
            f"| {ours.link_bytes / one.link_bytes:.2f} |"
        )
        if ratio > LIMIT:
            missed.append(request.source)
    if missed:
        raise SystemExit(f"above {LIMIT} from {', '.join(missed)}")


if __name__ == "__main__":
    main()
