import contextlib
import sqlite3
from pathlib import Path

import pytest

from quickcast_app import messages as m
from quickcast_app.api.views import transfer_view
from quickcast_app.control.ledger import TooManyTransfers
from quickcast_app.control.model import Order
from quickcast_app.control.store import Store, StoreError
from quickcast_app.errors import InputError
from quickcast_app.network.topology import Link, Topology
from quickcast_app.network.wiring import SiteWiring
from tests.control.model import World
from tests.control.test_engineer import LINE, USABLE


def changes(world):
    return sum(model.changes for model in world.models.values())


def test_running_streams_are_adopted_without_touching_a_switch_or_a_sender():
    world = World()
    transfers = [world.submit("dc1", "dc2 dc5 dc9"), world.submit("dc4", "dc12", max_rate=1e6)]
    views, rates, before = list(map(transfer_view, transfers)), world.rates, changes(world)
    world.told.clear()
    world.restart()
    world.wait(30)
    assert [transfer_view(world.find(transfer)) for transfer in transfers] == views
    assert (world.rates, changes(world)) == (rates, before)
    assert {type(told) for site in world.told for told in world.told[site]} == {m.Welcome, m.Prepare, m.Rates}
    newcomer = world.submit("dc1", "dc2").streams[0].route
    assert all(newcomer.address != each.streams[0].route.address for each in transfers)


def test_a_sender_that_comes_back_late_gets_its_rate_at_once():
    world = World(LINE)
    world.submit("a", "c")
    world.restart(connect=False)
    for site in "abc":
        world.connect_switch(site)
    for site in "bc":
        world.connect_agent(site)
    world.submit("b", "c")
    world.connect_agent("a")
    assert list(world.rates.values()) == pytest.approx([USABLE / 2] * 2)


def test_what_finished_meanwhile_is_learnt_and_its_entries_go():
    world = World(LINE)
    transfer = world.submit("a", "b c")
    world.restart(connect=False)
    world.finish(transfer)
    world.restart()
    assert (world.find(transfer).state, world.entries(), world.agents["c"].transfers) == ("done", 0, set())


@pytest.mark.parametrize("loss", ["sender", "receiver", "tables", "link", "absent switch"])
def test_what_broke_meanwhile_is_mended(loss):
    world = World()
    transfer = world.submit("dc1", "dc5")
    world.restart(connect=False)
    if loss in ("sender", "receiver"):
        world.kill_agent("dc1" if loss == "sender" else "dc5")
    elif loss == "tables":
        world.models["dc2"].groups, world.models["dc2"].flows = {}, []
    elif loss == "link":
        world.set_link("dc2", "dc5", up=False)
    for site in world.topology.sites:
        world.connect_agent(site)
        if (site, loss) != ("dc2", "absent switch"):
            world.connect_switch(site)
    world.wait(16 if loss == "absent switch" else 1)
    (stream,) = world.find(transfer).streams
    assert world.exchange(stream) == ["dc5"]
    assert world.rates == {stream.route.stream: pytest.approx(USABLE)}
    assert stream.route.stream in world.agents["dc5"].listening


def test_a_half_installed_tree_is_removed_and_planned_again():
    world = World(LINE)
    world.models["c"].stalled = True
    transfer = world.submit("a", "c")
    world.models["c"].stalled = False
    world.restart()
    assert (world.find(transfer).state, world.entries()) == ("running", 9)


def test_ended_transfers_and_idempotency_keys_outlive_a_restart_until_they_expire():
    world = World(LINE, keep_finished=100)
    order = Order("a", ("c",), size=5)
    cancelled = world.engineer.submit(order, "key")
    world.engineer.cancel(cancelled)
    world.restart()
    assert transfer_view(world.engineer.submit(order, "key")) == transfer_view(cancelled)
    with pytest.raises(InputError, match="different request"):
        world.engineer.submit(Order("a", ("b",), size=5), "key")
    world.wait(101)
    assert world.store.load() == []
    assert world.engineer.submit(order, "key").id != cancelled.id


def test_a_transfer_that_the_new_topology_cannot_carry_fails_with_the_reason():
    world = World(LINE)
    gone, kept = world.submit("a", "b"), world.submit("a", "c")
    later = World(Topology.build("shorter", [Link("a", "c", 1e7)]), store=world.store)
    assert "the topology has changed: unknown site 'b'" in later.find(gone).reason
    assert later.find(kept).state == "running"


def test_the_limits_on_transfers_and_receivers():
    world = World(LINE, max_transfers=1, max_receivers=1)
    with pytest.raises(InputError, match="at most 1 receivers"):
        world.submit("a", "b c")
    first = world.submit("a", "b")
    with pytest.raises(TooManyTransfers):
        world.submit("a", "b")
    world.finish(first)
    assert world.submit("a", "b").state == "running"


def old_store(tmp_path, version):
    with contextlib.closing(sqlite3.connect(tmp_path / "old.db")) as old:
        old.executescript((Path(__file__).parent / f"format-{version}.sql").read_text())
    return Store(str(tmp_path / "old.db"))


def test_a_format_1_database_opens(tmp_path):
    world = World(LINE, connect=False, store=old_store(tmp_path, 1))
    failed, running = map(transfer_view, world.engineer.ledger.transfers.values())
    assert (failed.state, failed.reason, failed.path, failed.dest) == (
        "failed",
        "c: no space",
        "f\udcff",
        "g",
    )
    assert [receiver.state for receiver in failed.receivers] == ["done", "failed"]
    assert (running.state, running.size, running.max_rate) == ("running", 10**8, 1e6)
    assert running.partitions[0].streams[0].tree == [("a", "b"), ("b", "c")]
    world.engineer.change_link("a", "b", drained=True)
    world.store.close()
    world = World(LINE, connect=False, store=Store(str(tmp_path / "old.db")))
    assert world.engineer.fabric.drained("b", "a")
    assert [each.priority for each in world.engineer.ledger.transfers.values()] == [1, 1]


def test_a_format_2_database_opens(tmp_path):
    nothing = Topology.build("found", [], default_capacity=1e7)
    world = World(LINE, connect=False, store=old_store(tmp_path, 2), filed=nothing)
    fabric = world.engineer.fabric
    striped, paused = world.engineer.ledger.transfers.values()
    assert [len(partition.streams) for partition in striped.partitions] == [2]
    assert (striped.state, striped.priority, paused.state) == ("running", 3, "paused")
    assert fabric.wiring["d"] == SiteWiring(4, "10.0.0.4", 1, {"a": 2, "c": 3})
    assert fabric.topology.links[0] == Link("a", "b", 4e6, capacity_back=6e6, share=0.5)
    assert fabric.drained("a", "c") and fabric.topology.detail("b").uplink == 2e6


def stored(tmp_path, transfers=300):
    path = tmp_path / "state.db"
    world = World(LINE, connect=False, store=Store(str(path)))
    for _ in range(transfers):
        world.engineer.submit(Order("a", ("c",), size=5))
    return path, world


@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        ("PRAGMA user_version = 3", "format 3, from a newer release"),
        ("PRAGMA application_id = 0", "is not QuickCast's"),
        ("UPDATE transfers SET document = '{}'", "is corrupt"),
        (0, "is no database"),
        (8192, "is corrupt"),
    ],
)
def test_a_database_that_cannot_be_trusted_is_refused_and_left_as_it_is(tmp_path, fault, cause):
    path, world = stored(tmp_path, 30)
    world.store.close()
    if isinstance(fault, str):
        with contextlib.closing(sqlite3.connect(path, isolation_level=None)) as database:
            database.execute(fault)
    else:
        with path.open("r+b") as file:
            file.seek(fault)
            file.write(b"\xff" * 64)
    before = path.read_bytes()
    with pytest.raises(StoreError, match=cause):
        World(LINE, store=Store(str(path)))
    assert path.read_bytes() == before


def test_a_database_in_use_is_refused(tmp_path):
    path, world = stored(tmp_path, 1)
    with pytest.raises(StoreError, match="is locked"):
        Store(str(path))
    world.store.close()
    first = Store(str(path))
    with pytest.raises(StoreError, match="is locked"):
        Store(str(path))
    assert len(first.load()) == 1


def test_a_full_database_refuses_new_transfers_and_catches_up_later(tmp_path):
    _, world = stored(tmp_path, 1)
    world.store._db.execute("PRAGMA max_page_count = 1")
    with pytest.raises(StoreError, match="disk is full"):
        for _ in range(100):
            world.engineer.submit(Order("a", ("c",), size=5))
    assert len(world.engineer.ledger.transfers) == len(world.store.load())
    world.restart()  # the streams that now start make every document longer
    assert {transfer.state for transfer in world.engineer.ledger.transfers.values()} == {"running"}
    assert "disk is full" in world.engineer.ledger.store_trouble
    world.store._db.execute("PRAGMA max_page_count = 1000")
    world.wait(2)
    assert world.engineer.ledger.store_trouble is None
    assert all('"route"' in document for document in world.store.load())
