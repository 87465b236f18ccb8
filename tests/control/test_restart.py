import contextlib
import sqlite3
from pathlib import Path

import pytest

from quickcast_app import messages as m
from quickcast_app.control.ledger import TooManyTransfers
from quickcast_app.control.tokens import Caller
from quickcast_app.errors import DeadlineRefused, InputError, QuickCastError
from quickcast_app.network.topology import Link, Topology
from quickcast_app.planning import Scheme, max_min_rates
from quickcast_app.storage.store import StoreError
from tests.control.networks import LINE, SMALL, TRICKLE, USABLE
from tests.harness.controller import Database
from tests.harness.world import World


def test_running_streams_are_adopted_without_touching_a_switch_or_a_sender():
    def shown():
        return [(each.state, each.submitted, each.started, each.size, each.streams) for each in transfers]

    world = World(mtu=9000)
    transfers = [world.submit("dc1", "dc2 dc5 dc9"), world.submit("dc4", "dc12", max_rate=1e6)]
    before = shown(), world.rates, world.table_changes()
    world.told.clear()
    world.restart()
    world.wait(17)
    assert (shown(), world.rates, world.table_changes()) == before
    assert {type(told) for site in world.told for told in world.told[site]} == {m.Welcome, m.Prepare, m.Rates}
    assert world.submit("dc1", "dc2").streams[0].address not in before[1]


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
    transfer = world.submit("a", "b c", size=SMALL)
    world.kill_controller()
    world.wait(1)
    world.restart()
    assert (transfer.state, world.entries(), world.hosts["c"].agent.transfers()) == ("done", 0, ())


@pytest.mark.parametrize("loss", ["sender", "receiver", "tables", "link", "absent switch"])
def test_what_broke_meanwhile_is_mended(loss):
    world = World()
    transfer = world.submit("dc1", "dc5")
    world.kill_controller()
    if loss in ("sender", "receiver"):
        world.kill_agent("dc1" if loss == "sender" else "dc5")
    elif loss == "tables":
        world.switches["dc2"].empty()
    elif loss == "link":
        world.set_link("dc2", "dc5", up=False)
    world.restart(connect=False)
    for site in world.topology.sites:
        world.connect_agent(site)
        if (site, loss) != ("dc2", "absent switch"):
            world.connect_switch(site)
    world.wait(16 if loss == "absent switch" else 1)
    (stream,) = transfer.streams
    assert world.served(transfer) == ["dc5"]
    assert world.rates == {stream.address: pytest.approx(USABLE)}


def test_a_half_installed_tree_is_removed_and_planned_again():
    world = World(LINE)
    world.stall_switch("c")
    transfer = world.submit("a", "c")
    world.kill_controller()
    world.stall_switch("c", False)
    world.restart()
    assert (transfer.state, world.entries()) == ("running", 9)


def test_ended_transfers_and_idempotency_keys_outlive_a_restart_until_they_expire():
    world = World(LINE, keep_finished=100)
    cancelled = world.submit("a", "c", key="key")
    world.cancel(cancelled)
    shown = cancelled.view
    world.restart()
    assert world.submit("a", "c", key="key").view == shown
    with pytest.raises(InputError, match="different request"):
        world.submit("a", "b", key="key")
    world.wait(101, tick=1)
    assert world.database.documents() == []
    assert world.submit("a", "c", key="key").id != cancelled.id


def test_a_transfer_that_the_new_topology_cannot_carry_fails_with_the_reason():
    world = World(LINE)
    gone, kept = world.submit("a", "b"), world.submit("a", "c")
    later = World(Topology.build("shorter", [Link("a", "c", 1e7)]), database=world.database)
    assert "the topology has changed: unknown site 'b'" in later.find(gone.id).reason
    assert later.find(kept.id).state == "running"


def test_the_limits_on_transfers_and_receivers():
    world = World(LINE, max_transfers=1, max_receivers=1)
    with pytest.raises(InputError, match="at most 1 receivers"):
        world.submit("a", "b c")
    first = world.submit("a", "b", size=SMALL)
    with pytest.raises(TooManyTransfers):
        world.submit("a", "b")
    world.finish(first)
    assert world.submit("a", "b").state == "running"


def old_database(tmp_path, version):
    with contextlib.closing(sqlite3.connect(tmp_path / "old.db")) as old:
        old.executescript((Path(__file__).parent / f"format-{version}.sql").read_text())
    return Database(tmp_path / "old.db")


def test_a_format_1_database_opens(tmp_path):
    world = World(LINE, connect=False, database=old_database(tmp_path, 1))
    failed, running = world.transfers()
    assert (failed.state, failed.reason, failed.path, failed.dest) == (
        "failed",
        "c: no space",
        "f\udcff",
        "g",
    )
    assert [receiver.state for receiver in failed.receivers] == ["done", "failed"]
    assert (running.state, running.size, running.max_rate) == ("running", 10**8, 1e6)
    assert running.partitions[0].streams[0].tree == [("a", "b"), ("b", "c")]
    world.change_link("a", "b", drained=True)
    world.close()
    world = World(LINE, connect=False, database=Database(tmp_path / "old.db"))
    assert world.link("a", "b").drained
    assert [each.priority for each in world.transfers()] == [1, 1]


def test_a_format_2_database_opens(tmp_path):
    nothing = Topology.build("found", [], default_capacity=1e7)
    world = World(LINE, connect=False, database=old_database(tmp_path, 2), filed=nothing)
    striped, paused = world.transfers()
    assert [len(partition.streams) for partition in striped.partitions] == [2]
    assert (striped.state, striped.priority, paused.state) == ("running", 3, "paused")
    sites, link = {site.name: site for site in world.controller.network().sites}, world.link("a", "b")
    assert (sites["d"].datapath_id, sites["d"].host_address) == (4, "10.0.0.4")
    assert [world.link(site, "d").target_port for site in "ac"] == [2, 3]
    assert (link.capacity, link.capacity_back, link.share) == (4e6, 6e6, 0.5)
    assert world.link("a", "c").drained and sites["b"].uplink == 2e6


def test_a_format_3_database_opens(tmp_path):
    world = World(LINE, connect=False, database=old_database(tmp_path, 3))
    mirror, verification = world.transfers()
    assert (mirror.state, mirror.exclude, mirror.listed_files, mirror.basis) == (
        "done",
        ["*.log"],
        1,
        ["old"],
    )
    assert (mirror.delete, mirror.max_delete, mirror.atomic, mirror.compress) == (True, 5, True, True)
    assert (mirror.receiver("b").lacked, mirror.receiver("b").files) == (7, {"added": 2})
    assert (verification.state, verification.verify, verification.follow_links) == ("pending", True, True)


def test_a_format_4_database_opens(tmp_path):
    world = World(LINE, connect=False, database=old_database(tmp_path, 4))
    told, risky, promised = world.transfers()
    assert (told.submitter, told.label, told.notify) == ("vision", "nightly", "http://127.0.0.1:9/hooks")
    assert [(it.event, it.state) for it in told.notices + risky.notices] == [
        ("ended", "delivered"),
        ("at_risk", "delivered"),
    ]
    (token,) = world.controller.tokens().values()
    assert (token.caller, token.expires) == (Caller("vision", "send", ("a", "b"), (b"data",)), 2e9)
    assert (promised.deadline, promised.admitted, promised.at_risk) == (6001, True, False)
    world.close()
    world = World(LINE, database=Database(tmp_path / "old.db"))
    with pytest.raises(DeadlineRefused):  # it would fit, but for the stored bookings
        world.submit("a", "b", size=5 * 10**9, deadline=6001)


def stored(tmp_path, transfers):
    path = tmp_path / "state.db"
    world = World(LINE, connect=False, database=Database(path))
    for _ in range(transfers):
        world.submit("a", "c", max_rate=TRICKLE)
    return path, world


@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        ("PRAGMA user_version = 5", "format 5, from a newer release"),
        ("PRAGMA application_id = 0", "is not QuickCast's"),
        ("UPDATE transfers SET document = '{}'", "is corrupt"),
        (0, "is no database"),
        (8192, "is corrupt"),
    ],
)
def test_a_database_that_cannot_be_trusted_is_refused_and_left_as_it_is(tmp_path, fault, cause):
    path, world = stored(tmp_path, 30)
    world.close()
    if isinstance(fault, str):
        with contextlib.closing(sqlite3.connect(path, isolation_level=None)) as database:
            database.execute(fault)
    else:
        with path.open("r+b") as file:
            file.seek(fault)
            file.write(b"\xff" * 64)
    before = path.read_bytes()
    with pytest.raises(StoreError, match=cause):
        World(LINE, database=Database(path))
    assert path.read_bytes() == before


def test_a_database_in_use_is_refused(tmp_path):
    path, world = stored(tmp_path, 1)
    with pytest.raises(StoreError, match="is locked"):
        Database(path)
    world.close()
    first = Database(path)
    with pytest.raises(StoreError, match="is locked"):
        Database(path)
    assert len(first.documents()) == 1


def test_a_full_database_refuses_new_transfers_and_catches_up_later(tmp_path):
    _, world = stored(tmp_path, 1)
    world.database.limit_pages(1)
    with pytest.raises(QuickCastError, match="disk is full"):
        for _ in range(100):
            world.submit("a", "c", max_rate=TRICKLE)
    assert len(world.transfers()) == len(world.database.documents())
    world.restart()  # what the sources now say makes every document longer
    assert {transfer.reason for transfer in world.transfers()} == {"waiting for the database"}
    assert "disk is full" in world.controller.health().trouble
    world.database.limit_pages(1000)
    world.wait(2)
    assert world.controller.health().trouble is None
    assert {transfer.state for transfer in world.transfers()} == {"running"}
    assert all('"route"' in document for document in world.database.documents())


def test_extra_values_reach_the_scheme_in_a_dry_run_a_transfer_and_after_a_restart():
    placed = []

    class ByTier(Scheme):
        def place(self, network, transfer):
            placed.append(transfer.extra)
            return super().place(network, transfer)

        def rates(self, network):
            return max_min_rates(network, [it.get("tier", 1) for it in network.streams.extra])

    world = World(Topology.build("pair", [Link("a", "b", 4e6)]), scheme=ByTier())
    extra = {"tier": 3, "tenant": "ml"}
    gold, plain = world.submit("a", "b", extra=extra), world.submit("a", "b")
    assert world.plan("a", "b", extra={"tier": 4}).partitions[0].streams[0].rate == pytest.approx(1.94e6)
    world.restart()
    assert (placed, gold.extra) == ([extra, {}, {"tier": 4}], extra)
    assert (gold.rate, plain.rate) == pytest.approx((2.91e6, 0.97e6))
    with pytest.raises(InputError, match="at most 32 extra values"):
        world.submit("a", "b", extra={str(number): 1 for number in range(33)})
