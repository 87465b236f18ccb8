"""Deadlines: what is admitted, whether it is met, and what admission costs.

python benchmarks/deadlines.py volume [--seed 1-3] [--transfers 400]    in the simulator
python benchmarks/deadlines.py post [--transfers 2000]                  the real controller on a model of Cogent
sudo python benchmarks/deadlines.py met [--transfers 50]                on the lab, with delay and loss
sudo python benchmarks/deadlines.py lone                                the same lab, idle
"""

import argparse
import contextlib
import filecmp
import os
import random
import tempfile
import time
from itertools import product
from statistics import geometric_mean, mean, median, quantiles

from lab_runs import running_lab
from model_network import Agent, modelled

from quickcast_app.cli.output import print_table
from quickcast_app.client import DeadlineRefused, TransferRequest
from quickcast_app.messages import RELAY, STRIPES
from quickcast_app.mininet_scripts.handle import Lab
from quickcast_app.mininet_scripts.strain import StrainGauge
from quickcast_app.network.load import load_topology
from quickcast_app.simulation import simulate
from quickcast_app.text.units import parse_rate

BASELINE = "ddccast"
LOADS, SLACKS = (0.02, 0.05, 0.1, 0.2, 0.5), (10, 40)
LOSS, HEAVY = 0.01, 4
HOUR = 3600


def volume(schemes, seed, transfers, _):
    """The share of the volume that each scheme admits."""
    schemes, admitted, missed, rows = [BASELINE, *schemes], 0, 0, []
    for network in ("gscale", "cogent"):
        ratios = {scheme: [] for scheme in schemes}
        for slack, load in product(SLACKS, LOADS):
            shape = {"load": load, "slots": int((transfers or 400) / load), "slack": slack}
            runs = simulate(network, scheme=schemes, seed=seed, jobs=1, rows=False, **shape).runs
            shares = [mean(run["admitted_volume"] for run in runs if run["scheme"] == it) for it in schemes]
            for scheme, share in zip(schemes, shares, strict=True):
                ratios[scheme].append(share / shares[0])
            admitted += sum(run["admitted"] for run in runs)
            missed += sum(run["admitted"] - run["met"] for run in runs)
            rows.append([network, str(slack), str(load), *(f"{it:.2f}" for it in shares)])
        rows.append([network, "ratio", "", *(f"{geometric_mean(it):.3f}" for it in ratios.values())])
    print_table(["network", "slack", "load", *schemes], rows)
    print(f"{missed} of {admitted:,} admitted deadlines were missed")
    return not missed


def post(schemes, seed, transfers, _):
    """Requests with and without a deadline take turns, and each is cancelled again."""
    pick, sites, rows = random.Random(seed), load_topology("cogent").sites, []
    Agent.size = 10**11  # so that thousands fit in two days
    Agent.features = STRIPES, RELAY

    def submit(client, promised):
        source, *receivers = pick.sample(sites, 11)
        deadline = time.time() + pick.uniform(2, 48) * HOUR if promised else None
        return client.submit(TransferRequest(source, receivers, size=Agent.size, deadline=deadline))

    for scheme in schemes:
        with (
            tempfile.TemporaryDirectory() as folder,
            modelled(folder, "cogent", f"--scheme={scheme}") as network,
        ):
            client, held, times = network.client, 0, {False: [], True: []}
            while held < (transfers or 2000):
                with contextlib.suppress(DeadlineRefused):
                    held += submit(client, True).admitted
            while any(client.transfers(state="pending")):
                time.sleep(1)
            for promised in (False, True) * 150:
                time.sleep(pick.expovariate(10))
                began, transfer = time.perf_counter(), None
                with contextlib.suppress(DeadlineRefused):
                    transfer = submit(client, promised)
                times[promised].append(1000 * (time.perf_counter() - began))
                if transfer:
                    client.cancel(transfer.id)
            held = sum(bool(it.admitted and not it.at_risk) for it in client.transfers(state="running"))
        for name, of in (("median", median), ("mean", mean), ("p99", lambda it: quantiles(it, n=100)[-1])):
            plain, booked = of(times[False]), of(times[True])
            rows.append([scheme, f"{held:,}", name, f"{plain:.1f}", f"{booked:.1f}", f"{booked / plain:.2f}"])
    print_table(["scheme", "reservations", "", "without, ms", "with, ms", "ratio"], rows)
    return True


@contextlib.contextmanager
def lossy_lab(scheme, link_rate):
    with running_lab("gscale", link_rate, scheme=scheme) as blueprint:
        for link in blueprint.topology.links:
            Lab().ask("link", a=link.source, b=link.target, loss=LOSS)
        yield blueprint


def send(blueprint, name, source, receivers, size, within=None):
    """Returns the transfer once it is admitted or refused."""
    (blueprint.root(source) / name).write_bytes(os.urandom(int(size)))
    client = blueprint.client()
    transfer = client.submit(
        TransferRequest(source, receivers, name, deadline=within and time.time() + within)
    )
    return next(it for it in client.watch(transfer.id) if it.state != "pending")


def ended(blueprint, transfer):
    transfer = blueprint.client().wait(transfer.id)
    original = blueprint.root(transfer.source) / transfer.path
    for receiver in transfer.receivers:
        if not filecmp.cmp(original, blueprint.root(receiver.site) / transfer.path, shallow=False):
            raise SystemExit(f"the copy of {transfer.path} at {receiver.site} differs")
    return transfer


def met(schemes, seed, transfers, link_rate):
    """Each asks for too little time, and then takes the earliest deadline that it is offered."""
    pick, rows, missed = random.Random(seed), [], 0
    for scheme in schemes:
        with lossy_lab(scheme, link_rate) as blueprint, StrainGauge(Lab().status()) as gauge:
            client, sites, promised, refused = blueprint.client(), blueprint.topology.sites, [], 0
            for source in pick.sample(sites, HEAVY):
                others = [site for site in sites if site != source]
                client.submit(TransferRequest(source, others, size=10**12, priority=100))
            while len(promised) < (transfers or 50):
                time.sleep(pick.expovariate(0.5))
                (source, *receivers), size = pick.sample(sites, 5), pick.uniform(0.3e6, 1.5e6)
                name, within = f"file-{len(promised)}", 8 * size / link_rate * pick.uniform(1, 3)
                transfer = send(blueprint, name, source, receivers, size, within)
                if transfer.earliest:
                    refused += 1
                    transfer = send(blueprint, name, source, receivers, size, transfer.earliest - time.time())
                promised += [transfer] * bool(transfer.admitted)
            promised = [ended(blueprint, transfer) for transfer in promised]
        margins = sorted(it.deadline - max(each.finished for each in it.receivers) for it in promised)
        kept = sum(it.deadline_met for it in promised)
        missed += len(promised) - kept
        rows.append(
            [
                scheme,
                f"{kept} of {len(promised)}",
                str(refused),
                f"{margins[0]:.2f}",
                f"{median(margins):.2f}",
                f"{gauge.strain.busy:.0%}",
            ]
        )
    print_table(["scheme", "met", "refused at first", "least margin, s", "median", "cores busy"], rows)
    return not missed


def lone(schemes, seed, transfers, link_rate):
    """The same file is sent without a deadline, and then with one 15% beyond the time that it took."""
    pick, rows, kept = random.Random(seed), [], []
    for scheme in schemes:
        with lossy_lab(scheme, link_rate) as blueprint:
            for number in range(transfers or 2):
                (source, *receivers), size = pick.sample(blueprint.topology.sites, 5), 10e6
                alone = ended(blueprint, send(blueprint, f"alone-{number}", source, receivers, size))
                took = alone.finished - alone.submitted
                transfer = send(blueprint, f"promised-{number}", source, receivers, size, 1.15 * took)
                if transfer.admitted:
                    transfer = ended(blueprint, transfer)
                    verdict = "met" if transfer.deadline_met else "MISSED"
                    result = f"{verdict} in {transfer.finished - transfer.submitted:.1f} s"
                else:
                    result = f"refused; offered {transfer.earliest - transfer.submitted:.1f} s"
                kept.append(transfer.deadline_met)
                rows.append([scheme, f"{took:.1f}", f"{1.15 * took:.1f}", result])
    print_table(["scheme", "alone, s", "deadline, s", ""], rows)
    return all(kept)


def main():
    parts = {part.__name__: part for part in (volume, post, met, lone)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("part", choices=parts)
    parser.add_argument("--seed", default="1")
    parser.add_argument("--transfers", type=int)
    parser.add_argument("--scheme")
    parser.add_argument("--link-rate", type=parse_rate, default=4e6, help="of the lab")
    arguments = parser.parse_args()
    # Two thousand transfers' cascades are more streams than a controller and its model can share two cores for.
    usual = ["quickcast", "quickcast-plus", *["quickcast-relay"] * (arguments.part != "post")]
    schemes = arguments.scheme.split(",") if arguments.scheme else usual
    if not parts[arguments.part](schemes, arguments.seed, arguments.transfers, arguments.link_rate):
        raise SystemExit(1)


if __name__ == "__main__":
    main()
