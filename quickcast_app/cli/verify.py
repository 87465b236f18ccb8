from typing import Any

import click

from quickcast_app.api import schemas
from quickcast_app.cli.options import RATE, json_option, split_source
from quickcast_app.cli.output import counted, print_json, printable
from quickcast_app.cli.reports import counts, print_files
from quickcast_app.cli.selecting import choose_receivers, selection_options, take_selection
from quickcast_app.cli.transfers import (
    client_option,
    label_option,
    notify_option,
    sites_by_host,
    wait_quietly,
    what,
)
from quickcast_app.client import Client
from quickcast_app.errors import InputError


@click.command("verify")
@click.argument("original", metavar="SITE:PATH")
@click.option(
    "--at", required=True, multiple=True, metavar="A,B,C", help="The hosts or sites with copies, or `all`."
)
@click.option("--dest", metavar="PATH", help="The copy's path at those sites.  [default: PATH]")
@selection_options
@click.option("--max-rate", type=RATE, help="The most that the source sends of its manifest.")
@label_option
@notify_option
@client_option
@json_option
def command(
    original: str, at: tuple[str, ...], skip_absent: bool, client: Client, as_json: bool, **options: Any
) -> None:
    """Read every byte of a file or folder and of its copies, and list the differences. Nothing is changed.

    The exit status is 1 if a copy differs or could not be checked.

    \b
    Example:
      quickcast verify dc1:models --at dc5,dc9 --exclude '*.log'
    """
    sites = sites_by_host(client)
    source, path = split_source(original, sites)
    if path is None:
        raise InputError("give SITE:PATH, the original that the copies are compared with")
    receivers, selection = choose_receivers(at, skip_absent, source, sites), take_selection(options)
    request = schemas.TransferRequest(source, receivers, path, verify=True, **selection, **options)
    transfer = wait_quietly(client, client.submit(request))
    unchecked = {
        it.site: it.error or transfer.reason or it.state
        for it in transfer.receivers
        if it.state != "done" and not it.files
    }
    if as_json:
        differences = [
            {"site": it.site, "path": it.path, "kind": it.change, "detail": it.detail}
            for it in client.files(transfer.id)
        ]
        print_json(
            {
                "id": transfer.id,
                "differences": differences,
                "unchecked": unchecked,
                "warnings": transfer.warnings,
            }
        )
    else:
        print_files(client.files(transfer.id), transfer)
        for receiver in transfer.receivers:
            verdict = (
                f"not checked: {unchecked[receiver.site]}" if receiver.site in unchecked else counts(receiver)
            )
            click.echo(printable(f"{receiver.site}: {verdict or 'identical'}"))
        same = sum(receiver.state == "done" for receiver in transfer.receivers)
        kind = "site" if all(sites.get(it.site) == it.site for it in transfer.receivers) else "host"
        click.echo(f"{what(transfer)} is identical at {same} of {counted(len(transfer.receivers), kind)}.")
    if transfer.state != "done":
        raise SystemExit(1)
