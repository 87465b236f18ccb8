import click

from quickcast_app.cli.options import DURATION, json_option
from quickcast_app.cli.output import printable
from quickcast_app.cli.transfers import client_option, print_transfer
from quickcast_app.client import Client, TransferFailed
from quickcast_app.errors import QuickCastError


@click.command("wait")
@click.argument("transfer_id", metavar="ID")
@click.option("--timeout", type=DURATION, help="Fail if it takes longer. The transfer goes on.")
@client_option
@json_option
def command(transfer_id: str, timeout: float | None, client: Client, as_json: bool) -> None:
    """Wait for a transfer to end, and fail unless it is done.

    \b
    Example:
      quickcast wait "$(quickcast send dc1:data.bin --to all --detach)"
    """
    client.transfer(transfer_id)  # so that a wrong --url fails at once, as waiting is patient
    try:
        print_transfer(client.wait(transfer_id, timeout), as_json)
    except TransferFailed as failure:
        print_transfer(failure.transfer, as_json)
        raise QuickCastError(printable(str(failure))) from None
