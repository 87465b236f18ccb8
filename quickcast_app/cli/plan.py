import click

from quickcast_app.cli.options import SIZE, json_option, open_topology, parse_receivers
from quickcast_app.cli.output import counted, draw_tree, print_json
from quickcast_app.cli.scheme_options import FACTOR_HELP, PARTITIONS_HELP, SCHEME_HELP
from quickcast_app.network.units import format_duration, format_rate, format_size


@click.command("plan", context_settings={"show_default": True})
@click.option("--topology", "topology_name", default="gscale", help="A name or a file.")
@click.option("--source", required=True, metavar="SITE", help="The site that sends.")
@click.option("--to", required=True, metavar="A,B,C", help="The receivers, or `all`.")
@click.option("--size", type=SIZE, default="1GB", help="How much to send.")
@click.option("--scheme", default="quickcast", help=f"One of {SCHEME_HELP}.")
@click.option("-n", "--partitions", default=2, help=PARTITIONS_HELP)
@click.option("--pf", "--partition-factor", "pf", default=1.1, help=FACTOR_HELP)
@json_option
def command(
    topology_name: str,
    source: str,
    to: str,
    size: int,
    scheme: str,
    partitions: int,
    pf: float,
    as_json: bool,
) -> None:
    """Show the trees and rates that a transfer would get on an idle network. Needs no controller.

    \b
    Example:
      quickcast plan --topology gscale --source dc5 --to dc1,dc2,dc9,dc12 --size 20GB
    """
    topology = open_topology(topology_name)
    topology.check_site(source)
    receivers = parse_receivers(to, source, topology.sites)
    topology.check_transfer(source, receivers)

    # Imported late, so that --help and a mistyped site do not wait for numba.
    from quickcast_app.planning.planner import Planner
    from quickcast_app.planning.schemes import load_scheme

    planner = Planner(topology, load_scheme(scheme, partitions, pf))
    placements = planner.place(source, receivers, 8 * size, now=0)
    rates = planner.rates(now=0)
    if as_json:
        planned = [
            {"receivers": each.receivers, "streams": [{"tree": each.tree, "rate": rates[each.key]}]}
            for each in placements
        ]
        print_json({"scheme": scheme, "source": source, "size": size, "partitions": planned})
        return
    on_links = size * sum(len(each.tree) for each in placements)
    click.echo(
        f"{format_size(size)} from {source} to {counted(len(receivers), 'receiver')} (*): "
        f"{counted(len(placements), 'partition')}, {format_size(on_links)} over links in all"
    )
    for number, each in enumerate(placements, start=1):
        rate = rates[each.key]
        pace = f"{format_rate(rate)}, {format_duration(8 * size / rate)} at that rate" if rate else "waits"
        click.echo(
            f"\nPartition {number}: {counted(len(each.receivers), 'receiver')}, "
            f"{counted(len(each.tree), 'link')}, {pace}"
        )
        click.echo(draw_tree(source, each.tree, each.receivers))
