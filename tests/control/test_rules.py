from collections import Counter
from ipaddress import IPv4Network
from types import SimpleNamespace

import pytest

from quickcast_app import messages as m
from quickcast_app.network.topology import Link, Topology
from tests.control.model import World
from tests.control.model_switch import ofp

TEN = "dc2 dc3 dc4 dc5 dc6 dc7 dc8 dc9 dc10 dc12"


def sends(world, site):
    return [message for message in world.told[site] if isinstance(message, m.Send)]


@pytest.mark.parametrize(("topology", "seed"), [("gscale", 1), ("gscale", 2), ("cogent", 3)])
def test_a_packet_reaches_each_receiver_once_and_feedback_only_the_source(topology, seed):
    world = World(topology, seed)
    sites = [site for site in world.topology.sites if " " not in site]
    chosen = [world.pick.sample(sites, world.pick.randint(2, 11)) for _ in range(20)]
    transfers = [world.submit(source, " ".join(receivers)) for source, *receivers in chosen]
    for transfer, (source, *receivers) in zip(transfers, chosen, strict=True):
        reached = Counter()
        for stream in transfer.streams:
            route = stream.route
            hosts, links = world.walk(source, route.address)
            assert links == Counter(route.tree)
            reached += hosts
            for receiver in route.receivers:
                hosts, links = world.walk(receiver, route.address, world.settings.feedback_port)
                assert hosts == {source: 1}
                assert {(b, a) for a, b in links} <= set(route.tree)
                assert world.walk(receiver, route.address) == ({}, {})  # only the source can send data
        assert reached == Counter(receivers)
    for transfer in transfers:
        world.finish(transfer)
    assert world.entries() == 0


def test_no_data_leaves_before_the_last_switch_confirms():
    world = World()
    world.models["dc2"].stalled = True
    transfer = world.submit("dc1", "dc5")
    world.wait(3)
    assert (transfer.state, sends(world, "dc1"), world.rates) == ("pending", [], {})
    world.models["dc2"].stalled = False
    world.settle()
    assert (transfer.state, len(sends(world, "dc1"))) == ("running", 1)


def test_no_data_leaves_before_every_receiver_listens():
    world = World()
    world.agents["dc5"].deaf = True
    transfer = world.submit("dc1", "dc2 dc5")
    assert sends(world, "dc1") == []
    world.say("dc5", m.Listening(transfer.streams[0].route.stream))
    assert transfer.state == "running"


def test_a_group_id_is_not_used_again_until_every_switch_has_dropped_it():
    world = World(group_ids=range(7, 8))
    first = world.submit("dc1", "dc5")
    old = first.streams[0]
    world.models["dc5"].stalled = True
    world.finish(first)
    second = world.submit("dc1", "dc2")
    assert second.reason == "waiting for a free group id and multicast address"
    world.models["dc5"].stalled = False
    world.settle()
    (new,) = second.streams
    assert (second.state, second.reason, new.route.group_ids) == ("running", None, (7,))
    assert world.walk("dc1", new.route.address)[0] == {"dc2": 1}
    assert world.walk("dc1", old.route.address)[0] == {}
    before, after = (send.channel for send in sends(world, "dc1"))
    assert before.stream != after.stream and before.key != after.key


def test_a_rejected_group_fails_the_transfer_and_leaves_nothing():
    world = World()
    world.models["dc5"].max_groups = 0
    transfer = world.submit("dc1", "dc2 dc5")
    assert transfer.state == "failed"
    assert "the switch at dc5 rejected the group: OFPGMFC_OUT_OF_GROUPS" in transfer.reason
    assert (world.entries(), sends(world, "dc1")) == (0, [])


def test_a_group_that_someone_else_made_in_our_range_is_stepped_around():
    world = World()
    theirs = world.settings.group_ids[0]
    world.models["dc2"].add_group(theirs, ofp.OFPGT_ALL, [9])
    transfer = world.submit("dc1", "dc5")
    assert transfer.state == "running"
    world.finish(transfer)
    assert (list(world.models["dc2"].groups), world.entries()) == ([theirs], 1)


def test_a_switch_that_never_answers_fails_the_transfer_and_is_cleaned_when_it_does():
    world = World()
    world.models["dc5"].stalled = True
    transfer = world.submit("dc1", "dc5")
    world.wait(40)
    assert transfer.reason == "dc5: the switch at dc5 did not answer within 10 s"
    world.models["dc5"].stalled = False
    world.settle()
    assert world.entries() == 0


def test_a_switch_that_answers_late_converges_on_the_retry():
    world = World()
    world.models["dc5"].stalled = True
    transfer = world.submit("dc1", "dc5")
    world.wait(12)
    world.models["dc5"].stalled = False
    world.settle()
    assert transfer.state == "running"
    assert list(world.models["dc5"].groups) == [*transfer.streams[0].route.group_ids]


def test_a_new_controller_removes_our_leftovers_and_nothing_else():
    before = World()
    before.submit("dc1", TEN)
    action = SimpleNamespace(port=2)
    flow = SimpleNamespace(cookie=5, match={"in_port": 99}, instructions=[SimpleNamespace(actions=[action])])
    before.models["dc3"].flows.append(flow)
    before.models["dc3"].add_group(1, ofp.OFPGT_SELECT, [2, 3])
    after = World(connect=False)
    after.models = before.models
    for site in after.topology.sites:
        after.connect_switch(site)
    assert (after.entries(), after.models["dc3"].flows, list(after.models["dc3"].groups)) == (2, [flow], [1])


def test_the_table_priority_and_prefix_are_settings():
    star = Topology.build("star", [Link("hub", str(number), 1e7) for number in range(12)])
    world = World(star, table=3, priority=77, multicast_prefix=IPv4Network("232.1.0.0/24"))
    world.submit("0", " ".join(map(str, range(1, 12))))
    flows = world.models["hub"].flows
    assert {(flow.table_id, flow.priority, flow.match["ipv4_dst"][:8]) for flow in flows} == {
        (3, 77, "232.1.0.")
    }
