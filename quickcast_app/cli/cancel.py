import click
import msgspec

from quickcast_app.cli.options import json_option
from quickcast_app.cli.output import print_json
from quickcast_app.cli.transfers import client_option, summary
from quickcast_app.client import Client


@click.command("cancel")
@click.argument("transfer_id", metavar="ID")
@client_option
@json_option
def command(transfer_id: str, client: Client, as_json: bool) -> None:
    """Stop a transfer. Finished copies stay, and sending it again resumes the others.

    \b
    Example:
      quickcast cancel 3fa9c01b7e
    """
    transfer = client.cancel(transfer_id)
    if as_json:
        print_json(msgspec.to_builtins(transfer))
    else:
        click.echo(summary(transfer))
