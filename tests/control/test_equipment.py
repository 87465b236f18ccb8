"""Switches that behave as hardware does and Open vSwitch does not. test_counters.py has their counters."""

from copy import copy
from dataclasses import replace

import pytest

from quickcast_app.api import handlers
from quickcast_app.network.topology import Topology
from tests.control.networks import LINE, RING, SMALL, TRICKLE
from tests.harness.switch import Flow, ofp, output_to
from tests.harness.world import PORT_FAULTS, World

UNKNOWN = Topology.build("found", [], default_capacity=1e7)


def world_of(topology, filed=None, **quirks):
    """Every switch has the quirks."""
    world = World(topology, connect=False, filed=filed)
    for switch in world.switches.values():
        vars(switch).update(quirks)
    world.restart()
    world.wait(2 if filed else 0)
    return world


# Ports


@pytest.mark.parametrize("hardware", [b"Open vSwitch", b"Other"])
@pytest.mark.parametrize("fault", PORT_FAULTS)
def test_a_port_that_cannot_forward_is_down_at_once_and_after_a_reconnection(fault, hardware):
    world = world_of(RING, hardware=hardware)
    transfer = world.submit("a", "b", max_rate=1e6)
    world.set_link("a", "b", up=False, shown_as=fault)
    assert not world.link("a", "b").up and world.served(transfer) == ["b"]
    world.cancel(transfer)
    for site in "ab":
        world.disconnect_switch(site)
        world.connect_switch(site)
    assert not world.link("a", "b").up
    world.set_link("a", "b", up=True)
    assert world.link("a", "b").up


def test_a_new_controller_knows_that_open_vswitch_sets_live_on_every_working_port():
    world = World(RING)
    world.set_link("a", "b", up=False, shown_as="not LIVE")
    world.restart()
    assert world.controller.health().links_down == 1


@pytest.mark.parametrize("hardware", [b"Open vSwitch", b"Other"])
def test_a_switch_that_never_sets_live_works_even_in_place_of_one_that_did(hardware):
    world = world_of(RING, hardware=hardware)
    world.disconnect_switch("a")
    world.switches["a"].sets_live = False
    world.connect_switch("a")
    assert world.controller.health().links_down == 0
    assert world.served(world.submit("a", "b")) == ["b"]


def test_hardware_may_set_live_on_some_ports_only():
    world = world_of(RING, hardware=b"Other", sets_live=False)
    world.switches["a"].sets_live = True
    world.set_link("a", "b", up=True)
    assert world.controller.health().links_down == 0


# Cookies


def add_others_flows(world):
    """As like ours as another app's can be."""
    udp = {"eth_type": 0x0800, "ip_proto": 17, "ipv4_dst": "239.192.0.1", "udp_dst": world.settings.data_port}
    flows = [
        Flow(0, {"eth_type": 0x0806}, output_to(2)),
        Flow(0, udp | {"in_port": 98}, output_to(2), priority=world.settings.priority),
        Flow(0x1234 << 32 | 7, udp | {"in_port": 99}, output_to(2), priority=world.settings.priority),
    ]
    for flow in flows:
        world.switches["b"].add_flow(flow)
    return flows


@pytest.mark.parametrize("keeps_cookies", [True, False])
def test_a_switch_that_ignores_cookies_loses_no_flow_but_the_one_that_is_meant(keeps_cookies, caplog):
    world = world_of(LINE, reads_cookies=False, keeps_cookies=keeps_cookies)
    theirs = add_others_flows(world)
    lasting, short = world.submit("a", "c", max_rate=TRICKLE), world.submit("c", "a", size=SMALL)
    world.finish(short)
    world.wait(1)
    changes = world.table_changes()
    world.restart()
    world.wait(20)
    assert (world.table_changes(), caplog.messages, world.served(lasting)) == (changes, [], ["c"])
    assert handlers.get_transfer_groups(world.controller, lasting.id).differences == 0
    assert [group.transfer for group in handlers.get_groups(world.controller, "b").groups] == [lasting.id]
    world.cancel(lasting)
    assert world.switches["b"].flows == theirs and world.entries() == len(theirs)


def test_the_audit_of_a_switch_that_ignores_cookies_takes_only_our_strays():
    world = world_of(LINE, reads_cookies=False)
    theirs, switch = add_others_flows(world), world.switches["b"]
    world.submit("a", "c", max_rate=TRICKLE)
    ours = [flow for flow in switch.flows if flow not in theirs]
    odd = {"eth_type": 0x0800, "ipv4_dst": ("10.1.0.0", "255.255.0.0")}
    switch.add_flow(replace(ours[0], match=odd, table_id=3))
    switch.add_flow(replace(ours[0], cookie=ours[0].cookie ^ 1, match={"in_port": 77}))
    world.wait(6)
    assert set(switch.flows) == {*theirs, *ours}


def test_another_streams_counters_are_not_taken_for_this_ones():
    world = world_of(RING, reads_cookies=False)
    transfer = world.submit("a", "b", max_rate=1e6)
    world.submit("c", "b", max_rate=1e6)
    world.wait(1)
    world.cables["a", "b"].loss = 1
    world.wait(7)
    assert ("a", "b") not in transfer.arcs and world.controller.health().links_down == 1


# Instructions


@pytest.mark.parametrize("filed", [None, UNKNOWN], ids=["filed", "discovered"])
def test_a_switch_that_refuses_apply_actions_gets_write_actions(filed, caplog):
    world = world_of(RING, filed, instructions={ofp.OFPIT_WRITE_ACTIONS})
    transfer = world.submit("a", "b c", max_rate=TRICKLE)
    streams = transfer.streams
    world.wait(1)
    assert world.served(transfer) == ["b", "c"] and len(world.sends("a")) == len(streams)
    assert caplog.messages == []
    world.switches["b"].empty()
    world.restart()
    world.wait(1)
    assert (transfer.streams, world.served(transfer)) == (streams, ["b", "c"])


def test_a_table_that_takes_no_actions_is_named():
    world = world_of(LINE, instructions=set())
    reason = world.submit("a", "b").reason
    assert "OFPBIC_UNSUP_INST" in reason and "table 0 takes no actions" in reason
    assert world.entries() == 0


def test_a_switch_that_refuses_discoverys_flows_is_reported_once(caplog):
    world = world_of(RING, UNKNOWN, instructions=set())
    world.wait(12)
    refusals = [text for text in world.controller.network().mismatches if "discovery's flows" in text]
    assert len(refusals) == sum("discovery's flows" in text for text in caplog.messages) == 4


# Connections


def second_connection(world, site, **options):
    closed = []
    datapath = copy(world.switches[site])
    datapath.address, datapath.close = ("192.0.2.9", 9), lambda: closed.append(datapath)
    world.controller.switch_connected(datapath, [], **options)
    world.clock.settle()
    return datapath, closed


def test_an_auxiliary_connection_changes_nothing(caplog):
    world = World(LINE)
    transfer = world.submit("a", "c")
    streams = transfer.streams
    auxiliary, closed = second_connection(world, "b", auxiliary=True)
    world.controller.switch_disconnected(auxiliary)
    assert (world.served(transfer), transfer.streams, closed, caplog.messages) == (["c"], streams, [], [])


def test_two_switches_with_one_id_are_reported(caplog):
    world = World(LINE)
    _, closed = second_connection(world, "b")
    both = "192.0.2.1:40002 and 192.0.2.9:9 have both connected with the datapath id 0x2"
    assert f"{both}; closing the first" in caplog.messages
    assert world.controller.network().mismatches == []  # it may only have rebooted
    world.connect_switch("b")
    (mismatch,) = world.controller.network().mismatches
    assert closed and "192.0.2.9:9 and 192.0.2.1:40002" in mismatch and "its own id" in mismatch


# Tags


@pytest.mark.parametrize("tag", ["8100 0064", "8100 e000", "88a8 0005 8100 0064", "9100 0005 8100 0064"])
def test_hosts_and_links_on_a_vlan_are_found(tag):
    world = world_of(RING, UNKNOWN, tag=bytes.fromhex(tag))
    assert len(world.controller.network().links) == 4
    assert world.served(world.submit("a", "c")) == ["c"]
