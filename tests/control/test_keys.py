"""A stream's key is replaced before it has sealed too much. The harness objects if one ever does."""

import pytest

from quickcast_app import messages as m
from quickcast_app.agent.generated import generated_bytes
from quickcast_app.transport.wire import allowances
from tests.control.networks import CONTENT, LINE, RING, TRICKLE
from tests.harness.world import World

LIMIT = 4096  # packets, which a full link takes about 5 s to carry


def trees(transfer):
    return sorted((stream.tree, stream.receivers) for stream in transfer.streams)


def keys(world, site="a"):
    return len({send.channel.key for send in world.sends(site)})


def as_released(monkeypatch):
    """Its agents neither stop at the limit nor say how near it they are."""
    monkeypatch.setattr("quickcast_app.agent.streams.StreamReport", lambda *it: m.StreamReport(*it[:6]))
    monkeypatch.setattr("quickcast_app.transport.wire.Sealer.left", 2**64)


@pytest.mark.parametrize(("mtu", "receivers"), [(576, 1), (1500, 1), (1500, 1000), (9216, 65_535)])
def test_all_allowances_together_stay_within_2_to_the_28_packets_and_390_gb(mtu, receivers):
    sender, receiver = allowances(m.KEY_PACKETS, mtu, receivers)
    total = sender + receivers * receiver
    assert total <= 2**28 and total * (mtu - 68) <= 400e9 and receiver > 100


@pytest.mark.parametrize("released", [False, True])
@pytest.mark.parametrize("settings", [{}, {"max_groups": 2}, {"group_ids": range(7, 9)}], ids=str)
def test_keys_are_renewed_on_the_same_tree_though_a_better_one_is_free(settings, released, monkeypatch):
    world = World(RING, key_packets=LIMIT, lag=1 / 64, **settings)
    if released:
        as_released(monkeypatch)
    world.wait(0.1)
    first, second = world.submit("a", "b"), world.submit("a", "b", size=10**8)
    world.wait(0.5)
    world.cancel(first)
    world.submit("c", "d", max_rate=100)  # it takes the last room that there may be
    detour = trees(second)
    assert len(second.arcs) == 3
    assert world.intake(second, 15)["b"] > (0.93 if settings else 0.97) * CONTENT
    assert keys(world) >= 6 and trees(second) == detour
    assert (second.warnings, world.controller.health().links_down) == ([], 0)


@pytest.mark.parametrize("scheme", ["quickcast", "quickcast-plus"])
def test_a_file_arrives_whole_under_many_keys(scheme):
    world = World(RING, key_packets=LIMIT // 4, scheme=scheme, slot=0.125)
    data = generated_bytes(b"", 0, 5_000_000)
    world.hosts["a"].disk.write("file", data)
    transfer = world.submit("a", "b c d", path="file")
    world.finish(transfer)
    assert transfer.state == "done" and keys(world) > 4
    assert all((world.hosts[site].disk.folder / "file").read_bytes() == data for site in "bcd")


@pytest.mark.parametrize("released", [False, True])
def test_feedback_alone_uses_up_a_key(released, monkeypatch):
    world = World(LINE, key_packets=LIMIT, tick=1 / 4)
    if released:
        as_released(monkeypatch)
    transfer = world.submit("a", "b c", max_rate=TRICKLE / 10)
    world.wait(600)
    assert transfer.sent / 1500 < LIMIT / 4 and keys(world) > 1 and transfer.state == "running"


@pytest.mark.parametrize("absence", ["killed", "stuck"])
def test_a_sender_without_a_controller_stops_at_the_limit_and_goes_on_when_it_is_back(absence):
    world = World(LINE, key_packets=LIMIT, stall_limit=5)
    transfer = world.submit("a", "b c")
    world.wait(1)
    before = trees(transfer)
    if absence == "killed":
        world.kill_controller()
    else:
        world.controller.set_stalled(True)
    world.wait(20)
    (stream,) = world.transcript.streams.values()
    assert 0.7 * LIMIT < stream.sealed <= LIMIT
    if absence == "killed":
        world.restart()
    else:
        world.controller.set_stalled(False)
    world.wait(1)
    assert (world.served(transfer), trees(transfer)) == (["b", "c"], before)


def test_a_switch_that_refuses_the_second_tree_only_costs_a_pause():
    world = World(LINE, key_packets=LIMIT)
    world.switches["b"].max_groups = 1  # though it claims more
    transfer = world.submit("a", "c")
    world.wait(10)
    assert keys(world) >= 3 and world.served(transfer) == ["c"]
