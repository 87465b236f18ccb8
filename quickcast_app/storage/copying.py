"""Copies a SQLite database, of any format, into PostgreSQL."""

import time
from contextlib import closing
from pathlib import Path

from quickcast_app.control.engineer import Stored
from quickcast_app.database_url import shown
from quickcast_app.errors import InputError
from quickcast_app.storage.election import Election
from quickcast_app.storage.sqlite import SqliteStore
from quickcast_app.storage.store import StoreError


def copy_database(file: Path, url: str) -> Stored:
    """All of it, or nothing. The file stays as it is. Returns what was copied."""
    if not file.is_file() or not file.stat().st_size:
        raise InputError(f"there is no database at {shown(str(file))}")
    with closing(SqliteStore(str(file), as_copy=True)) as source:
        stored, rows = source.load(time.time()), source.read()
    with closing(Election(url)) as election:
        election.create_tables()
        term = election.look()
        if term.contact or not (epoch := election.claim(term)):
            raise StoreError(f"a controller is using the database {shown(url)}; stop it first")
        with closing(election.store(epoch)) as target:
            held = target.read()
            if held.transfers or held.network:
                raise StoreError(
                    f"the database {target.name} holds QuickCast's data already, and is untouched"
                )
            target.write(rows)
        election.resign()
    return stored
