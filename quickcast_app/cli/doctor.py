import os
import socket
from collections.abc import Iterator
from dataclasses import asdict
from pathlib import Path
from urllib.parse import urlsplit

import click

from quickcast_app.cli.options import json_option
from quickcast_app.cli.output import counted, print_json, printable
from quickcast_app.client import DEFAULT_URL, Client
from quickcast_app.deployment import places
from quickcast_app.deployment.description import FILE_NAME, read_description
from quickcast_app.doctor.controller import ControllerConfig
from quickcast_app.doctor.findings import Finding, problem, warning
from quickcast_app.doctor.folder import check_folder
from quickcast_app.doctor.host import check_agent, check_packet_path
from quickcast_app.doctor.interface import check_interface
from quickcast_app.doctor.lab import check_framework, check_lab
from quickcast_app.doctor.network import check_running, host_addresses
from quickcast_app.doctor.storm import check_switch_ports
from quickcast_app.errors import InputError
from quickcast_app.settings import Settings

_FILE = click.Path(exists=True, dir_okay=False, readable=False, path_type=Path)
_COLOURS = {"ok": "green", "warning": "yellow", "problem": "red"}


@click.command("doctor")
@click.option(
    "--url",
    envvar="QUICKCAST_URL",
    help=f"A running controller.  [default: $QUICKCAST_URL, or {DEFAULT_URL}]",
)
@click.option("--config-file", type=_FILE, help=f"A controller's.  [default: {places.CONTROLLER_CONFIG}]")
@click.option("--agent-config", type=_FILE, help=f"An agent's.  [default: {places.AGENT_CONFIG}]")
@click.option(
    "--interface", metavar="NAME", help="A host's interface toward its switch, where it has no config."
)
@click.option(
    "--deployment",
    envvar="QUICKCAST_DEPLOYMENT",
    type=Path,
    metavar="DIR",
    help="What `quickcast init` wrote.  [default: $QUICKCAST_DEPLOYMENT]",
)
@click.option("--lab", is_flag=True, help="Check for the lab, even if this machine has another role.")
@click.option("--strict", is_flag=True, help="Exit with 1 for a warning too.")
@json_option
def command(
    url: str | None,
    config_file: Path | None,
    agent_config: Path | None,
    interface: str | None,
    deployment: Path | None,
    lab: bool,
    strict: bool,
    as_json: bool,
) -> None:
    """Check this machine and a running deployment, and give the fix for each thing found. It changes nothing.

    It checks each role that it finds or is given: controller, host, operator and, with none of those, the lab.
    It exits with 1 if it finds a problem.

    \b
    Examples:
      quickcast doctor
      quickcast doctor --url https://controller.example.net:8080 --json
    """
    config_file = config_file or _if_present(places.CONTROLLER_CONFIG)
    agent_config = agent_config or _if_present(places.AGENT_CONFIG)
    parts: dict[str, list[Finding]] = {}
    client, agent_sites = Client(url, timeout=10) if url else None, None
    if lab or not any((url, config_file, agent_config, interface, deployment)):
        parts["lab"] = [*check_lab(), check_framework(), check_packet_path()]
        client = client or _local_controller()
    if config_file:
        try:
            config = ControllerConfig(config_file)
            parts["controller"] = [*config.check(), check_framework()]
            client, agent_sites = client or config.client(), config.agent_sites
        except InputError as error:
            parts.setdefault("controller", []).append(_unusable(error))
    peers = host_addresses(client) if client and (agent_config or interface) else []
    if agent_config:
        parts["host"] = list(_until_unusable(check_agent(agent_config, peers)))
    if interface:
        parts.setdefault("host", []).extend(check_interface(interface, Settings.mtu, peers))
    if deployment:
        if not (description := read_description(deployment)):
            raise InputError(f"{deployment} has no {FILE_NAME}, so `quickcast init` did not write it")
        parts["deployment"], agent_sites = (
            list(check_folder(deployment, description)),
            description.agent_sites,
        )
    if client:
        parts["network"] = list(check_running(client, agent_sites))
    for finding in check_switch_ports():
        parts.setdefault("network", []).append(finding)

    statuses = [finding.status for findings in parts.values() for finding in findings]
    problems, warnings = statuses.count("problem"), statuses.count("warning")
    if as_json:
        findings = [{"part": part, **asdict(finding)} for part, each in parts.items() for finding in each]
        print_json({"problems": problems, "warnings": warnings, "findings": findings})
    else:
        for part, each in parts.items():
            _print_part(part, each)
        click.echo(f"{counted(problems, 'problem')}, {counted(warnings, 'warning')}")
    raise SystemExit(1 if problems or (strict and warnings) else 0)


def _if_present(path: Path) -> Path | None:
    return path if os.path.exists(path) else None


def _local_controller() -> Client | None:
    """With no lab or controller running, there is nothing to report."""
    address = urlsplit(DEFAULT_URL)
    with socket.socket() as probe:
        return None if probe.connect_ex((address.hostname, address.port)) else Client(timeout=10)


def _unusable(error: InputError) -> Finding:
    if "Permission denied" in str(error):
        return warning("config", f"not checked: {error}", "Run this with sudo.")
    return problem("config", str(error), "Correct it, and restart the service.")


def _until_unusable(findings: Iterator[Finding]) -> Iterator[Finding]:
    try:
        yield from findings
    except InputError as error:
        yield _unusable(error)


def _print_part(part: str, findings: list[Finding]) -> None:
    click.secho(part.capitalize(), bold=True)
    for finding in findings:
        status = click.style(f"{finding.status:8}", fg=_COLOURS[finding.status])
        click.echo(f"  {status} {finding.check:13} {printable(finding.message)}")
        if finding.fix:
            click.echo(f"{'':25}{printable(finding.fix)}")
        if finding.command:
            click.secho(f"{'':25}$ {printable(finding.command)}", bold=True)
    click.echo()
