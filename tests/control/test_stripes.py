import pytest

from quickcast_app.planning.schemes import load_scheme
from tests.control.networks import CONTENT, RING, USABLE
from tests.harness.world import World


def plus(**settings):
    return World(RING, scheme=load_scheme("quickcast-plus"), **settings)


def test_both_ways_round_a_ring_serve_one_partition():
    world = plus()
    (partition,) = world.submit("a", "b c d").partitions
    first, second = partition.streams
    assert not set(first.tree) & set(second.tree) and first.group_id != second.group_id
    assert list(world.rates.values()) == pytest.approx([USABLE] * 2)
    one, other = world.sends("a")
    assert (one.channel.address, one.beside) == (first.address, None)
    assert (other.channel.address, other.beside) == (second.address, one.channel.stream)


def test_a_second_tree_is_left_out_where_it_does_not_fit_or_pay_or_the_agent_cannot_divide():
    assert len(plus(max_groups=1).submit("a", "b c d").streams) == 1
    assert len(plus().submit("a", "b c d", size=10_000).streams) == 1
    world = plus()
    world.kill_agent("a")
    world.connect_agent("a", features=())
    assert world.submit("a", "b c d").state == "running" and list(world.rates.values()) == [USABLE]


def test_neither_stripe_starts_before_both_are_in_the_switches():
    world = plus()
    world.stall_switch("c")
    transfer = world.submit("a", "b")
    assert (len(transfer.streams), transfer.state, world.rates) == (2, "pending", {})
    world.stall_switch("c", False)
    assert len(world.rates) == 2


def test_a_link_that_fails_under_one_stripe_leaves_one_tree_and_no_entries_behind():
    world = plus()
    transfer = world.submit("a", "c", size=10**6)
    world.wait(0.1)
    assert len(transfer.streams) == 2
    world.set_link("b", "c", up=False)
    assert transfer.arcs == {("a", "d"), ("d", "c")} and len(world.rates) == 1
    world.finish(transfer)
    assert (transfer.state, world.entries()) == ("done", 0)


def test_stripes_are_adopted_as_one_partition():
    world = plus()
    transfer = world.submit("a", "b c d", priority=3, max_rate=400e3)
    streams, rates, before = transfer.streams, world.rates, world.table_changes()
    world.restart()
    world.wait(20)
    assert (len(transfer.partitions), len(streams), transfer.streams) == (1, 2, streams)
    assert (world.rates, world.table_changes()) == (rates, before)


def test_a_receivers_rate_is_the_sum_of_its_stripes():
    world = plus()
    transfer = world.submit("a", "c")
    assert world.intake(transfer, 2)["c"] == pytest.approx(2 * CONTENT, rel=0.02)
    assert transfer.receiver("c").rate == pytest.approx(2 * USABLE, rel=0.02)
