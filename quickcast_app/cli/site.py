import click

from quickcast_app.api import schemas
from quickcast_app.cli.options import RATE, json_option
from quickcast_app.cli.output import print_json, print_table
from quickcast_app.cli.transfers import client_option
from quickcast_app.client import Client
from quickcast_app.errors import InputError, unknown
from quickcast_app.text.units import format_rate


@click.command("site")
@click.argument("name", metavar="[SITE]", required=False)
@click.option("--uplink", type=RATE, help="The most that each of its hosts may send.")
@click.option("--downlink", type=RATE, help="The most that each may receive.")
@click.option("--reset", is_flag=True, help="Go back to the topology file's values.")
@client_option
@json_option
def command(name: str | None, reset: bool, client: Client, as_json: bool, **rates: float | None) -> None:
    """Show the sites, or change the capacity between hosts and their switch. SITE may also be one host.

    \b
    Examples:
      quickcast site
      quickcast site dc1 --uplink 2G
    """
    changes = {key: rate for key, rate in rates.items() if reset or rate is not None}
    if not changes:
        known = (network := client.topology()).names
        if name is not None and name not in known:
            raise unknown("site", name, known)
        sites = network.sites if name is None else [known[name]]
    elif name is None:
        raise InputError("name the site, as in: quickcast site dc1 --uplink 2G")
    else:
        sites = [client.change_site(name, schemas.SiteChange(**changes))]
    if as_json:
        print_json({"sites": sites} if name is None else sites[0])
    else:
        headers = ["site", "switch", "agent", "host", "uplink", "downlink", "groups"]
        rows = (
            _row(site, host) for site in sites for host in site.hosts if name in (None, site.name, host.name)
        )
        print_table(headers, rows, right=headers[4:])


def _row(site: schemas.Site, host: schemas.Host) -> list[str]:
    return [
        site.name,
        "connected" if site.switch_connected else "absent",
        "connected" if host.agent_connected else "awaited" if host.agent_awaited else "absent",
        ("" if host.name == site.name else f"{host.name} ") + (host.address or "-"),
        *("unlimited" if rate is None else format_rate(rate) for rate in (host.uplink, host.downlink)),
        f"{site.groups:,}" + ("" if site.group_limit is None else f" of {site.group_limit:,}"),
    ]
