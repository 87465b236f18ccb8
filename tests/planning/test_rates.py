import math
import random
import sys
from collections import defaultdict

import numpy as np
import pytest
from numba.extending import is_jitted

from quickcast_app.planning.planner import warm_up_kernels
from quickcast_app.planning.schemes import BUILT_IN, load_scheme
from tests.planning.networks import EXAMPLE, Planner, network, planner_on, random_ends, random_network


class BusyNetwork:
    """A planner after random arrivals, departures, caps and limits, and a record of them kept apart."""

    def __init__(self, seed, scheme, priorities=(1,)):
        rng = random.Random(seed)
        topology = random_network(rng)
        self.planner = Planner(topology, load_scheme(scheme))
        self.capacity = defaultdict(lambda: math.inf)
        for link in topology.links:
            self.capacity[link.source, link.target] = self.capacity[link.target, link.source] = link.capacity
        unit = topology.links[0].capacity
        for site in rng.sample(topology.sites, 2):
            self.capacity["up", site], self.capacity["down", site] = limits = unit * rng.random(), unit / 3
            self.planner.set_agent_limits(site, *limits)
        self.arcs, self.cap, self.priority = {}, {}, {}
        for now in range(rng.choice([3, 20, 250])):
            source, receivers = random_ends(rng, topology)
            priority = rng.choice(priorities)
            for placed in self.planner.place(source, receivers, rng.random() * unit, now, priority=priority):
                key = placed.key
                self.arcs[key] = [
                    *placed.tree,
                    ("up", source),
                    *(("down", site) for site in placed.receivers),
                ]
                self.priority[key] = priority
                self.cap[key] = rng.choice([math.inf] * 6 + [0, unit * rng.random() ** 6])
                self.planner.set_rate_cap(key, None if self.cap[key] == math.inf else self.cap[key])
                if rng.random() < 0.1:
                    self.planner.set_residual(key, 0)
            if now and rng.random() < 0.4:
                self.planner.remove(gone := rng.choice(list(self.arcs)))
                del self.arcs[gone]
        self.rates = self.planner.rates(300)
        self.users = defaultdict(list)
        for key, arcs in self.arcs.items():
            for arc in arcs:
                self.users[arc].append(key)
        self.used = {arc: sum(self.rates[key] for key in keys) for arc, keys in self.users.items()}

    def full_arcs_of_uncapped_streams(self):
        for key, rate in self.rates.items():
            if rate < self.cap[key] * (1 - 1e-9):
                yield (
                    key,
                    [arc for arc in self.arcs[key] if self.used[arc] >= self.capacity[arc] * (1 - 1e-7)],
                )


@pytest.mark.parametrize("scheme", [*BUILT_IN, EXAMPLE], ids=[*BUILT_IN, "example"])
def test_no_link_is_over_capacity_and_none_is_left_idle_for_nothing(scheme):
    for seed in range(15):
        busy = BusyNetwork(seed, scheme)
        assert busy.rates.keys() == busy.arcs.keys()
        assert all(0 <= rate <= busy.cap[key] for key, rate in busy.rates.items())
        assert all(used <= busy.capacity[arc] * (1 + 1e-9) for arc, used in busy.used.items())
        assert all(full for _, full in busy.full_arcs_of_uncapped_streams())


@pytest.mark.parametrize("priorities", [[1], [0.1], [1, 2, 5], [1e-12, 1, 1e12]], ids=str)
def test_each_stream_has_a_full_arc_on_which_no_other_gets_more(priorities):
    for seed in range(30):
        busy = BusyNetwork(seed, "quickcast", priorities)
        share = {key: rate / busy.priority[key] for key, rate in busy.rates.items()}
        highest = {arc: max(share[key] for key in keys) for arc, keys in busy.users.items()}
        for key, full in busy.full_arcs_of_uncapped_streams():
            # A rate cannot be finer than the rounding error in what its arc has left.
            due = (highest[arc] * busy.priority[key] - 1e-14 * busy.capacity[arc] for arc in full)
            assert busy.rates[key] >= min(due) * (1 - 1e-6)


def test_what_a_capped_stream_cannot_use_goes_to_the_others():
    planner = planner_on("a-b")
    for cap in (0.9, 0.1):  # the paper's loop can give 0.5 and 0.1 here
        planner.set_rate_cap(planner.place("a", "b", 1, 0)[0].key, cap)
    assert list(planner.rates(0).values()) == pytest.approx([0.9, 0.1])


def test_a_residual_does_not_cap_a_live_rate():
    planner = planner_on("a-b:10")
    keys = [planner.place("a", "b", volume, 0)[0].key for volume in (0, 1)]
    assert planner.rates(0) == {keys[0]: 5, keys[1]: 5}
    planner.remove(keys[0])
    assert planner.rates(0) == {keys[1]: 10}
    planner.remove(keys[1])
    assert planner.rates(0) == {}
    with pytest.raises(KeyError):
        planner.remove(keys[1])


def test_the_usable_share_scales_links_but_not_agents():
    planner = Planner(network("a-b:100"), load_scheme("quickcast"), usable_share=0.9)
    planner.place("a", "b", 1, 0)
    assert planner.rates(0) == {0: 90}
    planner.set_agent_limits("b", None, 50)
    assert planner.rates(0) == {0: 50}
    planner.set_agent_limits("b", None, None)
    assert planner.rates(0) == {0: 90}


@pytest.mark.parametrize(("scheme", "expected"), [("dccast", [0, 0, 1]), ("srpt", [0, 1, 0])])
def test_strict_priority_goes_by_first_arrival_or_by_residual(scheme, expected):
    planner = planner_on("a-b", scheme)
    planner.place("a", "b", 5, now=1)
    planner.place("a", "b", 2, now=2)
    planner.place("a", "b", 9, now=3, arrival=0)  # replanned
    np.testing.assert_array_equal(list(planner.rates(3).values()), expected)


def test_nothing_is_left_to_compile_after_warm_up():
    """The controller counts on this: compiling takes seconds, and takes locks."""
    modules = [module for name, module in sys.modules.items() if name.startswith("quickcast_app.planning.")]
    kernels = {value for module in modules for value in vars(module).values() if is_jitted(value)}
    warm_up_kernels()
    warmed = {kernel: list(kernel.signatures) for kernel in kernels}
    for scheme in (*BUILT_IN, EXAMPLE):
        BusyNetwork(5, scheme, priorities=[1, 2.5])
    assert {kernel: kernel.signatures for kernel in kernels} == warmed
    # Earlier tests may have compiled more; a second version of a kernel is one that warming up missed.
    assert all(len(kernel.signatures) <= 1 for kernel in kernels if kernel.targetoptions.get("_nrt", True))
