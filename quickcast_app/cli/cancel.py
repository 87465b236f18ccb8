import click

from quickcast_app.cli.options import json_option
from quickcast_app.cli.transfers import client_option, print_transfer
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
    print_transfer(client.cancel(transfer_id), as_json)
