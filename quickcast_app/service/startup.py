"""Builds the controller from its configuration, and starts its threads."""

import logging
import os
import resource
import sys
from pathlib import Path
from typing import Any

from quickcast_app.api.application import MOUNTS, Application
from quickcast_app.control.engineer import TrafficEngineer
from quickcast_app.errors import InputError, QuickCastError
from quickcast_app.network.load import load_topology
from quickcast_app.network.wiring import conventional_wiring
from quickcast_app.planning.planner import Planner
from quickcast_app.planning.schemes import load_scheme
from quickcast_app.service import framework, listeners
from quickcast_app.service.agent_links import accept_agents
from quickcast_app.service.config import load_settings
from quickcast_app.service.framework import CONF, hub
from quickcast_app.service.loop import Loop
from quickcast_app.sockets import Endpoint, describe

log = logging.getLogger("quickcast")


def start_controller(contexts: dict[str, Any]) -> Loop:
    """Ends the process with a message if it cannot. The framework starts to listen only after this."""
    try:
        return _start(contexts)
    except (QuickCastError, OSError) as error:
        print(f"Error: {error}", file=sys.stderr)
        framework.exit_now(2 if isinstance(error, InputError) else 1)


def _start(contexts: dict[str, Any]) -> Loop:
    in_folders = [str(path) for folder in CONF.config_dirs for path in sorted(Path(folder).glob("*.conf"))]
    settings = load_settings([*CONF.config_file, *in_folders], os.environ)
    topology = load_topology(settings.topology)
    for note in topology.notes:
        log.warning("%s: %s", settings.topology, note)
    if settings.link_rate:
        topology = topology.scaled_to(settings.link_rate)
    scheme = load_scheme(settings.scheme, settings.partitions, settings.partition_factor)

    listeners.default_to_loopback(CONF)
    listeners.check_framework_listeners(CONF)
    agents = listeners.listen(settings.agent_listen, "agents", "agent_listen")
    _, most_files = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (most_files, most_files))

    planner = Planner(topology, scheme, usable_share=1 - settings.feedback_share)
    planner.warm_up()  # compiling takes seconds, and a switch hangs up on a controller that is silent for ten
    listeners.check_framework_listeners(CONF)
    loop = Loop(
        TrafficEngineer(settings, topology, conventional_wiring(topology), planner, framework.offload)
    )
    framework.serve_http(Application(loop), MOUNTS, contexts)
    hub.spawn(loop.run)
    hub.spawn(accept_agents, agents, loop.heard)
    log.info(
        "QuickCast on %s: topology %s (%d sites), scheme %s; REST on http://%s, OpenFlow on %s, agents on %s",
        *(framework.NAME, topology.name, len(topology.sites), settings.scheme),
        describe(Endpoint(CONF.wsapi_host, CONF.wsapi_port)),
        describe(listeners.openflow_addresses(CONF)[0]),
        describe(settings.agent_listen),
    )
    return loop
