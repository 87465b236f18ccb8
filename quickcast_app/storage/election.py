"""Which of the controllers that share a PostgreSQL database is active.

The server decides, by one row and its own clock. A takeover is always safe, since it raises the epoch that fences
the database, the switches and the agents. The lease only keeps takeovers rare.
"""

import secrets
from contextlib import suppress
from typing import NamedTuple

import msgspec

from quickcast_app.sockets import Endpoint
from quickcast_app.storage.postgres import PostgresStore
from quickcast_app.storage.session import Session
from quickcast_app.storage.store import FORMAT_VERSION, StoreError, check_format

LEASE = 5.0  # of silence from a controller whose connection is still open
_STANDBY_SILENCE = 2.0

# One transaction, under a lock, as two controllers may start at once.
_CREATE = """
SELECT pg_advisory_xact_lock(1363366740);
CREATE TABLE IF NOT EXISTS quickcast_transfers (number bigint PRIMARY KEY, document text NOT NULL);
CREATE TABLE IF NOT EXISTS quickcast_network (name text PRIMARY KEY, document text NOT NULL);
CREATE UNLOGGED TABLE IF NOT EXISTS quickcast_controllers (
    name text PRIMARY KEY, seen timestamptz NOT NULL, contact text NOT NULL
);
CREATE TABLE IF NOT EXISTS quickcast_term (
    format integer NOT NULL, epoch bigint NOT NULL, holder text, written bigint NOT NULL
);
INSERT INTO quickcast_term SELECT 4, 0, NULL, 0 WHERE NOT EXISTS (SELECT FROM quickcast_term);
"""
_ATTEND = """
INSERT INTO quickcast_controllers VALUES (%s, clock_timestamp(), %s)
ON CONFLICT (name) DO UPDATE SET seen = excluded.seen
"""
_LOOK = """
WITH present AS (
    SELECT name, contact, extract(epoch FROM clock_timestamp() - seen)::float AS silence
    FROM quickcast_controllers WHERE name IN (SELECT application_name FROM pg_stat_activity)
)
SELECT format, epoch, holder,
    (SELECT contact FROM present WHERE name = holder AND silence < %s),
    EXISTS (SELECT FROM present WHERE name <> holder AND silence < %s),
    ARRAY (SELECT DISTINCT contact FROM quickcast_controllers)
FROM quickcast_term
"""
_EVICT = "SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE application_name = %s"
# No lower than the time, so that a new or restored database is ahead of what switches and agents remember.
_CLAIM = """
WITH tidied AS (DELETE FROM quickcast_controllers WHERE seen < now() - interval '1 hour')
UPDATE quickcast_term
SET epoch = greatest(epoch + 1, extract(epoch FROM now())::bigint), holder = %s, written = 0, format = %s
WHERE epoch = %s RETURNING epoch
"""
_RESIGN = "UPDATE quickcast_term SET holder = NULL WHERE holder = %s"


class Contact(msgspec.Struct, frozen=True):
    """How a standby reaches a controller."""

    rest: Endpoint
    agents: Endpoint
    certificate: str | None = None  # in PEM, if it has TLS


class Term(NamedTuple):
    epoch: int
    holder: str | None
    contact: Contact | None  # the holder's, while it is connected and within its lease
    has_standby: bool
    known: list[Contact]  # of every controller that has attended lately, alive or not


class Election:
    """One controller's part in it."""

    def __init__(self, url: str) -> None:
        self.name = f"quickcast-{secrets.token_hex(6)}"
        self._url, self._session = url, Session(url, self.name)

    @property
    def reconnections(self) -> int:
        return max(0, self._session.openings - 1)

    def has_tables(self) -> bool:
        return bool(self._session.run("SELECT to_regclass('quickcast_term')")[0][0])

    def create_tables(self) -> None:
        if not self.has_tables():
            self._session.run(_CREATE, timeout=30)

    def attend(self, contact: Contact) -> None:
        """Renews the lease, or shows that a standby is there."""
        self._session.run(_ATTEND, [self.name, msgspec.json.encode(contact).decode()])

    def look(self) -> Term:
        ((version, epoch, holder, contact, has_standby, known),) = self._session.run(
            _LOOK, [LEASE, _STANDBY_SILENCE]
        )
        check_format(self._session.name, version)
        read = msgspec.json.Decoder(Contact).decode
        return Term(epoch, holder, read(contact) if contact else None, has_standby, list(map(read, known)))

    def claim(self, after: Term) -> int | None:
        """The new epoch, unless another controller was quicker."""
        if after.holder not in (None, self.name):
            # It may have frozen within a write, and so hold the row. Only its own user may end its sessions.
            with suppress(StoreError):
                self._session.run(_EVICT, [after.holder])
        won = self._session.run(_CLAIM, [self.name, FORMAT_VERSION, after.epoch])
        return won[0][0] if won else None

    def store(self, epoch: int) -> PostgresStore:
        return PostgresStore(self._url, self.name, epoch)

    def resign(self) -> None:
        self._session.run(_RESIGN, [self.name])

    def close(self) -> None:
        self._session.close()
