from collections import Counter
from itertools import pairwise, permutations

import networkx as nx
import pytest

from quickcast_app.network.load import load_topology
from quickcast_app.network.routes import next_hops, path


def all_paths(neighbours, usual=None):
    routes = next_hops(neighbours, usual)
    return {(a, b): path(routes, a, b) for a, b in permutations(neighbours, 2)}


def without(neighbours, a, b):
    return {site: [it for it in others if {site, it} != {a, b}] for site, others in neighbours.items()}


@pytest.mark.parametrize("name", ["gscale", "cogent"])
def test_every_path_is_a_shortest_one(name):
    neighbours = load_topology(name).neighbours
    hops = dict(nx.all_pairs_shortest_path_length(nx.Graph(neighbours)))
    for (a, b), sites in all_paths(neighbours).items():
        assert len(sites) == hops[a][b] + 1 and all(far in neighbours[near] for near, far in pairwise(sites))


def test_equal_paths_share_the_pairs():
    ring = {"a": ["b", "d"], "b": ["a", "c"], "c": ["b", "d"], "d": ["a", "c"]}
    use = Counter(arc for sites in all_paths(ring).values() for arc in pairwise(sites))
    assert set(use.values()) == {2}


def test_a_failure_moves_only_the_paths_that_crossed_it():
    neighbours = load_topology("gscale").neighbours
    before = all_paths(neighbours)
    after = all_paths(without(neighbours, "dc4", "dc8"), next_hops(neighbours))
    crossed = {pair for pair, sites in before.items() if {"dc4", "dc8"} in map(set, pairwise(sites))}
    assert {pair for pair in before if before[pair] != after[pair]} == crossed != set()
    assert all(after.values())


def test_there_is_no_path_across_a_cut():
    assert all_paths({"a": ["b"], "b": ["a"], "c": []})["a", "c"] == []
