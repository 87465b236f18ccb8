"""Hosts other than the source send: in any scheme after a fault, and in quickcast-relay from the start."""

import os
import random
from itertools import pairwise

import pytest

from quickcast_app import messages as m
from quickcast_app.agent.disk import copy
from quickcast_app.network.topology import Link, Topology
from quickcast_app.planning import Scheme, Tree
from tests.harness.eager_relay import EagerRelay
from tests.harness.invariants import check_nothing_is_left
from tests.harness.world import World

DATA = random.Random(1).randbytes(3_000_000)


def network(links):
    parsed = [link.partition(":") for link in links.split()]
    return Topology.build("test", [Link(*ends, float(rate or 10) * 1e6) for ends, _, rate in parsed])


class Chain(Scheme):
    """Each receiver feeds the next."""

    def place(self, network, transfer):
        trees, root = [], transfer.source
        for receiver in transfer.receivers:
            trees.append(Tree([receiver], network.steiner_tree(root, [receiver], 1).arcs))
            root = receiver if receiver in transfer.relays else root
        return trees


@pytest.fixture
def start():
    worlds = []

    def start(links, receivers, scheme="quickcast", data=DATA, request=(), **settings):
        worlds.append(world := World(network(links), scheme=scheme, **settings))
        world.hosts["s"].disk.write("f", data, 5)
        return world, receivers and world.submit("s", receivers, path="f", **dict(request))

    yield start
    for world in worlds:
        world.close()


def feeds(transfer):
    running = {it.site for it in transfer.receivers if it.state == "running"}
    return {(it.sender, host) for it in transfer.partitions for host in it.receivers if host in running}


def assert_copied(world, transfer, sites, data=DATA):
    world.finish(transfer)
    assert [it.site for it in transfer.receivers if it.state == "done"] == list(sites), transfer.reason
    assert all(world.hosts[site].disk.read("f") == data for site in sites)


def flows_again(world, transfer, site, within):
    """From a sender that has not fed it so far."""
    before = {sender for sender, host in feeds(transfer) if host == site}
    world.wait_for(lambda: {it for it, host in feeds(transfer) if host == site} - before, within)
    return world.intake(transfer, 0.25)[site] > 0


@pytest.mark.parametrize("scheme", ["quickcast", "quickcast-plus", "unicast", "dccast-2cl"])
def test_a_whole_copy_takes_over_when_the_source_dies(start, scheme):
    world, transfer = start("sa sb:1 ab:0.5", "a b", scheme)
    world.wait_for(lambda: transfer.receiver("a").state == "done")
    world.kill_agent("s")
    assert "a" in {sender for sender, _ in feeds(transfer)} or flows_again(world, transfer, "b", 1.5)
    assert_copied(world, transfer, "ab")


def test_a_whole_copy_takes_over_when_the_source_is_cut_off(start):
    world, transfer = start("sa sb:1 ab:0.5", "a b", "unicast")
    world.wait_for(lambda: transfer.receiver("a").state == "done")
    world.set_link("s", "a", False)
    world.set_link("s", "b", False)
    assert_copied(world, transfer, "ab")


def test_a_late_receiver_is_fed_by_the_nearest_copy(start):
    world, _ = start("sx xy ya ab", "")
    world.kill_agent("b")
    transfer = world.submit("s", "a b", path="f")
    world.wait_for(lambda: transfer.receiver("a").state == "done")
    world.connect_agent("b")
    assert feeds(transfer) == {("a", "b")} and transfer.arcs == {("a", "b")}
    assert_copied(world, transfer, "ab")
    check_nothing_is_left(world)


def test_an_agent_that_opts_out_never_sends(start):
    world, _ = start("sa ab", "", Chain())
    world.kill_agent("a")
    world.hosts["a"].relays = False
    world.connect_agent("a")
    transfer = world.submit("s", "a b", path="f")
    assert_copied(world, transfer, "ab")
    assert not world.sends("a")


def test_with_no_whole_copy_receivers_exchange_what_they_have_and_the_rest_is_named(start):
    world, transfer = start("sa sb:2 ab", "a b", "unicast", wait_limit=20)
    world.wait(1.5)
    world.kill_agent("s")
    ahead = transfer.receiver("a").delivered
    assert transfer.receiver("b").delivered < ahead / 2
    assert flows_again(world, transfer, "b", 1.5)
    world.wait(6)
    assert transfer.receiver("b").delivered > ahead - 600_000 and not transfer.streams
    assert "the agent at s to connect (no host in reach holds 1." in transfer.reason
    assert "of the 3 MB" in transfer.reason
    world.finish(transfer)
    assert transfer.state == "failed" and "no host in reach holds" in transfer.reason


def test_parts_that_add_up_to_the_whole_need_no_source(start):
    world, _ = start("sa:0.2 sb:0.2 ab", "", "unicast")
    world.hosts["a"].disk.write("f", DATA[:2_000_000], 1)
    world.hosts["b"].disk.write("f", DATA[1_000_000:], 1)
    transfer = world.submit("s", "a b", path="f")
    world.wait_for(lambda: all(it.delivered for it in transfer.receivers))
    world.kill_agent("s")
    assert_copied(world, transfer, "ab")


def test_a_source_that_returns_with_other_data_leaves_the_rest_to_a_copy(start):
    world, transfer = start("sa sb:1 ab:2", "a b", "unicast")
    world.wait_for(lambda: transfer.receiver("a").state == "done")
    world.kill_agent("s")
    world.hosts["s"].disk.write("f", b"newer", 9)
    world.connect_agent("s")
    assert_copied(world, transfer, "ab")
    assert "the data changed" in transfer.warnings[0]


@pytest.mark.parametrize("where", ["f", "copy"])
def test_from_any_starts_from_hosts_with_the_same_content_only(start, where):
    world, _ = start("sx xy yz za ab hb wa", "")
    world.hosts["h"].disk.write(where, DATA, 5)
    world.hosts["w"].disk.write(where, DATA[::-1], 5)
    transfer = world.submit("s", "a b", path="f", dest="copy", from_any=True)
    world.wait_for(lambda: feeds(transfer))
    assert feeds(transfer) == {("h", "a"), ("h", "b")}
    world.finish(transfer)
    assert world.hosts["a"].disk.read("copy") == DATA and not world.sends("s") and not world.sends("w")
    check_nothing_is_left(world)


def test_a_relay_forwards_while_it_receives(start):
    world, transfer = start("sa ab bc", "a b c", Chain())
    world.wait(1)
    assert feeds(transfer) == {("s", "a"), ("a", "b"), ("b", "c")}
    assert min(world.intake(transfer, 1).values()) > 8e6
    assert_copied(world, transfer, "abc")
    assert transfer.finished - transfer.submitted < 3.5 and transfer.repaired == 0
    check_nothing_is_left(world)


class Fork(Scheme):
    """The source sends to all but the last receiver, which the first feeds."""

    def place(self, network, transfer):
        *first, last = transfer.receivers
        root = first[0] if first[0] in transfer.relays else transfer.source
        return [network.steiner_tree(transfer.source, first, 1), network.steiner_tree(root, [last], 1)]


class ChainAndBack(Chain):
    """The source also sends backwards, by way of the last receiver."""

    def place(self, network, transfer):
        arcs = [network.arc(*it) for it in pairwise([transfer.source, *transfer.receivers[::-1]])]
        back = Tree(transfer.receivers, arcs, backwards=True)
        return super().place(network, transfer) + [back] * bool(transfer.relays)


def test_repairs_that_a_relay_waits_for_are_not_held_back_for_coding(start):
    world, transfer = start("sa:4 sb:4 ac:4", "a b c", Fork())
    world.cables["s", "a"].loss = 0.03
    world.wait(3)
    assert transfer.receiver("a").delivered - transfer.receiver("c").delivered < 400_000  # under a second's
    assert_copied(world, transfer, "abc")


def test_a_relay_forwards_past_packets_that_it_has_yet_to_get(start):
    world, transfer = start("sa:4 ab:4 sb:0.1", "a b", ChainAndBack())
    world.wait(1)
    world.cables["s", "a"].loss = world.cables["a", "s"].loss = 1
    world.wait(1 / 32)
    world.cables["s", "a"].mend()
    world.wait(0.75)
    assert world.intake(transfer, 1)["b"] > 3e6
    world.cables["a", "s"].mend()
    assert_copied(world, transfer, "ab")


@pytest.mark.parametrize("request_", [{}, {"compress": True}])
@pytest.mark.parametrize("loss", [0, 0.03])
def test_two_cascades_meet_in_the_middle(start, loss, request_):
    data = DATA.hex().encode()[: len(DATA)]
    world, transfer = start("sa ab bc cs", "a b c", EagerRelay(), data, request_)
    for cable in world.cables.values():
        cable.loss = loss
    world.wait(0.3)
    assert {it.backwards for it in transfer.partitions} == {False, True}
    assert_copied(world, transfer, "abc", data)
    assert transfer.finished - transfer.submitted < (3 if loss else 1.8)
    assert transfer.sent < 1.25 * 3 * len(data)
    check_nothing_is_left(world)


def test_a_changed_folder_crosses_relays_as_little_as_it_would_from_the_source(start):
    world, _ = start("sa ab bc cs", "", EagerRelay())
    for site in "sabc":
        for number in range(300):
            world.hosts[site].disk.write(f"d/{number}", DATA[number * 100 :][:500], 5)
        world.hosts[site].disk.write("d/large", DATA, 5)
    world.hosts["s"].disk.write("d/large", newer := DATA[:1_000_000] + b"x" + DATA[1_000_000:], 6)
    transfer = world.submit("s", "a b c", path="d")
    world.finish(transfer)
    assert all(world.hosts[site].disk.read("d/large") == newer for site in "abc")
    assert max(it.lacked for it in transfer.receivers) < 5000


def stall(world):
    world.hosts["a"].agent._report_timer.cancel()
    world.network.firewalled.add("a")


RELAY_FAULTS = {
    "dies": (lambda world: world.kill_agent("a"), 1.5),
    "hangs": (stall, 2),
    "is behind a firewall": (lambda world: world.network.firewalled.add("a"), 9),
    "has a stuck disk": (lambda world: world.hosts["a"].disk.set_delays(write=1e9), 1.5),
    "fills its disk": (lambda world: setattr(world.hosts["a"].disk, "full", True), 1),
}


@pytest.mark.parametrize("fault", RELAY_FAULTS)
def test_a_relays_fault_costs_its_children_a_pause(start, fault):
    world, transfer = start("sa ab", "a b", Chain(), DATA * 2 + DATA[::-1] * 2, wait_limit=20)
    world.wait(1)
    cause, within = RELAY_FAULTS[fault]
    cause(world)
    assert flows_again(world, transfer, "b", within)
    world.wait_for(lambda: transfer.receiver("b").state == "done")
    assert world.hosts["b"].disk.read("f") == DATA * 2 + DATA[::-1] * 2


def test_a_relay_whose_copy_is_changed_sends_none_of_it_and_is_named(start):
    world, transfer = start("sa ab:2", "a b", Chain())
    world.wait_for(lambda: transfer.receiver("a").state == "done")
    world.hosts["a"].disk.write("f", DATA[::-1], 5)
    world.finish(transfer)
    assert world.hosts["b"].disk.read("f") == DATA
    assert transfer.warnings == ["a: its copy has changed, or cannot be read; other hosts send in its place"]
    assert not [it for it in world.said["b"] if isinstance(it, m.BadChunk)]


@pytest.mark.parametrize("spoils", ["content", "manifest"])
def test_a_bad_chunk_is_fetched_from_elsewhere_and_its_sender_is_named(start, monkeypatch, spoils):
    read = copy.DiskCopy.read

    def corrupt(self, ranges):
        spoilt = [it for it in read(self, ranges) if it.data]
        wrong = (lambda it: it.start >= self.stages[-1]) if spoils == "content" else (lambda it: True)
        return [it._replace(data=os.urandom(len(it.data))) if wrong(it) else it for it in spoilt]

    monkeypatch.setattr(copy.DiskCopy, "read", corrupt)
    world, _ = start("sa ab", "", Chain())
    for number in range(300):
        world.hosts["s"].disk.write(f"d/{number}", DATA[number * 1000 :][:1000], 5)
    transfer = world.submit("s", "a b", path="d")
    world.finish(transfer)
    assert transfer.state == "done" and world.hosts["b"].disk.read("d/7") == DATA[7000:8000]
    assert transfer.warnings == ["a sent b bytes that are not the source's; other hosts send in its place"]


def test_a_later_controller_takes_cascades_over_as_they_run(start):
    world, transfer = start("sa:2 ab:2 bc:2 cs:2", "a b c", EagerRelay())
    world.wait(1)
    streams = transfer.streams
    world.restart()
    world.wait(1)
    assert transfer.streams == streams and min(world.intake(transfer, 1).values()) > 2.5e6
    assert_copied(world, transfer, "abc")


def test_where_tables_are_tight_a_transfer_gets_fewer_trees(start):
    world, transfer = start("sa ab bc cs", "a b c", EagerRelay(), max_groups=1)
    world.wait(0.2)
    assert {it.sender for it in transfer.partitions} == {"s"}
    assert_copied(world, transfer, "abc")


def test_a_released_agent_is_in_no_cascade(start):
    world, _ = start("sa ab bc cs", "", EagerRelay())
    world.connect_agent("b", features=tuple(set(m.FEATURES) - {m.RELAY}))
    transfer = world.submit("s", "a b c", path="f")
    assert_copied(world, transfer, "abc")
    assert not any(world.sends(site) for site in "abc")
