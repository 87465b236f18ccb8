"""Networks and transfers for the planner's and the simulator's tests."""

import random
from collections.abc import Sequence
from pathlib import Path

import networkx as nx
import pytest

from quickcast_app.network.topology import Link, Topology
from quickcast_app.planning import planner
from quickcast_app.planning.planner import Course, Load, Placement, Supply
from quickcast_app.planning.schemes import load_scheme

PROJECT = Path(__file__).parents[2]
EXAMPLE = f"{PROJECT / 'examples' / 'small_first.py'}:SmallFirst"


class Planner(planner.Planner):
    """With short calls for a transfer whose receivers all lack the same, and do not relay unless asked to."""

    def place(self, source, receivers, volume, now, arrival=None, priority=1.0, relays=(), holders=()):
        load = Load(dict.fromkeys(receivers, volume), now if arrival is None else arrival, priority)
        return super().place(Supply([source, *holders], relays), load, now)

    def preview(self, source, receivers, volume, now, relays=()):
        return super().preview(Supply([source], relays), Load(dict.fromkeys(receivers, volume), now), now)

    def adopt(self, source, receivers, trees, volume, arrival):
        """`trees` is like "ab bc, ad dc". Returns the key of one, or the keys of several."""
        courses = [Course(source, tuple(receivers), tree.split()) for tree in trees.split(",")]
        keys = super().adopt(courses, Load(dict.fromkeys(receivers, volume), arrival))
        return keys if len(keys) > 1 else keys[0]


def public_data(name: str) -> Path:
    path = PROJECT.parent / "shared" / "data" / name
    if not path.exists():
        pytest.skip(f"the public test data is not at {path}")
    return path


def network(links: str, lone_sites: Sequence[str] = ()) -> Topology:
    """From text like `a-b a-c:10`, where a link's capacity is 1 unless given."""
    parsed = []
    for link in links.split():
        ends, _, capacity = link.partition(":")
        parsed.append(Link(*ends.split("-"), float(capacity or 1)))
    return Topology.build("test", parsed, lone_sites)


def planner_on(links: str, scheme: str = "quickcast", **options: float) -> Planner:
    return Planner(network(links), load_scheme(scheme, **options))


def random_network(rng: random.Random, most_sites: int = 25) -> Topology:
    """Connected, from a bare tree to a dense mesh, with equal or very unequal capacities."""
    sites = [f"s{number}" for number in range(rng.randint(2, most_sites))]
    pairs = {(rng.randrange(number), number) for number in range(1, len(sites))}
    pairs |= {tuple(sorted(rng.sample(range(len(sites)), 2))) for _ in range(rng.choice([0, 3, 10, 60]))}
    capacities = rng.choice([[1], [1e10], [1e6, 1e9, 4e11]])
    return Topology.build(
        "test", [Link(sites[a], sites[b], rng.choice(capacities)) for a, b in sorted(pairs)]
    )


def random_ends(rng: random.Random, topology: Topology) -> tuple[str, list[str]]:
    source, *receivers = rng.sample(topology.sites, rng.randint(2, min(12, len(topology.sites))))
    return source, receivers


def assert_valid_plan(
    topology: Topology, source: str, receivers: Sequence[str], plan: list[Placement]
) -> None:
    partitions = {(placement.partition, placement.receivers) for placement in plan}
    assert sorted(site for _, sites in partitions for site in sites) == sorted(receivers)
    for placement in plan:
        tree = nx.DiGraph(list(placement.tree))
        assert nx.is_arborescence(tree)
        assert {site for site in tree if not tree.out_degree(site)} <= set(placement.receivers) <= set(tree)
        reached = {source}
        for parent, child in placement.tree:
            assert parent in reached and child not in reached and child in topology.neighbours[parent]
            reached.add(child)
