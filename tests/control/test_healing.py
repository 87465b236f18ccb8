"""A plan that a fault has bent gets better when the fault passes, and no other plan moves."""

import pytest

from quickcast_app import messages as m
from quickcast_app.agent.generated import generated_bytes
from quickcast_app.control.fabric import AGENT_GRACE
from quickcast_app.network.topology import Link, Topology
from tests.harness.world import World

RATE = 4e6
USABLE = 0.97 * RATE
# Four receivers behind one link, and a slower way round it.
FAN = Topology.build(
    "fan",
    [Link("hub", end, RATE) for end in "abcde"]
    + [Link("a", "side", RATE / 3), Link("side", "hub", RATE / 3)],
)
RING = Topology.build("ring", [Link(a, b, RATE) for a, b in ("ab", "bc", "cd", "da")])


@pytest.fixture
def world():
    return World(FAN, tick=1 / 32)


@pytest.fixture
def transfer(world):
    """Of a file, so that a receiver which restarts keeps what it has."""
    world.hosts["a"].disk.write("file", generated_bytes(b"", 0, 60_000_000))
    transfer = world.submit("a", "b c d e", path="file")
    world.wait(1)
    yield transfer
    world.close()


def heals(world, transfer):
    world.wait_for(lambda: len(transfer.streams) == 1 and transfer.rate == pytest.approx(USABLE), within=12)
    deadline = world.now + 4
    while min(world.intake(transfer, 1).values()) < 0.9 * 0.946 * USABLE:
        assert world.now < deadline
    assert world.entries() == 3 * 6


@pytest.mark.parametrize("hosts", ["b", "bcd", "a"])
@pytest.mark.parametrize("away", [0.5, AGENT_GRACE + 1])
def test_restarted_agents_share_one_tree_again(world, transfer, hosts, away):
    for host in hosts:
        world.kill_agent(host)
    world.wait(away)
    for host in hosts:
        world.connect_agent(host)
        world.wait(0.25)
    heals(world, transfer)


def test_receivers_that_lagged_share_one_tree_again(world, transfer):
    for host in "bcd":
        world.cables["hub", host].loss = 0.5
    world.wait_for(lambda: len(transfer.streams) == 4, within=30)
    for host in "bcd":
        world.cables["hub", host].mend()
    heals(world, transfer)


@pytest.mark.parametrize("loss", [0.5, 0.95])
def test_the_rate_returns_after_a_spell_of_loss_for_all(world, transfer, loss):
    world.cables["a", "hub"].loss = loss
    world.wait_for(lambda: transfer.rate < 0.9 * USABLE)
    world.cables["a", "hub"].mend()
    heals(world, transfer)


@pytest.mark.parametrize("restart", [False, True])
def test_the_rate_returns_after_a_drain(world, transfer, restart):
    world.change_link("a", "hub", drained=True)
    world.wait(0.5)
    assert transfer.rate == pytest.approx(USABLE / 3)
    if restart:
        world.restart()
    world.change_link("a", "hub", drained=False)
    heals(world, transfer)


def test_the_better_plan_is_in_the_switches_before_the_running_one_stops(world, transfer):
    world.set_link("a", "hub", up=False)
    world.set_link("a", "hub", up=True)
    world.stall_switch("e")
    bent = transfer.streams
    world.wait(6)
    assert len(world.switches["hub"].groups) == 2
    assert (transfer.streams, world.served(transfer)) == (bent, list("bcde"))
    world.stall_switch("e", False)
    assert transfer.rate == pytest.approx(USABLE)


def test_with_no_room_for_both_the_running_plan_makes_way():
    world = World(FAN, tick=1 / 32, max_groups=1)
    transfer = world.submit("a", "b c d e")
    world.change_link("a", "hub", drained=True)
    world.change_link("a", "hub", drained=False)
    heals(world, transfer)


def test_a_stripe_that_had_no_room_is_added_when_there_is():
    world = World(RING, scheme="quickcast-plus", tick=1 / 16, max_groups=3)
    first, second = world.submit("a", "c"), world.submit("a", "c")
    assert (len(first.streams), len(second.streams)) == (2, 1)
    world.wait(3)
    world.cancel(first)
    world.wait_for(lambda: second.rate == pytest.approx(2 * USABLE), within=15)


def test_a_transfer_that_began_during_a_fault_is_reviewed_too(world):
    world.set_link("a", "hub", up=False)
    transfer = world.submit("a", "b c d e")
    world.set_link("a", "hub", up=True)
    heals(world, transfer)


def test_max_rate_is_not_left_divided_among_streams(world):
    world.kill_agent("b")
    transfer = world.submit("a", "b c d e", max_rate=1e6)
    world.wait(3)
    world.connect_agent("b")
    assert len(transfer.streams) == 2
    world.wait_for(lambda: len(transfer.streams) == 1, within=15)


def test_those_that_are_nearly_done_do_not_wait_for_a_latecomer(world):
    world.kill_agent("b")
    transfer = world.submit("a", "b c d e", size=6_000_000)
    world.wait_for(lambda: transfer.receiver("c").delivered > 4_500_000)
    world.connect_agent("b")
    world.finish(transfer)
    assert transfer.receiver("c").finished < transfer.receiver("b").finished - 5


@pytest.mark.parametrize(("period", "most"), [(1, 2), (4, 14)])
def test_a_flapping_link_does_not_make_plans_thrash(world, period, most):
    transfer = world.submit("a", "b c d e", max_rate=USABLE / 2)
    world.tick = 1 / 2
    for up in (False, True) * (60 // period):
        world.set_link("a", "hub", up)
        world.wait(period)
    assert len(world.sends("a")) <= most
    world.wait_for(lambda: ("a", "hub") in transfer.arcs, within=70)


def test_a_receiver_that_got_nothing_for_a_while_is_soon_back_at_full_rate(world):
    transfer = world.submit("a", "b c")
    world.wait(1)
    world.cables["hub", "b"].mtu = 1400
    world.wait_for(lambda: len(transfer.streams) == 2)
    world.cables["hub", "b"].mend()
    world.wait_for(lambda: len(transfer.streams) == 1, within=15)


def test_a_receiver_that_stays_slow_is_tried_ever_more_rarely(world):
    world.cables["hub", "b"].bottleneck = 0.55 * RATE  # which is enough for its share of two streams
    world.submit("a", "b c")
    world.wait(40)
    early = len(world.sends("a"))
    world.wait(40)
    assert early > 3 >= len(world.sends("a")) - early


def test_with_no_fault_nothing_is_rerouted_though_a_better_path_comes_free():
    world = World(RING, tick=1 / 4)
    first, second = world.submit("a", "b"), world.submit("a", "b", size=10**8)
    detour = second.streams
    assert len(second.arcs) == 3
    world.cancel(first)
    world.cut_agent("c")
    world.restart()
    world.wait(60)
    assert second.streams == detour


@pytest.mark.parametrize("host", "ab")
def test_an_agent_that_only_reconnects_keeps_its_streams(world, transfer, host):
    streams, changes = transfer.streams, world.table_changes()
    world.cut_agent(host)
    world.wait(AGENT_GRACE - 1)
    assert world.served(transfer) == list("bcde")
    assert transfer.reason == f"waiting for the agent at {host} to connect"
    world.connect_agent(host)
    world.wait(2 * AGENT_GRACE)
    assert (transfer.streams, world.table_changes(), transfer.reason) == (streams, changes, None)
    assert transfer.rate == pytest.approx(USABLE)


def test_recent_loss_counts_though_another_receiver_once_lost_more(world):
    transfer = world.submit("a", "b c")
    world.cables["hub", "b"].loss = 0.04
    world.wait(30)
    world.cables["hub", "b"].mend()
    world.cables["hub", "c"].loss = 0.2
    world.wait_for(lambda: transfer.warnings, within=3)
    assert "toward c" in transfer.warnings[0] and transfer.rate < 0.9 * USABLE


def test_a_slow_disk_is_waited_for_and_named(world, transfer):
    for host in "cde":
        world.say(host, m.Received(transfer.id, "left out of this test"))
    world.hosts["b"].disk.set_delays(write=40)
    world.wait_for(lambda: transfer.reason, within=30)
    assert transfer.reason == "b: its disk is slow"
    world.wait(45, tick=1 / 4)
    world.hosts["b"].disk.set_delays()
    world.wait_for(lambda: not transfer.reason and world.served(transfer) == ["b"], within=15)
