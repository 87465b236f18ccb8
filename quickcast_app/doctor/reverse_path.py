"""Whether rp_filter would drop a stream's datagrams, which need no route but have another host's address."""

import shlex
from collections.abc import Sequence
from ipaddress import IPv4Address, IPv4Network
from pathlib import Path
from typing import Any

from quickcast_app.doctor.findings import Finding, listed, ok, warning

_OFF, _STRICT, _LOOSE = 0, 1, 2
_EVERYWHERE = IPv4Network("0.0.0.0/0")


def check_reverse_path(name: str, routes: list[Any], peers: Sequence[str], settings: Path) -> Finding:
    """`routes` are as `ip -json route` lists them. With no `peers`, they might have any address."""
    modes = {path.parent.name: int(path.read_text()) for path in sorted(settings.glob("*/rp_filter"))}
    if (mode := max(modes["all"], modes[name])) == _OFF:
        return ok("rp_filter", f"off on {name}")
    word, through = ("strict", name) if mode == _STRICT else ("loose", None)
    if not (dropped := _dropped(routes, peers, through)):
        return ok("rp_filter", f"{word} on {name}, and routes cover the other hosts")
    lack = "route through it" if through else "route"
    message = f"it is {word} on {name}, and drops datagrams from {dropped}, for want of a {lack}"
    if not _dropped(routes, peers, None):
        fix, changes = "Make it loose.", {name: _LOOSE}
    else:
        fix, changes = f"Add a route through {name} that covers every host, or turn it off.", {}
        if modes["all"]:  # the higher of the two counts, so the others take over its value
            changes = {it: modes["all"] for it, own in modes.items() if own < modes["all"] and it != name}
            changes["all"] = _OFF
        changes[name] = _OFF
    assignments = [f"net/ipv4/conf/{each}/rp_filter={value}" for each, value in changes.items()]
    return warning("rp_filter", message, fix, shlex.join(["sudo", "sysctl", "-w", *assignments]))


def _dropped(routes: list[Any], peers: Sequence[str], through: str | None) -> str:
    """The sources, in words, that have no route, or none through this interface."""
    accepts: dict[IPv4Network, bool] = {}
    for route in routes:  # of those to one network, the best is first
        devices = [hop.get("dev") for hop in route.get("nexthops", [route])]
        network = _EVERYWHERE if route["dst"] == "default" else IPv4Network(route["dst"])
        accepts.setdefault(network, route.get("type", "unicast") == "unicast" and through in (None, *devices))
    if not peers:
        covered = [str(network) for network, accepted in accepts.items() if accepted]
        return (
            ""
            if accepts.get(_EVERYWHERE)
            else "any host" + (f" outside {listed(covered)}" if covered else "")
        )
    narrowest_first = sorted(accepts, key=lambda network: -network.prefixlen)
    return listed(
        [
            peer
            for peer in peers
            if not next((accepts[it] for it in narrowest_first if IPv4Address(peer) in it), False)
        ]
    )
