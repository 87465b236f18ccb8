"""What quickcast-plus promises."""

import random
from itertools import combinations

import pytest

from quickcast_app.network.load import load_topology
from quickcast_app.network.topology import Link, Topology
from quickcast_app.planning.schemes import load_scheme
from tests.planning.networks import Planner, network, planner_on, random_ends

PLUS = "quickcast-plus"


def test_an_idle_gscale_gives_two_disjoint_trees_from_every_source_to_any_ten_receivers():
    gscale = load_topology("gscale")
    for source in gscale.sites:
        for receivers in combinations([site for site in gscale.sites if site != source], 10):
            planner = Planner(gscale, load_scheme(PLUS))
            one, other = planner.place(source, receivers, 8e9, 0)
            assert one.receivers == other.receivers == receivers and not set(one.tree) & set(other.tree)
            assert sum(planner.rates(0).values()) == pytest.approx(2 * gscale.fastest)


def test_receivers_do_not_wait_for_one_behind_a_slow_link():
    planner = planner_on("s-h:10 h-a:10 h-b:10 h-c:10 h-z:1", PLUS)
    forecast = planner.preview("s", "abcz", 10, 0)
    assert [each.receivers for each in forecast.placements] == [("a", "b", "c"), ("z",)]
    assert forecast.seconds["a"] < 1.2 and forecast.seconds["z"] < 11.01


def test_a_small_transfer_takes_the_short_way_past_a_large_one_and_goes_first():
    planner = Planner(network("a-b a-c c-d d-e e-f f-b"), load_scheme(PLUS), smallest_stripe=10)
    large = planner.adopt("a", "b", "ab", 1000, 0)
    (small,) = planner.place("a", "b", 1, 0)
    assert small.tree == (("a", "b"),)
    rates = planner.rates(0)
    assert rates[small.key] > 0.99 and rates[large] > 0


def test_a_transfer_that_has_waited_goes_before_a_new_one_of_half_its_size():
    planner = planner_on("a-b", PLUS)
    old, new = planner.adopt("a", "b", "ab", 2, 0), planner.adopt("a", "b", "ab", 1, 100)
    rates = planner.rates(100)
    assert rates[old] > 3 * rates[new]


def test_a_capped_stream_does_not_price_others_out_of_a_link_that_it_barely_uses():
    planner = planner_on("a-b b-c", PLUS)
    planner.set_rate_cap(planner.adopt("a", "b", "ab", 1, 0), 0.01)
    through, near = planner.adopt("a", "c", "ab bc", 100, 0), planner.adopt("b", "c", "bc", 100, 0)
    rates = planner.rates(0)
    assert rates[through] == pytest.approx(rates[near], rel=0.1)


def play(seed, bit=1.0, second=1.0, slots_between_arrivals=1):
    """Each arrival's plan and the rates after it, with `bit` and `second` as the units of size and time."""
    rng = random.Random(seed)
    ends = [(link.source, link.target) for link in load_topology("gscale").links]
    topology = Topology.build("test", [Link(*pair, rng.uniform(1, 3) * bit / second) for pair in ends])
    planner, left, plans, every_rate = Planner(topology, load_scheme(PLUS)), {}, [], []
    for now in range(12):
        volume = rng.uniform(100, 400) * bit
        plans.append(planner.place(*random_ends(rng, topology), volume, now * second))
        left |= {each.partition: volume for each in plans[-1]}
        for slot in range(slots_between_arrivals):
            rates = planner.rates((now + slot / slots_between_arrivals) * second)
            for each in (each for plan in plans for each in plan):
                left[each.partition] -= rates[each.key] * second / slots_between_arrivals
                planner.set_residual(each.key, left[each.partition])
        every_rate += [rate * second / bit for rate in rates.values()]
    return plans, every_rate


@pytest.mark.parametrize(
    "change", [{"bit": 8e9}, {"bit": 1e-7}, {"second": 1e3}, {"second": 0.013}, {"slots_between_arrivals": 7}]
)
def test_neither_units_nor_the_slot_length_make_a_difference(change):
    for seed in range(3):
        (plans, rates), (changed_plans, changed_rates) = play(seed), play(seed, **change)
        assert changed_plans == plans
        assert changed_rates == pytest.approx(rates, rel=1e-6, abs=1e-9)
