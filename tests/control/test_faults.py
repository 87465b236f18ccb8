from dataclasses import replace

import pytest

from tests.control.networks import LINE, TRICKLE, USABLE
from tests.harness.switch import ofp
from tests.harness.world import World


def test_only_the_broken_tree_is_replaced_and_it_stays_until_the_new_one_is_in():
    world = World()
    broken, bystander = world.submit("dc1", "dc2 dc5"), world.submit("dc9", "dc12")
    old, untouched = broken.streams[0], bystander.streams
    world.stall_switch("dc3")
    world.set_link("dc2", "dc5", up=False)
    assert world.walk("dc1", old.address)[0] == {"dc2": 1}
    world.stall_switch("dc3", False)
    assert world.walk("dc1", old.address)[0] == {}
    assert (broken.state, bystander.streams) == ("running", untouched)
    assert ("dc2", "dc5") not in broken.arcs and world.served(broken) == ["dc2", "dc5"]


def test_a_cut_off_receiver_waits_while_the_others_go_on():
    world = World(LINE, wait_limit=20)
    transfer = world.submit("a", "b c", max_rate=TRICKLE)
    world.set_link("b", "c", up=False)
    assert [receiver.state for receiver in transfer.receivers] == ["running", "pending"]
    assert transfer.reason == "waiting for a path of working links and switches from a to c"
    world.wait(15)
    world.set_link("b", "c", up=True)
    assert (transfer.receiver("c").state, transfer.reason) == ("running", None)


def test_a_flapping_link_causes_ever_fewer_replans():
    world = World(LINE)
    transfer = world.submit("a", "c", max_rate=TRICKLE)
    for _ in range(100):
        for up in (False, True):
            world.set_link("b", "c", up)
            world.wait(0.5)
    assert len(world.sends("a")) <= 8
    world.wait_for(lambda: transfer.rate, within=120)


@pytest.mark.parametrize("black_hole", [("dc2", "dc5"), ("dc5", "dc2")])
def test_a_link_that_silently_drops_one_way_is_found_avoided_and_tried_again(black_hole):
    world = World()
    transfer = world.submit("dc1", "dc5", max_rate=1e6)
    world.wait(1)
    world.cables[black_hole].loss = 1
    world.wait(6)
    assert ("dc2", "dc5") not in transfer.arcs and world.served(transfer) == ["dc5"]
    down = [(link.source, link.target) for link in world.controller.network().links if not link.up]
    assert down == [("dc2", "dc5")]
    world.cables[black_hole].mend()
    world.cancel(transfer)
    world.wait(10)
    assert ("dc2", "dc5") in world.submit("dc1", "dc5").arcs


def test_a_receiver_behind_a_black_hole_is_given_up_on_in_the_end():
    world = World(LINE, wait_limit=60)
    world.cables["b", "c"].loss = 1
    transfer = world.submit("a", "c", max_rate=TRICKLE)
    world.finish(transfer)
    assert (
        transfer.reason
        == "c: gave up after waiting 60 s for a path of working links and switches from a to c"
    )


def test_a_quiet_host_gets_no_link_blamed():
    world = World(LINE)
    transfer = world.submit("a", "c", max_rate=1e6)
    world.wait(1)
    world.network.firewalled.add("c")
    streams = transfer.streams
    world.wait(15)
    assert world.said["a"][-1].streams[0].receivers[0].trouble == "quiet"
    assert (transfer.streams, world.controller.health().links_down) == (streams, 0)


@pytest.mark.parametrize("damage", ["group deleted", "group changed", "flow deleted", "emptied", "orphan"])
def test_the_audit_mends_what_was_done_by_hand(damage):
    world = World(LINE, audit_interval=2)
    transfer = world.submit("a", "b c", max_rate=TRICKLE)
    (stream,), switch, before = transfer.streams, world.switches["b"], world.entries()
    match damage:
        case "group deleted":
            switch.delete_group(stream.group_id)
        case "group changed":
            switch.add_group(stream.group_id, ofp.OFPGT_ALL, [1])
        case "flow deleted":
            switch.delete_flows(lambda flow: "in_port" not in flow.match)
        case "emptied":
            switch.empty()
        case "orphan":
            switch.add_group(world.settings.group_ids[-1], ofp.OFPGT_ALL, [1])
    world.wait(3)
    assert (transfer.streams, world.served(transfer), world.entries()) == ([stream], ["b", "c"], before)
    changes = switch.changes
    world.wait(10)
    assert switch.changes == changes


def crowd(world):
    """So slow that they send next to nothing."""
    return [world.submit("a", "c", max_rate=100).streams[0] for _ in range(150)]


def test_a_deleted_group_is_noticed_in_one_interval_however_many_entries_there_are():
    world = World(LINE, audit_interval=1)
    stream = crowd(world)[7]
    world.switches["c"].delete_group(stream.group_id)
    world.wait(1)
    assert world.walk("a", stream.address)[0] == {"c": 1}


def test_edited_entries_are_found_in_their_turn_among_many():
    world = World(LINE, audit_interval=1, slot=60)
    streams, switch = crowd(world), world.switches["b"]
    for flow in switch.flows:
        switch.add_flow(replace(flow, priority=1))
    for stream in streams:
        switch.add_group(stream.group_id, ofp.OFPGT_ALL, [1])
    world.wait(40)
    assert {flow.priority for flow in switch.flows} == {world.settings.priority}
    assert all(world.walk("a", stream.address)[0] == {"c": 1} for stream in streams)


def rates_under_loss(world, transfer, loss_at, seconds):
    """The stream's rate in each slot, when `loss_at` gives the loss for a rate."""
    rates = []
    for _ in range(seconds * 2):
        world.cables["b", "c"].loss = loss_at(transfer.rate)
        world.wait(0.5)
        rates.append(transfer.rate)
    return rates


def test_loss_that_grows_with_the_rate_lowers_it_until_it_stops():
    world = World(LINE)
    transfer = world.submit("a", "c")
    rates = rates_under_loss(world, transfer, lambda rate: max(0, 1 - 10e6 / (rate + 6e6)), 30)
    assert 3.9e6 < min(rates[20:]) <= max(rates[20:]) < 5e6
    assert transfer.warnings == [
        "sustained loss lowered the rate toward c; a link on its path may be faulty, or slower than the topology says"
    ]
    assert rates_under_loss(world, transfer, lambda rate: 0, 8)[-1] == pytest.approx(USABLE)


@pytest.mark.parametrize(("loss", "share"), [(0.05, 1), (0.2, 0.97)])
def test_loss_that_a_lower_rate_does_not_ease_costs_little(loss, share):
    world = World(LINE)
    rates = rates_under_loss(world, world.submit("a", "c"), lambda rate: loss, 40)
    assert sum(rates) / len(rates) >= share * USABLE * (1 - 1e-9)
