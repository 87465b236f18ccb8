"""Stripes, priorities, capacities that change, and previews."""

import math
import random
import threading
from collections import Counter
from dataclasses import replace

import pytest

from quickcast_app.errors import InputError
from quickcast_app.network.topology import Link, SiteDetails, Topology
from quickcast_app.planning import Scheme, checked
from quickcast_app.planning.planner import SchemeError
from quickcast_app.planning.schemes import BUILT_IN, load_scheme
from tests.planning.networks import (
    Planner,
    assert_valid_plan,
    network,
    planner_on,
    random_ends,
    random_network,
)

RING = "a-b b-c c-d d-a"


class Watcher(Scheme):
    def rates(self, network):
        streams = network.streams
        self.seen = {
            name: getattr(streams, name).tolist() for name in ("residual", "stripe_count", "priority")
        }
        self.load = network.load[network.downlink(2)]
        return super().rates(network)


def test_stripes_share_a_residual_and_a_priority_and_outlive_each_other():
    planner = Planner(network(RING), watcher := Watcher())
    left, right = planner.adopt("a", "c", "ab bc, ad dc", 8, 0)
    planner.adopt("b", "a", "ba", 5, 0)
    for key, residual in ((left, 7), (right, 6.5), (left, 6)):
        planner.set_residual(key, residual)
    planner.set_priority(right, 3)
    assert list(planner.rates(0).values()) == [1, 1, 1]
    assert watcher.seen == {"residual": [6, 6, 5], "stripe_count": [2, 2, 1], "priority": [3, 3, 1]}
    assert watcher.load == 6
    planner.set_residual(left, 4)
    planner.remove(left)
    assert planner.rates(0)[right] == 1
    assert watcher.seen == {"residual": [4, 5], "stripe_count": [1, 1], "priority": [3, 1]}


@pytest.mark.parametrize(("volume", "stripes"), [(0, 1), (19, 1), (20, 2), (1000, 2)])
def test_a_small_transfer_is_not_striped(volume, stripes):
    planner = Planner(network(RING), load_scheme("quickcast-plus"), smallest_stripe=10)
    plan = planner.place("a", "c", volume, 0)
    assert [each.partition for each in plan] == [plan[0].key] * stripes
    assert sum(planner.rates(0).values()) == pytest.approx(stripes)


@pytest.mark.parametrize("scheme", BUILT_IN)
def test_a_priority_can_change_while_streams_run(scheme):
    planner = planner_on("a-b", scheme)
    first, second = (planner.place("a", "b", 10, 0, priority=priority)[0].key for priority in (1, 3))
    share = 1 if scheme in ("dccast", "dccast-2cl", "ddccast", "srpt") else 0.75
    assert planner.rates(0) == pytest.approx({first: 1 - share, second: share})
    planner.set_priority(first, 9)
    assert planner.rates(0) == pytest.approx({first: share, second: 1 - share})
    for senseless in (0, -1, math.inf, math.nan):
        with pytest.raises(InputError, match="priority"):
            planner.set_priority(first, senseless)


def test_each_direction_share_and_host_limit_counts_and_can_change():
    def pair(share=0.5, **details):
        return Topology.build("pair", [Link("a", "b", 8, 4, share)], details={"a": SiteDetails(**details)})

    planner = Planner(pair(), Scheme())
    planner.place("a", "b", 1, 0)
    planner.place("b", "a", 1, 0)
    assert planner.rates(0) == {0: 4, 1: 2}
    planner.set_capacities(pair(1, uplink=5, downlink=3))
    planner.set_agent_limits("a", 6, 1)
    assert planner.rates(0) == {0: 5, 1: 1}
    planner.set_capacities(pair(1))
    assert planner.rates(0) == {0: 6, 1: 1}
    for wrong in (network("a-c"), replace(pair(), links=()), pair(0)):
        with pytest.raises(InputError):
            planner.set_capacities(wrong)
    assert planner.rates(0) == {0: 6, 1: 1}


@pytest.mark.parametrize(("scheme", "rate", "seconds"), [("quickcast", 0.5, 14), ("dccast", 0, 14)])
def test_a_preview_counts_on_others_ending(scheme, rate, seconds):
    planner = planner_on("a-b", scheme)
    planner.place("a", "b", 4, 0)
    forecast = planner.preview("a", "b", 10, 1)
    assert (forecast.rates[1], forecast.seconds["b"]) == pytest.approx((rate, seconds))
    assert planner.preview("a", "b", 0, 1).seconds["b"] == 0
    planner.set_rate_cap(0, 0)
    assert planner.preview("a", "b", 10, 1).seconds["b"] == pytest.approx(10)


def test_a_preview_adds_up_stripes():
    forecast = planner_on(RING, "quickcast-plus").preview("a", "c", 10, 0)
    assert [*forecast.rates.values(), forecast.seconds["c"]] == pytest.approx([1, 1, 5])


@pytest.mark.parametrize("scheme", BUILT_IN)
def test_a_preview_is_the_plan_and_changes_nothing(scheme):
    rng = random.Random(scheme)
    topology = random_network(rng)
    curious, plain = (Planner(topology, load_scheme(scheme)) for _ in range(2))
    for now in range(6):
        transfer = *random_ends(rng, topology), rng.uniform(1, 9) * topology.fastest, now
        forecast = curious.preview(*transfer, relays=transfer[1])
        for planner in (curious, plain):
            assert forecast.placements == planner.place(*transfer, relays=transfer[1])
        rates = curious.rates(now)
        assert rates == plain.rates(now)
        assert forecast.rates == pytest.approx({key: rates[key] for key in forecast.rates})
        assert all(0 < seconds < math.inf for seconds in forecast.seconds.values())


def test_a_preview_leaves_a_schemes_own_state_alone():
    planner = Planner(network("a-b"), watcher := Watcher())
    watcher.lock = threading.Lock()
    with pytest.raises(SchemeError, match="cannot be copied"):
        planner.preview("a", "b", 1, 0)
    planner = Planner(network(RING), watcher := Watcher())
    planner.preview("a", "b", 1, 0)
    assert not hasattr(watcher, "seen")


def test_a_preview_behind_10000_streams_takes_few_steps(monkeypatch):
    planner, rng = planner_on("a-b"), random.Random(1)
    volumes = [rng.expovariate(1) for _ in range(10_000)]
    for volume in volumes:
        planner.adopt("a", "b", "ab", volume, 0)
    calls, rates = [], checked.rates
    monkeypatch.setattr(checked, "rates", lambda *arguments: calls.append(1) or rates(*arguments))
    forecast = planner.preview("a", "b", 1, 0)
    assert forecast.seconds["b"] == pytest.approx(1 + sum(min(volume, 1) for volume in volumes), rel=0.1)
    assert len(calls) < 20


def with_other_capacities(rng, topology):
    def rate():
        return topology.fastest * rng.choice([0.001, 0.3, 1, 2])

    links = tuple(Link(it.source, it.target, rate(), rate(), rng.choice([0.5, 1])) for it in topology.links)
    details = {site: SiteDetails(uplink=rate(), downlink=rate()) for site in rng.sample(topology.sites, 2)}
    return replace(topology, links=links, details=details)


def assert_rates_fit_and_waste_nothing(topology, streams, caps, rates):
    capacity = {}
    for link in topology.links:
        for tail, head in ((link.source, link.target), (link.target, link.source)):
            capacity[tail, head] = link.capacity_from(tail) * link.share
    for site in topology.sites:
        capacity[None, site] = topology.detail(site).uplink or math.inf
        capacity[site, None] = topology.detail(site).downlink or math.inf
    crossed = {
        key: [(None, it.tree[0][0]), *it.tree, *((site, None) for site in it.receivers)]
        for key, it in streams.items()
    }
    assert rates.keys() == streams.keys()
    used = Counter()
    for key, arcs in crossed.items():
        used.update({arc: rates[key] / capacity[arc] for arc in arcs})
    for key, arcs in crossed.items():
        fullest, cap = max(used[arc] for arc in arcs), caps.get(key, math.inf)
        assert 0 <= rates[key] <= cap and fullest < 1 + 1e-6
        assert fullest > 1 - 1e-6 or rates[key] == pytest.approx(cap)


@pytest.mark.parametrize(("scheme", "seeds"), [(name, 40 if "plus" in name else 5) for name in BUILT_IN])
def test_plans_and_rates_stay_sound_whatever_changes(scheme, seeds):
    for seed in range(seeds):
        rng = random.Random(seed)
        topology = random_network(rng, most_sites=12)
        smallest = topology.fastest
        planner, streams, caps = Planner(topology, load_scheme(scheme), smallest_stripe=smallest), {}, {}
        for now in range(25):
            key, amount = rng.choice([*streams] or [None]), smallest * rng.choice([0, 1e-9, 1, 30, 1e6])
            match rng.choice(["place", "place", "residual", "priority", "cap", "capacities", "remove"]):
                case action if action == "place" or key is None:
                    source, receivers = random_ends(rng, topology)
                    plan = planner.place(
                        source, receivers, amount, now, priority=rng.choice([0.001, 1, 1000])
                    )
                    assert_valid_plan(topology, source, receivers, plan)
                    stripes = Counter(each.partition for each in plan)
                    assert max(stripes.values()) <= (2 if amount >= 2 * smallest else 1)
                    assert len({(each.partition, frozenset(each.tree)) for each in plan}) == len(plan)
                    streams |= {each.key: each for each in plan}
                case "residual":
                    planner.set_residual(key, amount)
                case "priority":
                    planner.set_priority(key, rng.choice([0.001, 1, 1000]))
                case "cap":
                    caps[key] = amount / 2
                    planner.set_rate_cap(key, caps[key])
                case "capacities":
                    planner.set_capacities(topology := with_other_capacities(rng, topology))
                case "remove":
                    planner.remove(streams.pop(key).key)
            assert_rates_fit_and_waste_nothing(topology, streams, caps, planner.rates(now))


@pytest.mark.parametrize("scheme", ["quickcast", "quickcast-plus"])
def test_only_the_ratios_of_priorities_count(scheme):
    for seed in range(10):
        outcomes = []
        for scale in (1, 37):
            rng = random.Random(seed)
            planner = Planner(topology := random_network(rng), load_scheme(scheme))
            for now in range(5):
                volume, priority = rng.uniform(1, 9) * topology.fastest, scale * rng.uniform(0.1, 10)
                planner.place(*random_ends(rng, topology), volume, now, priority=priority)
            outcomes.append(planner.rates(5))
        assert outcomes[0] == pytest.approx(outcomes[1], abs=1e-9 * topology.fastest)
