"""Builds the controller from its configuration, and starts its threads."""

import gc
import logging
import os
import sys
from functools import partial
from pathlib import Path
from typing import Any

from quickcast_app.api.access import guarded
from quickcast_app.api.application import MOUNTS, Application
from quickcast_app.api.network_views import health_view
from quickcast_app.control.engineer import Stored, TrafficEngineer
from quickcast_app.database_url import is_url, shown
from quickcast_app.descriptors import allow_most_open_files
from quickcast_app.discovery.sightings import Sightings
from quickcast_app.discovery.tracker import takes_any_site
from quickcast_app.errors import InputError, QuickCastError
from quickcast_app.network.adjustments import Adjustments
from quickcast_app.network.load import load_topology
from quickcast_app.network.topology import ASSUMED_CAPACITY, Topology
from quickcast_app.planning.planner import SMALLEST_STRIPE, Planner, warm_up_kernels
from quickcast_app.planning.schemes import load_scheme
from quickcast_app.service import framework, listeners
from quickcast_app.service.agent_door import AgentDoor
from quickcast_app.service.config import load_settings
from quickcast_app.service.credentials import Credentials
from quickcast_app.service.framework import CONF, hub
from quickcast_app.service.loop import Loop, Partner, clock
from quickcast_app.service.node import Node, Single
from quickcast_app.service.web_server import serve_http
from quickcast_app.sockets import describe
from quickcast_app.storage.sqlite import SqliteStore
from quickcast_app.storage.store import Store
from quickcast_app.text.units import format_rate

log = logging.getLogger("quickcast")


def start_controller(contexts: dict[str, Any]) -> Node:
    """Ends the process with a message if it cannot. The framework starts to listen only after this."""
    try:
        return _start(contexts)
    except (QuickCastError, OSError) as error:
        print(f"Error: {error}", file=sys.stderr)
        framework.exit_now(2 if isinstance(error, InputError) else 1)


def _start(contexts: dict[str, Any]) -> Node:
    in_folders = [str(path) for folder in CONF.config_dirs for path in sorted(Path(folder).glob("*.conf"))]
    settings = load_settings([*CONF.config_file, *in_folders], os.environ, list(CONF))
    discover = bool(getattr(CONF, "observe_links", False))
    topology = load_topology(settings.topology, allow_empty=discover)
    for note in topology.notes:
        log.warning("%s: %s", settings.topology, note)
    if discover and not topology.default_capacity and (settings.partial_topology or not topology.links):
        log.warning(
            "%s: no default_capacity, so links that are found get %s",
            settings.topology,
            format_rate(ASSUMED_CAPACITY),
        )
    if settings.link_rate:
        topology = topology.scaled_to(settings.link_rate)
    new_scheme = partial(load_scheme, settings.scheme, settings.partitions, settings.partition_factor)
    scheme = new_scheme()  # a bad one is refused before anything is opened

    any_site = discover and takes_any_site(topology, settings)
    credentials = Credentials(settings.agent_credentials, None if any_site else topology)
    listeners.set_defaults(CONF)
    rest, agents, openflow = listeners.bind_all(CONF, settings)
    database = settings.database or _default_database(topology.name, rest.address.port)
    allow_most_open_files()

    def new_planner(network: Topology) -> Planner:
        return Planner(network, new_scheme(), 1 - settings.feedback_share, SMALLEST_STRIPE, settings.slot)

    def new_engineer(stored: Stored) -> TrafficEngineer:
        return TrafficEngineer(settings, topology, new_planner, stored, framework.offload, clock, discover)

    def new_loop(store: Store, pair: Partner | None = None) -> Loop:
        return Loop(new_engineer(store.load(clock())), store, credentials, pair)

    ours, door = Application(), AgentDoor(credentials)
    parts = door, ours, guarded(ours, settings.token, framework.with_other_apps(ours, MOUNTS, contexts))
    if is_url(database):
        from quickcast_app.service.pair import Pair  # here, since only it needs psycopg

        idle = health_view(new_engineer(Stored([], Adjustments(), Sightings(), {})), framework.NAME)
        node: Node = Pair(*parts, new_loop, settings, rest.address, idle)
    else:
        node = Single(*parts, partial(new_loop, SqliteStore(database)))
    # Compiling takes seconds, and a switch hangs up on a controller that is silent for ten.
    warm_up_kernels(scheme.uses_relays)
    # A full collection takes half a second with thousands of transfers, and they leave few cycles.
    gc.freeze()
    gc.set_threshold(2000, 10, 5000)
    node.start()

    for listener in (rest, agents, *openflow):
        listener.open()
    serve_http(node.serve, rest)
    framework.serve_openflow([listener.accept_forever for listener in openflow])
    node.door.start()
    hub.spawn(agents.accept_forever, node.door.serve)
    log.info(
        "QuickCast on %s: topology %s (%d sites), scheme %s; REST on %s://%s, OpenFlow on %s, agents on %s",
        framework.NAME,
        topology.name,
        len(topology.sites),
        settings.scheme,
        "https" if rest.tls else "http",
        *(describe(listener.address) for listener in (rest, openflow[0], agents)),
    )
    holding = f"with {node.loop.unfinished} unfinished transfer(s)" if node.loop else "as a standby"
    log.info("database %s, %s", shown(database), holding)
    return node


def _default_database(topology: str, port: int) -> str:
    """The same each time that the same controller starts, from whichever folder."""
    folder = Path(os.environ.get("XDG_STATE_HOME") or Path.home() / ".local/state", "quickcast")
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    return str(folder / f"{topology}-{port}.db")
