"""Receivers that hold nothing get bytes while the source is still hashing."""

import os
import random

import pytest

from quickcast_app import messages as m
from quickcast_app.agent.disk import head_start
from tests.agent.harness import partial_files, snapshot
from tests.control.networks import CONTENT, RING
from tests.harness import invariants
from tests.harness.world import World

SIZE, HASHING = 3_000_000, 2.0  # the link needs 5 s for the two files


@pytest.fixture
def world(monkeypatch):
    """Its source lists at once, and then takes a while over the hashes."""
    monkeypatch.setattr(head_start, "LEAST_UNHASHED", SIZE)
    world, pick = World(RING), random.Random(0)
    source = world.hosts["a"]
    for name, size in (("big", SIZE), ("sub/deeper/large", SIZE), ("sub/small", 10), ("z/empty", 0)):
        source.disk.write(f"data/{name}", pick.randbytes(size))
    source.on_said = lambda said: isinstance(said, m.Prepared) and source.disk.set_delays(scan=HASHING)
    yield world
    world.close()


def data(world, site):
    return snapshot(world.hosts[site].disk.folder / "data")


def finish(world, transfer, *sites):
    world.finish(transfer)
    assert transfer.state == "done", transfer.reason
    assert all(data(world, site) == data(world, "a") for site in sites)


@pytest.mark.parametrize("options", [{}, {"atomic": True, "delete": True, "compress": True}])
def test_the_bytes_go_once_on_the_same_trees_and_the_hashing_costs_no_time(world, options):
    transfer = world.submit("a", "b c", path="data", **options)
    world.wait(HASHING * 0.9)
    trees = transfer.arcs
    assert transfer.size == 2 * SIZE + 10 and transfer.receiver("c").delivered > SIZE / 3
    assert not os.path.lexists(world.hosts["b"].disk.folder / "data")
    world.wait(HASHING / 2)
    assert transfer.arcs == trees
    finish(world, transfer, "b", "c")
    assert transfer.finished - transfer.submitted < 16 * SIZE / CONTENT + HASHING / 3
    assert transfer.sent < 2 * SIZE * 1.15
    invariants.check_nothing_is_left(world)


def test_it_waits_for_the_hashes_if_the_network_is_faster(world):
    disk, long = world.hosts["a"].disk, 3 * world.settings.stall_limit
    world.hosts["a"].on_said = lambda said: isinstance(said, m.Prepared) and disk.set_delays(scan=long)
    transfer = world.submit("a", "b", path="data")
    world.wait(2 * world.settings.stall_limit)
    assert transfer.state == "running" and transfer.receiver("b").delivered == 2 * SIZE
    finish(world, transfer, "b")


@pytest.mark.parametrize("options", [{}, {"basis": ["old"]}])
def test_nothing_is_sent_early_if_a_receiver_may_hold_it(world, options):
    held = "old/renamed" if options else "data/renamed"
    world.hosts["c"].disk.write(held, world.hosts["a"].disk.read("data/big"))
    transfer = world.submit("a", "b c", path="data", **options)
    world.finish(transfer)
    assert transfer.state == "done" and not any(send.draft for send in world.sends("a"))


def test_early_bytes_that_differ_from_the_hashes_are_sent_again(world):
    transfer = world.submit("a", "b", path="data")
    world.wait(HASHING * 0.9)
    world.hosts["a"].disk.write("data/big", random.Random(1).randbytes(SIZE + 1))
    finish(world, transfer, "b")


def test_a_partial_copy_that_is_altered_meanwhile_is_mended(world):
    transfer = world.submit("a", "b", path="data")
    world.wait(HASHING * 0.9)
    with partial_files(world.hosts["b"].disk.folder)[0].open("r+b") as staged:
        staged.write(b"wrong")
    finish(world, transfer, "b")


@pytest.mark.parametrize("who", ["controller", "a", "b"])
def test_a_restart_during_it_loses_nothing(world, who):
    transfer = world.submit("a", "b c", path="data")
    world.wait(HASHING * 0.7)
    if who == "controller":
        world.restart()
    else:
        world.kill_agent(who)
        world.connect_agent(who)
    finish(world, transfer, "b", "c")
    invariants.check_nothing_is_left(world)


def test_a_cancelled_one_publishes_nothing_and_is_resumed(world):
    transfer = world.submit("a", "b", path="data")
    world.wait(HASHING * 0.9)
    world.cancel(transfer)
    world.wait(2 * HASHING)
    assert not os.path.lexists(world.hosts["b"].disk.folder / "data")
    finish(world, again := world.submit("a", "b", path="data"), "b")
    assert again.sent < 1.6 * SIZE
