from dataclasses import asdict

import click

from quickcast_app.cli.options import json_option, open_topology
from quickcast_app.cli.output import describe_topology, print_json, print_table
from quickcast_app.network.wiring import conventional_wiring


@click.command("topology")
@click.argument("name", metavar="TOPOLOGY")
@json_option
def command(name: str, as_json: bool) -> None:
    """Check and describe TOPOLOGY: gscale, cogent, or a CSV file with the columns source,target[,capacity].

    \b
    Example:
      quickcast topology gscale
    """
    topology = open_topology(name)
    wiring = conventional_wiring(topology)
    if as_json:
        sites = [{"name": site, **asdict(wiring[site])} for site in topology.sites]
        print_json({"name": topology.name, "sites": sites, "links": list(map(asdict, topology.links))})
        return
    parts = len(set(topology.components.values()))
    joined = "connected" if parts == 1 else f"in {parts} separate parts"
    click.echo(f"{topology.name}: {describe_topology(topology)}, {joined}\n")
    print_table(
        ["site", "datapath", "host", "neighbours (port)"],
        (
            [
                site,
                str(wired.datapath_id),
                wired.host_address,
                ", ".join(f"{neighbour} ({port})" for neighbour, port in wired.ports.items()),
            ]
            for site, wired in wiring.items()
        ),
        right=["datapath"],
    )
