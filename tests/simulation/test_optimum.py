import math
import random
from collections import defaultdict
from itertools import combinations, product

import networkx as nx
import pytest
from scipy.optimize import linprog

from quickcast_app.errors import InputError, QuickCastError
from quickcast_app.network.load import load_topology
from quickcast_app.simulation.optimum import COMPARABLE, solve
from quickcast_app.simulation.runs import Contender, Run, execute
from quickcast_app.simulation.workload import Request
from tests.planning.networks import network


def capacities(topology):
    links = topology.scaled_to(1).links
    return {arc: it.capacity for it in links for arc in ((it.source, it.target), (it.target, it.source))}


def every_tree(capacity, source, receivers):
    graph = nx.DiGraph(list(capacity))
    for paths in product(*(nx.all_simple_edge_paths(graph, source, receiver) for receiver in receivers)):
        arcs = frozenset(arc for path in paths for arc in path)
        if len({head for _, head in arcs}) == len(arcs):
            yield arcs


def every_plan(capacity, request, n):
    """Each way to serve the request with one tree or, if n is 2, with two."""
    everyone = request.receivers
    splits = [[everyone]]
    if n == 2:
        others = (group for size in range(1, len(everyone)) for group in combinations(everyone[1:], size))
        splits += [[group, [site for site in everyone if site not in group]] for group in others]
    for groups in splits:
        for trees in product(*(set(every_tree(capacity, request.source, group)) for group in groups)):
            yield [(request, len(group), tree) for group, tree in zip(groups, trees, strict=True)]


def can_finish(capacity, streams, ends):
    spans = [
        range(math.ceil(request.arrival), end) for (request, _, _), end in zip(streams, ends, strict=True)
    ]
    cells = [(stream, slot) for stream, span in enumerate(spans) for slot in span]
    limits = sorted({(arc, slot) for stream, slot in cells for arc in streams[stream][2]})
    return linprog(
        [0] * len(cells),
        [[arc in streams[stream][2] and at == slot for stream, at in cells] for arc, slot in limits],
        [capacity[arc] for arc, _ in limits],
        [[stream == wanted for stream, _ in cells] for wanted in range(len(streams))],
        [request.volume for request, _, _ in streams],
    ).success


def brute_force(topology, workload, n):
    """The least (mean, bandwidth): tries every plan and every last slot for each tree, best first."""
    capacity, candidates = capacities(topology), []
    for plans in product(*(every_plan(capacity, request, n) for request in workload)):
        streams = [stream for plan in plans for stream in plan]
        bandwidth = sum(request.volume * len(tree) for request, _, tree in streams)
        soonest = [
            math.ceil(request.arrival) + math.ceil(request.volume / min(capacity[arc] for arc in tree))
            for request, _, tree in streams
        ]
        for ends in product(*(range(end, 9) for end in soonest)):
            total = sum(count * (end - it.arrival) for (it, count, _), end in zip(streams, ends, strict=True))
            candidates.append((total, bandwidth, streams, ends))
    candidates.sort(key=lambda candidate: candidate[:2])
    total, bandwidth = next(it[:2] for it in candidates if can_finish(capacity, *it[2:]))
    return total / sum(len(request.receivers) for request in workload), bandwidth


def tiny_instance(seed):
    rng = random.Random(seed)
    topology = network(rng.choice(["a-b b-c c-d d-a", "a-b:2 b-c:2 c-a:1 c-d:2", "a-b:2 b-c:1 b-d:2"]))
    workload = []
    for number in range(2):
        source = rng.choice("aab")
        receivers = rng.sample([site for site in "abcd" if site != source], 2)
        workload.append(
            Request(number, rng.choice([0, 0, 0.5]), source, tuple(receivers), rng.choice([0.5, 1, 2]))
        )
    return topology, tuple(workload)


@pytest.mark.parametrize("n", [1, 2])
@pytest.mark.parametrize("seed", range(10))
def test_the_model_agrees_with_brute_force(seed, n):
    topology, workload = tiny_instance(seed)
    best = solve(topology, workload, n)
    assert best.finished and best.lower_bound == best.mean
    assert (best.mean, best.bandwidth) == pytest.approx(brute_force(topology, workload, n))


@pytest.mark.parametrize("seed", range(10, 20))
def test_the_schedule_is_feasible_and_no_scheme_beats_it(seed):
    topology, workload = tiny_instance(seed)
    best, used = solve(topology, workload), defaultdict(float)
    for part in best.partitions:
        request, tree = workload[part.id], nx.DiGraph(part.tree)
        assert nx.is_arborescence(tree) and set(part.receivers) <= nx.descendants(tree, request.source)
        assert (
            sum(part.rates.values()) == pytest.approx(request.volume) and min(part.rates) >= request.arrival
        )
        for arc, (slot, rate) in product(part.tree, part.rates.items()):
            used[arc, slot] += rate
    assert all(rate <= capacities(topology)[arc] + 1e-6 for (arc, _), rate in used.items())
    for scheme in COMPARABLE:
        assert execute(Run(topology, workload, Contender(scheme), 1)).metrics["mean"] >= best.mean - 1e-9


@pytest.mark.parametrize(
    ("workload", "cause"),
    [
        ([Request(number, 0, "dc1", ("dc2",), 1) for number in range(9)], "9 transfers are too many"),
        ([Request(0, 0, "dc1", ("dc2",), 1e9)], "too large to solve exactly"),
        ([Request(0, 0, "dc1", ("dc2",), 2, paused=(1, 2))], "has no pauses"),
        ([Request(0, 0, "dc1", ("dc2",), 1e-7)], "cannot tell"),
    ],
)
def test_what_is_out_of_reach_is_refused(workload, cause):
    with pytest.raises(InputError, match=cause):
        solve(load_topology("gscale"), tuple(workload))


def test_the_time_limit_ends_the_search():
    workload = tuple(Request(number, 0, "dc1", ("dc5", "dc9", "dc12"), 2) for number in range(3))
    with pytest.raises(QuickCastError, match="found no schedule"):
        solve(load_topology("gscale"), workload, time_limit=1e-6)
