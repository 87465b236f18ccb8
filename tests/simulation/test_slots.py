import csv
import math
import random
import statistics
from collections import defaultdict
from dataclasses import replace
from itertools import combinations

import pytest

from quickcast_app.network.load import load_topology
from quickcast_app.planning import Scheme
from quickcast_app.planning.planner import SchemeError
from quickcast_app.planning.schemes import BUILT_IN, load_scheme
from quickcast_app.simulation import metrics
from quickcast_app.simulation.slots import simulate
from quickcast_app.simulation.workload import Request
from quickcast_app.simulation.workload_file import read_workload
from tests.planning.networks import EXAMPLE, Planner, network, public_data, random_ends, random_network

DIRECT = [name for name, scheme in BUILT_IN.items() if not scheme.uses_relays]


def times(links, scheme, *transfers):
    """Each transfer is (arrival, source, receivers, volume)."""
    workload = tuple(Request(n, at, source, tuple(to), v) for n, (at, source, to, v) in enumerate(transfers))
    return metrics.completion_times(simulate(network(links), load_scheme(scheme), workload))


def mean(completions):
    return metrics.time_statistics(completions)["mean"]


def random_instance(seed):
    rng = random.Random(seed)
    topology = random_network(rng, most_sites=10)
    slowest = min(link.capacity for link in topology.scaled_to(1).links)
    ends = (random_ends(rng, topology) for _ in range(12))
    return topology, tuple(
        Request(number, rng.uniform(0, 20), source, tuple(receivers), rng.uniform(0.01, 6) * slowest)
        for number, (source, receivers) in enumerate(ends)
    )


class Recorder(Scheme):
    """Another scheme's answers, asked for in every slot and added up."""

    def __init__(self, name):
        self.inner, self.sent, self.slots = load_scheme(name), defaultdict(float), defaultdict(list)

    def place(self, network, transfer):
        return self.inner.place(network, transfer)

    def rates(self, network):
        rates = self.inner.rates(network)
        for key, rate in zip(network.streams.key, rates, strict=True):
            self.sent[key] += rate
            self.slots[key].append(network.now)
        return rates


@pytest.mark.parametrize(
    ("arrival", "volume", "expected"),
    [(0, 3, 3), (0, 2.1, 3), (5, 1e-12, 1), (0.25, 3, 3.75), (1e11, 1e9, 1e9)],
)
def test_a_lone_transfer_ends_with_its_last_slot(arrival, volume, expected):
    assert times("a-b", "quickcast", (arrival, "a", "b", volume)) == [{"b": expected}]


def test_volume_is_in_units_of_the_fastest_link():
    assert times("a-b:40e9 a-c:10e9", "quickcast", (0, "a", "bc", 2)) == [{"b": 2, "c": 8}]


def test_rounding_never_costs_a_slot():
    assert times("a-b", EXAMPLE, *[(0, "a", "b", 1)] * 49) == [{"b": 49}] * 49


def test_what_a_small_transfer_leaves_of_a_slot_goes_to_another():
    assert times("a-b", "quickcast", (0, "a", "b", 0.9), (0, "a", "b", 0.1)) == [{"b": 1}, {"b": 1}]


@pytest.mark.parametrize("scheme", [*DIRECT, EXAMPLE], ids=[*DIRECT, "example"])
def test_bytes_are_conserved_and_skipping_slots_changes_nothing(scheme):
    for seed in range(15):
        topology, workload = random_instance(seed)
        recorder = Recorder(scheme)
        stepped = simulate(topology, recorder, workload)
        for key, delivery in enumerate(stepped.deliveries):
            request = workload[delivery.request]
            stripes = [
                (recorder.sent[other], each.volume)
                for other, each in enumerate(stepped.deliveries)
                if (each.request, each.tree.receivers) == (delivery.request, delivery.tree.receivers)
            ]
            allotted, carried = map(sum, zip(*stripes, strict=True))
            assert carried == pytest.approx(request.volume) and delivery.volume <= recorder.sent[key] + 2e-9
            assert len(stripes) > 1 or allotted == pytest.approx(request.volume, abs=2e-9)
            assert recorder.slots[key] == list(range(math.ceil(request.arrival), delivery.end))
        skipping = simulate(topology, load_scheme(scheme), workload)
        assert metrics.completion_times(skipping) == metrics.completion_times(stepped)


@pytest.mark.parametrize("scheme", BUILT_IN)
def test_the_controller_would_choose_the_same_trees(scheme):
    topology, workload = random_instance(3)
    at_once = tuple(Request(it.id, 0, it.source, it.receivers, it.volume) for it in workload)
    history = simulate(topology, load_scheme(scheme), at_once)
    view, planner = history.network, Planner(topology.scaled_to(1), load_scheme(scheme))
    live = [
        placed.tree
        for it in at_once
        for placed in planner.place(it.source, it.receivers, it.volume, 0, relays=it.receivers)
    ]
    assert live == [
        tuple((view.sites[view.tail[arc]], view.sites[view.head[arc]]) for arc in each.tree.arcs)
        for each in history.deliveries
    ]


@pytest.mark.parametrize(
    ("paused", "expected"),
    [((2, 9), [10, 5]), ((0, 1e9), [1e9 + 2, 4]), ((6, 7), [4, 6]), ((1.2, 1.7), [4, 6])],
)
def test_a_paused_transfer_leaves_the_link_to_others(paused, expected):
    workload = (Request(0, 0, "a", ("b",), 2, paused=paused), Request(1, 0, "a", ("b",), 4))
    history = simulate(network("a-b"), Scheme(), workload)
    assert [each["b"] for each in metrics.completion_times(history)] == expected
    assert metrics.bandwidth(history) == 6


@pytest.mark.parametrize("scheme", BUILT_IN)
def test_with_pauses_and_priorities_every_receiver_gets_everything_and_nothing_meanwhile(scheme):
    for seed in range(5):
        (topology, plain), rng = random_instance(seed), random.Random(seed)
        workload = tuple(
            replace(it, priority=rng.choice([0.1, 1, 5]), paused=(pause, pause + rng.uniform(0, 9)))
            for it in plain
            for pause in [it.arrival + rng.choice([0, 1, 3])]
        )
        history, received = simulate(topology, load_scheme(scheme), workload), defaultdict(float)
        for each in history.deliveries:
            pause, resume = map(math.ceil, workload[each.request].paused)
            assert each.end <= pause or each.start == resume
            for site in each.tree.receivers:
                received[each.request, topology.sites[site]] += each.volume
        assert all(received[it.id, site] > it.volume - 1e-8 for it in workload for site in it.receivers)


def test_group_entries_match_a_count_made_slot_by_slot():
    for seed in range(10):
        topology, workload = random_instance(seed)
        history = simulate(topology, load_scheme("quickcast-two"), workload)
        for least_buckets, peaks in enumerate(metrics.peak_group_entries(history), start=1):
            held = defaultdict(int)
            for each in history.deliveries:
                outputs = [*history.network.tail[each.tree.arcs], *each.tree.receivers]
                for site in {site for site in outputs if outputs.count(site) >= least_buckets}:
                    for slot in range(each.start, each.end):
                        held[site, slot] += 1
            assert peaks.tolist() == [
                max((count for (at, _), count in held.items() if at == site), default=0)
                for site in range(len(topology.sites))
            ]


def test_statistics_are_over_receivers():
    completions = [{"a": 1, "b": 5}, {"c": 4, "a": 2}]
    assert metrics.time_statistics(completions) == {"mean": 3, "p99": pytest.approx(4.97), "max": 5}
    assert list(metrics.statistics_by_rank(completions).values()) == [1.5, 4.5, 2, 5]


def test_a_scheme_that_never_sends_is_an_error_and_not_a_hang():
    scheme = type("Idle", (Scheme,), {"rates": lambda self, network: 0})()
    with pytest.raises(SchemeError, match="'Idle' gave every stream a rate of 0"):
        simulate(network("a-b"), scheme, (Request(0, 0, "a", ("b",), 1),))


def test_partitioning_halves_the_time_of_receivers_that_are_clear_of_a_busy_link():
    """The effect in the paper's Fig. 1."""
    links = "blue-x green-x x-y y-a y-b green-z z-c z-d"
    transfers = (0, "blue", "a", 10), (0, "green", "abcd", 10)
    assert times(links, "dccast", *transfers) == [{"a": 10}, {"a": 20, "b": 20, "c": 20, "d": 20}]
    assert times(links, "dccast-2cl", *transfers) == [{"a": 10}, {"a": 20, "b": 20, "c": 10, "d": 10}]


def test_fair_sharing_beats_srpt_and_fcfs_when_every_two_trees_share_a_link():
    """The effect in the paper's Fig. 4: strict priority runs one tree at a time, and fair sharing all four."""
    pairs = [a + b for a, b in combinations("0123", 2)]
    links = " ".join(f"s{pair[0]}-m{pair} s{pair[1]}-m{pair} m{pair}-r{pair}" for pair in pairs)
    transfers = [
        (0, f"s{sender}", [f"r{pair}" for pair in pairs if sender in pair], volume)
        for sender, volume in zip("0123", (10, 12, 15, 18), strict=True)
    ]
    fair, srpt, fcfs = (
        mean(times(links, scheme, *transfers)) for scheme in ("quickcast-np", "srpt", "dccast")
    )
    assert (fair, srpt, fcfs) == ((20 + 24 + 30 + 33) / 4, (10 + 22 + 37 + 55) / 4, srpt)
    assert round(srpt / fair, 2) == 1.16


def test_dccast_agrees_with_its_authors_simulator():
    folder, gscale = public_data("dccast"), load_topology("gscale")
    workload = read_workload(folder / "workload.csv", gscale)
    history = simulate(gscale, load_scheme("dccast"), workload)
    theirs = list(csv.DictReader((folder / "result.csv").read_text().splitlines()))
    their_bandwidth = sum(
        int(row["tree_edges"]) * it.volume for row, it in zip(theirs, workload, strict=True)
    )
    assert metrics.bandwidth(history) == pytest.approx(their_bandwidth, rel=0.02)
    # They count one slot more. Their trees differ, and under FCFS one blocked tree delays many.
    their_mean = statistics.mean(float(row["completion_slots"]) - 1 for row in theirs)
    assert mean(metrics.completion_times(history)) == pytest.approx(their_mean, rel=0.15)
