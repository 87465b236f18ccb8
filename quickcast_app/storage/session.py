"""A connection to PostgreSQL that opens again when it breaks, and never waits for long."""

import os
import socket
import time
from typing import Any, LiteralString

from quickcast_app.database_url import shown
from quickcast_app.errors import InputError
from quickcast_app.sockets import hanging_up
from quickcast_app.storage.store import StoreError

try:
    import psycopg
except ImportError:
    raise InputError("PostgreSQL needs psycopg. Run: pip install 'quickcast[postgres]'") from None

TIMEOUT = 2  # seconds; libpq takes no less for connecting
_SET_UP = (
    "SELECT set_config('synchronous_commit', 'on', false) WHERE current_setting('synchronous_commit') = 'off'"
)


class Session:
    """Each statement is a transaction, so a controller that freezes is most unlikely to hold a lock."""

    def __init__(self, url: str, controller: str) -> None:
        """`controller` becomes its application_name, by which others see that it lives."""
        self.name = shown(url)
        self.openings = 0
        self._url, self._controller = url, controller
        self._connection: psycopg.Connection[Any] | None = None
        self._socket: socket.socket | None = None
        try:
            psycopg.conninfo.conninfo_to_dict(url)
        except (psycopg.Error, UnicodeError):  # which would quote it
            raise InputError(
                f"the URL of the database {self.name} is malformed, or has an option that libpq does not know. "
                "In a password, write % as %25"
            ) from None

    def run(self, statement: LiteralString, values: Any = None, timeout: float = TIMEOUT) -> list[Any]:
        """The statement must bear repeating, since only its failure shows that an idle connection has broken."""
        was_open, began = bool(self._connection), time.monotonic()
        try:
            connection = self._connection or self._open()
            with hanging_up(lambda: self._socket, after=timeout):
                cursor = connection.execute(statement, values)
            return cursor.fetchall() if cursor.description else []
        except (psycopg.Error, OSError) as error:
            if self._connection and not self._connection.closed:
                raise StoreError(f"the database {self.name} refuses: {_cause(error)}") from None
            self.close()
            late = time.monotonic() - began >= timeout
            if was_open and not late:
                return self.run(statement, values, timeout)
            cause = "it does not answer" if late else _cause(error)
            raise StoreError(f"the database {self.name} cannot be reached: {cause}") from None

    def close(self) -> None:
        if self._connection:
            self._connection.close()
        if self._socket:
            self._socket.close()
        self._connection = self._socket = None

    def _open(self) -> "psycopg.Connection[Any]":
        self._connection = connection = psycopg.connect(
            self._url,
            autocommit=True,
            application_name=self._controller,
            client_encoding="UTF8",
            connect_timeout=TIMEOUT,
        )
        self._socket = socket.socket(fileno=os.dup(connection.fileno()))
        self.openings += 1
        if (encoding := connection.info.parameter_status("server_encoding")) not in ("UTF8", "SQL_ASCII"):
            self.close()
            raise StoreError(f"the database {self.name} is in {encoding}; make one with `createdb -E UTF8`")
        with hanging_up(lambda: self._socket, after=TIMEOUT):
            connection.execute(_SET_UP)
        return connection


def _cause(error: Exception) -> str:
    return str(error).partition("\n")[0].rpartition("failed: ")[2].removeprefix("FATAL:").strip()
