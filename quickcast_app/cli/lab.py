import os
import shlex
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from quickcast_app.cli import lab_traffic, replay
from quickcast_app.cli.lab_options import (
    framework_option,
    gather_settings,
    link_rate_option,
    scheme_option,
    set_option,
)
from quickcast_app.cli.options import delay_option, json_option, open_topology
from quickcast_app.cli.output import describe_topology, print_json, print_table
from quickcast_app.client import DEFAULT_URL
from quickcast_app.mininet_scripts.attach import attach, is_listening
from quickcast_app.mininet_scripts.blueprint import lab_environment
from quickcast_app.mininet_scripts.handle import Lab
from quickcast_app.mininet_scripts.launch import await_controller, launch
from quickcast_app.mininet_scripts.machine import Datapath
from quickcast_app.mininet_scripts.preparation import USUAL_OPENFLOW_PORT, LabOptions, require_root
from quickcast_app.network.delays import Delays
from quickcast_app.text.units import format_delay, format_rate, format_size, parse_delay, parse_share

_PORT = click.IntRange(1, 65535)


@click.group("lab")
def command() -> None:
    """Run an emulated WAN with switches, hosts, agents and a controller. It needs root.

    \b
    Example:
      quickcast lab up gscale
    """


command.add_command(replay.command)
command.add_command(lab_traffic.command)


@command.command()
@click.argument("name", metavar="TOPOLOGY")
@click.option(
    "--dir", "folder", type=Path, default="quickcast-lab", show_default=True, help="Holds sites/ and logs/."
)
@link_rate_option
@delay_option
@click.option(
    "--unicast", is_flag=True, help="Let hosts reach each other on shortest paths, for ping and iperf."
)
@click.option(
    "--datapath",
    type=click.Choice(["kernel", "user"]),
    help="Open vSwitch's.  [default: kernel, where its module loads]",
)
@scheme_option
@set_option
@click.option("--port", type=_PORT, default=8080, show_default=True, help="For REST.")
@framework_option
@click.option("--observe-links", is_flag=True, help="Have the controller discover the links by LLDP.")
@click.option(
    "--standby",
    is_flag=True,
    help="Add a second controller, with REST on the next port, and a PostgreSQL for both.",
)
@click.option(
    "--no-controller",
    is_flag=True,
    help="Use the controller that runs on --port or, with none, print its command line.",
)
@click.option(
    "--openflow-port", type=_PORT, help="The controller's, for switches.  [default: 6653, or a free one]"
)
@click.option(
    "--agent-port", type=_PORT, help="The controller's, for agents.  [default: 6680, or a free one]"
)
@json_option
def up(
    name: str,
    folder: Path,
    link_rate: float | None,
    delay: Delays,
    unicast: bool,
    datapath: Datapath | None,
    scheme: str | None,
    assignments: tuple[str, ...],
    port: int,
    framework: str | None,
    observe_links: bool,
    standby: bool,
    no_controller: bool,
    openflow_port: int | None,
    agent_port: int | None,
    as_json: bool,
) -> None:
    """Start the lab, and return once a transfer would work.

    \b
    Examples:
      quickcast lab up gscale --link-rate 10M --set slot=250ms
      quickcast lab up gscale --delay geo --unicast
    """
    settings = gather_settings(scheme, assignments)
    began = time.monotonic()
    options = LabOptions(
        name,
        folder,
        link_rate,
        settings,
        framework,
        port,
        not no_controller,
        observe_links=observe_links,
        unicast=unicast,
        datapath=datapath,
        openflow_port=openflow_port,
        agent_port=agent_port,
        standby=standby,
    )
    topology = open_topology(name, delay=delay)
    if no_controller and is_listening(port):
        options, warnings = attach(topology, options)
        for warning in warnings:
            click.echo(f"Warning: {warning}", err=True)
    elif no_controller and not openflow_port and is_listening(USUAL_OPENFLOW_PORT):
        click.echo(
            f"Note: something listens on port {USUAL_OPENFLOW_PORT}, but no QuickCast controller on {port}. "
            f"To use it, give its REST port with --port, or give --openflow-port {USUAL_OPENFLOW_PORT}.",
            err=True,
        )
    with launch(topology, options) as lab:
        lab.detached = True
    running = Lab().status()
    if as_json:
        print_json(running)
        return
    blueprint = lab.blueprint
    click.echo(
        f"The lab is up after {time.monotonic() - began:.1f} s: {describe_topology(blueprint.topology)}."
    )
    click.echo(_describe_machinery(running))
    if unicast:
        first, last = running["hosts"][0], running["hosts"][-1]
        ping = ["quickcast", "lab", "exec", first["name"], "--", "ping", last["address"]]
        click.echo(f"Hosts reach each other: {shlex.join(ping)}")
    kind = "site" if blueprint.topology.names.keys() == set(blueprint.topology.sites) else "host"
    click.echo(
        f"A {kind}'s files are in {blueprint.folder}/sites/{kind.upper()}, and the logs in {blueprint.folder}/logs."
    )
    if blueprint.urls != [DEFAULT_URL]:
        click.echo(f"For the other commands: export QUICKCAST_URL={','.join(blueprint.urls)}")
    if blueprint.token:
        click.echo("The other commands need the token, in QUICKCAST_TOKEN.")
    if blueprint.attached:
        click.echo(
            f"It is attached to the controller at {blueprint.url}. To stop the lab: quickcast lab down"
        )
    elif no_controller and is_listening(openflow_port):
        click.echo(
            f"The switches dial the controller on port {openflow_port}. To stop the lab: quickcast lab down"
        )
    elif no_controller:
        click.echo(f"Start the controller in another terminal:\n\n{shlex.join(blueprint.controller_command)}")
    else:
        click.echo(f"The API is at {blueprint.url}. To stop: quickcast lab down")


def _describe_machinery(lab: dict[str, Any]) -> str:
    text = f"The switches use the {'kernel' if lab['datapath'] == 'kernel' else 'userspace'} datapath."
    if not any(link["delay"] for link in lab["links"]):
        return text
    maker = "netem" if lab["delay_by"] == "netem" else "a delay-line process, as the kernel has no netem"
    return f"{text} Delays are made by {maker}."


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
    if lab["database"]:
        otherwise = "not active" if lab["database"] == "running" else "role unknown"
        for each in lab["controllers"]:
            role = "active" if each["active"] else otherwise
            click.echo(f"Controller: {each['state']}, {role}, {each['url']}")
        click.echo(f"Database: {lab['database']}")
    else:
        click.echo(f"Controller: {lab['controller']}, {lab['url']}")
    click.echo(f"{_describe_machinery(lab)}{' Hosts reach each other.' if lab['unicast'] else ''}\n")
    sites = {site["name"]: site for site in lab["sites"]}
    rows = [sites[host["site"]] | host | {"host": host["name"]} for host in lab["hosts"]]
    named = any(row["host"] != row["site"] for row in rows)
    columns = ["site", *["host"] * named, "address", "bridge", "switch", "agent"]
    print_table(columns, ([row[column] for column in columns] for row in rows))
    click.echo()
    headers = ["link", "rate", "delay", "state", "→", "←"]
    print_table(headers, map(_link_row, lab["links"]), right=["rate", "delay", "→", "←"])
    if lab["traffic"]:
        click.echo()
        lab_traffic.print_flows(lab["traffic"])


def _link_row(link: dict[str, Any]) -> list[str]:
    state = "down" if not link["up"] else f"{link['loss'] * 100:g}% loss" if link["loss"] else "up"
    carried = [format_size(link["bytes_forward"]), format_size(link["bytes_back"])]
    there, back = format_rate(link["capacity"]), format_rate(link["capacity_back"])
    rate = there if there == back else f"{there} →, {back} ←"
    return [f"{link['source']} - {link['target']}", rate, format_delay(link["delay"]), state, *carried]


class _KeepsSeparator(click.Command):
    """Click drops `--`, but here it tells whether a site comes before the command."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        split = args.index("--") if "--" in args else len(args)
        ctx.meta["program"] = args[split + 1 :]
        return super().parse_args(ctx, args[:split])


@command.command("exec", cls=_KeepsSeparator, context_settings={"ignore_unknown_options": True})
@click.argument("before", metavar="[HOST] -- COMMAND...", nargs=-1)
@click.pass_context
def execute(context: click.Context, before: tuple[str, ...]) -> None:
    """Run a command on a host or, with none, beside the switches.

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


@command.command(context_settings={"ignore_unknown_options": True})  # so that -5ms gets its own message
@click.argument("a")
@click.argument("b")
@click.argument("change", type=click.Choice(["down", "up", "loss", "delay"]))
@click.argument("value", metavar="[SHARE|TIME]", required=False)
def link(a: str, b: str, change: str, value: str | None) -> None:
    """Cut the link between A and B, mend it, or have it lose a SHARE of its packets or take a TIME, each way.

    \b
    Examples:
      quickcast lab link dc1 dc3 loss 5%
      quickcast lab link dc1 dc3 delay 45ms
    """
    if (change in ("loss", "delay")) != (value is not None):
        raise click.UsageError(
            "`loss` takes a share, such as 5%, `delay` a time, such as 45ms, and `down` and `up` take none"
        )
    if value is None:
        Lab().ask("link", a=a, b=b, up=change == "up")
    elif change == "loss":
        Lab().ask("link", a=a, b=b, loss=parse_share(value))
    else:
        Lab().ask("link", a=a, b=b, delay=parse_delay(value))


def _part_arguments(function: Callable[..., None]) -> Callable[..., None]:
    part = click.argument("part", type=click.Choice(["controller", "database", "agent", "switch"]))
    return part(click.argument("site", required=False)(function))


def _ask_about(action: str, part: str, site: str | None) -> None:
    if (part in ("controller", "database")) != (site is None):
        raise click.UsageError("`agent` and `switch` take a site, and `controller` and `database` take none")
    Lab().ask(action, part=part, site=site)


@command.command()
@_part_arguments
def kill(part: str, site: str | None) -> None:
    """Kill the controller, a host's agent, or a SITE's agents or switch, with no chance to tidy up.

    With --standby, the controller is the active one, and `database` is their PostgreSQL.

    \b
    Example:
      quickcast lab kill agent dc5
    """
    _ask_about("kill", part, site)


@command.command()
@_part_arguments
def start(part: str, site: str | None) -> None:
    """Start the controller, database, a host's agent, or a SITE's agents or switch.

    A switch comes back with empty tables. For the controller, it returns once a transfer would work.

    \b
    Example:
      quickcast lab start agent dc5
    """
    _ask_about("start", part, site)
    if part == "controller":
        await_controller()
