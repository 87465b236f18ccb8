"""The database as a SQLite file, for one controller."""

import contextlib
import sqlite3
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from quickcast_app.storage.store import CORRUPT, FORMAT_VERSION, Rows, Store, StoreError, check_format

# Each leads to the next format, and the first starts from an empty file.
_MIGRATIONS = (
    "CREATE TABLE transfers (number INTEGER PRIMARY KEY, document TEXT NOT NULL);",
    "CREATE TABLE network (name TEXT PRIMARY KEY, document TEXT NOT NULL);",
    "",  # the tables stay, but an older controller would run a verification as a copy
    "",  # and would ignore a token's limits
)
_APPLICATION_ID = 0x51435354  # "QCST"

_CAUSES = {
    "SQLITE_BUSY": "is locked. Is another controller using it?",
    "SQLITE_FULL": "cannot grow, as its disk is full",
    "SQLITE_NOTADB": "is corrupt or is no database. It is untouched: restore it, or move it away to start empty",
    "SQLITE_CORRUPT": CORRUPT,
}


class SqliteStore(Store):
    def __init__(self, path: str, as_copy: bool = False) -> None:
        """`as_copy` works in memory, so that the file stays in its format."""
        self.name = path
        with self._explained():
            self._db = _connect(":memory:" if as_copy else path)
            try:
                if as_copy:
                    with contextlib.closing(
                        _connect(f"{Path(path).absolute().as_uri()}?mode=rw", True)
                    ) as file:
                        file.execute("PRAGMA locking_mode = EXCLUSIVE")
                        file.execute("SELECT 1 FROM sqlite_master")  # a backup would wait for a lock for ever
                        file.backup(self._db)
                self._open()
            except Exception:
                self._db.close()
                raise

    def read(self) -> Rows:
        with self._explained():
            transfers = self._db.execute("SELECT number, document FROM transfers ORDER BY number").fetchall()
            return Rows(
                transfers, [], self._db.execute("SELECT name, document FROM network").fetchall(), True
            )

    def write(self, rows: Rows) -> None:
        with self._explained():
            self._db.execute(f"PRAGMA synchronous = {'FULL' if rows.durably else 'NORMAL'}")
            with self._db:
                self._db.execute("BEGIN")
                self._db.executemany("DELETE FROM transfers WHERE number = ?", [(it,) for it in rows.deleted])
                self._db.executemany("INSERT OR REPLACE INTO transfers VALUES (?, ?)", rows.transfers)
                self._db.executemany("INSERT OR REPLACE INTO network VALUES (?, ?)", rows.network)

    def close(self) -> None:
        self._db.close()

    def _open(self) -> None:
        def pragma(statement: str) -> Any:
            return self._db.execute(f"PRAGMA {statement}").fetchone()[0]

        pragma("locking_mode = EXCLUSIVE")  # two controllers must never share one
        # Nothing is written until the file has proved to be ours and sound.
        empty = not self._db.execute("SELECT 1 FROM sqlite_master").fetchone()
        if not empty and pragma("application_id") != _APPLICATION_ID:
            raise StoreError(f"the database {self.name} is not QuickCast's; set `database` to another file")
        version = 0 if empty else pragma("user_version")
        check_format(self.name, version)
        if pragma("quick_check(1)") != "ok" or (version < 1 and not empty):
            raise StoreError(f"the database {self.name} {CORRUPT}")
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
            raise StoreError(f"the database {self.name} {_CAUSES.get(name, fallback)}") from None


def _connect(path: str, uri: bool = False) -> sqlite3.Connection:
    return sqlite3.connect(path, timeout=0.2, isolation_level=None, check_same_thread=False, uri=uri)
