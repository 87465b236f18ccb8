"""Counters that are slow, late or not kept, as on real hardware."""

import pytest

from quickcast_app.api import handlers
from quickcast_app.network.topology import Link, Topology
from tests.control.networks import LINE, TRICKLE
from tests.harness.world import World

DETOUR = Topology.build(
    "detour", [Link(a, b, 1e7) for a, b in ("ab", "bc", "cd", "aw", "wx", "xy", "yz", "zd")]
)


def slow_world(topology, periods, first_in=0, **settings):
    world = World(topology, connect=False, tick=1 / 8, **settings)
    for site, period in periods.items():
        world.switches[site].slow_counters(period, first_in)
    world.restart()
    return world


def down(world):
    return [link.source + link.target for link in world.controller.network().links if not link.up]


def uses(world, seconds, watched=True):
    """Of the link from a to b, each second."""
    found = []
    for _ in range(seconds):
        if watched:
            world.controller.watch_links()
        world.wait(1)
        found.append(world.link("a", "b").use)
    return found


@pytest.mark.parametrize("slow", ["a", "b", "c", "abc"])
@pytest.mark.parametrize("first_in", [0, 5, 13])
def test_slow_counters_get_no_healthy_link_blamed_for_a_quiet_host(slow, first_in):
    world = slow_world(LINE, dict.fromkeys(slow, 20), first_in)
    transfer = world.submit("a", "c", max_rate=TRICKLE)
    world.wait(1)
    world.network.firewalled.add("c")
    world.finish(transfer)
    assert len(world.sends("a")) == 1 and "firewall" in transfer.reason


@pytest.mark.parametrize("slow", ["a", "b", "c", "abcd"])
@pytest.mark.parametrize("black_hole", ["ab", "dc"])
def test_slow_counters_show_the_dead_link_and_not_its_neighbour(slow, black_hole):
    world = slow_world(DETOUR, dict.fromkeys(slow, 20), first_in=19)
    transfer = world.submit("a", "d", max_rate=TRICKLE)
    world.wait(10)
    world.cables[tuple(black_hole)].loss = 1
    world.wait_for(lambda: down(world), within=4 * 20)
    assert down(world) == ["".join(sorted(black_hole))]
    world.wait(1)
    assert world.served(transfer) == ["d"]


def test_the_setting_makes_the_search_as_quick_as_the_hardware_allows():
    world = slow_world(DETOUR, dict.fromkeys("abcd", 2), counter_age=2)
    world.submit("a", "d", max_rate=TRICKLE)
    world.wait(1)
    world.cables["b", "c"].loss = 1
    world.wait_for(lambda: down(world) == ["bc"], within=3 + 4 * 2)


@pytest.mark.parametrize("site", "abc")
def test_counters_that_are_not_kept_get_no_link_blamed(site):
    world = World(LINE, tick=1 / 8)
    world.switches[site].counts = False
    transfer = world.submit("a", "c", max_rate=TRICKLE)
    world.wait(1)
    world.network.firewalled.add("c")
    world.finish(transfer)
    assert len(world.sends("a")) == 1 and "firewall" in transfer.reason


def test_counters_that_are_not_kept_are_shown_as_unknown():
    world = World(LINE)
    transfer = world.submit("a", "b", max_rate=1e6)
    assert uses(world, 3)[-1] == pytest.approx(1e6, rel=0.05)
    world.switches["a"].counts = False
    assert uses(world, 2)[-1] is None
    (partition,) = handlers.get_transfer_groups(world.controller, transfer.id).partitions
    packets = {switch.site: switch.packets for switch in partition.streams[0].switches}
    assert packets["a"] is None and packets["b"] > 0
    (group,) = handlers.get_groups(world.controller, "a").groups
    assert group.uncounted == group.buckets[0].uncounted == ["packets", "bytes"]


@pytest.mark.parametrize("watched", [True, False])
@pytest.mark.parametrize("period", [3, 12, 20])
def test_a_slow_port_counter_gives_the_true_use_or_none(period, watched):
    world = slow_world(LINE, {"a": period})
    transfer = world.submit("a", "b", max_rate=200e3)
    found = uses(world, 100, watched)
    assert None not in found[-20:]
    assert [use for use in found if use is not None and not 160e3 <= use <= 240e3] == []
    world.cancel(transfer)
    assert uses(world, 55, watched)[-1] == 0


def test_replies_that_a_switch_has_held_back_are_no_burst():
    world = World(LINE)
    world.submit("a", "b", max_rate=1e6)
    uses(world, 3)
    world.stall_switch("a")
    found = uses(world, 8)
    world.stall_switch("a", False)
    found += [world.link("a", "b").use, *uses(world, 4)]
    assert found == [pytest.approx(1e6, rel=0.2)] * len(found)


def test_a_slow_switch_that_connects_during_the_search_is_known_to_be_slow():
    world = slow_world(LINE, {"c": 20})
    transfer = world.submit("a", "c", max_rate=TRICKLE)
    world.wait(1)
    world.network.firewalled.add("c")
    world.restart(connect=False)
    for site in "ac":
        world.connect_agent(site)
    world.wait(5)
    for site in "abc":
        world.connect_switch(site)
    world.finish(transfer)
    assert not world.controller.found_dead and "firewall" in transfer.reason
