from typing import Any

import click

from quickcast_app.api import schemas
from quickcast_app.cli.options import RATE, SHARE, json_option
from quickcast_app.cli.output import print_json, print_table
from quickcast_app.cli.transfers import client_option
from quickcast_app.client import Client
from quickcast_app.errors import InputError, unknown
from quickcast_app.text.units import format_rate

_AS_IN_THE_FILE: dict[str, Any] = {"capacity": None, "capacity_back": None, "share": None, "drained": False}


@click.command("link")
@click.argument("a", required=False)
@click.argument("b", required=False)
@click.option("--capacity", type=RATE, help="In both directions, unless --capacity-back is given too.")
@click.option("--capacity-back", type=RATE, help="From B to A.")
@click.option("--share", type=SHARE, help="The part of the capacity that transfers may use, such as 60%.")
@click.option("--drain/--undrain", "drained", default=None, help="Move all trees off it, or use it again.")
@click.option("--reset", is_flag=True, help="Go back to the topology file's values, and undrain.")
@client_option
@json_option
def command(a: str | None, b: str | None, reset: bool, client: Client, as_json: bool, **values: Any) -> None:
    """Show the links and their use, or change how the controller uses the one between sites A and B.

    \b
    Examples:
      quickcast link
      quickcast link dc1 dc2 --capacity 2G
      quickcast link dc1 dc2 --drain
    """
    changes = (_AS_IN_THE_FILE if reset else {}) | {k: v for k, v in values.items() if v is not None}
    if not changes:
        links = _links_between(client.topology(), [site for site in (a, b) if site is not None])
    elif a is None or b is None:
        raise InputError("name the link's two sites, as in: quickcast link dc1 dc2 --drain")
    else:
        links = [client.change_link(schemas.LinkChange(a, b, **changes))]
    if as_json:
        print_json({"links": links} if b is None else links[0])
    else:
        headers = [
            "from",
            "to",
            "state",
            "capacity",
            "use",
            "others'",
            "capacity back",
            "use back",
            "others'",
            "share",
        ]
        print_table(headers, map(_row, links), right=headers[3:])


def _links_between(network: schemas.Network, sites: list[str]) -> list[schemas.Link]:
    known = [site.name for site in network.sites]
    for site in sites:
        if site not in known:
            raise unknown("site", site, known)
    if not sites:
        return network.links
    links = [way for link in network.links for way in (link, link.reversed()) if way.source == sites[0]]
    if len(sites) == 2 and not (links := [link for link in links if link.target == sites[1]]):
        raise InputError(f"no link joins {sites[0]!r} and {sites[1]!r}")
    return links


def _row(link: schemas.Link) -> list[str]:
    state = ["up" if link.up else "down"]
    if link.drained:
        state.append("drained")
    if link.changed:
        state.append("changed")
    rates = (link.capacity, link.use, link.other, link.capacity_back, link.use_back, link.other_back)
    return [
        link.source,
        link.target,
        ", ".join(state),
        *("-" if rate is None else format_rate(rate) for rate in rates),
        f"{100 * link.share:.3g}%",
    ]
