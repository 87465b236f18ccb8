import click

from quickcast_app.cli.options import json_option
from quickcast_app.cli.transfers import client_option, print_transfer
from quickcast_app.client import Client


@click.command("resume")
@click.argument("transfer_id", metavar="ID")
@client_option
@json_option
def command(transfer_id: str, client: Client, as_json: bool) -> None:
    """Let a paused transfer go on from where it stopped.

    \b
    Example:
      quickcast resume 3fa9c01b7e
    """
    print_transfer(client.resume(transfer_id), as_json)
