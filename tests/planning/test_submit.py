import csv
import random
import statistics

import networkx as nx
import pytest
from scipy.cluster.hierarchy import linkage
from scipy.spatial.distance import squareform

from quickcast_app.errors import InputError
from quickcast_app.network.topology import Link, Topology
from quickcast_app.planning.network import NetworkState, Transfer
from quickcast_app.planning.partition import AtRandom, by_proximity, by_source_distance
from quickcast_app.planning.schemes import BUILT_IN, load_scheme
from tests.planning.networks import (
    Planner,
    assert_valid_plan,
    network,
    planner_on,
    public_data,
    random_ends,
    random_network,
)


def partitions(plan):
    return sorted("".join(placement.receivers) for placement in plan)


@pytest.mark.parametrize("scheme", BUILT_IN)
def test_every_plan_is_trees_that_cover_each_receiver_once(scheme):
    for seed in range(40):
        rng = random.Random(seed)
        topology = random_network(rng)
        planner = Planner(topology, load_scheme(scheme, n=rng.randint(1, 5), pf=rng.choice([0.9, 1.1, 3])))
        for _ in range(10):
            source, receivers = random_ends(rng, topology)
            plan = planner.place(source, receivers, rng.choice([0, 1, 7.5, 1e13]), now=0)
            assert_valid_plan(topology, source, receivers, plan)


def test_trees_are_within_two_percent_of_the_published_optima():
    folder, ratios = public_data("steiner"), []
    for row in csv.DictReader((folder / "expected.csv").read_text().splitlines()):
        lines = [line.split() for line in (folder / row["file"]).read_text().splitlines()]
        weights = {frozenset(line[1:3]): int(line[3]) for line in lines if line[:1] == ["E"]}
        source, *receivers = (line[1] for line in lines if line[:1] == ["T"])
        topology = Topology.build("instance", [Link(*ends, 1 / weight) for ends, weight in weights.items()])
        (placed,) = Planner(topology, load_scheme("quickcast", n=1)).place(source, receivers, 1, 0)
        ratios.append(sum(weights[frozenset(arc)] for arc in placed.tree) / int(row["optimum"]))
    assert min(ratios) >= 1
    assert statistics.mean(ratios) <= 1.02


def test_one_receiver_gets_a_shortest_path_and_all_get_no_worse_than_such_paths():
    for seed in range(100):
        rng = random.Random(seed)
        view = NetworkState(random_network(rng)).view
        weights = [rng.choice([0, 1, 1, 5, rng.random()]) for _ in view.capacity]
        graph = nx.DiGraph()
        graph.add_weighted_edges_from((view.tail[a], view.head[a], weights[a]) for a in range(view.uplink(0)))
        distance = nx.single_source_dijkstra_path_length(graph, 0)
        receivers = rng.sample(range(1, len(view.sites)), rng.randint(1, min(4, len(view.sites) - 1)))
        weight = sum(weights[arc] for arc in view.steiner_tree(0, receivers, weights).arcs)
        to_each = [distance[receiver] for receiver in receivers]
        assert max(to_each) - 1e-9 <= weight <= sum(to_each) + 1e-9


def test_local_search_drops_a_shortest_path_that_a_later_branch_makes_needless():
    planner = planner_on("s-a:12 s-h:20 h-a:20 h-b:15", n=1)  # weights 5, 3, 3 and 4
    assert set(planner.place("s", "ab", 60, 0)[0].tree) == {("s", "h"), ("h", "a"), ("h", "b")}


def test_load_counts_only_in_its_own_direction():
    planner = planner_on("a-b a-c c-b")
    planner.place("a", ["b"], 100, 0)
    assert planner.place("b", ["a"], 1, 0)[0].tree == (("b", "a"),)
    assert planner.place("a", ["b"], 1, 0)[0].tree == (("a", "c"), ("c", "b"))


@pytest.mark.parametrize("unload", [lambda p, key: p.set_residual(key, 0.5), lambda p, key: p.remove(key)])
def test_load_follows_residuals(unload):
    planner = planner_on("a-b a-c c-b")
    unload(planner, planner.place("a", ["b"], 100, 0)[0].key)
    assert planner.place("a", ["b"], 1, 0)[0].tree == (("a", "b"),)


def test_two_fast_links_beat_one_slow_link():
    assert planner_on("a-b a-c:10 c-b:10").place("a", ["b"], 1, 0)[0].tree == (("a", "c"), ("c", "b"))


def test_an_empty_transfer_on_an_idle_network_takes_the_fewest_links():
    assert planner_on("a-b b-c c-d d-e e-a").place("a", ["d"], 0, 0)[0].tree == (("a", "e"), ("e", "d"))


@pytest.mark.parametrize(("pf", "expected"), [(1.1, ["ab"]), (1.33, ["ab"]), (4 / 3, ["a", "b"])])
def test_a_split_may_weigh_at_most_pf_times_one_tree(pf, expected):
    assert partitions(planner_on("s-m m-a m-b", pf=pf).place("s", "ab", 1, 0)) == expected


@pytest.mark.parametrize(("n", "count"), [(1, 1), (2, 2), (3, 3), (4, 3), (100, 3)])
def test_the_most_partitions_that_are_cheap_enough_are_taken(n, count):
    planner = planner_on("s-a a-b s-c c-d s-e e-f", n=n, pf=1)
    assert len(planner.place("s", "abcdef", 1, 0)) == count


def test_the_second_tree_avoids_the_load_of_the_first():
    first, second = planner_on("s-x s-y x-a y-a x-b y-b", pf=2).place("s", "ab", 1, 0)
    assert first.tree[0] != second.tree[0]


@pytest.mark.parametrize(("uplink", "count"), [(0.5, 1), (1, 1), (1.9, 1), (2, 2), (None, 2)])
def test_no_split_unless_the_uplink_can_feed_it(uplink, count):
    planner = planner_on("s-a s-b", pf=10)
    planner.set_agent_limits("s", uplink, None)
    assert len(planner.place("s", "ab", 1, 0)) == count


def test_a_lone_transfer_limited_by_its_sender_is_no_slower_than_on_one_tree():
    for seed in range(60):
        rng = random.Random(seed)
        topology = random_network(rng)
        source, receivers = random_ends(rng, topology)
        uplink = min(link.capacity for link in topology.links) * rng.uniform(0.1, 1)
        slowest = {}
        for scheme in ("quickcast", "quickcast-np"):
            planner = Planner(topology, load_scheme(scheme, n=3, pf=5))
            planner.set_agent_limits(source, uplink, None)
            planner.place(source, receivers, 1e9, 0)
            slowest[scheme] = min(planner.rates(0).values())
        assert slowest["quickcast"] == slowest["quickcast-np"] == uplink


def test_an_isolated_bystander_does_no_harm_and_is_named_as_a_receiver():
    planner = Planner(network("a-b b-c", lone_sites=["island"]), load_scheme("quickcast"))
    assert partitions(planner.place("a", "bc", 1, 0)) == ["bc"]
    with pytest.raises(InputError, match="to 'island'"):
        planner.place("a", ["b", "island"], 1, 0)


def test_a_link_that_is_down_is_avoided_until_it_returns():
    planner = planner_on("a-b a-c c-b")
    assert planner.reachable("a") == {"a", "b", "c"}
    planner.set_link_up("b", "a", False)
    assert planner.place("a", "b", 1, 0)[0].tree == (("a", "c"), ("c", "b"))
    planner.set_link_up("c", "b", False)
    assert planner.reachable("a") == {"a", "c"}
    with pytest.raises(InputError, match="to 'b'"):
        planner.place("a", "bc", 1, 0)
    planner.set_link_up("a", "b", True)
    assert planner.place("a", "b", 1, 0)[0].tree == (("a", "b"),)


def test_the_partitioners_group_by_their_own_measures():
    view = NetworkState(network("0-1 1-2 2-3 3-4 4-5 5-6")).view
    transfer = Transfer(3, (0, 2, 4, 6), 1, 0)
    assert by_source_distance(view, transfer, 2) == [[0, 6], [2, 4]]
    assert by_proximity(view, Transfer(3, (0, 1, 5, 6), 1, 0), 2) == [[0, 1], [5, 6]]
    assert len(by_proximity(view, transfer, 3)) == 3  # although the distances tie
    partitioner = AtRandom(seed=1)
    draws = [partitioner(view, transfer, 2) for _ in range(200)]
    assert len({str(groups) for groups in draws}) == 8  # every way to put four into one or two groups
    assert AtRandom(seed=1)(view, transfer, 2) == draws[0]


@pytest.mark.parametrize("seed", range(60))
def test_receivers_are_clustered_as_scipy_would_even_where_distances_tie(seed):
    rng = random.Random(seed)
    while len((view := NetworkState(random_network(rng)).view).sites) < 3:
        pass
    source, *receivers = rng.sample(range(len(view.sites)), rng.randint(3, len(view.sites)))
    merges = linkage(squareform(view.hops(receivers, receivers)), "average")
    clusters = {index: [receiver] for index, receiver in enumerate(receivers)}
    for merged, (one, other, _, _) in enumerate(merges.tolist(), start=len(receivers)):
        clusters[merged] = sorted(clusters.pop(one) + clusters.pop(other))
        found = by_proximity(view, Transfer(source, tuple(receivers), 1, 0), len(clusters))
        assert found == sorted(clusters.values())
