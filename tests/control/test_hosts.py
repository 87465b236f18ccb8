"""Several hosts in a site, on the joined harness."""

import math
import random
from dataclasses import replace

import pytest

from quickcast_app import messages as m
from quickcast_app.agent.disk import head_start
from quickcast_app.network.topology import HostDetails, Link, SiteDetails, Topology
from quickcast_app.planning.schemes import BUILT_IN
from tests.harness.eager_relay import EagerRelay
from tests.harness.invariants import check_nothing_is_left
from tests.harness.world import World

RATE = 4e6
DATA = random.Random(1).randbytes(3_000_000)
ALONE = 8 * len(DATA) / RATE / 0.9  # about the seconds that a link takes for it


def network(**limits):
    """s - a - b, with the hosts s1, s2, a1, a2, a3 and b. `limits` are downlinks."""
    details = {
        site: SiteDetails(hosts=tuple(HostDetails(name, downlink=limits.get(name)) for name in names.split()))
        for site, names in {"s": "s1 s2", "a": "a1 a2 a3"}.items()
    }
    return Topology.build("line", [Link("s", "a", RATE), Link("a", "b", RATE)], details=details)


@pytest.fixture
def start():
    worlds = []

    def start(topology=None, **settings):
        worlds.append(world := World(topology or network(), tick=1 / 32, **settings))
        world.hosts["s1"].disk.write("f", DATA, 5)
        return world

    yield start
    for world in worlds:
        world.close()


def senders(transfer):
    running = {it.site for it in transfer.receivers if it.state == "running"}
    return {host: it.sender for it in transfer.partitions for host in it.receivers if host in running}


def copies_over_the_wan(world):
    return world.cables["s", "a"].carried / len(DATA)


def took(transfer, host):
    return transfer.receiver(host).finished - transfer.submitted


def assert_copied(world, transfer):
    world.finish(transfer)
    assert transfer.state == "done", transfer.reason
    assert all(world.hosts[it.site].disk.read("f") == DATA for it in transfer.receivers)


@pytest.mark.parametrize("scheme", [*BUILT_IN, EagerRelay()], ids=[*BUILT_IN, "cascades"])
def test_every_scheme_crosses_the_wan_as_often_as_with_one_host_in_each_site(start, scheme):
    carried = []
    for receivers in ("a1 b", "s a b"):
        world = start(scheme=scheme)
        world.finish(transfer := world.submit("s1", receivers, size=1_000_000))
        assert transfer.state == "done"
        carried.append(world.carried())
    assert [it.site for it in transfer.receivers] == ["s2", "a1", "a2", "a3", "b"]
    assert carried[1] == pytest.approx(carried[0], rel=0.02)
    check_nothing_is_left(world)


def test_a_copy_within_a_site_uses_no_link_and_outlives_a_restart(start):
    world = start()
    transfer = world.submit("s1", "s2", path="f")
    world.wait(1)
    (stream,) = transfer.streams
    world.restart()
    world.wait(1)
    assert transfer.streams == [stream]
    assert_copied(world, transfer)
    assert (stream.tree, world.carried()) == ((), 0)


@pytest.mark.parametrize("late_by", [3.5, 10], ids=["while-they-receive", "once-they-are-done"])
def test_a_late_host_is_fed_from_within_its_site(start, late_by):
    world = start()
    world.kill_agent("a3")
    transfer = world.submit("s1", "a", path="f")
    world.wait(late_by)
    world.connect_agent("a3")
    world.wait(1)
    assert senders(transfer)["a3"] in ("a1", "a2")
    assert_copied(world, transfer)
    assert copies_over_the_wan(world) < 1.1


def test_a_host_with_a_narrow_downlink_follows_a_neighbour(start):
    world = start(network(a1=RATE / 3))
    plan = world.plan("s1", "a", size=len(DATA))
    assert [(it.sender, it.receivers) for it in plan.partitions] == [("s1", ["a2", "a3"]), ("a2", ["a1"])]
    assert_copied(world, transfer := world.submit("s1", "a", path="f"))
    assert took(transfer, "a3") < 1.1 * ALONE and took(transfer, "a1") < 3.3 * ALONE
    assert copies_over_the_wan(world) < 1.1


def test_it_has_a_tree_of_its_own_only_while_no_neighbour_can_forward(start, monkeypatch):
    monkeypatch.setattr(head_start, "LEAST_UNHASHED", 1)
    world = start(network(a1=RATE / 4))
    world.hosts["s1"].disk.set_delays(scan=0.5)
    transfer = world.submit("s1", "a", path="f")
    world.wait_for(lambda: senders(transfer))
    assert [(it.sender, it.receivers) for it in transfer.partitions] == [("s1", ["a1"]), ("s1", ["a2", "a3"])]
    world.wait_for(lambda: senders(transfer).get("a1") == "a2")
    assert transfer.receiver("a2").state == "running"
    assert_copied(world, transfer)


def slow_down(world, host, rate):
    world.network.host_cables[host].bottleneck = rate


@pytest.mark.parametrize("slow", ["a1", "a3"])
def test_a_host_that_turns_out_slow_is_parted_and_fed_by_a_neighbour(start, slow):
    world = start()
    slow_down(world, slow, RATE / 4)
    transfer = world.submit("s1", "a", size=10**8)
    world.wait_for(lambda: senders(transfer).get(slow, "s1") != "s1", within=10)
    world.wait(2)
    before = world.carried()
    intake = world.intake(transfer, 4)
    assert intake["a2"] > 0.85 * RATE and intake[slow] > 0.15 * RATE
    assert world.carried() - before < 1.05 * 4 * RATE / 8


def test_a_late_host_is_not_held_up_by_the_slow_neighbour_that_it_finds(start):
    world = start()
    world.kill_agent("a2")
    slow_down(world, "a1", RATE / 5)
    transfer = world.submit("s1", "a1 a2", size=10**8)
    world.wait(5)
    world.connect_agent("a2")
    world.wait_for(lambda: senders(transfer) == {"a2": "s1", "a1": "a2"}, within=30)
    assert world.intake(transfer, 2)["a2"] > 0.85 * RATE


@pytest.mark.parametrize("fault", ["killed", "firewalled", "stuck disk"])
def test_a_leader_that_fails_holds_up_neither_its_follower_nor_its_neighbour(start, fault):
    world = start(network(a1=RATE / 2))
    transfer = world.submit("s1", "a", path="f")
    world.wait(1)
    assert senders(transfer)["a1"] == "a2"
    if fault == "killed":
        world.kill_agent("a2")
    elif fault == "firewalled":
        world.network.firewalled.add("a2")
    else:
        world.hosts["a2"].disk.set_delays(write=math.inf, read=math.inf)
    world.wait_for(lambda: transfer.receiver("a1").state == "done", within=2 * ALONE + 8)
    assert took(transfer, "a3") < ALONE + 1.5
    assert world.hosts["a1"].disk.read("f") == DATA


def test_a_frozen_agent_keeps_its_neighbours_waiting_only_a_moment(start):
    world = start()
    world.cut_agent("a2", noticed=False)
    transfer = world.submit("s1", "a", size=10**8)
    world.wait(3)
    assert world.served(transfer) == ["a1", "a3"]
    world.connect_agent("a2")
    world.wait_for(lambda: "a2" in world.served(transfer), within=15)


def test_a_follower_never_takes_the_last_group_from_its_leader(start):
    world = start(network(a1=RATE / 2), max_groups=1)
    transfer = world.submit("s1", "a", path="f")
    world.wait(1)
    world.pause(transfer)
    world.resume(transfer)
    assert_copied(world, transfer)


def test_a_wide_site_chains_groups(start):
    hosts = tuple(HostDetails(f"a{number}") for number in range(30))
    world = start(
        replace(network(), details=network().details | {"a": SiteDetails(hosts=hosts)}), max_buckets=8
    )
    transfer = world.submit("s1", "a", size=10**8)
    assert len(world.served(transfer)) == 30 and len(world.switches["a"].groups) == 5


def test_each_host_has_its_own_limits_and_a_site_sets_them_all(start):
    world = start()
    one, other = world.submit("a1", "s1"), world.submit("a2", "b")
    world.change_site("a1", uplink=1e6)
    assert one.rate == pytest.approx(0.97e6) and other.rate == pytest.approx(0.97 * RATE)
    world.change_site("a", uplink=2e6)
    world.restart()
    world.connect_agent("a2", send_limit=5e5)
    assert (one.rate, other.rate) == (pytest.approx(0.97 * 2e6), 5e5)


def test_an_agent_must_give_a_hosts_name(start):
    world = start()
    assert isinstance(world.answer_to_hello("a2"), m.Welcome)
    assert world.answer_to_hello("a").reason == "'a' is a site; name one of its hosts: a1, a2, a3"


# Discovery


def found(world):
    return {site.name: [(it.name, it.port) for it in site.hosts] for site in world.controller.network().sites}


def test_discovery_finds_the_port_of_each_host_in_the_file(start):
    world = start(filed=network())
    world.wait(4)
    assert found(world)["a"] == [("a1", 1), ("a2", 4), ("a3", 5)]
    transfer = world.submit("s1", "s a b", path="f")
    world.wait(1)
    streams = transfer.streams
    world.restart()
    world.wait(1)
    assert transfer.streams == streams
    assert_copied(world, transfer)
    assert world.controller.network().mismatches == []


def test_with_no_file_agents_on_one_switch_are_one_site_named_after_it(start):
    world = start(connect=False, filed=Topology.build("none", [], default_capacity=RATE))
    world.switches["a"].name = "east"
    world.restart()
    world.wait(4)
    assert found(world) == {
        "b": [("b", 1)],
        "east": [("a1", 1), ("a2", 4), ("a3", 5)],
        "switch-3": [("s1", 1), ("s2", 3)],
    }
    assert_copied(world, world.submit("s1", "east", path="f"))
    assert copies_over_the_wan(world) < 1.1


def test_two_hosts_on_one_port_are_reported(start):
    world = start(connect=False, filed=network())
    world.hosts["a3"].plugged_into = "a2"
    world.restart()
    world.wait(4)
    (mismatch,) = world.controller.network().mismatches
    assert mismatch.startswith("a3 is on port 4 of the switch at a, as is a2")
    assert world.submit("s1", "a3").reason == "waiting for discovery to find the host at a3"
