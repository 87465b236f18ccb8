import random
from collections import Counter
from ipaddress import IPv4Network

import pytest

from quickcast_app.network.topology import Link, Topology
from tests.control.networks import SMALL
from tests.harness.switch import Flow, ofp, output_to
from tests.harness.world import World

TEN = "dc2 dc3 dc4 dc5 dc6 dc7 dc8 dc9 dc10 dc12"


@pytest.mark.parametrize(("topology", "seed"), [("gscale", 1), ("gscale", 2), ("cogent", 3)])
def test_a_packet_reaches_each_receiver_once_and_feedback_only_the_source(topology, seed):
    world, pick = World(topology, seed), random.Random(seed)
    sites = [site for site in world.topology.sites if " " not in site]
    chosen = [pick.sample(sites, pick.randint(2, 11)) for _ in range(20)]
    transfers = [world.submit(source, " ".join(receivers)) for source, *receivers in chosen]
    for transfer, (source, *receivers) in zip(transfers, chosen, strict=True):
        reached = Counter()
        for stream in transfer.streams:
            hosts, links = world.walk(source, stream.address)
            assert links == Counter(stream.tree)
            reached += hosts
            for receiver in stream.receivers:
                hosts, links = world.walk(receiver, stream.address, world.settings.feedback_port)
                assert hosts == {source: 1}
                assert {(b, a) for a, b in links} <= set(stream.tree)
                assert world.walk(receiver, stream.address) == ({}, {})  # only the source can send data
        assert reached == Counter(receivers)
    for transfer in transfers:
        world.cancel(transfer)
    assert world.entries() == 0


def test_no_data_leaves_before_the_last_switch_confirms():
    world = World()
    world.stall_switch("dc2")
    transfer = world.submit("dc1", "dc5")
    world.wait(3)
    assert (transfer.state, world.sends("dc1"), world.rates) == ("pending", [], {})
    world.stall_switch("dc2", False)
    assert (transfer.state, len(world.sends("dc1"))) == ("running", 1)


def test_no_data_leaves_before_every_receiver_listens():
    world = World()
    world.cut_agent("dc5", noticed=False)
    transfer = world.submit("dc1", "dc2 dc5")
    world.wait(3)
    assert (transfer.state, world.sends("dc1")) == ("pending", [])
    world.connect_agent("dc5")
    world.wait_for(lambda: transfer.state == "running")
    assert world.served(transfer) == ["dc2", "dc5"]


def test_a_group_id_is_not_used_again_until_every_switch_has_dropped_it():
    world = World(group_ids=range(7, 8))
    first = world.submit("dc1", "dc5", size=SMALL)
    old = first.streams[0]
    world.stall_switch("dc5")
    world.finish(first)
    second = world.submit("dc1", "dc2")
    assert second.reason == "waiting for a free group id and multicast address"
    world.stall_switch("dc5", False)
    (new,) = second.streams
    assert (second.state, second.reason, new.group_id) == ("running", None, 7)
    assert world.walk("dc1", new.address)[0] == {"dc2": 1}
    assert world.walk("dc1", old.address)[0] == {}
    before, after = (send.channel for send in world.sends("dc1"))
    assert before.stream != after.stream and before.key != after.key


def test_a_rejected_group_fails_the_transfer_and_leaves_nothing():
    world = World()
    world.switches["dc5"].max_groups = 0
    transfer = world.submit("dc1", "dc2 dc5")
    assert transfer.state == "failed"
    assert "the switch at dc5 rejected the group: OFPGMFC_OUT_OF_GROUPS" in transfer.reason
    assert (world.entries(), world.sends("dc1")) == (0, [])


def test_a_group_that_someone_else_made_in_our_range_is_stepped_around():
    world = World()
    theirs = world.settings.group_ids[0]
    world.switches["dc2"].add_group(theirs, ofp.OFPGT_ALL, [9])
    transfer = world.submit("dc1", "dc5", size=SMALL)
    assert transfer.state == "running"
    world.finish(transfer)
    assert (list(world.switches["dc2"].groups), world.entries()) == ([theirs], 1)


def test_a_switch_that_never_answers_fails_the_transfer_and_is_cleaned_when_it_does():
    world = World()
    world.stall_switch("dc5")
    transfer = world.submit("dc1", "dc5")
    world.wait(40)
    assert transfer.reason == "dc5: the switch at dc5 did not answer within 10 s"
    world.stall_switch("dc5", False)
    assert world.entries() == 0


def test_a_switch_that_answers_late_converges_on_the_retry():
    world = World()
    world.stall_switch("dc5")
    transfer = world.submit("dc1", "dc5")
    world.wait(12)
    world.stall_switch("dc5", False)
    assert transfer.state == "running"
    assert list(world.switches["dc5"].groups) == [transfer.streams[0].group_id]


def test_a_new_controller_removes_our_leftovers_and_nothing_else():
    before, after = World(), World(connect=False)
    before.submit("dc1", TEN)
    for site, switch in after.switches.items():
        switch.groups, switch.flows = before.switches[site].groups, before.switches[site].flows
    shared, flow = after.switches["dc3"], Flow(5, {"in_port": 99}, output_to(2))
    shared.add_flow(flow)
    shared.add_group(1, ofp.OFPGT_SELECT, [2, 3])
    assert after.entries() > 30
    after.restart()
    assert (after.entries(), shared.flows, list(shared.groups)) == (2, [flow], [1])


def test_the_table_priority_and_prefix_are_settings():
    star = Topology.build("star", [Link("hub", str(number), 1e7) for number in range(12)])
    world = World(star, table=3, priority=77, multicast_prefix=IPv4Network("232.1.0.0/24"))
    world.submit("0", " ".join(map(str, range(1, 12))))
    flows = world.switches["hub"].flows
    assert {(flow.table_id, flow.priority, flow.match["ipv4_dst"][:8]) for flow in flows} == {
        (3, 77, "232.1.0.")
    }
