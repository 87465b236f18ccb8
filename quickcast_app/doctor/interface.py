"""What a host's kernel does to a stream's datagrams."""

import json
from collections.abc import Collection, Iterator
from pathlib import Path
from shlex import quote
from typing import Any

from quickcast_app.doctor.findings import Finding, ask, ok, problem, warning
from quickcast_app.doctor.reverse_path import check_reverse_path
from quickcast_app.doctor.storm import check_host_port
from quickcast_app.errors import unknown
from quickcast_app.settings import Settings
from quickcast_app.transport.wire import MAX_ROOM

_NET = Path("/proc/sys/net")
_NO_IP = problem(
    "packages", "`ip` cannot list the interfaces", "Install it.", "sudo apt-get install iproute2"
)


def check_address(address: str, mtu: int, peers: Collection[str]) -> Iterator[Finding]:
    devices = _devices()
    holders = [each for each in devices if any(held.get("local") == address for held in each["addr_info"])]
    if holders:
        yield from _check_device(holders[0], mtu, peers)
    elif devices:
        fix = f"Put it on the interface toward the switch: sudo ip address add {address}/PREFIX dev INTERFACE"
        yield problem("interface", f"no interface has the site's address, {address}", fix)
    else:
        yield _NO_IP


def check_interface(name: str, mtu: int, peers: Collection[str]) -> Iterator[Finding]:
    devices = {each["ifname"]: each for each in _devices()}
    if devices and name not in devices:
        raise unknown("interface", name, devices)
    yield from _check_device(devices[name], mtu, peers) if devices else [_NO_IP]


def _devices() -> Any:
    return json.loads(ask("ip", "-json", "-details", "address").stdout or "[]")


def _check_device(device: Any, mtu: int, peers: Collection[str]) -> Iterator[Finding]:
    name, word = device["ifname"], quote(device["ifname"])
    if "UP" not in device["flags"]:
        yield problem("interface", f"{name} is down", "Bring it up.", f"sudo ip link set dev {word} up")
    elif "NO-CARRIER" in device["flags"]:
        yield problem("interface", f"{name} has no carrier", "Check its cable, and the switch's port.")
    else:
        yield ok("interface", f"{name} is up")
        yield from check_host_port(name)
    if device["mtu"] < mtu:
        message = f"{name} has an MTU of {device['mtu']}, and datagrams need {mtu}"
        yield problem(
            "mtu",
            message,
            "Raise it, or lower the controller's `mtu`.",
            f"sudo ip link set dev {word} mtu {mtu}",
        )
    else:
        yield ok("mtu", f"{device['mtu']} on {name}, for datagrams of {mtu}")
    yield from _check_offload(name, device.get("linkinfo", {}).get("info_kind"))
    own = {held.get("local") for held in device["addr_info"]}
    routes = json.loads(ask("ip", "-json", "-4", "route").stdout or "[]")
    yield check_reverse_path(name, routes, [peer for peer in peers if peer not in own], _NET / "ipv4/conf")
    yield from _check_firewall()
    yield check_buffers()


def _check_offload(name: str, kind: str | None) -> Iterator[Finding]:
    """A real card fills in the checksum. Across a veth pair no one does, and a userspace switch passes that on."""
    if kind != "veth":
        return
    features = ask("ethtool", "--show-features", name).stdout
    if "tx-checksumming: off" in features:
        yield ok("offload", f"{name} computes its own checksums")
    else:
        state = "has" if features else "may have"
        message = (
            f"{name} {state} checksum offload on, so a userspace switch would deliver its datagrams corrupt"
        )
        yield warning("offload", message, "Turn it off.", f"sudo ethtool -K {quote(name)} tx off")


def _check_firewall() -> Iterator[Finding]:
    """Only root can list the rules. One that names the ports is taken to let them in."""
    rules = json.loads(ask("nft", "--json", "list", "ruleset").stdout or "{}").get("nftables", [])
    first, last = Settings.data_port, Settings.feedback_port
    if str(first) in json.dumps([each["rule"].get("expr") for each in rules if "rule" in each]):
        return
    for chain in [each["chain"] for each in rules if "chain" in each]:
        if (chain.get("hook"), chain.get("policy")) == ("input", "drop") and chain["family"] in (
            "ip",
            "inet",
        ):
            place = " ".join(quote(chain[key]) for key in ("family", "table", "name"))
            message = f"the chain {place} drops by default, and no rule names UDP ports {first} and {last}"
            yield warning(
                "firewall",
                message,
                "Let them in.",
                f"sudo nft insert rule {place} udp dport {first}-{last} accept",
            )


def check_buffers(settings: Path = _NET / "core") -> Finding:
    # Older kernels show these only in the first network namespace.
    sizes = {path.name: int(path.read_text()) for path in sorted(settings.glob("[rw]mem_max"))}
    if not (small := [name for name, size in sizes.items() if size < MAX_ROOM]):
        return ok(
            "buffers", "sockets may have large enough buffers" if sizes else "their limit is not visible here"
        )
    message = f"an agent asks for {MAX_ROOM:,} bytes and gets {min(sizes.values()):,}, so fast streams may lose packets"
    lines = " ".join(f"net.core.{name}={MAX_ROOM}" for name in small)
    command = f"printf '%s\\n' {lines} | sudo tee -a /etc/sysctl.d/60-quickcast.conf | sudo sysctl -p -"
    return warning("buffers", message, "Raise the limit.", command)
