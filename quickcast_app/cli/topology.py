from dataclasses import asdict
from pathlib import Path

import click

from quickcast_app.cli.options import delay_option, json_option, open_topology
from quickcast_app.cli.output import counted, describe_topology, print_json, print_table
from quickcast_app.cli.picture import PICTURE_SUFFIXES, plot_option, write_file, write_picture
from quickcast_app.errors import InputError
from quickcast_app.network.convert import convert
from quickcast_app.network.delays import Delays
from quickcast_app.network.fields import field_text
from quickcast_app.network.formats import FORMATS, WRITTEN, named_by
from quickcast_app.network.topology import Topology
from quickcast_app.network.wiring import conventional_wiring, with_wiring
from quickcast_app.text.units import format_delay


@click.command("topology")
@click.argument("name", metavar="TOPOLOGY")
@click.option(
    "-o", "--output", type=click.Path(dir_okay=False, path_type=Path), help="Convert it to this file."
)
@click.option(
    "--format",
    "format_name",
    type=click.Choice(WRITTEN, case_sensitive=False),
    help="What to convert it to. Without --output, that is printed.  [default: by the suffix of --output]",
)
@click.option("--wiring", is_flag=True, help="In converting, spell out every datapath id, port and address.")
@delay_option
@plot_option
@json_option
def command(
    name: str,
    output: Path | None,
    format_name: str | None,
    wiring: bool,
    delay: Delays,
    plot: Path | None,
    as_json: bool,
) -> None:
    """Check, describe, convert or draw TOPOLOGY.

    That is gscale, cogent, or a file: QuickCast's YAML, a CSV list of links, GML, GraphML, SNDlib native or
    XML, REPETITA, SteinLib, or networkx's node-link JSON.

    \b
    Examples:
      quickcast topology gscale
      quickcast topology cogent --output cogent.graphml --plot cogent.png
      quickcast topology gscale --delay geo --output gscale.csv
    """
    if output:
        format_name = format_name or _format_for(output)
        if output.exists() and Path(name).exists() and output.samefile(name):
            raise InputError(f"{output} is the file being read; write to another, so that nothing is lost")
    elif format_name and as_json:
        raise InputError("--format and --json would both print; give --output too")
    if wiring and not format_name:
        raise InputError("--wiring applies to a conversion; give --output or --format too")
    topology = open_topology(name, allow_empty=not plot and named_by(Path(name)) == "yaml", delay=delay)
    if format_name:
        text, notes = convert(with_wiring(topology) if wiring else topology, FORMATS[format_name])
        for note in notes:
            click.echo(f"Note: {note}", err=True)
        if output:
            write_file(output, text.encode())
        else:
            click.echo(text.encode(), nl=False)
    if plot:
        from quickcast_app.drawing.pictures import draw_topology

        write_picture(plot, lambda: draw_topology(topology, describe_topology(topology)))
    if as_json:
        _print_json(topology)
    elif output or not format_name:
        click.echo(f"{topology.name}: {_summary(topology)}")
        if topology.sites and not (output or plot):
            _print_sites(topology)
            if any(link.delay for link in topology.links):
                _print_links(topology)


def _format_for(output: Path) -> str:
    if output.suffix.lower() in PICTURE_SUFFIXES:
        raise InputError(f"to draw a picture, give --plot {output}")
    if (name := named_by(output)) not in WRITTEN:
        suffixes = ", ".join(FORMATS[each].suffixes[0] for each in WRITTEN)
        raise InputError(
            f"the name {output.name!r} does not tell the format; give --format, or end it in {suffixes}"
        )
    return str(name)


def _summary(topology: Topology) -> str:
    if not topology.links:
        return (
            f"{counted(len(topology.sites), 'site')} and no links, "
            "so it serves only a controller that discovers them (--observe-links)"
        )
    parts = len(set(topology.components.values()))
    return f"{describe_topology(topology)}, {'connected' if parts == 1 else f'in {parts} separate parts'}"


def _print_json(topology: Topology) -> None:
    wiring = conventional_wiring(topology)
    sites = []
    for site, wired in wiring.items():
        hosts = [
            asdict(topology.hosts[name]) | {"host_address": it.address, "host_port": it.port}
            for name, it in wired.hosts.items()
        ]
        sites.append({"name": site} | asdict(topology.detail(site)) | asdict(wired) | {"hosts": hosts})
    print_json({"name": topology.name, "sites": sites, "links": list(map(asdict, topology.links))})


def _print_sites(topology: Topology) -> None:
    click.echo()
    print_table(
        ["site", "datapath", "host (port)", "neighbours (port)"],
        (
            [
                site,
                field_text("datapath_id", wired.datapath_id),
                ", ".join(
                    f"{'' if name == site else name + ' '}{it.address} ({it.port})"
                    for name, it in wired.hosts.items()
                ),
                ", ".join(f"{neighbour} ({port})" for neighbour, port in wired.ports.items()),
            ]
            for site, wired in conventional_wiring(topology).items()
        ),
        right=["datapath"],
    )


def _print_links(topology: Topology) -> None:
    click.echo()
    rows = ([f"{link.source} - {link.target}", format_delay(link.delay)] for link in topology.links)
    print_table(["link", "delay, one way"], rows, right=["delay, one way"])
