from itertools import islice

import click
import msgspec

from quickcast_app.api import schemas
from quickcast_app.cli.options import json_option
from quickcast_app.cli.output import print_json, print_table, printable
from quickcast_app.cli.transfers import client_option, elapsed, percent, print_trees, summary, what
from quickcast_app.client import Client
from quickcast_app.network.units import format_duration, format_rate, format_size


@click.command("status")
@click.argument("transfer_id", metavar="[ID]", required=False)
@click.option("--limit", type=click.IntRange(1), default=100, show_default=True, help="How many to list.")
@client_option
@json_option
def command(transfer_id: str | None, limit: int, client: Client, as_json: bool) -> None:
    """List the newest transfers, or show one with its receivers and trees.

    \b
    Example:
      quickcast status 3fa9c01b7e
    """
    if transfer_id:
        transfer = client.transfer(transfer_id)
        print_json(msgspec.to_builtins(transfer)) if as_json else _show(transfer)
        return
    transfers = list(islice(client.transfers(), limit + 1))
    if as_json:
        print_json({"transfers": msgspec.to_builtins(transfers[:limit])})
    elif transfers:
        headers = ["id", "state", "from", "size", "copies", "progress", "rate", "time", "reason"]
        print_table(headers, map(_row, transfers[:limit]), right=headers[3:8])
    else:
        click.echo("No transfers.")
    if len(transfers) > limit:
        click.echo("There are older transfers too: raise --limit to see them.", err=True)


def _row(transfer: schemas.Transfer) -> list[str]:
    receivers = transfer.receivers
    rate = sum(stream.rate for partition in transfer.partitions for stream in partition.streams)
    return [
        transfer.id,
        transfer.state,
        what(transfer),
        "" if transfer.size is None else format_size(transfer.size),
        f"{sum(receiver.state == 'done' for receiver in receivers)}/{len(receivers)}",
        percent(sum(receiver.delivered for receiver in receivers) / len(receivers), transfer),
        format_rate(rate) if rate else "",
        format_duration(elapsed(transfer)),
        transfer.reason or "",
    ]


def _show(transfer: schemas.Transfer) -> None:
    click.echo(summary(transfer))
    for line in filter(None, [transfer.reason, *(f"Warning: {warning}" for warning in transfer.warnings)]):
        click.echo(printable(line))
    click.echo(
        f"The source has sent {format_size(transfer.sent)}, of which {format_size(transfer.repaired)} again.\n"
    )
    print_table(
        ["receiver", "state", "delivered", "progress", "error"],
        (
            [r.site, r.state, format_size(r.delivered), percent(r.delivered, transfer), r.error or ""]
            for r in transfer.receivers
        ),
        right=["delivered", "progress"],
    )
    print_trees(transfer)
