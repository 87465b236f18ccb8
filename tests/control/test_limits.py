from collections import Counter

import pytest

from quickcast_app.network.topology import Link, Topology
from quickcast_app.planning.schemes import load_scheme
from tests.control.networks import LINE, TRICKLE
from tests.harness.switch import ofp
from tests.harness.world import World

TINY = 5000  # bytes


def star(leaves, **settings):
    """Its hub takes 8 buckets and 16 groups, and refuses more. `restart` connects it."""
    topology = Topology.build("star", [Link("hub", str(number), 1e7) for number in range(leaves)])
    world = World(topology, connect=False, scheme=load_scheme("quickcast-np"), **settings)
    world.switches["hub"].max_buckets, world.switches["hub"].max_groups = 8, 16
    return world, " ".join(map(str, range(leaves)))


def serve_in_turn(world, transfers):
    """Runs them to their ends. Returns how many streams each host was given."""
    world.finish(*transfers)
    reached = Counter(site for stream in world.transcript.streams.values() for site in stream.receivers)
    assert {transfer.state for transfer in transfers} == {"done"}
    assert world.entries() == 0
    return reached


@pytest.mark.parametrize(("leaves", "groups"), [(8, 1), (9, 2), (15, 2), (16, 3), (113, 16)])
def test_a_wide_branch_is_chained(leaves, groups):
    world, everyone = star(leaves, max_buckets=8, max_groups=16)
    world.restart()
    transfer = world.submit("hub", everyone, size=TINY)
    assert len(world.switches["hub"].groups) == groups
    assert serve_in_turn(world, [transfer]) == Counter(everyone.split())


def test_a_tree_that_needs_more_buckets_and_more_groups_is_served_in_parts():
    world, everyone = star(150, max_buckets=8, max_groups=16)
    world.restart()
    transfer = world.submit("hub", everyone, size=TINY)
    assert transfer.reason == "waiting for room in the group table at hub"
    assert serve_in_turn(world, [transfer]) == Counter(everyone.split())


def test_fan_out_is_limited_where_a_switch_cannot_chain():
    world, everyone = star(20, max_buckets=8)
    world.switches["hub"].chains = False
    world.restart()
    assert serve_in_turn(world, [world.submit("hub", everyone, size=TINY)]) == Counter(everyone.split())


def test_transfers_queue_in_order_for_the_room_that_the_switch_reports():
    world, _ = star(2, wait_limit=10)
    world.switches["hub"].claimed_groups = 16
    world.switches["hub"].add_group(1, ofp.OFPGT_ALL, [2])  # another app's takes one
    world.restart()
    transfers = [
        world.submit("0", "1", size=20_000 if n == 3 else 40_000, max_rate=TRICKLE / 10) for n in range(20)
    ]
    world.wait(12)
    assert [transfer.state for transfer in transfers] == ["running"] * 15 + ["pending"] * 5
    world.finish(transfers[3])
    assert [transfer.state for transfer in transfers[15:]] == ["running"] + ["pending"] * 4
    world.switches["hub"].delete_group(1)
    serve_in_turn(world, transfers)


def test_a_switch_with_no_room_at_all_is_named():
    world, _ = star(2)
    world.switches["hub"].claimed_groups = 0
    world.restart()
    assert world.submit("0", "1").reason == "1: the switch at hub has no room for any group of ours"


def test_plain_flows_spend_groups_only_where_a_packet_is_copied():
    world = World(LINE, plain_flows=True, max_groups=1)
    transfers = [world.submit("a", "b c", size=TINY), *(world.submit("a", "c", size=TINY) for _ in range(5))]
    assert {site: len(switch.groups) for site, switch in world.switches.items()} == {
        "a": 0,
        "b": 1,
        "c": 0,
        "island": 0,
    }
    assert {transfer.state for transfer in transfers} == {"running"}
    assert serve_in_turn(world, transfers) == {"b": 1, "c": 6}
