"""What a database must offer the controller. tests/storage/test_stores.py is the conformance suite."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import msgspec

from quickcast_app.control.commands import Save
from quickcast_app.control.engineer import Stored
from quickcast_app.control.tokens import Tokens
from quickcast_app.discovery.sightings import Sightings
from quickcast_app.errors import QuickCastError
from quickcast_app.network.adjustments import Adjustments
from quickcast_app.storage import records

FORMAT_VERSION = 4
CORRUPT = "is corrupt. It is untouched: restore it, or move it away to start empty"


class Rows(NamedTuple):
    """A Save as text, which another thread can write while the controller goes on."""

    transfers: list[tuple[int, str]]
    deleted: list[int]
    network: list[tuple[str, str]]
    durably: bool

    @classmethod
    def of(cls, save: Save, now: float) -> "Rows":
        facts = {"adjustments": save.adjustments, "sightings": save.sightings, "tokens": save.tokens}
        return cls(
            [(it.number, records.encode(it, wishes, now)) for it, wishes in save.transfers.items()],
            list(save.deleted),
            [(name, msgspec.json.encode(fact).decode()) for name, fact in facts.items() if fact is not None],
            save.durably,
        )


class StoreError(QuickCastError):
    pass


def check_format(database: str, version: int) -> None:
    if version > FORMAT_VERSION:
        raise StoreError(
            f"the database {database} is in format {version}, from a newer release; "
            f"this one reads up to format {FORMAT_VERSION}"
        )


class Store(ABC):
    """Any thread may call it, but only one at a time. Each method may raise StoreError."""

    name: str  # with no password

    @abstractmethod
    def read(self) -> Rows:
        """All that it holds, with the transfers in order."""

    @abstractmethod
    def write(self, rows: Rows) -> None:
        """One transaction. It outlives SIGKILL, and with `durably` also a power cut.

        After an error it may yet have been made, but never after a later one.
        """

    @abstractmethod
    def close(self) -> None: ...

    def load(self, now: float) -> Stored:
        rows = self.read()
        network = dict(rows.network)
        try:
            return Stored(
                [records.decode(document, now) for _, document in rows.transfers],
                msgspec.json.decode(network.get("adjustments", "{}"), type=Adjustments),
                msgspec.json.decode(network.get("sightings", "{}"), type=Sightings),
                msgspec.json.decode(network.get("tokens", "{}"), type=Tokens),
            )
        except (ValueError, LookupError):
            raise StoreError(f"the database {self.name} {CORRUPT}") from None
