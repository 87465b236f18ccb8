"""What only PostgreSQL has: the election, the fence, outages, passwords, and the copy from SQLite."""

import json
import sqlite3
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import psycopg
import pytest

from quickcast_app.database_url import parse_database, shown
from quickcast_app.errors import InputError
from quickcast_app.sockets import Endpoint
from quickcast_app.storage import election as election_module
from quickcast_app.storage import postgres as postgres_module
from quickcast_app.storage.copying import copy_database
from quickcast_app.storage.election import Contact, Election
from quickcast_app.storage.sqlite import SqliteStore
from quickcast_app.storage.store import FORMAT_VERSION, StoreError
from tests.postgres import PASSWORD, Wire, sql
from tests.storage.test_stores import rows
from tests.support import PROJECT, run_in_process, wait_for

CONTACT = Contact(Endpoint("127.0.0.1", 1), Endpoint("127.0.0.1", 2))


def joined(url):
    election = Election(url)
    election.create_tables()
    election.attend(CONTACT)
    return election


def leading(url):
    election = joined(url)
    return election, election.store(election.claim(election.look()))


def test_of_many_that_start_at_once_one_wins(postgres_url):
    with ThreadPoolExecutor(6) as pool:
        rivals = list(pool.map(joined, [postgres_url] * 6))
        term = rivals[0].look()
        epochs = list(pool.map(lambda rival: rival.claim(term), rivals))
    (winner,) = [rival for rival, epoch in zip(rivals, epochs, strict=True) if epoch]
    assert rivals[0].look() == (max(filter(None, epochs)), winner.name, CONTACT, True, [CONTACT])


def test_the_place_falls_vacant_by_silence_or_by_a_closed_connection(postgres_url, monkeypatch):
    (first, _), second = leading(postgres_url), joined(postgres_url)
    with monkeypatch.context() as patch:
        patch.setattr(election_module, "LEASE", 0.1)
        wait_for(lambda: not second.look().contact)
    assert second.look().contact
    first.close()
    wait_for(lambda: not second.look().contact, timeout=2)


def test_a_takeover_fences_the_old_store_and_evicts_one_that_froze_within_a_write(postgres_url):
    first, old = leading(postgres_url)
    old.write(rows([(1, "before")]))
    with closing(psycopg.connect(postgres_url, application_name=first.name)) as frozen:
        frozen.execute("UPDATE quickcast_term SET written = written")
        _, new = leading(postgres_url)
    with pytest.raises(StoreError, match="another controller has taken over"):
        old.write(rows([(1, "after"), (2, "after")], network=[("x", "after")]))
    with pytest.raises(StoreError, match="another controller has taken over"):
        old.write(rows(deleted=[1]))
    assert new.read()[:3] == ([(1, "before")], [], [])


def test_a_new_database_starts_at_no_earlier_epoch_than_the_last(postgres_url):
    first, _ = leading(postgres_url)
    epoch = first.look().epoch
    sql(postgres_url, "DROP TABLE quickcast_term")
    assert leading(postgres_url)[0].look().epoch >= epoch


def test_writes_outlive_a_crash_of_the_server_and_go_on_after_it(postgres, postgres_url):
    sql(postgres_url, f"ALTER DATABASE {postgres_url.rpartition('/')[2]} SET synchronous_commit = off")
    _, store = leading(postgres_url)
    store.write(rows([(1, "a")], durably=False))
    postgres.crash()
    with pytest.raises(StoreError, match=r"cannot be reached: Connection refused$") as raised:
        store.write(rows([(2, "b")]))
    assert PASSWORD not in str(raised.value)
    postgres.start()
    store.write(rows([(3, "c")]))
    assert store.read().transfers == [(1, "a"), (3, "c")]


def test_a_write_that_is_held_up_fails_in_time_and_cannot_land_after_a_later_one(postgres_url, monkeypatch):
    with closing(Wire(postgres_url)) as wire:
        election, store = leading(wire.url)
        election.close()
        store.write(rows([(1, "first")]))
        wire.hold("up")
        with monkeypatch.context() as patch, pytest.raises(StoreError, match="it does not answer"):
            patch.setattr(postgres_module, "_WRITE_TIMEOUT", 0.2)
            store.write(rows([(1, "late")]))
        let_through = wire.spare_new_connections()
        store.write(rows([(1, "last")]))
        let_through()
        ours = f"SELECT count(*) FROM pg_stat_activity WHERE application_name = '{election.name}'"
        wait_for(lambda: sql(postgres_url, ours) == [(1,)])
        assert store.read().transfers == [(1, "last")]


@pytest.mark.parametrize(
    ("url", "cause"),
    [
        ("postgresql://quickcast:SECRET@{place}", "password authentication failed"),
        ("postgresql://quickcast@{place}?password=SECRET", "password authentication failed"),
        ("postgresql://quickcast:SECRET%zz@{place}", "is malformed"),
        ("postgresql://quickcast:SECRET@{place}?colour=red", "has an option that libpq does not know"),
        ("postgresql://quickcast:a@SECRET@{place}", "write @ as %40"),
        ("postgresql://quickcast:a/SECRET@{place}", "/ as %2F"),
        ("postgresql://quickcast:a?SECRET@{place}", "as %3F"),
        ("postgresql://quickcast:SECRET/quickcast", "a port that is not a number"),
        ("postgresql+psycopg://quickcast:SECRET@{place}", "begins with postgresql://"),
        ("postgresql:/quickcast:SECRET@{place}", "write it as a URL"),
        ("dbname=quickcast password=SECRET", "write it as a URL"),
    ],
)
def test_a_bad_url_is_explained_without_its_password(postgres, url, cause):
    postgres.start()
    with pytest.raises((InputError, StoreError), match=cause) as raised:
        Election(parse_database(url.format(place=postgres.url.rpartition("@")[2]))).create_tables()
    assert "SECRET" not in str(raised.value)


def test_a_url_is_shown_without_its_user_and_options():
    assert shown("postgresql://u:p@a:5432,[::1]:5433/db?password=p") == "postgresql://a:5432,[::1]:5433/db"


def old_file(folder, version):
    with closing(sqlite3.connect(path := folder / f"format {version}?.db")) as old:
        old.executescript((PROJECT / f"tests/control/format-{version}.sql").read_text())
        old.execute("PRAGMA journal_mode = WAL")
    return path


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_a_file_of_each_format_is_copied_and_stays_as_it_is(tmp_path, postgres_url, version):
    path = old_file(tmp_path, version)
    before, count = path.read_bytes(), 3 if version == 4 else 2
    said = run_in_process("database", "copy", path, postgres_url, "--json").stdout
    assert (json.loads(said)["transfers"], PASSWORD in said, path.read_bytes()) == (count, False, before)
    copied, original = leading(postgres_url)[1].read(), SqliteStore(str(path)).read()
    assert (copied.transfers, dict(copied.network)) == (original.transfers, dict(original.network))


def test_a_copy_disturbs_no_controller_and_overwrites_nothing(tmp_path, postgres_url):
    path = old_file(tmp_path, 2)
    with pytest.raises(InputError, match="there is no database at"):
        copy_database(tmp_path / "absent.db", postgres_url)
    with closing(SqliteStore(str(path))), pytest.raises(StoreError, match="is locked"):
        copy_database(path, postgres_url)
    election, store = leading(postgres_url)
    with pytest.raises(StoreError, match="a controller is using"):
        copy_database(path, postgres_url)
    store.write(rows([(1, "theirs")]))
    election.resign()
    with pytest.raises(StoreError, match="holds QuickCast's data already"):
        copy_database(path, postgres_url)
    assert store.read().transfers == [(1, "theirs")]
