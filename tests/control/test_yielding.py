"""Transfers take what other traffic leaves, and all of an empty network."""

from statistics import mean

import pytest

from tests.control.networks import LINE, USABLE
from tests.harness.shared_cable import SharedCable
from tests.harness.world import World

RATE = USABLE / 0.97


def shared(delay=0.0, **settings):
    """A transfer from a to c, and the cable from b to c."""
    world = World(LINE, mtu=9000, **settings)
    cable = SharedCable(world, "b", "c", RATE)
    for each in world.cables.values():
        each.delay = delay
    transfer = world.submit("a", "c")
    world.wait(2)
    return world, transfer, cable


def rates(world, transfer, seconds, each_time=lambda: None):
    seen = []
    for _ in range(int(4 * seconds)):
        each_time()
        world.wait(0.25)
        seen.append(transfer.rate)
    return seen


@pytest.mark.parametrize("delay", [0, 0.04])
@pytest.mark.parametrize("share", [0.1, 0.4, 0.7])
def test_steady_traffic_gets_its_share_and_the_transfer_the_rest(share, delay):
    world, transfer, cable = shared(delay)
    cable.other = share * RATE
    world.wait(3)
    lost = cable.others_lost
    seen = rates(world, transfer, 10)
    assert cable.others_lost == lost
    assert 0.7 * (1 - share) * RATE < mean(seen[20:]) < (1 - share) * RATE
    link = world.link("b", "c")
    assert (link.other, link.own) == pytest.approx((cable.other, seen[-1]), abs=0.03 * RATE)
    assert link.allottable == pytest.approx(0.97 * (RATE - 1.1 * cable.other), abs=0.03 * RATE)
    assert (world.link("a", "b").other, transfer.warnings) == (0, [])

    cable.other = 0
    assert rates(world, transfer, 8)[-1] == USABLE


def test_traffic_that_takes_all_it_can_leaves_the_floor():
    world, transfer, cable = shared()

    def fill():
        cable.other = 1.1 * RATE - transfer.rate

    rates(world, transfer, 6, fill)
    delivered = transfer.receivers[0].delivered
    assert rates(world, transfer, 5, fill) == pytest.approx([0.05 * USABLE] * 20)
    assert transfer.receivers[0].delivered > delivered


@pytest.mark.parametrize("delay", [0, 0.075])
def test_our_own_streams_are_never_taken_for_others(delay):
    world, transfer, _ = shared(delay)
    back = world.submit("c", "a b")
    for size in (10_000, 300_000, 2_000_000):
        world.finish(world.submit("b", "c", size=size))
        world.pause(back)
        assert set(rates(world, transfer, 1)[1:]) == {USABLE}
        world.resume(back)
        for ends in ("ab", "bc"):
            link = world.link(*ends)
            assert (link.allottable, link.allottable_back) == (USABLE, USABLE)


def test_a_new_tree_avoids_a_link_that_others_fill():
    world = World()
    SharedCable(world, "dc1", "dc3", 10e6).other = 9.5e6
    world.wait(3 * world.settings.audit_interval)
    assert ("dc1", "dc3") not in world.submit("dc1", "dc3").arcs


def test_share_stays_the_ceiling():
    world, transfer, cable = shared()
    world.change_link("b", "c", share=0.5)
    cable.other = 0.2 * RATE
    assert set(rates(world, transfer, 4)) == {0.5 * USABLE}
    cable.other = 0.6 * RATE
    assert rates(world, transfer, 10)[-1] < 0.4 * RATE


def test_other_traffic_shows_beside_a_sender_that_is_slower_than_its_rate():
    world, _, cable = shared()
    sender = next(iter(world.hosts["a"].agent._sending.values()))
    sender.set_rate = lambda rate: sender.machine.set_rate(min(rate, 0.2 * RATE), world.now)
    cable.other = 0.5 * RATE
    world.wait(8)
    link = world.link("b", "c")
    assert (link.other, link.own) == pytest.approx((0.5 * RATE, 0.2 * RATE), abs=0.04 * RATE)


def test_loss_on_an_empty_link_is_not_blamed_on_other_traffic():
    world, transfer, cable = shared()
    cable.loss = 0.3
    world.wait_for(lambda: transfer.warnings)
    assert transfer.warnings == [
        "sustained loss lowered the rate toward c; a link on its path may be faulty, or slower than the topology says"
    ]
    assert world.link("b", "c").other == 0


def test_without_yielding_it_is_only_measured_and_named():
    world, transfer, cable = shared(yielding=False, audit_interval=1.0)
    cable.other = 0.02 * RATE
    assert set(rates(world, transfer, 4)) == {USABLE}
    cable.other = 0.6 * RATE
    blame = "sustained loss lowered the rate toward c; other traffic is using the link from b to c"
    world.wait_for(lambda: blame in transfer.warnings)
    assert world.link("b", "c").allottable == USABLE


def test_slow_counters_still_lead_to_the_same_share():
    world, transfer, cable = shared(counter_age=4.0)
    cable.other = 0.4 * RATE
    world.wait(40)
    lost = cable.others_lost
    assert 0.4 * RATE < mean(rates(world, transfer, 5)) < 0.6 * RATE
    assert cable.others_lost == lost


def test_streams_carry_the_dscp():
    world = World(LINE, dscp=8)
    world.submit("a", "c")
    assert [order.channel.dscp for order in world.sends("a")] == [8]
