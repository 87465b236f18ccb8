"""With many streams, agents tell in full only of those that have news, and of the rest in turn."""

from collections import Counter
from functools import partial

import pytest

from quickcast_app import messages as m
from quickcast_app.agent.reporting import Reporter
from quickcast_app.control import rates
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
    return world.controller.call(lambda engineer: engineer.fabric.planner._state.view.load.max())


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

    def load_after_report(host, engineer):
        steady = m.Residuals(tuple(engineer.allocator.open), (5.0,))
        engineer.agent_said(host, m.Report((), steady=steady))
        engineer.fabric.planner.rates(world.now)
        return engineer.fabric.planner._state.view.load.max()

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
