import click

from quickcast_app.cli.options import json_option
from quickcast_app.cli.output import print_json, printable
from quickcast_app.cli.transfers import client_option
from quickcast_app.client import Client


@click.command("handover")
@client_option
@json_option
def command(client: Client, as_json: bool) -> None:
    """Have the standby controller take over, so that the active one can be stopped. Streams go on.

    \b
    Example:
      quickcast handover
    """
    handover = client.hand_over()
    if as_json:
        print_json(handover)
    else:
        click.echo(printable(f"The controller at {handover.active} is active now, and the other stands by."))
