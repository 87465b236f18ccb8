from pathlib import Path

import click

from quickcast_app.cli.options import json_option
from quickcast_app.cli.output import counted, print_json, printable
from quickcast_app.database_url import is_url, parse_database, shown
from quickcast_app.errors import InputError


@click.group("database")
def command() -> None:
    """Move the controller's database to PostgreSQL.

    \b
    Example:
      quickcast database copy transfers.db postgresql://quickcast@db.example.net/quickcast
    """


@command.command()
@click.argument("file")
@click.argument("url", envvar="QUICKCAST_DATABASE")
@json_option
def copy(file: str, url: str, as_json: bool) -> None:
    """Copy a SQLite FILE, of any release, into the empty PostgreSQL database at URL. Stop its controller first.

    URL may be in QUICKCAST_DATABASE instead, and its password in PGPASSWORD or ~/.pgpass.

    \b
    Example:
      quickcast database copy transfers.db postgresql://quickcast@db.example.net/quickcast
    """
    if is_url(file) or not is_url(parse_database(url)):
        raise InputError("give first the SQLite file, and then a URL like postgresql://USER@HOST/NAME")
    from quickcast_app.storage.copying import copy_database  # here, so that --help needs no psycopg

    stored = copy_database(Path(file), url)
    if as_json:
        print_json({"database": shown(url), "transfers": len(stored.transfers), "tokens": len(stored.tokens)})
    else:
        what = f"{counted(len(stored.transfers), 'transfer')} and {counted(len(stored.tokens), 'token')}"
        click.echo(printable(f"Copied {what} to {shown(url)}. Now set `database` to it."))
