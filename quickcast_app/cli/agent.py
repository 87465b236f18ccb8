import asyncio
import logging
import os
from pathlib import Path

import click

from quickcast_app.agent.daemon import AgentSettings, Daemon
from quickcast_app.agent.disk.root import Root
from quickcast_app.agent.threads import MOST_WORKERS, usual_workers
from quickcast_app.cli.options import DURATION, RATE
from quickcast_app.deployment.agent_config import read_agent_config
from quickcast_app.messages import DEFAULT_PORT
from quickcast_app.netns import loop_dialling_from
from quickcast_app.sockets import client_context, parse_controllers
from quickcast_app.text.files import read_secrets


def _take_defaults(context: click.Context, _: click.Parameter, path: Path | None) -> None:
    if path:
        context.default_map = read_agent_config(path)


@click.command("agent")
@click.option(
    "--config-file",
    type=Path,
    metavar="FILE",
    is_eager=True,
    expose_value=False,
    callback=_take_defaults,
    help="These options in TOML, as `quickcast init` writes them.",
)
@click.option(
    "--site", required=True, help="This host's name in the topology: its site's, unless that has `hosts`."
)
@click.option(
    "--root", required=True, type=Path, metavar="DIR", help="The only folder that it reads and writes."
)
@click.option(
    "--controller",
    default=f"127.0.0.1:{DEFAULT_PORT}",
    envvar="QUICKCAST_CONTROLLER",
    metavar="HOST:PORT",
    show_default=True,
    help="Where the controller listens for agents, or unix:PATH. For a pair, both: A,B.",
)
@click.option(
    "--controller-netns",
    metavar="PID|FILE",
    help="Reach the controller from this network namespace. On a Mininet host, 1 is the machine's own.",
)
@click.option("--max-send-rate", type=RATE, help="The most that this host sends, over all transfers.")
@click.option("--max-receive-rate", type=RATE, help="The most that this host receives, over all transfers.")
@click.option(
    "--keep-partial",
    type=DURATION,
    default="7d",
    show_default=True,
    help="How long abandoned partial copies stay.",
)
@click.option(
    "--workers",
    type=click.IntRange(1, MOST_WORKERS),
    default=usual_workers,
    help=f"The threads that encrypt and decrypt a fast stream.  [default: half the cores, at most {MOST_WORKERS}]",
)
@click.option(
    "--relay/--no-relay",
    default=True,
    show_default=True,
    help="Whether this host may send on what it has received, or holds for --from any.",
)
@click.option(
    "--credential-file",
    type=Path,
    metavar="FILE",
    help="Holds this host's credential.  [default: $QUICKCAST_CREDENTIAL]",
)
@click.option(
    "--ca", envvar="QUICKCAST_CA", metavar="FILE", help="Connect by TLS, trusting the certificates in FILE."
)
def command(
    site: str,
    root: Path,
    controller: str,
    controller_netns: str | None,
    max_send_rate: float | None,
    max_receive_rate: float | None,
    keep_partial: float,
    workers: int,
    relay: bool,
    credential_file: Path | None,
    ca: str | None,
) -> None:
    """Run a site's end host, which sends and receives the bytes.

    \b
    Example:
      quickcast agent --site dc5 --root /srv/replicas
    """
    addresses = parse_controllers(controller, DEFAULT_PORT)
    credential = (
        read_secrets(credential_file, 4096) if credential_file else os.environ.get("QUICKCAST_CREDENTIAL", "")
    )
    limits, tls = (max_send_rate, max_receive_rate), client_context(ca) if ca else None
    settings = AgentSettings(
        site, Root(root), addresses, *limits, keep_partial, credential.strip(), tls, workers, relay
    )
    logging.basicConfig(level=logging.INFO, format="%(asctime)s %(message)s")
    loop_factory = loop_dialling_from(controller_netns) if controller_netns else None
    with asyncio.Runner(loop_factory=loop_factory) as runner:
        runner.run(Daemon(settings).run())
