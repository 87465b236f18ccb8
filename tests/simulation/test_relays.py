import random
from dataclasses import replace

import pytest

from quickcast_app.network.load import load_topology
from quickcast_app.planning import Scheme, Tree
from quickcast_app.planning.cascades import Cascades
from quickcast_app.planning.planner import SchemeError
from quickcast_app.planning.schemes import load_scheme
from quickcast_app.simulation import metrics
from quickcast_app.simulation.events import Event
from quickcast_app.simulation.slots import simulate
from quickcast_app.simulation.workload import Request, Traffic
from tests.harness.eager_relay import EagerRelay
from tests.planning.networks import Planner, network, random_ends, random_network
from tests.planning.test_planner import with_other_capacities
from tests.simulation.test_slots import random_instance

RELAY = "quickcast-relay"


class Fixed(Scheme):
    """Each tree is (root, receivers, "ab bc", backwards)."""

    def __init__(self, *trees):
        self.trees = trees

    def place(self, network, transfer):
        number = network.sites.index
        return [
            Tree(
                list(map(number, to)),
                [network.arc(*map(number, it)) for it in arcs.split()],
                number(root),
                *back,
            )
            for root, to, arcs, *back in self.trees
        ]


def times(links, scheme, receivers, volume=8, **options):
    history = simulate(network(links), scheme, (Request(0, 0, "s", tuple(receivers), volume),), **options)
    return metrics.completion_times(history)[0]


def test_each_piece_moves_at_its_own_pace_but_never_ahead_of_its_relay():
    chain = Fixed(("s", "a", "sa"), ("a", "b", "ab"))
    assert times("s-a a-b:0.5", chain, "ab") == {"a": 8, "b": 16}
    assert times("s-a:0.5 a-b", chain, "ab") == {"a": 16, "b": 16}


def test_a_receiver_is_done_when_its_prefix_meets_its_suffix():
    assert times("s-a a-b b-c c-s", EagerRelay(), "abc") == {"a": 4, "b": 4, "c": 4}


def test_the_simulator_objects_to_a_relay_that_sends_what_it_lacks(monkeypatch):
    add = Cascades.add
    monkeypatch.setattr(Cascades, "add", lambda self, pieces, held, _: add(self, pieces, held, -3.0))
    with pytest.raises(AssertionError, match="a relay has sent what it lacks"):
        times("s-a:0.5 a-b", Fixed(("s", "a", "sa"), ("a", "b", "ab")), "ab")


@pytest.mark.parametrize(
    ("trees", "cause"),
    [
        ([("a", "b", "ab"), ("b", "a", "ba")], "in a circle"),
        ([("x", "ab", "xa ab")], "root must be the source, or one of the transfer's holders or relays"),
        ([("s", "ab", "sa ab"), ("s", "a", "sa", True)], "'b' is in 0 partitions backwards"),
    ],
)
def test_an_impossible_cascade_is_named(trees, cause):
    with pytest.raises(SchemeError, match=cause):
        times("s-a a-b x-a", Fixed(*trees), "ab")


def test_a_copy_feeds_those_that_are_cut_off_from_the_source():
    events = (Event(9, "down", "s", "a"), Event(9, "down", "s", "b"))
    assert times("s-a s-b:0.5 a-b:0.25", load_scheme("unicast"), "ab", events=events) == {"a": 8, "b": 23}


@pytest.mark.parametrize("seed", range(25))
def test_every_receiver_gets_its_volume_whatever_happens(seed):
    rng, (topology, workload) = random.Random(seed), random_instance(seed)
    if seed % 2:
        topology = with_other_capacities(rng, topology)
        slowest = min(min(it.capacity, it.capacity_from(it.target)) for it in topology.scaled_to(1).links)
        workload = tuple(replace(it, volume=slowest * rng.uniform(0.1, 3)) for it in workload)
    link = rng.choice(topology.links)
    events = tuple(Event(at, kind, link.source, link.target) for at, kind in ((8, "down"), (14, "up")))
    workload = (replace(workload[0], paused=(workload[0].arrival + 1, 30)), *workload[1:])
    history = simulate(topology, EagerRelay(), workload, events=events, max_groups=rng.choice([40, 1000]))
    for index, (request, ends) in enumerate(zip(workload, history.finished, strict=True)):
        assert len(ends) == len(request.receivers)
        for site in ends:
            its = [
                it.volume for it in history.deliveries if it.request == index and site in it.tree.receivers
            ]
            assert sum(its) >= request.volume * (1 - 1e-6)


def test_it_beats_plus_near_capacity_and_keeps_to_the_group_tables():
    gscale = load_topology("gscale")
    workload = Traffic("exponential", 0.11, 700, 10).draw(gscale, 7)

    def mean(scheme, **options):
        history = simulate(gscale, load_scheme(scheme), workload, **options)
        assert metrics.peak_group_entries(history)[0].max() <= options.get("max_groups", 1e9)
        return metrics.time_statistics(metrics.completion_times(history))["mean"]

    assert mean(RELAY) < 0.8 * mean("quickcast-plus")
    assert mean(RELAY, max_groups=12) < 1.05 * mean("quickcast-plus", max_groups=12)


@pytest.mark.parametrize("seed", range(10))
def test_its_trees_do_not_depend_on_units(seed):
    plans = []
    for scale in (1, 2**30):
        rng = random.Random(seed)
        planner = Planner((topology := random_network(rng)).scaled_to(scale), load_scheme(RELAY))
        for _ in range(5):
            source, receivers = random_ends(rng, topology)
            plans.append(planner.place(source, receivers, rng.uniform(1, 9) * scale, 0, relays=receivers))
    assert plans[:5] == plans[5:]


def test_the_nearest_holders_send_under_any_scheme():
    plan = Planner(network("s-a a-x x-y y-h h-b"), load_scheme("quickcast")).place(
        "s", "ab", 1, 0, holders="h"
    )
    assert {it.tree for it in plan} == {(("s", "a"),), (("h", "b"),)}
