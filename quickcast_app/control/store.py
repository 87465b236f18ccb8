"""The controller's database, and all of its SQL."""

import contextlib
import sqlite3
from collections.abc import Iterator, Sequence
from typing import Any, TypeVar

import msgspec

from quickcast_app.errors import QuickCastError

# Each leads to the next format, and the first starts from an empty file.
_MIGRATIONS = (
    "CREATE TABLE transfers (number INTEGER PRIMARY KEY, document TEXT NOT NULL);",
    "CREATE TABLE network (name TEXT PRIMARY KEY, document TEXT NOT NULL);",
)
FORMAT_VERSION = len(_MIGRATIONS)
_APPLICATION_ID = 0x51435354  # "QCST"

_CAUSES = {
    "SQLITE_BUSY": "is locked. Is another controller using it?",
    "SQLITE_FULL": "cannot grow, as its disk is full",
    "SQLITE_NOTADB": "is corrupt or is no database. It is untouched: restore it, or move it away to start empty",
    "SQLITE_CORRUPT": "is corrupt. It is untouched: restore it, or move it away to start empty",
}


Fact = TypeVar("Fact", bound=msgspec.Struct)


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

    def load(self) -> list[str]:
        """Every transfer's document, in order of arrival."""
        with self._explained():
            return [
                document for (document,) in self._db.execute("SELECT document FROM transfers ORDER BY number")
            ]

    def write(self, saved: Sequence[tuple[int, str]], deleted: Sequence[int], durably: bool) -> None:
        """One transaction, by transfer number. It outlives SIGKILL, and with `durably` also a power cut."""
        with self._explained():
            self._db.execute(f"PRAGMA synchronous = {'FULL' if durably else 'NORMAL'}")
            with self._db:
                self._db.execute("BEGIN")
                self._db.executemany(
                    "DELETE FROM transfers WHERE number = ?", [(number,) for number in deleted]
                )
                self._db.executemany("INSERT OR REPLACE INTO transfers VALUES (?, ?)", saved)

    def recall(self, name: str, kind: type[Fact]) -> Fact:
        """What `remember` last stored under the name, or an empty one."""
        with self._explained():
            row = self._db.execute("SELECT document FROM network WHERE name = ?", [name]).fetchone()
        try:
            return msgspec.json.decode(row[0] if row else "{}", type=kind)
        except ValueError:
            raise self.damaged() from None

    def remember(self, name: str, fact: msgspec.Struct) -> None:
        with self._explained():
            self._db.execute("PRAGMA synchronous = FULL")
            document = msgspec.json.encode(fact).decode()
            self._db.execute("INSERT OR REPLACE INTO network VALUES (?, ?)", [name, document])

    def damaged(self) -> StoreError:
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
            raise self.damaged()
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
