from concurrent.futures import ThreadPoolExecutor

import click

from quickcast_app.cli.held_trees import print_held_trees
from quickcast_app.cli.options import json_option
from quickcast_app.cli.output import counted, print_json
from quickcast_app.cli.transfers import client_option, print_groups, sites_by_host
from quickcast_app.client import Client
from quickcast_app.errors import InputError


@click.command("groups")
@click.argument("site", required=False)
@click.option(
    "--transfer", "transfer_id", metavar="ID", help="Draw its trees, and mark what differs from the plan."
)
@client_option
@json_option
def command(site: str | None, transfer_id: str | None, client: Client, as_json: bool) -> None:
    """Show the group entries that the switches hold, read back from them, with their counters.

    \b
    Examples:
      quickcast groups dc1
      quickcast groups --transfer 3fa9c01b7e
    """
    if transfer_id is None:
        _show_tables(site, client, as_json)
    elif site is not None:
        raise InputError("--transfer shows every switch on its trees, so it cannot go with a SITE")
    else:
        held = client.transfer_groups(transfer_id)
        print_json(held) if as_json else print_held_trees(held, sites_by_host(client))


def _show_tables(site: str | None, client: Client, as_json: bool) -> None:
    known = [] if site else client.topology().sites
    sites = [site] if site else [each.name for each in known if each.switch_connected]
    absent = [each.name for each in known if not each.switch_connected]
    with ThreadPoolExecutor(16) as threads:
        tables = list(threads.map(client.groups, sites))
    if as_json:
        print_json({"switches": tables, "not_connected": absent})
        return
    if any(table.groups for table in tables):
        print_groups(tables)
    else:
        click.echo(f"No group entries in {site or counted(len(tables), 'switch', 'switches')}.")
    if absent:
        click.echo(f"Not connected, so not read: {', '.join(absent)}", err=True)
