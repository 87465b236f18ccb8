import pytest

from quickcast_app import messages as m
from quickcast_app.network.topology import Link, Topology
from quickcast_app.planning.schemes import load_scheme
from tests.control.model import World, arcs
from tests.control.test_engineer import USABLE
from tests.control.test_restart import changes

RING = Topology.build("ring", [Link(a, b, 1e7) for a, b in ("ab", "bc", "cd", "da")])


def plus(**settings):
    return World(RING, scheme=load_scheme("quickcast-plus"), **settings)


def test_both_ways_round_a_ring_serve_one_partition():
    world = plus()
    (partition,) = world.submit("a", "b c d").partitions
    first, second = (stream.route for stream in partition.streams)
    assert not set(first.tree) & set(second.tree) and first.group_ids != second.group_ids
    assert list(world.rates.values()) == pytest.approx([USABLE] * 2)
    sends = [told for told in world.told["a"] if isinstance(told, m.Send)]
    assert [(send.channel.stream, send.beside) for send in sends] == [
        (first.stream, None),
        (second.stream, first.stream),
    ]


def test_a_second_tree_is_left_out_where_it_does_not_fit_or_pay_or_the_agent_cannot_divide():
    assert len(plus(max_groups=1).submit("a", "b c d").streams) == 1
    assert len(plus().submit("a", "b c d", size=10_000).streams) == 1
    world = plus()
    world.kill_agent("a")
    world.connect_agent("a", features=())
    assert world.submit("a", "b c d").state == "running" and list(world.rates.values()) == [USABLE]


def test_neither_stripe_starts_before_both_are_in_the_switches():
    world = plus()
    world.models["c"].stalled = True
    transfer = world.submit("a", "b")
    assert (len(transfer.streams), transfer.state, world.rates) == (2, "pending", {})
    world.models["c"].stalled = False
    world.settle()
    assert len(world.rates) == 2


def test_a_link_that_fails_under_one_stripe_leaves_one_tree_and_no_entries_behind():
    world = plus()
    transfer = world.submit("a", "c")
    world.set_link("b", "c", up=False)
    assert arcs(transfer) == {("a", "d"), ("d", "c")} and len(world.rates) == 1
    world.finish(transfer)
    assert (transfer.state, world.entries()) == ("done", 0)


def test_stripes_are_adopted_as_one_partition():
    world = plus()
    transfer = world.submit("a", "b c d", priority=3)
    rates, before = world.rates, changes(world)
    world.restart()
    world.wait(30)
    (partition,) = world.find(transfer).partitions
    assert [stream.route for stream in partition.streams] == [stream.route for stream in transfer.streams]
    assert (world.rates, changes(world)) == (rates, before)


def test_a_receivers_rate_is_the_sum_of_its_stripes():
    world = plus()
    transfer = world.submit("a", "c")
    for stream, intake in zip(transfer.streams, (4e6, 5e6), strict=True):
        world.report(stream, c=m.ReceiverReport(10**7, intake))
    assert transfer.receivers["c"].rate == 9e6
