"""The planner's tree quality, speed and growth, each beside its baseline.

    python benchmarks/planning.py [--steiner FOLDER]

FOLDER holds SteinLib (.stp) or PACE (.gr) instances, and an expected.csv with the columns file, optimum
and greedyflac.
"""

import argparse
import csv
import statistics
import time
import tracemalloc
from collections.abc import Callable
from pathlib import Path

import networkx as nx
import numpy as np
from networkx.algorithms.approximation import steiner_tree
from planning_baselines import NetworkxSubmit, indexed_filling, textbook_filling

from quickcast_app.cli.output import print_table
from quickcast_app.network.load import load_topology
from quickcast_app.network.topology import Link, Topology
from quickcast_app.planning import Scheme, checked, max_min_rates
from quickcast_app.planning.network import NetworkState, Transfer
from quickcast_app.planning.planner import Load, Planner, Supply, warm_up_kernels
from quickcast_app.planning.schemes import load_scheme
from quickcast_app.simulation.random_topology import RandomTopology
from quickcast_app.simulation.workload import Traffic, Workload


def seconds(work: Callable[..., object], *arguments: object) -> float:
    start = time.perf_counter()
    work(*arguments)
    return time.perf_counter() - start


def requests(topology: Topology, count: int, receivers: int = 10) -> Workload:
    return Traffic("exponential", 1, 2 * count, receivers).draw(topology, seed=1)[:count]


def tree_quality(folder: Path) -> None:
    ratios: dict[str, list[float]] = {"QuickCast": [], "GreedyFLAC (from expected.csv)": [], "networkx": []}
    for row in csv.DictReader((folder / "expected.csv").read_text().splitlines()):
        lines = [line.split() for line in (folder / row["file"]).read_text().splitlines()]
        graph = nx.Graph((line[1], line[2], {"weight": int(line[3])}) for line in lines if line[:1] == ["E"])
        source, *receivers = terminals = [line[1] for line in lines if line[:1] == ["T"]]
        # On an idle network an arc weighs V / C, so these capacities give Submit the instance's weights.
        links = [Link(a, b, 1 / weight) for a, b, weight in graph.edges(data="weight")]
        (placed,) = place(Planner(Topology.build("instance", links), one_partition()), source, receivers, 1)
        ours = sum(graph[a][b]["weight"] for a, b in placed.tree)
        theirs = steiner_tree(graph, terminals, method="mehlhorn").size("weight")
        for name, weight in zip(ratios, (ours, int(row["greedyflac"]), theirs), strict=True):
            ratios[name].append(weight / int(row["optimum"]))
    print(f"\nTree weight over the optimum, on {len(ratios['networkx'])} instances")
    print_table(
        ["method", "mean", "worst", "optimal"],
        (
            [name, f"{statistics.mean(found):.3f}", f"{max(found):.3f}", str(found.count(1))]
            for name, found in ratios.items()
        ),
    )


def place(planner, source, receivers, volume):
    return planner.place(Supply([source], receivers), Load(dict.fromkeys(receivers, volume), 0), 0)


def one_partition() -> Scheme:
    scheme = Scheme()
    scheme.n = 1
    return scheme


def compare(title: str, times: dict[str, float]) -> None:
    print(f"\n{title}")
    ours = next(iter(times.values()))
    rows = ([name, f"{taken * 1e3:.3f}", f"{taken / ours:.1f}"] for name, taken in times.items())
    print_table(["method", "ms", "times QuickCast's"], rows)


def submit_speed(cogent: Topology) -> None:
    planner = Planner(cogent, Scheme())
    baseline = NetworkxSubmit([(link.source, link.target) for link in cogent.links])
    ours, theirs = [], []
    workload = requests(cogent, 500)
    for start in range(0, len(workload), 50):  # in turns, so that a disturbance hits both
        batch = workload[start : start + 50]
        ours += [seconds(place, planner, it.source, it.receivers, it.volume) for it in batch]
        theirs += [seconds(baseline.submit, it.source, list(it.receivers), it.volume) for it in batch]
    compare(
        f"Submit on Cogent with 10 receivers, mean of {len(workload)} transfers as load builds up",
        {"QuickCast": statistics.mean(ours), "networkx": statistics.mean(theirs)},
    )


def place_all(state: NetworkState, workload: Workload, scheme: Scheme, trees: int) -> None:
    for request in workload:
        if state.table.count < trees:
            receivers = tuple(state.number[site] for site in request.receivers)
            checked.place(state, scheme, Transfer(state.number[request.source], receivers, request.volume, 0))


def rate_speed(cogent: Topology) -> None:
    state, scheme = NetworkState(cogent), one_partition()
    place_all(state, requests(cogent, 2000), scheme, 2000)
    network = state.view
    capacity = network.capacity[: network.uplink(0)].tolist()
    trees = [
        [arc for arc in network.streams.arcs(stream).tolist() if arc < len(capacity)]
        for stream in range(2000)
    ]
    weights = 1 + 1e-12 * np.arange(2000)  # the same rates, but not by the fast path for equal weights
    methods = {
        "QuickCast": lambda: scheme.rates(network),
        "QuickCast, with the check for overloaded links": lambda: checked.rates(state, scheme),
        "QuickCast, every weight different": lambda: max_min_rates(network, weights),
        "plain Python, textbook": lambda: textbook_filling(trees, capacity),
        "plain Python, indexed": lambda: indexed_filling(trees, capacity),
    }
    for method in methods.values():
        np.testing.assert_allclose(method(), scheme.rates(network), rtol=1e-6)
    times: dict[str, list[float]] = {name: [] for name in methods}
    for _ in range(7):
        for name, method in methods.items():
            times[name] += [seconds(method) for _ in range(5)]
    compare(
        "Max-min rates for 2,000 trees on Cogent, median of 35",
        {name: statistics.median(taken) for name, taken in times.items()},
    )


def plus_speed(cogent: Topology) -> None:
    planners = {
        name: Planner(cogent, load_scheme(name))
        for name in ("quickcast", "quickcast-plus", "quickcast-relay")
    }
    placing: dict[str, list[float]] = {name: [] for name in planners}
    rating: dict[str, list[float]] = {name: [] for name in planners}
    for number, it in enumerate(requests(cogent, 1000)):
        for name, planner in planners.items():
            placing[name].append(seconds(place, planner, it.source, it.receivers, it.volume))
            if number >= 965:
                rating[name].append(seconds(planner.rates, 0))
    for title, times in (("Placing each of", placing), ("Rates after an arrival, among", rating)):
        medians = {name: statistics.median(taken) for name, taken in times.items()}
        compare(f"{title} 1,000 transfers on Cogent, median", medians)


def growth() -> None:
    rows = []
    for sites, receivers, trees in ((200, 10, 2000), (2000, 10, 2000), (200, 100, 2000), (200, 10, 20_000)):
        topology = RandomTopology(sites, 3 * sites).draw(seed=1)
        workload = requests(topology, trees + 100, receivers)
        tracemalloc.start()  # which sees NumPy's and numba's arrays too
        state, scheme = NetworkState(topology), Scheme()
        place_all(state, workload[100:], scheme, trees)
        checked.rates(state, scheme)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        rates = statistics.median(seconds(checked.rates, state, scheme) for _ in range(21))
        tree_arcs = int(state.table.trees[0][-1])
        submit = seconds(place_all, state, workload[:100], scheme, 2 * trees) / 100
        counts = [f"{count:,}" for count in (sites, receivers, trees, tree_arcs)]
        rows.append([*counts, f"{submit * 1e3:.2f}", f"{rates * 1e3:.2f}", f"{peak / 1e6:.1f}"])
    print("\nGrowth, on random topologies with three links per site")
    print_table(
        ["sites", "receivers", "trees", "arcs in all trees", "Submit, ms", "rates, ms", "peak MB"], rows
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--steiner", type=Path, metavar="FOLDER", help="also measure the trees' quality")
    folder = parser.parse_args().steiner
    warm_up_kernels()
    if folder:
        tree_quality(folder)
    cogent = load_topology("cogent")
    submit_speed(cogent)
    rate_speed(cogent)
    plus_speed(cogent)
    growth()


if __name__ == "__main__":
    main()
