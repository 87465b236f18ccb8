from typing import Any

import click

from quickcast_app.api.schemas import TransferChange
from quickcast_app.cli.options import DEADLINE, RATE, json_option, or_none
from quickcast_app.cli.transfers import client_option, deadline_line, in_local_time, print_transfer
from quickcast_app.client import Client
from quickcast_app.errors import InputError


@click.command("change")
@click.argument("transfer_id", metavar="ID")
@click.option("--deadline", type=or_none(DEADLINE), help="Such as 06:00 or 2h; `none` removes it.")
@click.option("--max-rate", type=or_none(RATE), help="The most that any one host sends; `none` removes it.")
@client_option
@json_option
def command(transfer_id: str, client: Client, as_json: bool, **options: Any) -> None:
    """Change a transfer's deadline or its highest rate. If the deadline could not be kept, nothing changes.

    \b
    Example:
      quickcast change 3fa9c01b7e --deadline 07:30
    """
    given: dict[str, Any] = {name: value or None for name, value in options.items() if value is not None}
    if not given:
        raise InputError("give --deadline or --max-rate")
    with in_local_time():
        transfer = client.change(transfer_id, TransferChange(**given))
    print_transfer(transfer, as_json)
    if transfer.deadline and not as_json:
        click.echo(deadline_line(transfer))
