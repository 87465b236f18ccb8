import click

from quickcast_app.cli.options import PRIORITY, json_option
from quickcast_app.cli.transfers import client_option, print_transfer
from quickcast_app.client import Client


@click.command("priority")
@click.argument("transfer_id", metavar="ID")
@click.argument("priority", metavar="WEIGHT", type=PRIORITY)
@client_option
@json_option
def command(transfer_id: str, priority: float, client: Client, as_json: bool) -> None:
    """Change a transfer's priority: its weight where transfers compete for a link. The usual one is 1.

    \b
    Example:
      quickcast priority 3fa9c01b7e 4
    """
    print_transfer(client.set_priority(transfer_id, priority), as_json)
