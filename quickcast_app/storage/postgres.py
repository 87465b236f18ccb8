"""The database in PostgreSQL, as the controller of one epoch uses it. storage/election.py makes its tables."""

from quickcast_app.storage.session import Session
from quickcast_app.storage.store import Rows, Store, StoreError

_READ_TIMEOUT, _WRITE_TIMEOUT, _SLOWEST_BYTES_PER_SECOND = 60.0, 4.0, 1e6

# A takeover changes the row that the fence locks, so a write comes wholly before it or not at all.
# `written` keeps a write that was given up for lost from landing after a later one.
_WRITE = """
WITH fence AS (
    UPDATE quickcast_term SET written = %(count)s
    WHERE epoch = %(epoch)s AND holder IS NOT NULL AND written <= %(count)s RETURNING 1
), deleted AS (
    DELETE FROM quickcast_transfers WHERE number = ANY(%(deleted)b::bigint[]) AND EXISTS (SELECT FROM fence)
), transfers AS (
    INSERT INTO quickcast_transfers
    SELECT * FROM unnest(%(numbers)b::bigint[], %(documents)b::text[]) WHERE EXISTS (SELECT FROM fence)
    ON CONFLICT (number) DO UPDATE SET document = excluded.document
), network AS (
    INSERT INTO quickcast_network
    SELECT * FROM unnest(%(names)b::text[], %(facts)b::text[]) WHERE EXISTS (SELECT FROM fence)
    ON CONFLICT (name) DO UPDATE SET document = excluded.document
)
SELECT 1 FROM fence
"""


class PostgresStore(Store):
    """Every write is durable: the server may crash while the controller, which has shown it as saved, lives on."""

    def __init__(self, url: str, controller: str, epoch: int) -> None:
        self._session, self._epoch, self._count = Session(url, controller), epoch, 0
        self.name = self._session.name

    def read(self) -> Rows:
        run = self._session.run
        transfers = run(
            "SELECT number, document FROM quickcast_transfers ORDER BY number", None, _READ_TIMEOUT
        )
        return Rows(
            transfers, [], run("SELECT name, document FROM quickcast_network", None, _READ_TIMEOUT), True
        )

    def write(self, rows: Rows) -> None:
        self._count += 1
        transfers, network = dict(rows.transfers), dict(rows.network)
        values = {
            "epoch": self._epoch,
            "count": self._count,
            "deleted": [number for number in rows.deleted if number not in transfers],
            "numbers": list(transfers),
            "documents": list(transfers.values()),
            "names": list(network),
            "facts": list(network.values()),
        }
        timeout = _WRITE_TIMEOUT + sum(map(len, transfers.values())) / _SLOWEST_BYTES_PER_SECOND
        if not self._session.run(_WRITE, values, timeout):
            raise StoreError(f"another controller has taken over the database {self.name}")

    def close(self) -> None:
        self._session.close()
