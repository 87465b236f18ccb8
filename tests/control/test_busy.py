"""With many streams, agents tell in full only of those that have news, and of the rest in turn."""

from collections import Counter
from contextlib import closing
from functools import partial

import pytest

from quickcast_app import messages as m
from quickcast_app.agent.reporting import Reporter
from quickcast_app.control import agenda, engineer, rates, window
from tests.control.networks import CONTENT, RING
from tests.harness import invariants
from tests.harness.world import ENDLESS, World

STRIDE = 8


@pytest.fixture
def world(monkeypatch):
    monkeypatch.setattr(rates, "report_stride", lambda _: STRIDE)
    world = World(RING)
    yield world
    world.close()


def reports_during(world, seconds):
    said = []
    world.hosts["a"].on_said = said.append
    world.wait(seconds)
    return [each for each in said if isinstance(each, m.Report)]


def planned_load(world):
    return world.controller.call(lambda it: it.fabric.planner._state.view.load.max())


def test_the_stride_grows_with_the_streams_up_to_a_limit():
    assert [rates.report_stride(count) for count in (0, 500, 501, 2000, 30_000)] == [1, 1, 2, 8, 10]


def test_a_steady_stream_gives_its_residual_in_every_slot_and_the_rest_in_turn(world):
    transfer = world.submit("a", "b")
    world.wait(4)
    reports = reports_during(world, 2 * STRIDE * world.settings.slot)
    assert Counter((len(it.streams), len(it.steady.streams)) for it in reports) == {(1, 0): 2, (0, 1): 14}
    for _ in range(STRIDE):
        world.wait(world.settings.slot)
        left = 8 * ENDLESS - CONTENT * (world.now - transfer.started)
        assert planned_load(world) == pytest.approx(left, abs=3 * world.settings.slot * CONTENT)


def test_trouble_does_not_wait_for_its_turn(world):
    transfer = world.submit("a", "b", size=20 * 10**6)
    world.wait(4)
    world.cables["a", "b"].loss = 0.01
    world.wait(1)
    assert all(report.streams for report in reports_during(world, 2))
    world.cables["a", "b"].loss = 1
    world.wait_for(lambda: len(transfer.arcs) == 3, within=8)
    world.finish(transfer)
    assert transfer.state == "done"
    world.cables["a", "b"].mend()
    invariants.check_nothing_is_left(world)


def test_only_a_streams_sender_is_believed(world):
    world.submit("a", "b")
    world.wait(2)

    def load_after_report(host, it):
        steady = m.Residuals(tuple(it.allocator.open), (5.0,))
        it.agent_said(host, m.Report((), steady=steady))
        it.fabric.planner.rates(world.now)
        return it.fabric.planner._state.view.load.max()

    assert world.controller.call(partial(load_after_report, "b")) > 10**6
    assert world.controller.call(partial(load_after_report, "a")) == 5


@pytest.mark.parametrize(
    ("receiver", "key_used"),
    [
        (m.ReceiverReport(None, packets=9), 0),
        (m.ReceiverReport(0, packets=9), 0),
        (m.ReceiverReport(50, trouble="quiet", packets=9), 0),
        (m.ReceiverReport(50, packets=9, lost=1), 0),
        (m.ReceiverReport(50, packets=9), 0.6),
    ],
)
def test_news_is_told_at_once(receiver, key_used):
    reporter, usual = Reporter(), m.StreamReport(1, 0, 0, (m.ReceiverReport(100, packets=5),), unsent=80)
    reporter.stride = STRIDE
    assert reporter.shorten([usual]) == ((usual,), m.Residuals())
    assert reporter.shorten([usual]) == ((), m.Residuals((1,), (640.0,)))
    news = m.StreamReport(1, 0, 0, (receiver,), key_used=key_used)
    assert reporter.shorten([news]) == ((news,), m.Residuals())


def test_a_burst_starts_in_order_and_no_more_at_once_than_the_window(monkeypatch):
    monkeypatch.setattr(window, "MOST_INSTALLING", 2)
    monkeypatch.setattr(window, "_STRAGGLERS", 0)
    with closing(World(RING)) as world:
        world.stall_switch("b")
        burst = [world.submit("a", "b") for _ in range(7)]
        assert [len(it.streams) for it in burst] == [1, 1, 0, 0, 0, 0, 0]
        assert burst[-1].reason == "waiting for its turn, as many streams are starting"
        assert world.submit("c", "d", size=10**6, deadline=world.now + 60).streams
        world.cancel(burst.pop(2))
        world.stall_switch("b", False)
        assert [send.transfer for send in world.sends("a")] == [it.id for it in burst]


def test_a_promise_waits_in_the_line_until_its_bookings_are_near(monkeypatch):
    monkeypatch.setattr(window, "MOST_INSTALLING", 1)
    monkeypatch.setattr(window, "_STRAGGLERS", 0)
    with closing(World(RING)) as world:
        world.stall_switch("b")
        world.submit("a", "b")
        promised = world.submit("c", "d", size=10**6, deadline=world.now + 66)
        world.wait(1)
        assert promised.admitted and not promised.streams
        world.wait_for(lambda: promised.streams, within=7)
        assert not promised.at_risk


def test_streams_that_wait_for_one_stuck_switch_hold_up_no_others(monkeypatch):
    monkeypatch.setattr(window, "MOST_INSTALLING", 2)
    with closing(World(RING)) as world:
        world.stall_switch("b")
        for _ in range(3):
            world.submit("a", "b")
        assert world.served(world.submit("c", "d")) == ["d"]


def test_more_transfers_than_one_turn_takes_are_all_replanned_and_all_time_out(monkeypatch):
    for module in (agenda, engineer):
        monkeypatch.setattr(module, "MOST_AT_ONCE", 2)
    with closing(World(RING, wait_limit=3)) as world:
        transfers = [world.submit("a", "b") for _ in range(7)]
        world.set_link("a", "b", False)
        assert [len(it.arcs) for it in transfers] == [3] * 7
        world.kill_agent("b")
        world.wait(12)
        assert [it.state for it in transfers] == ["failed"] * 7
        world.connect_agent("b")
        invariants.check_nothing_is_left(world)
