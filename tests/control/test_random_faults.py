"""Seeded schedules of every fault. To see one again: `play(seed)`."""

import gc
import logging

import pytest

from tests.harness.schedules import play

QUICK, SOAK = range(2000), range(100_000)


@pytest.fixture(autouse=True)
def quickly(caplog):
    """Keeping the warnings that faults cause, and searching every module for garbage, would take much time."""
    for name in ("quickcast", "quickcast_app"):
        caplog.set_level(logging.ERROR, name)
    thresholds = gc.get_threshold()
    gc.freeze()
    gc.set_threshold(20_000)
    yield
    gc.set_threshold(*thresholds)
    gc.unfreeze()


def chunks(seeds, size):
    return [pytest.param(seeds[at : at + size], id=f"from-{seeds[at]}") for at in range(0, len(seeds), size)]


@pytest.mark.parametrize("seeds", chunks(QUICK, 400))
def test_every_invariant_holds(seeds):
    for seed in seeds:
        play(seed)


def test_a_plan_that_is_made_as_the_source_returns_is_reviewed():
    play(40950)


def test_a_stream_that_loss_has_cut_to_the_floor_recovers_in_time():
    play(39000)


@pytest.mark.soak
@pytest.mark.parametrize("seeds", chunks(SOAK, 500))
def test_every_invariant_holds_for_long(seeds):
    for seed in seeds:
        play(seed)
