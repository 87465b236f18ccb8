import filecmp
import os
import shutil
import tempfile
import time
from collections import Counter
from pathlib import Path

import click

from quickcast_app.api import schemas
from quickcast_app.cli.lab_options import framework_option, link_rate_option, scheme_option
from quickcast_app.cli.options import delay_option, open_topology
from quickcast_app.cli.output import counted, describe_topology, printable
from quickcast_app.cli.transfers import follow, print_groups, print_trees, summary
from quickcast_app.client import DEFAULT_URL
from quickcast_app.errors import InputError, QuickCastError
from quickcast_app.mininet_scripts.blueprint import Blueprint
from quickcast_app.mininet_scripts.busywork import CONCURRENT_TRANSFERS, largest_part
from quickcast_app.mininet_scripts.handle import Lab
from quickcast_app.mininet_scripts.launch import launch
from quickcast_app.mininet_scripts.preparation import LabOptions, check_machine
from quickcast_app.network.delays import Delays
from quickcast_app.network.topology import Topology
from quickcast_app.text.units import format_duration, format_rate, format_size

RECEIVERS = 10
GENERATED_SECONDS = 8.0
SHORTEST_SECONDS = (
    4.0  # a smaller file is slowed down, or its groups would be gone before they could be shown
)


@click.command("demo")
@click.argument("file", required=False, type=click.Path(exists=True, path_type=Path))
@click.option("--topology", "name", default="gscale", show_default=True, help="gscale, cogent or a file.")
@click.option(
    "--keep", is_flag=True, help="Leave the lab running, with some traffic on it, for the web page."
)
@link_rate_option
@delay_option
@scheme_option
@framework_option
def command(
    file: Path | None,
    name: str,
    keep: bool,
    link_rate: float | None,
    delay: Delays,
    scheme: str | None,
    framework: str | None,
) -> None:
    """Start a lab, copy FILE (or a generated one) to ten sites, check every copy, and stop the lab.

    \b
    Examples:
      quickcast demo --topology cogent
      quickcast demo --keep --delay geo
    """
    if file and not (file.is_file() or file.is_dir()):
        raise InputError(f"{file} is neither a regular file nor a folder")
    topology = open_topology(name, delay=delay)
    check_machine()
    began = time.monotonic()
    _step(f"Starting a lab on {topology.name}")
    folder = Path(tempfile.gettempdir(), f"quickcast-demo-{os.urandom(6).hex()}")
    settings = {"scheme": scheme} if scheme else {}
    options = LabOptions(name, folder, link_rate, settings, framework, None, temporary=True)
    with launch(topology, options) as lab:
        _demonstrate(lab.blueprint, file)
        if keep:
            Lab().ask("keep_busy")
            lab.detached = True
    if keep:
        _tell_of_kept_lab(lab.blueprint)
        return
    _step(
        f"The lab is down, and its files are removed. That took {format_duration(time.monotonic() - began)}."
    )


def _step(text: str) -> None:
    click.secho(f"\n==> {printable(text)}", bold=True)


def _tell_of_kept_lab(blueprint: Blueprint) -> None:
    _step(f"The lab stays up. Watch it at {blueprint.url}/")
    click.echo(
        f"It keeps {CONCURRENT_TRANSFERS} transfers of generated data going, for up to a day. They use no disk."
    )
    click.echo(f"To send a file of your own, put it in {blueprint.folder}/sites/SITE.")
    if blueprint.url != DEFAULT_URL:
        click.echo(f"For the other commands: export QUICKCAST_URL={blueprint.url}")
    click.echo("To stop the lab and remove that folder: quickcast lab down")


def _demonstrate(blueprint: Blueprint, file: Path | None) -> None:
    client, topology = blueprint.client(), blueprint.topology
    click.echo(f"{describe_topology(topology)}; the controller runs on {client.health().framework}")
    source, receivers = _choose_sites(topology)
    rate = min(link.capacity for link in topology.links)
    original, placed, size = _place_original(blueprint, source, file, int(rate / 8 * GENERATED_SECONDS))
    max_rate = max(size, 1500) * 8 / SHORTEST_SECONDS if size * 8 / rate < SHORTEST_SECONDS else None

    many = counted(len(receivers), "host" if len(topology.hosts) > len(topology.sites) else "site")
    _step(f"Sending {placed.name} ({format_size(size)}) from {source} to {many}")
    if max_rate:
        click.echo(f"It is held to {format_rate(max_rate)}, to leave time for a look at the switches.")
    transfer = client.submit(schemas.TransferRequest(source, receivers, placed.name, max_rate=max_rate))
    # A switch updates its counters about twice a second.
    look_after = 1.5 if size > 1500 else 0
    transfer = follow(
        client, transfer, until=lambda now: time.time() > (now.started or float("inf")) + look_after
    )
    print_trees(transfer, topology.names)
    arcs = Counter(
        arc for partition in transfer.partitions for stream in partition.streams for arc in stream.tree
    )
    on_trees = {site for arc in arcs for site in arc} | {topology.site_of(source)}
    tables = [client.groups(site) for site in topology.sites if site in on_trees]
    _step("The group entries, read back from the switches")
    print_groups(tables)
    _step("Progress")
    transfer = follow(client, transfer)
    click.echo(summary(transfer))
    if transfer.state != "done":
        raise QuickCastError(printable(transfer.reason or transfer.state))

    _step("Checking")
    if wrong := [site for site in receivers if not _same(original, blueprint.root(site) / placed.name)]:
        raise QuickCastError(f"the copies at {', '.join(wrong)} differ from the original")
    click.echo(f"All {counted(len(receivers), 'copy', 'copies')} match the original, byte for byte.")
    _print_link_use(arcs, size)
    if holding := [site for site in on_trees if client.groups(site).groups]:
        raise QuickCastError(f"group entries are left in {', '.join(holding)}")
    click.echo("No group entry is left in any switch.")


def _choose_sites(topology: Topology) -> tuple[str, list[str]]:
    """A source in the largest connected part, and receivers spread evenly over that part's list of hosts."""
    source, *others = largest_part(topology)
    count = min(RECEIVERS, len(others))
    return source, [others[(index + 1) * len(others) // count - 1] for index in range(count)]


def _place_original(
    blueprint: Blueprint, source: str, file: Path | None, size: int
) -> tuple[Path, Path, int]:
    """Returns the original, its twin in the source's root, and their size."""
    placed = blueprint.root(source) / (file.resolve().name if file else "demo.bin")
    if file is None:
        placed.write_bytes(os.urandom(size))
    elif file.is_dir():
        shutil.copytree(file, placed, symlinks=True)
    else:
        shutil.copy2(file, placed)
    paths = [placed, *placed.rglob("*")]
    for path in paths:
        os.lchown(path, *blueprint.owner)
    return (
        file.resolve() if file else placed,
        placed,
        sum(p.stat().st_size for p in paths if _is_plain_file(p)),
    )


def _is_plain_file(path: Path) -> bool:
    return path.is_file() and not path.is_symlink()


def _same(original: Path, copy: Path) -> bool:
    if original.is_symlink():
        return copy.is_symlink() and original.readlink() == copy.readlink()
    if original.is_dir():
        return copy.is_dir() and all(_same(child, copy / child.name) for child in original.iterdir())
    return copy.is_file() and filecmp.cmp(original, copy, shallow=False)


def _print_link_use(arcs: Counter[tuple[str, str]], size: int) -> None:
    carried = {}
    for link in Lab().status()["links"]:
        carried[link["source"], link["target"]] = link["bytes_forward"]
        carried[link["target"], link["source"]] = link["bytes_back"]
    per_tree = [carried[arc] / trees for arc, trees in arcs.items()]
    elsewhere = max(count for arc, count in carried.items() if arc not in arcs)
    click.echo(
        f"Each of the {counted(len(arcs), 'link')} on a tree carried at most {format_size(max(per_tree))} for it: "
        f"{format_size(size)} and headers. No other link carried more than {format_size(elsewhere)}, of feedback."
    )
