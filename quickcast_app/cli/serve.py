import os

import click

from quickcast_app.service.command_line import APP, FRAMEWORKS, manager_command
from quickcast_app.variables import variable_for


@click.command("serve")
@click.option("--topology", help="gscale, cogent or a file.  [default: gscale]")
@click.option("--scheme", help="How trees and rates are chosen.  [default: quickcast]")
@click.option("--slot", metavar="TIME", help="The timeslot.  [default: 500ms]")
@click.option(
    "--link-rate", metavar="RATE", help="Scale the capacities, so that the fastest link has this rate."
)
@click.option(
    "--config-file", type=click.Path(exists=True, dir_okay=False), help="A file with more settings."
)
@click.option(
    "--database",
    metavar="FILE|URL",
    help="A SQLite file, or postgresql://... to share it with a standby.  "
    "[default: in ~/.local/state/quickcast]",
)
@click.option("--port", type=click.IntRange(1, 65535), help="For REST.  [default: 8080]")
@click.option(
    "--openflow-port", type=click.IntRange(1, 65535), help="For switches.  [default: 6653 and 6633]"
)
@click.option("--agent-listen", metavar="[HOST:]PORT", help="For agents.  [default: 6680]")
@click.option("--observe-links", is_flag=True, help="Find the links by LLDP, and the hosts by their agents.")
@click.option("--framework", type=click.Choice(FRAMEWORKS), help="[default: ryu if it is installed]")
def command(
    config_file: str | None,
    port: int | None,
    openflow_port: int | None,
    observe_links: bool,
    framework: str | None,
    **settings: str | None,
) -> None:
    """Run the controller, on Ryu if it is installed and otherwise on os-ken.

    \b
    Example:
      quickcast serve --topology cogent
    """
    options = {"--config-file": config_file, "--wsapi-port": port, "--ofp-tcp-listen-port": openflow_port}
    arguments = [f"{option}={value}" for option, value in options.items() if value is not None]
    arguments += ["--observe-links"] if observe_links else []
    given = {variable_for(name): text for name, text in settings.items() if text is not None}
    line = [*manager_command(framework), *arguments, APP]
    os.execve(line[0], line, os.environ | given)
