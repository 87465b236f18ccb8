"""What an operator can do to transfers and to the network while they run, and what is shown of it."""

import logging

import pytest

from quickcast_app.api.problems import Problem
from quickcast_app.errors import InputError, QuickCastError
from tests.control.networks import CONTENT, LINE, RING, SMALL, TRICKLE, USABLE
from tests.harness.world import World


def rates(*transfers):
    return [transfer.rate for transfer in transfers]


def test_priority_is_a_weight_that_can_change_and_outlives_a_restart():
    world = World(LINE)
    one, other = world.submit("a", "c"), world.submit("a", "c", priority=3)
    assert rates(one, other) == pytest.approx([USABLE / 4, USABLE * 3 / 4])
    world.set_priority(one, 12)
    assert rates(one, other) == pytest.approx([USABLE * 0.8, USABLE * 0.2])
    world.restart()
    world.wait(1)
    assert rates(one, other) == pytest.approx([USABLE * 0.8, USABLE * 0.2])


def test_a_paused_transfer_holds_nothing_waits_for_ever_and_goes_on_where_it_was():
    world = World(LINE, wait_limit=10)
    transfer, other = world.submit("a", "c"), world.submit("a", "c")
    world.wait(1)
    world.pause(transfer)
    delivered = transfer.receiver("c").delivered
    assert delivered > 400_000 and (transfer.state, rates(transfer, other)) == ("paused", [0, USABLE])
    world.cancel(other)
    assert world.entries() == 0 and transfer.id in world.hosts["c"].agent.transfers()
    world.restart(connect=False)
    world.wait(100, tick=20)
    assert (transfer.state, transfer.receiver("c").delivered) == ("paused", delivered)
    world.resume(transfer)
    world.wait(5)
    assert transfer.state == "pending"
    world.restart()
    world.wait(0.5)
    assert transfer.rate == USABLE and transfer.receiver("c").delivered > delivered + 400_000


def test_an_ended_transfer_cannot_be_steered():
    world = World(LINE)
    world.hosts["c"].disk.set_delays(write=2)
    transfer = world.submit("a", "c", size=SMALL)
    world.wait_for(lambda: transfer.receiver("c").delivered == SMALL)
    world.pause(transfer)
    world.finish(transfer)  # its last bytes were already there
    for steer in (world.pause, world.resume, lambda transfer: world.set_priority(transfer, 2)):
        with pytest.raises(Problem, match="is done"):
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
    world.change_link("c", "b", **changes)
    assert rates(*transfers) == pytest.approx([there * USABLE, back * USABLE])
    world.restart()
    world.wait(1)
    assert rates(*transfers) == pytest.approx([there * USABLE, back * USABLE])
    world.change_link("c", "b", **dict.fromkeys(changes))
    assert rates(*transfers) == pytest.approx([USABLE, USABLE])
    assert not world.link("b", "c").changed


def test_a_sites_uplink_is_shared_by_all_that_it_sends():
    world = World(LINE)
    transfers = world.submit("b", "a"), world.submit("b", "c"), world.submit("a", "b")
    world.change_site("b", uplink=4e6)
    world.change_site("b", downlink=1e6)
    assert rates(*transfers) == pytest.approx([0.2 * USABLE, 0.2 * USABLE, 0.1 * USABLE])


def test_trees_leave_a_drained_link_and_wait_if_there_is_no_other():
    world = World(RING, lag=0.1)
    world.wait(1)
    transfer = world.submit("a", "b")
    world.wait(1)
    world.change_link("b", "a", drained=True)
    world.restart()  # before the tree has moved
    world.wait(2)
    assert transfer.arcs == {("a", "d"), ("d", "c"), ("c", "b")}
    assert world.link("a", "b").up
    world.change_link("c", "d", drained=True)
    assert transfer.state == "pending" and "a path" in transfer.reason
    world.change_link("a", "b", drained=False)
    assert transfer.arcs == {("a", "b")}


def test_a_change_that_names_no_link_or_cannot_be_stored_changes_nothing():
    world = World(LINE)
    with pytest.raises(InputError, match="no link joins 'a' and 'c'"):
        world.change_link("a", "c", drained=True)
    world.database.set_full(True)
    with pytest.raises(QuickCastError, match="the database"):
        world.change_link("a", "b", capacity=1e6)
    assert not world.link("a", "b").changed


def test_a_preview_counts_the_load_the_headers_and_the_cap_and_starts_nothing():
    world = World(LINE)
    alone = 8e7 / CONTENT

    def seconds(**request):
        return world.plan("a", "c", size=10**7, **request).duration

    assert seconds() == pytest.approx(alone)
    assert seconds(max_rate=USABLE / 10) == pytest.approx(10 * alone)
    assert (world.entries(), world.transfers()) == (0, [])
    world.submit("a", "c")
    assert (seconds(), seconds(priority=4)) == pytest.approx((2 * alone, 1.25 * alone), rel=0.02)
    world.set_link("b", "c", up=False)
    plan = world.plan("a", "b c")
    assert ([each.receivers for each in plan.partitions], list(plan.waiting)) == ([["b"]], ["c"])


def test_a_links_use_comes_from_its_port_counter_and_a_reset_is_no_negative_rate():
    world = World(LINE)
    world.submit("a", "b", max_rate=2e6)
    world.controller.watch_links()
    world.wait(4)
    assert (world.link("a", "b").use, world.link("b", "c").use) == (pytest.approx(2e6, rel=0.05), None)
    world.switches["a"].sent_bytes.clear()
    world.wait_for(lambda: world.link("a", "b").use is None)
    world.wait(1)
    assert world.link("a", "b").use == pytest.approx(2e6, rel=0.05)
    world.disconnect_switch("a")
    assert world.link("a", "b").use is None


def test_the_log_has_one_line_for_each_change_of_state_and_none_for_a_slot(caplog):
    world = World(LINE)
    caplog.set_level(logging.INFO, "quickcast")
    caplog.clear()
    world.hosts["a"].disk.write("no\nroom", bytes(range(200)) * 500)
    world.hosts["c"].disk.full = True
    transfer = world.submit("a", "b c", path="no\nroom", max_rate=TRICKLE)
    world.wait(5)
    world.pause(transfer)
    world.resume(transfer)
    world.finish(transfer)
    lines = [record.getMessage() for record in caplog.records if record.name == "quickcast"]
    *changes, ending = (line.removeprefix(f"transfer {transfer.id} ") for line in lines)
    assert changes == [
        "pending: 'no\\nroom' from a to b, c",
        "running: 100 kB over 1 tree(s)",
        f"by request, transfer {transfer.id}: paused",
        "paused",
        f"by request, transfer {transfer.id}: resumed",
        "running: 100 kB over 1 tree(s)",
    ]
    assert ending.startswith("failed: c: ") and "no\\nroom" in ending
