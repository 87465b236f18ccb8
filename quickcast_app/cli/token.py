import contextlib
import time
from datetime import datetime
from typing import get_args

import click

from quickcast_app.api import token_schemas as schemas
from quickcast_app.cli.options import Parsed, json_option
from quickcast_app.cli.output import print_json, print_table
from quickcast_app.cli.transfers import client_option
from quickcast_app.client import Client
from quickcast_app.errors import InputError
from quickcast_app.text.units import parse_duration


def _parse_expiry(text: str) -> float:
    with contextlib.suppress(ValueError, OverflowError):
        return datetime.fromisoformat(text).timestamp()
    with contextlib.suppress(InputError):
        return time.time() + parse_duration(text)
    raise InputError(f"{text[:60]!r} is neither a time like 2030-03-01T18:00 nor a lifetime like 90d")


@click.group("token")
def command() -> None:
    """Give teams tokens of their own, each with a role and limits. It needs an admin's token.

    \b
    Example:
      quickcast token create vision --site dc1 --site dc5 --path models/vision
    """


@command.command()
@click.argument("name")
@click.option(
    "--role",
    type=click.Choice(get_args(schemas.Role)),
    default="send",
    show_default=True,
    help="To look; to send, and change its own transfers; or to do anything.",
)
@click.option("--site", "sites", multiple=True, help="A site or host that it may use.  [default: all]")
@click.option("--path", "paths", multiple=True, help="A file or folder that it may use.  [default: all]")
@click.option(
    "--expires", type=Parsed("when", _parse_expiry), help="Such as 90d, or 2030-03-01.  [default: never]"
)
@client_option
@json_option
def create(
    name: str,
    role: schemas.Role,
    sites: tuple[str, ...],
    paths: tuple[str, ...],
    expires: float | None,
    client: Client,
    as_json: bool,
) -> None:
    """Create a token, and print it. It cannot be shown again.

    \b
    Example:
      quickcast token create vision --site dc1 --site dc5 --path models/vision --expires 90d
    """
    token = client.create_token(schemas.TokenRequest(name, role, list(sites), list(paths), expires))
    if as_json:
        print_json(token)
    else:
        click.echo(
            f"The token {name} is shown only this once. Its holder sets QUICKCAST_TOKEN to it.", err=True
        )
        click.echo(token.token)


@command.command("list")
@client_option
@json_option
def list_tokens(client: Client, as_json: bool) -> None:
    """List the tokens, without their secrets.

    \b
    Example:
      quickcast token list
    """
    tokens = client.tokens()
    if as_json:
        print_json({"tokens": tokens})
    elif tokens:
        print_table(["name", "role", "sites", "paths", "created", "expires"], map(_row, tokens))
    else:
        click.echo("No named tokens.")


@command.command()
@click.argument("name")
@client_option
@json_option
def revoke(name: str, client: Client, as_json: bool) -> None:
    """Revoke a token at once. Its transfers go on.

    \b
    Example:
      quickcast token revoke vision
    """
    token = client.revoke_token(name)
    if as_json:
        print_json(token)
    else:
        click.echo(f"The token {token.name} is revoked.")


def _row(token: schemas.Token) -> list[str]:
    expires = "never" if token.expires is None else _local(token.expires)
    return [
        token.name,
        token.role,
        ", ".join(token.sites) or "all",
        ", ".join(token.paths) or "all",
        _local(token.created),
        f"{expires} (expired)" if token.expired else expires,
    ]


def _local(when: float) -> str:
    return f"{datetime.fromtimestamp(when):%Y-%m-%d %H:%M}"
