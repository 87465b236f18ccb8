import ipaddress
import os
import re
import socket
import sys
import sysconfig
from datetime import UTC, datetime
from pathlib import Path
from shlex import quote, split
from typing import Any

import click
import msgspec

from quickcast_app.cli import send
from quickcast_app.cli.options import json_option, open_topology, parse_receivers, split_source
from quickcast_app.cli.output import counted, print_json, printable
from quickcast_app.database_url import is_url, parse_database
from quickcast_app.deployment.contents import api_url, write_deployment
from quickcast_app.deployment.description import Choices, read_description
from quickcast_app.deployment.folder import CHANGED, Outcome
from quickcast_app.errors import InputError
from quickcast_app.messages import Selection
from quickcast_app.network.topology import Topology
from quickcast_app.paths import split_path
from quickcast_app.selection import Selector

_HOST_NAME = re.compile(r"(?=.{,253}$)([a-z0-9_][a-z0-9_-]{,62}\.)*[a-z_][a-z0-9_-]{,62}")
_MOST_LISTED = 12
_NOT_NIGHTLY = ("to", "size", "dry_run", "detach", "skip_absent", "client")


@click.command("init")
@click.argument("name", metavar="TOPOLOGY")
@click.option(
    "--dir",
    "folder",
    type=Path,
    metavar="DIR",
    default="quickcast-deployment",
    show_default=True,
    help="Where to write.",
)
@click.option(
    "--controller",
    multiple=True,
    metavar="HOST",
    help="The name or address at which all reach the controller. Repeat it for others that its certificates "
    "should hold.  [default: this machine's name]",
)
@click.option(
    "--standby", multiple=True, metavar="HOST", help="The same for a second controller. It needs --database."
)
@click.option(
    "--database",
    metavar="URL",
    help="Such as postgresql://USER:PASSWORD@HOST/NAME.  [default: a SQLite file]",
)
@click.option("--transit", metavar="A,B,C", help="The sites that have a switch and no agent.")
@click.option("--root", metavar="DIR", help="Each agent's folder on its host.  [default: /srv/quickcast]")
@click.option(
    "--mtu", type=click.IntRange(576, 9216), help="The smallest on any link or host.  [default: 1500]"
)
@click.option(
    "--nightly",
    metavar="SITE:PATH",
    help="What the timer sends to all other agents.  [default: FIRST-SITE:nightly]",
)
@click.option(
    "--nightly-options",
    metavar="TEXT",
    help="More options of `send` for it, such as '--delete --max-delete 1000 --atomic'.",
)
@click.option(
    "--program", metavar="FILE", help="The path of `quickcast` on those machines.  [default: as on this one]"
)
@click.option(
    "--observe-links/--no-observe-links",
    default=None,
    help="Have the controller find the ports and hosts, and report wiring that contradicts the file.",
)
@click.option(
    "--new-secrets", is_flag=True, help="Replace the keys, token or credentials that you have deleted."
)
@json_option
def command(name: str, folder: Path, new_secrets: bool, as_json: bool, **given: Any) -> None:
    """Write the configs, credentials, certificates and systemd units for real switches and hosts.

    Run it again to add a site or renew certificates. It remembers its options, and never replaces a secret or a
    file that you have edited.

    \b
    Example:
      quickcast init wan.yaml --controller controller.example.net
    """
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is not a folder")
    earlier = read_description(folder)
    if given["observe_links"] is None:
        given["observe_links"] = bool(earlier and earlier.choices.observe_links)
    topology = open_topology(name, allow_empty=given["observe_links"])
    choices = _choose(topology, earlier.choices if earlier else None, **given)
    outcomes = write_deployment(folder, topology, choices, earlier, datetime.now(UTC), new_secrets)
    to_install = list(
        dict.fromkeys(
            str(Path(path).parent)
            for path, outcome in outcomes.items()
            if outcome in CHANGED and not path.startswith(("authority/", "operator/"))
        )
    )
    if as_json:
        print_json(
            {"dir": str(folder.resolve()), "url": api_url(choices), "files": outcomes, "install": to_install}
        )
    elif earlier:
        _print_changes(outcomes, to_install)
    else:
        _print_overview(folder, topology, choices)


def _choose(
    topology: Topology,
    earlier: Choices | None,
    transit: str | None,
    nightly: str | None,
    nightly_options: str | None,
    **given: Any,
) -> Choices:
    if not earlier:
        earlier = Choices([socket.gethostname()], _this_program())
        if not given["controller"]:
            click.echo(
                f"Note: the controller is taken to be {earlier.controller[0]}; --controller sets it", err=True
            )
    choices = msgspec.structs.replace(earlier, **{option: value for option, value in given.items() if value})
    without_agent = earlier.transit if transit is None else parse_receivers(transit, "", topology.names)
    for name in without_agent if transit else ():
        topology.check_site(name)
    agents = [host for host in topology.hosts if topology.site_of(host) not in without_agent]
    if len(agents) < 2:
        raise InputError("a deployment needs agents at two sites or more, or on two hosts")
    what = earlier.nightly if nightly is None else _nightly(nightly, topology)
    if what and what[0] in topology.names:
        what = topology.host_named(what[0]), what[1]
    if what and what[0] not in agents:
        raise InputError(
            f"the nightly transfer starts at {what[0]!r}, which has no agent; choose another with --nightly"
        )
    if re.search(r"""["'\\]""", choices.program):
        raise InputError(
            f"--program: systemd cannot run {choices.program!r}, which has a quote or a backslash"
        )
    controller = [_host("--controller", it) for it in choices.controller]
    standby = [_host("--standby", it) for it in choices.standby]
    if choices.database and not (choices.database.isprintable() and is_url(parse_database(choices.database))):
        raise InputError("--database takes a URL like postgresql://USER:PASSWORD@HOST/NAME")
    if standby and not choices.database:
        raise InputError("--standby needs --database, since the two controllers share a PostgreSQL database")
    if standby and standby[0] == controller[0]:
        raise InputError(f"--standby: {standby[0]} is the first controller's machine; give another")
    return Choices(
        controller=controller,
        standby=standby,
        database=choices.database,
        program=_absolute("--program", choices.program),
        root=_absolute("--root", choices.root),
        transit=[site for site in topology.sites if site in without_agent],
        mtu=choices.mtu,
        nightly=what,
        observe_links=given["observe_links"],
        nightly_options=earlier.nightly_options
        if nightly_options is None
        else _send_options(nightly_options),
    )


def _this_program() -> str:
    started = Path(sys.argv[0]).absolute()
    return str(started if started.name == "quickcast" else Path(sysconfig.get_path("scripts"), "quickcast"))


def _host(option: str, text: str) -> str:
    try:
        address = ipaddress.ip_address(text.strip("[]"))
    except ValueError:
        if _HOST_NAME.fullmatch(name := text.lower().removesuffix(".")):
            return name
    else:
        if not address.is_unspecified and "%" not in text:
            return str(address)
    raise InputError(f"{option}: {text!r} is not a host's name or address; give it with no port or https://")


def _absolute(option: str, path: str) -> str:
    if not (path.isprintable() and path.startswith("/") and os.path.normpath(path).strip("/")):
        raise InputError(f"{option}: {path!r} is not an absolute path below /, in printable characters")
    return os.path.normpath(path)


def _nightly(text: str, topology: Topology) -> tuple[str, str]:
    site, path = split_source(text, topology.names)
    if not (path and path.isprintable()):
        raise InputError(f"--nightly: write it like {site}:datasets, in printable characters")
    split_path(path.encode())
    return site, path


def _send_options(text: str) -> list[str]:
    """Checked now, and not at night. The files that they name are on the controller's machine."""
    allowed = [
        it for it in send.command.params if isinstance(it, click.Option) and it.name not in _NOT_NIGHTLY
    ]
    try:
        if not text.isprintable():
            raise ValueError("use printable characters")
        words = split(text)
        given = (
            click.Command("send", params=[*allowed], add_help_option=False)
            .make_context("send", [*words])
            .params
        )
    except click.UsageError as error:
        raise InputError(f"--nightly-options: {error.format_message()}") from None
    except ValueError as error:
        raise InputError(f"--nightly-options: {error}") from None
    if given["max_delete"] is not None and not given["delete"]:
        raise InputError("--nightly-options: --max-delete needs --delete")
    Selector(Selection(given["exclude"]))  # which checks the patterns
    return words


def _print_overview(folder: Path, topology: Topology, choices: Choices) -> None:
    switches = counted(len(topology.sites), "switch", "switches")
    hosts = counted(len(topology.hosts) - len(topology.hosts_named(*choices.transit)), "host")
    place = printable(quote(str(folder)))
    machines = "\n".join(
        f"  {name + '/':16} copy to {names[0]}, and there: sudo sh install.sh"
        for name, names in choices.machines.items()
    )
    click.echo(f"""\
Wrote {place}. It holds secrets, so give each machine only its own folder.

{machines}
  switches/SITE/   for {switches}: see wiring.txt or, on Open vSwitch: sudo sh install.sh BRIDGE
  hosts/HOST/      for {hosts}: sudo sh install.sh
  operator/        the token and the address of the API, {api_url(choices)}
  authority/       the key that signs the certificates. It stays here

Then check the whole: . {place}/operator/env.sh && quickcast doctor""")


def _print_changes(outcomes: dict[str, Outcome], to_install: list[str]) -> None:
    headings = {
        "remade": "New secrets, in place of those that you deleted",
        "created": "Created",
        "updated": "Updated",
        "edited": "Kept with your edits",
        "unused": "No longer used, and yours to delete",
    }
    for outcome, heading in headings.items():
        if paths := [path for path in outcomes if outcomes[path] == outcome]:
            rest = f"\n  and {len(paths) - _MOST_LISTED:,} more" if len(paths) > _MOST_LISTED else ""
            click.echo(f"{heading}:\n  " + "\n  ".join(map(printable, paths[:_MOST_LISTED])) + rest)
    if to_install:
        click.echo("Copy these to their machines, and run install.sh there:")
        click.echo("\n".join(f"  {printable(place)}" for place in to_install))
    else:
        click.echo("Nothing has to be installed again, unless you have edited it.")
