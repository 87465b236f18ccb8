"""A running controller, and the switches, links, agents and transfers that it knows of."""

import shlex
import time
from collections.abc import Collection, Iterator
from itertools import islice
from urllib.parse import urlsplit

from quickcast_app.api import schemas
from quickcast_app.client import Client, TlsError, Unauthorized
from quickcast_app.doctor.files import TLS_FIX
from quickcast_app.doctor.findings import Finding, listed, ok, problem, warning
from quickcast_app.doctor.pair import check_pair
from quickcast_app.errors import QuickCastError
from quickcast_app.sockets import is_loopback

_NEARLY_FULL = 0.9
_RECENT, _MOST_SHOWN = 86_400, 5
_DROP_FIXES = {
    "forged": "Something on the path corrupts or forges them. Look at the error counters of its links.",
    "truncated": "Something on the path cuts them short. Check the MTU of its links.",
    "replayed": "The network delivers some twice. Look for a loop, a port mirror, or a switch that floods.",
    "stray": "Something else sends to our addresses and ports. Choose another multicast_prefix or data_port.",
}


def check_running(client: Client, agent_sites: Collection[str] | None) -> Iterator[Finding]:
    """`agent_sites` should each have an agent, where that is known."""
    try:
        health, network = client.health(), client.topology()
        since = max(0.0, time.time() - _RECENT)
        recent = list(islice(client.transfers(state="failed", since=since), _MOST_SHOWN))
        active = list(islice(client.transfers(state=("pending", "running")), 100))
    except QuickCastError as error:
        yield _explain_refusal(error)
        return
    yield ok("api", f"{client.url} answers: {health.topology}, {health.scheme}, on {health.framework}")
    address = urlsplit(client.url if "//" in client.url else f"http://{client.url}")
    if address.scheme == "http" and not is_loopback(address.hostname or ""):
        yield warning(
            "access", "the token crosses the network with no TLS", "Set tls_cert and tls_key, and use https."
        )
    if health.trouble:
        fix = (
            "See that PostgreSQL runs, has room and can be reached"
            if health.epoch
            else "Free some space on its disk"
        )
        yield problem("database", health.trouble, f"{fix}. The controller then goes on.")
    yield from check_pair(client, health)
    yield from check_network(network, agent_sites)
    if slow := [host.name for host in network.hosts if host.packet_path == "portable"]:
        found = f"the agents at {', '.join(slow[:_MOST_SHOWN])} run the portable packet path, which is slower"
        yield warning("packet path", found, "Run `quickcast doctor` on those hosts, or upgrade their agents.")
    yield from check_transfers(recent, active)


def host_addresses(client: Client) -> list[str]:
    """Of those with an agent. `check_running` reports a controller that does not answer."""
    try:
        return [it.address for it in client.topology().hosts if it.agent_connected and it.address]
    except QuickCastError:
        return []


def _explain_refusal(error: QuickCastError) -> Finding:
    cause = str(error).partition(". Start one")[0].partition(". QUICKCAST_CA")[0].partition(": set ")[0]
    if isinstance(error, Unauthorized):
        return problem("token", cause, "Load the deployment's operator/env.sh, or set QUICKCAST_TOKEN.")
    if isinstance(error, TlsError):
        return problem("api", cause, f"Load the deployment's operator/env.sh, or set QUICKCAST_CA. {TLS_FIX}")
    fix = "Check the address, and https or http. On its machine, `journalctl -u quickcast-controller` has its log."
    return problem("api", cause, fix)


def check_network(network: schemas.Network, agent_sites: Collection[str] | None) -> Iterator[Finding]:
    yield _check_switches(network.sites)
    yield _check_agents(network.hosts, agent_sites)
    yield from _check_links(network)
    for mismatch in network.mismatches:
        yield problem(
            "wiring", mismatch, "Mend the wiring, or correct the topology file and restart the controller."
        )
    yield from _check_drops(network.hosts) or [ok("datagrams", "no agent has had to drop any")]
    yield from _check_tables(network.sites) or [ok("groups", "every switch has room for more")]


def _check_switches(sites: list[schemas.Site]) -> Finding:
    absent = [
        f"{site.name} ({site.datapath_id:016x})" if site.datapath_id else site.name
        for site in sites
        if not site.switch_connected
    ]
    if not absent and sites:
        return ok("switches", f"all {len(sites):,} are connected")
    fix = (
        "Give each that datapath id, OpenFlow 1.3 and the controller's address: `ovs-vsctl show` there lists its "
        "controller. The controller's log names a failed TLS handshake or an unknown id."
    )
    return problem("switches", f"not connected: {listed(absent)}" if sites else "none is connected", fix)


def _check_agents(hosts: list[schemas.Host], expected: Collection[str] | None) -> Finding:
    absent, known = [host for host in hosts if not host.agent_connected], set(expected or ())
    fix = "Start each one's agent. On its host, `sudo quickcast doctor` says what holds it back."
    if needed := [host.name for host in absent if host.agent_awaited or host.name in known]:
        return problem("agents", f"not connected: {listed(needed)}", fix)
    if absent and expected is None:
        message = f"not connected: {listed([host.name for host in absent])}"
        return warning("agents", message, f"{fix} A site that only forwards needs none.")
    return ok("agents", f"all {len(hosts) - len(absent):,} are connected")


def _check_links(network: schemas.Network) -> Iterator[Finding]:
    connected = {site.name for site in network.sites if site.switch_connected}
    # The others are down for a reason that has been given.
    links = [link for link in network.links if {link.source, link.target} <= connected]
    down = [link for link in links if not link.up and not link.drained]
    for link in down:
        ends = (
            f"{link.source} port {link.source_port or '?'} and {link.target} port {link.target_port or '?'}"
        )
        fix = (
            "Check the cable and both ports' numbers, and that no spanning tree, BFD, CFM or LACP holds a port down. "
            "A link that has lost packets rests for up to 2 min."
        )
        yield problem("links", f"the link between {ends} is down", fix)
    for link in network.links:
        if link.drained:
            command = shlex.join(["quickcast", "link", "--undrain", "--", link.source, link.target])
            message = f"the link between {link.source} and {link.target} is drained"
            yield warning("links", message, "Put it back in use when its work is done.", command)
    if links and all(link.up for link in network.links):
        yield ok("links", f"all {len(links):,} are up")


def _check_drops(hosts: list[schemas.Host]) -> list[Finding]:
    found = []
    for cause in sorted({cause for host in hosts for cause, count in host.dropped.items() if count}):
        counts = [f"{host.dropped[cause]:,} at {host.name}" for host in hosts if host.dropped.get(cause)]
        fix = _DROP_FIXES.get(cause, "docs/protocol.md says what that means.")
        found.append(
            warning(
                "datagrams",
                f"dropped as {cause}: {listed(counts)}",
                f"{fix} Counts last until the agent restarts.",
            )
        )
    return found


def _check_tables(sites: list[schemas.Site]) -> list[Finding]:
    found = []
    fix = "Raise max_groups if the switch holds more, remove other apps' groups, or set plain_flows = true."
    for site in sites:
        if site.group_limit is not None and site.groups >= _NEARLY_FULL * site.group_limit:
            use = f"{site.groups:,} of {site.group_limit:,}"
            if site.groups >= site.group_limit:
                found.append(problem("groups", f"the table at {site.name} is full: {use}", fix))
            else:
                found.append(warning("groups", f"the table at {site.name} is nearly full: {use}", fix))
    return found


def check_transfers(failed: list[schemas.Transfer], active: list[schemas.Transfer]) -> list[Finding]:
    """Some faults, such as a small MTU on one link, show only in transfers."""
    troubled = [(each, f"failed: {each.reason}") for each in failed]
    for each in active:
        if each.reason and each.reason.startswith("waiting"):
            troubled.append((each, f"is {each.reason}"))
        elif each.warnings:
            troubled.append((each, f"warns: {each.warnings[0]}"))
    fix = "Mend the cause that it names. This shows each receiver."
    found = [
        warning("transfers", f"{each.id} {trouble}", fix, shlex.join(["quickcast", "status", each.id]))
        for each, trouble in troubled[: 2 * _MOST_SHOWN]
    ]
    return found or [ok("transfers", "none is held up, and none from the last day has failed")]
