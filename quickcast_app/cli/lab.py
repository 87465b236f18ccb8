import os
import shlex
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from quickcast_app.cli import replay
from quickcast_app.cli.lab_options import (
    framework_option,
    gather_settings,
    link_rate_option,
    scheme_option,
    set_option,
)
from quickcast_app.cli.options import json_option, open_topology
from quickcast_app.cli.output import describe_topology, print_json, print_table
from quickcast_app.client import DEFAULT_URL
from quickcast_app.mininet_scripts.blueprint import lab_environment
from quickcast_app.mininet_scripts.handle import Lab
from quickcast_app.mininet_scripts.launch import await_controller, launch
from quickcast_app.mininet_scripts.preparation import LabOptions, require_root
from quickcast_app.text.units import format_rate, format_size, parse_share


@click.group("lab")
def command() -> None:
    """Run an emulated WAN with switches, hosts, agents and a controller. It needs root.

    \b
    Example:
      quickcast lab up gscale
    """


command.add_command(replay.command)


@command.command()
@click.argument("name", metavar="TOPOLOGY")
@click.option(
    "--dir", "folder", type=Path, default="quickcast-lab", show_default=True, help="Holds sites/ and logs/."
)
@link_rate_option
@scheme_option
@set_option
@click.option("--port", type=click.IntRange(1, 65535), default=8080, show_default=True, help="For REST.")
@framework_option
@click.option("--observe-links", is_flag=True, help="Have the controller discover the links by LLDP.")
@click.option("--no-controller", is_flag=True, help="Print the controller's command line, and do not run it.")
@json_option
def up(
    name: str,
    folder: Path,
    link_rate: float | None,
    scheme: str | None,
    assignments: tuple[str, ...],
    port: int,
    framework: str | None,
    observe_links: bool,
    no_controller: bool,
    as_json: bool,
) -> None:
    """Start the lab, and return once a transfer would work.

    \b
    Example:
      quickcast lab up gscale --link-rate 10M --set slot=250ms
    """
    settings = gather_settings(scheme, assignments)
    began = time.monotonic()
    options = LabOptions(
        name, folder, link_rate, settings, framework, port, not no_controller, observe_links=observe_links
    )
    with launch(open_topology(name), options) as lab:
        lab.detached = True
    if as_json:
        print_json(Lab().status())
        return
    blueprint = lab.blueprint
    click.echo(
        f"The lab is up after {time.monotonic() - began:.1f} s: {describe_topology(blueprint.topology)}."
    )
    click.echo(
        f"A site's files are in {blueprint.folder}/sites/SITE, and the logs in {blueprint.folder}/logs."
    )
    if blueprint.url != DEFAULT_URL:
        click.echo(f"For the other commands: export QUICKCAST_URL={blueprint.url}")
    if no_controller:
        click.echo(f"Start the controller in another terminal:\n\n{shlex.join(blueprint.controller_command)}")
    else:
        click.echo(f"The API is at {blueprint.url}. To stop: quickcast lab down")


@command.command()
def down() -> None:
    """Stop the lab. The sites' files stay.

    \b
    Example:
      quickcast lab down
    """
    click.echo("The lab is down." if Lab().down() else "No lab is running.")


@command.command()
@json_option
def status(as_json: bool) -> None:
    """Show the lab's sites, and the bytes that each link has carried.

    \b
    Example:
      quickcast lab status
    """
    lab = Lab().status()
    if as_json:
        print_json(lab)
        return
    click.echo(f"Lab {lab['topology']}, process {lab['pid']}, in {lab['dir']}")
    click.echo(f"Controller: {lab['controller']}, {lab['url']}\n")
    columns = ["name", "bridge", "switch", "agent"]
    print_table(["site", *columns[1:]], ([site[column] for column in columns] for site in lab["sites"]))
    click.echo()
    print_table(["link", "rate", "state", "→", "←"], map(_link_row, lab["links"]), right=["rate", "→", "←"])


def _link_row(link: dict[str, Any]) -> list[str]:
    state = "down" if not link["up"] else f"{link['loss'] * 100:g}% loss" if link["loss"] else "up"
    carried = [format_size(link["bytes_forward"]), format_size(link["bytes_back"])]
    there, back = format_rate(link["capacity"]), format_rate(link["capacity_back"])
    rate = there if there == back else f"{there} →, {back} ←"
    return [f"{link['source']} - {link['target']}", rate, state, *carried]


class _KeepsSeparator(click.Command):
    """Click drops `--`, but here it tells whether a site comes before the command."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        split = args.index("--") if "--" in args else len(args)
        ctx.meta["program"] = args[split + 1 :]
        return super().parse_args(ctx, args[:split])


@command.command("exec", cls=_KeepsSeparator, context_settings={"ignore_unknown_options": True})
@click.argument("before", metavar="[SITE] -- COMMAND...", nargs=-1)
@click.pass_context
def execute(context: click.Context, before: tuple[str, ...]) -> None:
    """Run a command on a site's host or, with no site, beside the switches.

    \b
    Examples:
      quickcast lab exec -- ovs-ofctl -O OpenFlow13 dump-groups dc1
      quickcast lab exec dc5 -- ip address
    """
    if len(before) > 1 or not context.meta["program"]:
        raise click.UsageError("give the command after --, with at most a site before it")
    require_root()
    line = [*Lab().entering(before[0] if before else None), *context.meta["program"]]
    os.execvpe(line[0], line, lab_environment())


@command.command()
@click.argument("a")
@click.argument("b")
@click.argument("change", type=click.Choice(["down", "up", "loss"]))
@click.argument("share", required=False)
def link(a: str, b: str, change: str, share: str | None) -> None:
    """Cut the link between A and B, mend it, or have it lose a SHARE of its packets each way.

    \b
    Example:
      quickcast lab link dc1 dc3 loss 5%
    """
    if (change == "loss") != (share is not None):
        raise click.UsageError("`loss` takes a share, such as 5%, and `down` and `up` take none")
    if share is None:
        Lab().ask("link", a=a, b=b, up=change == "up")
    else:
        Lab().ask("link", a=a, b=b, loss=parse_share(share))


def _part_arguments(function: Callable[..., None]) -> Callable[..., None]:
    part = click.argument("part", type=click.Choice(["controller", "agent", "switch"]))
    return part(click.argument("site", required=False)(function))


def _ask_about(action: str, part: str, site: str | None) -> None:
    if (part == "controller") != (site is None):
        raise click.UsageError("`agent` and `switch` take a site, and `controller` takes none")
    Lab().ask(action, part=part, site=site)


@command.command()
@_part_arguments
def kill(part: str, site: str | None) -> None:
    """Kill the controller, or a SITE's agent or switch, with no chance to tidy up.

    \b
    Example:
      quickcast lab kill agent dc5
    """
    _ask_about("kill", part, site)


@command.command()
@_part_arguments
def start(part: str, site: str | None) -> None:
    """Start the controller, or a SITE's agent or switch. A switch comes back with empty tables.

    For the controller, it returns once a transfer would work.

    \b
    Example:
      quickcast lab start agent dc5
    """
    _ask_about("start", part, site)
    if part == "controller":
        await_controller()
