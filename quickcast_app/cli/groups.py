from concurrent.futures import ThreadPoolExecutor

import click
import msgspec

from quickcast_app.cli.options import json_option
from quickcast_app.cli.output import counted, print_json
from quickcast_app.cli.transfers import client_option, print_groups
from quickcast_app.client import Client


@click.command("groups")
@click.argument("site", required=False)
@client_option
@json_option
def command(site: str | None, client: Client, as_json: bool) -> None:
    """Show the group entries that the switches hold, read back from them, with their counters.

    \b
    Example:
      quickcast groups dc1
    """
    known = [] if site else client.topology().sites
    sites = [site] if site else [each.name for each in known if each.switch_connected]
    absent = [each.name for each in known if not each.switch_connected]
    with ThreadPoolExecutor(16) as threads:
        tables = list(threads.map(client.groups, sites))
    if as_json:
        print_json({"switches": msgspec.to_builtins(tables), "not_connected": absent})
        return
    if any(table.groups for table in tables):
        print_groups(tables)
    else:
        click.echo(f"No group entries in {site or counted(len(tables), 'switch', 'switches')}.")
    if absent:
        click.echo(f"Not connected, so not read: {', '.join(absent)}", err=True)
