"""The conformance suite, which every kind of store passes."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from types import SimpleNamespace

import pytest

from quickcast_app.storage.election import Election
from quickcast_app.storage.sqlite import SqliteStore
from quickcast_app.storage.store import Rows, StoreError
from tests.control.networks import RING, SMALL, TRICKLE
from tests.harness.world import World
from tests.postgres import sql

AWKWARD = '\'); DROP TABLE transfers; -- %s %(x)s \\ \\u0000 {a,"b"} NULL 東京 🛰'


@pytest.fixture(params=["sqlite", "postgres"])
def place(request, tmp_path):
    """`open` closes the last store, and gives the one that the next controller would have."""
    url, opened = request.param == "postgres" and request.getfixturevalue("postgres_url"), []

    def open_store():
        if opened:
            opened.pop().close()
        if url:
            with closing(Election(url)) as election:
                election.create_tables()
                opened.append(election.store(election.claim(election.look())))
        else:
            opened.append(SqliteStore(str(tmp_path / "state.db")))
        return opened[0]

    def execute(statement):
        """`{}` comes before each table's name."""
        return (
            sql(url, statement.format("quickcast_")) if url else opened[0]._db.execute(statement.format(""))
        )

    yield SimpleNamespace(open=open_store, execute=execute, url=url)
    for store in opened:
        store.close()


def rows(transfers=(), deleted=(), network=(), durably=True):
    return Rows(list(transfers), list(deleted), list(network), durably)


def test_it_starts_empty(place):
    stored = place.open().load(0)
    assert (stored.transfers, stored.tokens) == ([], {})


@pytest.mark.parametrize("durably", [True, False])
def test_writes_add_replace_delete_and_last(place, durably):
    store = place.open()
    store.write(rows([(2**40, "late"), (2, "b"), (1, "a"), (3, "c")], network=[("x", "1"), ("y", "2")]))
    store.write(rows([(1, AWKWARD), (3, "again")], [2, 3, 99], [("x", AWKWARD)], durably))
    store.write(rows())
    held = place.open().read()
    assert held.transfers == [(1, AWKWARD), (3, "again"), (2**40, "late")]
    assert dict(held.network) == {"x": AWKWARD, "y": "2"}


def test_a_write_is_whole_or_not_at_all_and_the_next_one_works(place):
    store = place.open()
    store.write(rows([(1, "a"), (2, "b")]))
    with pytest.raises(StoreError, match="the database"):
        store.write(rows([(1, "changed"), (3, "c")], [2], [("x", "fine"), ("y", None)]))
    store.write(rows([(4, "d")]))
    assert place.open().read()[:3] == ([(1, "a"), (2, "b"), (4, "d")], [], [])


def test_many_rows_and_long_ones_from_another_thread(place):
    store, many = place.open(), [(0, "x" * 3_000_000), *((n, f"{n:0500}") for n in range(1, 5000))]
    with ThreadPoolExecutor(1) as other:
        other.submit(store.write, rows(many)).result()
    assert store.read().transfers == many


def test_a_damaged_document_is_refused(place):
    store = place.open()
    store.write(rows([(1, "{}")]))
    with pytest.raises(StoreError, match="is corrupt"):
        store.load(0)


def test_a_newer_format_is_refused(place):
    place.open()
    place.execute("UPDATE {}term SET format = 5" if place.url else "PRAGMA user_version = 5")
    with pytest.raises(StoreError, match="format 5, from a newer release"):
        place.open()


def test_a_controller_finds_all_as_the_last_one_left_it(place):
    database = SimpleNamespace(store=place.open(), delay=0)
    world = World(RING, database=database)
    world.finish(world.submit("a", "b c", size=SMALL, label=AWKWARD), world.submit("a", "b", path="f\udcff"))
    world.pause(world.submit("b", "d", key="key", max_rate=TRICKLE))
    running = world.submit("a", "c", max_rate=TRICKLE)
    world.change_link("a", "b", capacity=2e6)
    world.wait(1)

    def seen():
        shown = [(it.id, it.state, it.reason, it.label, it.path, it.finished) for it in world.transfers()]
        return shown, running.streams, world.link("a", "b").capacity

    before, database.store = seen(), place.open()
    world.restart()
    assert seen() == before
    assert world.submit("b", "d", key="key", max_rate=TRICKLE).state == "paused"
