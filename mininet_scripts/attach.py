"""Fits a lab to a controller that was started before it, which is the usual order with Mininet."""

import socket
from dataclasses import replace

from quickcast_app.api import schemas
from quickcast_app.client import Client, Unreachable
from quickcast_app.errors import InputError, QuickCastError
from quickcast_app.messages import DEFAULT_PORT
from quickcast_app.network.topology import Topology
from quickcast_app.network.wiring import conventional_wiring
from quickcast_app.text.units import format_rate

from .preparation import USUAL_OPENFLOW_PORT, LabOptions, default_link_rate


def is_listening(port: int | None) -> bool:
    with socket.socket() as probe:
        return port is not None and probe.connect_ex(("127.0.0.1", port)) == 0


def attach(topology: Topology, options: LabOptions) -> tuple[LabOptions, list[str]]:
    """The options for a lab whose controller answers on `options.rest_port`, and warnings. It changes nothing there."""
    client = Client(f"http://127.0.0.1:{options.rest_port}", timeout=10)
    try:
        health, network = client.health(), client.topology()
    except Unreachable:
        raise QuickCastError(
            f"port {options.rest_port}, for REST, is in use, but not by a QuickCast controller; "
            "choose another with --port"
        ) from None
    whose = f"the controller at {client.url}"
    if health.switches or health.agents:
        # Ours would take their places, as they have the same ids and names.
        raise QuickCastError(
            f"{whose} already has switches or agents of another network; stop that, or choose another --port"
        )
    for name in options.settings:
        raise InputError(
            f"{whose} is already running, so the lab cannot set its {name}; set that where it starts"
        )
    if difference := _difference(topology, network):
        raise InputError(
            f"{whose} runs on the topology {network.name}, which {difference}. "
            f"Start it with --topology {options.topology_name}, or give the lab the same"
        )
    openflow_port = options.openflow_port or USUAL_OPENFLOW_PORT
    agent_port = options.agent_port or DEFAULT_PORT
    for port, option in ((openflow_port, "--openflow-port"), (agent_port, "--agent-port")):
        if not is_listening(port):
            raise InputError(
                f"{whose} does not listen on port {port}; give the one that it uses with {option}"
            )
    planned = max((max(link.capacity, link.capacity_back) for link in network.links), default=None)
    link_rate = options.link_rate
    if planned and not link_rate and default_link_rate(topology.scaled_to(planned)) is None:
        link_rate = planned
    fitted = replace(
        options,
        link_rate=link_rate,
        settings={"mtu": str(health.mtu)},
        openflow_port=openflow_port,
        agent_port=agent_port,
        attached=True,
    )
    warnings = []
    if planned and planned > 1.01 * (shaped := fitted.shape(topology).fastest):
        warnings.append(
            f"{whose} plans for links of {format_rate(planned)}, but the lab's carry {format_rate(shaped)}, so "
            f"transfers will lose packets until it has slowed them. Start it with QUICKCAST_LINK_RATE={shaped / 1e6:g}M"
        )
    return fitted, warnings


def _difference(topology: Topology, network: schemas.Network) -> str | None:
    """A controller that discovers its network knows no ports yet, and may know no sites or links."""
    wiring, theirs = conventional_wiring(topology), {site.name: site for site in network.sites}
    for name in sorted(theirs.keys() - wiring.keys()):
        return f"has a site {name!r} that the lab lacks"
    for link in network.links:
        for near, far, port in (
            (link.source, link.target, link.source_port),
            (link.target, link.source, link.target_port),
        ):
            if far not in wiring[near].ports:
                return f"has a link between {near} and {far} that the lab lacks"
            if port not in (None, wiring[near].ports[far]):
                return f"has the link from {near} to {far} on port {port}, not {wiring[near].ports[far]}"
    for name, wired in wiring.items() if network.links else ():
        if name not in theirs:
            return f"has no site {name!r}"
        for host in sorted({it.name for it in theirs[name].hosts} - wired.hosts.keys()):
            return f"has a host {host!r} at {name} that the lab lacks"
        if theirs[name].datapath_id not in (0, wired.datapath_id):
            return f"gives {name} the datapath id {theirs[name].datapath_id}, not {wired.datapath_id}"
    return None
