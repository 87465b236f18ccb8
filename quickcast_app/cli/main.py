"""The entry point. A command's module is imported only when it runs, so that start-up stays quick."""

import importlib
import io
import os
import sys

import click

from quickcast_app.errors import InputError, QuickCastError
from quickcast_app.variables import mistyped_variables

# Each name is a module in this package that defines `command`.
COMMANDS = {
    "demo": "Copy a file across an emulated WAN and show how it went.",
    "lab": "Run an emulated WAN with switches, hosts, agents and a controller.",
    "serve": "Run the controller.",
    "agent": "Run a site's end host, which sends and receives the bytes.",
    "init": "Write the configs, credentials and certificates for real switches and hosts.",
    "doctor": "Check this machine and a running deployment, and say how to fix them.",
    "send": "Copy a file or folder from one site to others.",
    "verify": "Compare copies with their original, byte for byte.",
    "status": "Show transfers.",
    "wait": "Wait for a transfer to end.",
    "cancel": "Stop a transfer.",
    "pause": "Hold a transfer.",
    "resume": "Let a paused transfer go on.",
    "priority": "Change a transfer's weight against the others.",
    "change": "Change a transfer's deadline or its highest rate.",
    "link": "Show the links' use, change a capacity or drain a link.",
    "site": "Show the sites, or change a site's uplink or downlink.",
    "groups": "Show the group entries that the switches hold.",
    "token": "Create, list or revoke teams' tokens.",
    "handover": "Have the standby controller take over.",
    "database": "Move the controller's database to PostgreSQL.",
    "plan": "Show the trees that a transfer would get on an idle network.",
    "simulate": "Compare schemes on a generated workload or your own.",
    "reproduce": "Reproduce the paper's figures.",
    "evaluate": "Measure quickcast-plus, or your own scheme, against the paper's.",
    "optimum": "Solve a small workload exactly, and compare the schemes with that.",
    "topology": "Check, convert or draw a topology.",
}


class _LazyCommands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in COMMANDS:
            return None
        command: click.Command = importlib.import_module(f"{__package__}.{cmd_name}").command
        return command

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        with formatter.section("Commands"):
            formatter.write_dl(list(COMMANDS.items()))


@click.group(cls=_LazyCommands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="quickcast")
@click.pass_context
def quickcast(context: click.Context) -> None:
    """Copy large files from one datacenter to many, over OpenFlow multicast trees.

    \b
    Example:
      quickcast send dc1:data.bin --to dc5,dc9
    """
    if context.invoked_subcommand != "serve":  # the controller gives these warnings itself
        for warning in mistyped_variables(os.environ):
            click.echo(f"Warning: {warning}", err=True)


def main() -> None:
    if isinstance(sys.stdout, io.TextIOWrapper) and sys.stdout.errors == "strict":
        sys.stdout.reconfigure(errors="backslashreplace")  # the locale may lack a letter of a site's name
    try:
        quickcast(prog_name="quickcast")
    except (QuickCastError, OSError) as error:
        from quickcast_app.cli.output import printable  # here, so that an agent need not load Rich

        click.echo("\n".join(map(printable, f"Error: {error}".split("\n"))), err=True)
        sys.exit(2 if isinstance(error, InputError) else 1)
