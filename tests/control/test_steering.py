"""What an operator can do to transfers and to the network while they run, and what is shown of it."""

import logging
import sqlite3

import pytest

from quickcast_app import messages as m
from quickcast_app.control.model import Order, TransferEnded
from quickcast_app.control.store import StoreError
from quickcast_app.errors import InputError
from quickcast_app.openflow.comparison import compare
from quickcast_app.transport.wire import payload_share
from tests.control.model import World, arcs
from tests.control.test_engineer import LINE, USABLE
from tests.control.test_stripes import RING


def rates(world, *transfers):
    world.settle()
    return [
        sum(world.rates[stream.route.stream] for stream in world.find(each).streams) for each in transfers
    ]


def test_priority_is_a_weight_that_can_change_and_outlives_a_restart():
    world = World(LINE)
    one, other = world.submit("a", "c"), world.submit("a", "c", priority=3)
    assert rates(world, one, other) == pytest.approx([USABLE / 4, USABLE * 3 / 4])
    world.engineer.set_priority(one, 12)
    assert rates(world, one, other) == pytest.approx([USABLE * 0.8, USABLE * 0.2])
    world.restart()
    world.wait(1)
    assert rates(world, one, other) == pytest.approx([USABLE * 0.8, USABLE * 0.2])


def test_a_paused_transfer_holds_nothing_waits_for_ever_and_goes_on_where_it_was():
    world = World(LINE, wait_limit=10)
    transfer, other = world.submit("a", "c"), world.submit("a", "c")
    world.report(transfer.streams[0], c=4 * 10**7)
    world.engineer.pause(transfer)
    assert (transfer.state, rates(world, transfer, other)) == ("paused", [0, USABLE])
    world.finish(other)
    assert world.entries() == 0 and transfer.id in world.agents["c"].transfers
    world.kill_agent("c")
    world.restart(connect=False)
    world.wait(100, step=20)
    transfer = world.find(transfer)
    assert (transfer.state, transfer.receivers["c"].delivered) == ("paused", 6 * 10**7)
    world.engineer.resume(transfer)
    world.wait(5)
    assert transfer.state == "pending"
    world.restart()
    assert rates(world, transfer) == [USABLE]


def test_an_ended_transfer_cannot_be_steered():
    world = World(LINE)
    transfer = world.submit("a", "c")
    world.engineer.pause(transfer)
    world.finish(transfer)  # its last bytes were already there
    for steer in (world.engineer.pause, world.engineer.resume, lambda t: world.engineer.set_priority(t, 2)):
        with pytest.raises(TransferEnded, match="it is done"):
            steer(transfer)


@pytest.mark.parametrize(
    ("changes", "there", "back"),
    [
        ({"capacity": 2e6}, 0.2, 0.2),
        ({"capacity": 2e6, "capacity_back": 3e6}, 0.3, 0.2),
        ({"capacity_back": 3e6}, 0.3, 1),
        ({"share": 0.5}, 0.5, 0.5),
    ],
)
def test_a_links_capacity_changes_at_once_outlives_a_restart_and_can_go_back(changes, there, back):
    world = World(LINE)
    transfers = world.submit("a", "c"), world.submit("c", "a")
    world.engineer.change_link("c", "b", **changes)
    assert rates(world, *transfers) == pytest.approx([there * USABLE, back * USABLE])
    world.restart()
    world.wait(1)
    assert rates(world, *transfers) == pytest.approx([there * USABLE, back * USABLE])
    world.engineer.change_link("c", "b", **dict.fromkeys(changes))
    assert rates(world, *transfers) == pytest.approx([USABLE, USABLE])
    assert world.engineer.fabric.topology == LINE


def test_a_sites_uplink_is_shared_by_all_that_it_sends():
    world = World(LINE)
    transfers = world.submit("b", "a"), world.submit("b", "c"), world.submit("a", "b")
    world.engineer.change_site("b", uplink=4e6)
    world.engineer.change_site("b", downlink=1e6)
    assert rates(world, *transfers) == pytest.approx([0.2 * USABLE, 0.2 * USABLE, 0.1 * USABLE])


def test_trees_leave_a_drained_link_and_wait_if_there_is_no_other():
    world = World(RING)
    transfer = world.submit("a", "b")
    world.engineer.change_link("b", "a", drained=True)
    world.restart()  # before the tree has moved
    world.wait(1)
    transfer = world.find(transfer)
    assert arcs(transfer) == {("a", "d"), ("d", "c"), ("c", "b")}
    assert world.engineer.fabric.link_up("a", "b")
    world.engineer.change_link("c", "d", drained=True)
    world.settle()
    assert transfer.state == "pending" and "a path" in transfer.reason
    world.engineer.change_link("a", "b", drained=False)
    world.settle()
    assert arcs(transfer) == {("a", "b")}


def test_a_change_that_names_no_link_or_cannot_be_stored_changes_nothing():
    world = World(LINE)
    with pytest.raises(InputError, match="no link joins 'a' and 'c'"):
        world.engineer.change_link("a", "c", drained=True)
    world.store._db.set_authorizer(lambda *_: sqlite3.SQLITE_DENY)
    with pytest.raises(StoreError):
        world.engineer.change_link("a", "b", capacity=1e6)
    assert world.engineer.fabric.topology == LINE


def test_a_preview_counts_the_load_the_headers_and_the_cap_and_starts_nothing():
    world = World(LINE)
    alone = 8e7 / USABLE / payload_share(1500)

    def seconds(**order):
        (forecast,) = world.engineer.preview(Order("a", ("c",), **order), 10**7).forecasts
        return forecast.seconds

    assert seconds() == pytest.approx(alone)
    assert seconds(max_rate=USABLE / 10) == pytest.approx(10 * alone)
    assert (world.entries(), world.engineer.ledger.transfers) == (0, {})
    world.submit("a", "c")
    assert (seconds(), seconds(priority=4)) == pytest.approx((2 * alone, 1.25 * alone), rel=0.02)
    world.set_link("b", "c", up=False)
    preview = world.engineer.preview(Order("a", ("b", "c")), 10**7)
    assert [each.placement.receivers for each in preview.forecasts] == [("b",)]
    assert list(preview.obstacles) == ["c"]


def test_a_links_use_comes_from_its_port_counter_and_a_reset_is_no_negative_rate():
    world = World(LINE)
    counters, port = world.models["a"].sent_bytes, world.wiring["a"].ports["b"]
    began = world.now
    for _ in range(30):
        world.switches.watch()
        counters[port] = round((world.now + 0.1 - began) * 1e5)
        world.wait(0.1, step=0.1)
    assert world.engineer.fabric.use == {("a", "b"): pytest.approx(8e5, rel=1e-3)}
    counters[port] = 0
    world.wait(1, step=1)
    assert world.engineer.fabric.use["a", "b"] >= 0
    world.disconnect_switch("a")
    assert world.engineer.fabric.use == {}


def test_a_comparison_shows_what_a_switch_has_lost_and_which_has_not_answered():
    world = World(LINE)
    route = world.submit("a", "c").streams[0].route
    world.models["b"].delete_group(route.group_ids[0])
    world.models["c"].stalled = True
    found = compare([route], world.switches.by_site, lambda: pytest.fail("c has not answered"))
    world.settle()
    a, b, c = (found[route.stream, site] for site in "abc")
    assert (a.held_groups, set(a.held_flows)) == (a.planned_groups, set(a.planned_flows))
    assert (b.held_groups, list(b.held_flows)) == ({}, b.planned_flows[1:])
    assert c.planned_groups and c.held_groups is None


def test_the_log_has_one_line_for_each_change_of_state_and_none_for_a_slot(caplog):
    world = World(LINE)
    caplog.set_level(logging.INFO, "quickcast")
    caplog.clear()
    transfer = world.submit("a", "b c")
    world.wait(20)
    world.engineer.pause(transfer)
    world.settle()
    world.engineer.resume(transfer)
    world.settle()
    world.say("b", m.Received(transfer.id))
    world.say("c", m.Received(transfer.id, "no\nroom"))
    assert [line.removeprefix(f"transfer {transfer.id} ") for line in caplog.messages] == [
        "pending: 100 MB of generated bytes from a to b, c",
        "running: 100 MB over 1 tree(s)",
        "paused",
        "running: 100 MB over 1 tree(s)",
        "failed: c: no\\nroom",
    ]
