"""The controller's database, and all of its SQL."""

import contextlib
import sqlite3
from collections.abc import Iterator
from typing import Any, NamedTuple

import msgspec

from quickcast_app.control.commands import Save
from quickcast_app.control.engineer import Stored
from quickcast_app.control.tokens import Tokens
from quickcast_app.discovery.sightings import Sightings
from quickcast_app.errors import QuickCastError
from quickcast_app.network.adjustments import Adjustments
from quickcast_app.storage import records

# Each leads to the next format, and the first starts from an empty file.
_MIGRATIONS = (
    "CREATE TABLE transfers (number INTEGER PRIMARY KEY, document TEXT NOT NULL);",
    "CREATE TABLE network (name TEXT PRIMARY KEY, document TEXT NOT NULL);",
    "",  # the tables stay, but an older controller would run a verification as a copy
    "",  # and would ignore a token's limits
)
FORMAT_VERSION = len(_MIGRATIONS)
_APPLICATION_ID = 0x51435354  # "QCST"

_CAUSES = {
    "SQLITE_BUSY": "is locked. Is another controller using it?",
    "SQLITE_FULL": "cannot grow, as its disk is full",
    "SQLITE_NOTADB": "is corrupt or is no database. It is untouched: restore it, or move it away to start empty",
    "SQLITE_CORRUPT": "is corrupt. It is untouched: restore it, or move it away to start empty",
}


class Rows(NamedTuple):
    """A Save as text, which another thread can write while the controller goes on."""

    transfers: list[tuple[int, str]]
    deleted: list[tuple[int]]
    network: list[tuple[str, str]]
    durably: bool

    @classmethod
    def of(cls, save: Save, now: float) -> "Rows":
        facts = {"adjustments": save.adjustments, "sightings": save.sightings, "tokens": save.tokens}
        return cls(
            [(it.number, records.encode(it, wishes, now)) for it, wishes in save.transfers.items()],
            [(number,) for number in save.deleted],
            [(name, msgspec.json.encode(fact).decode()) for name, fact in facts.items() if fact is not None],
            save.durably,
        )


class StoreError(QuickCastError):
    pass


class Store:
    """Any thread may call it, but only one at a time."""

    def __init__(self, path: str) -> None:
        self._path = path
        with self._explained():
            self._db = sqlite3.connect(path, timeout=0.2, isolation_level=None, check_same_thread=False)
            try:
                self._open()
            except Exception:
                self._db.close()
                raise

    def load(self, now: float) -> Stored:
        with self._explained():
            rows = self._db.execute("SELECT document FROM transfers ORDER BY number").fetchall()
            network = dict(self._db.execute("SELECT name, document FROM network"))
        try:
            return Stored(
                [records.decode(document, now) for (document,) in rows],
                msgspec.json.decode(network.get("adjustments", "{}"), type=Adjustments),
                msgspec.json.decode(network.get("sightings", "{}"), type=Sightings),
                msgspec.json.decode(network.get("tokens", "{}"), type=Tokens),
            )
        except (ValueError, LookupError):
            raise self._damaged() from None

    def write(self, rows: Rows) -> None:
        """One transaction. It outlives SIGKILL, and with `durably` also a power cut."""
        with self._explained():
            self._db.execute(f"PRAGMA synchronous = {'FULL' if rows.durably else 'NORMAL'}")
            with self._db:
                self._db.execute("BEGIN")
                self._db.executemany("DELETE FROM transfers WHERE number = ?", rows.deleted)
                self._db.executemany("INSERT OR REPLACE INTO transfers VALUES (?, ?)", rows.transfers)
                self._db.executemany("INSERT OR REPLACE INTO network VALUES (?, ?)", rows.network)

    def _damaged(self) -> StoreError:
        return StoreError(f"the database {self._path} {_CAUSES['SQLITE_CORRUPT']}")

    def close(self) -> None:
        self._db.close()

    def _open(self) -> None:
        def pragma(statement: str) -> Any:
            return self._db.execute(f"PRAGMA {statement}").fetchone()[0]

        pragma("locking_mode = EXCLUSIVE")  # two controllers must never share one
        # Nothing is written until the file has proved to be ours and sound.
        empty = not self._db.execute("SELECT 1 FROM sqlite_master").fetchone()
        if not empty and pragma("application_id") != _APPLICATION_ID:
            raise StoreError(f"the database {self._path} is not QuickCast's; set `database` to another file")
        version = 0 if empty else pragma("user_version")
        if version > FORMAT_VERSION:
            raise StoreError(
                f"the database {self._path} is in format {version}, from a newer release; "
                f"this one reads up to format {FORMAT_VERSION}"
            )
        if pragma("quick_check(1)") != "ok" or (version < 1 and not empty):
            raise self._damaged()
        pragma("journal_mode = WAL")
        self._db.executescript(
            f"""
            BEGIN EXCLUSIVE;
            {"".join(_MIGRATIONS[version:])}
            PRAGMA application_id = {_APPLICATION_ID};
            PRAGMA user_version = {FORMAT_VERSION};
            COMMIT;
            """
            if version < FORMAT_VERSION
            else "BEGIN EXCLUSIVE; COMMIT;"
        )

    @contextlib.contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except sqlite3.Error as error:
            name = "_".join(getattr(error, "sqlite_errorname", "").split("_")[:2])
            fallback = f"cannot be used ({error}). Is its folder writable, with free space?"
            raise StoreError(f"the database {self._path} {_CAUSES.get(name, fallback)}") from None
