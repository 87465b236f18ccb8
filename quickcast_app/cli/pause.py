import click

from quickcast_app.cli.options import json_option
from quickcast_app.cli.transfers import client_option, print_transfer
from quickcast_app.client import Client


@click.command("pause")
@click.argument("transfer_id", metavar="ID")
@client_option
@json_option
def command(transfer_id: str, client: Client, as_json: bool) -> None:
    """Hold a transfer, and give its bandwidth to the others. Its receivers keep what they have.

    \b
    Example:
      quickcast pause 3fa9c01b7e
    """
    print_transfer(client.pause(transfer_id), as_json)
