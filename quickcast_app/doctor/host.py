"""An agent's host: its config, its root and its way to the controller."""

import socket
import ssl
from collections.abc import Collection, Iterator
from pathlib import Path
from shlex import quote

from cryptography import x509

from quickcast_app import packets
from quickcast_app.deployment import places
from quickcast_app.deployment.agent_config import read_agent_config
from quickcast_app.doctor import files
from quickcast_app.doctor.findings import Finding, ok, problem, warning
from quickcast_app.doctor.interface import check_address
from quickcast_app.errors import InputError
from quickcast_app.messages import DEFAULT_PORT
from quickcast_app.settings import Settings
from quickcast_app.sockets import Endpoint, client_context, describe, is_loopback, parse_controllers


def check_agent(path: Path, peers: Collection[str]) -> Iterator[Finding]:
    """`peers` are the hosts' addresses, where they are known. Raises InputError where the agent would."""
    config = read_agent_config(path)
    for key in ("site", "root"):
        if key not in config:
            raise InputError(f"{path} names no {key}")
    if not (mtu := config.get("mtu", str(Settings.mtu))).isdecimal():
        raise InputError(f"{path}: mtu is not a whole number")
    user = places.AGENT_USER if path == places.AGENT_CONFIG else None
    yield ok("config", f"{path} reads well, for the site {config['site']}")
    yield check_packet_path()
    yield from _check_root(Path(config["root"]), user)
    if credential := config.get("credential_file"):
        yield from files.check_secrets([Path(credential)], user)
    controller = config.get("controller", f"127.0.0.1:{DEFAULT_PORT}")
    for dialled in parse_controllers(controller, DEFAULT_PORT):
        if isinstance(dialled, Endpoint) and "controller_netns" not in config:
            yield from _check_controller(dialled, config.get("ca"))
    if user:
        yield from files.check_unit(places.AGENT_UNIT)
    if address := config.get("host_address"):
        yield from check_address(address, int(mtu[:6]), peers)


def check_packet_path() -> Finding:
    if not packets.WHY_PORTABLE:
        return ok("packet path", "agents here run the native one")
    return warning(
        "packet path",
        f"agents here run the portable one, which is slower, as {packets.WHY_PORTABLE}",
        "Install a compiler and the headers, and then install QuickCast again.",
        "sudo apt-get install gcc libssl-dev python3-dev",
    )


def _check_root(root: Path, user: str | None) -> Iterator[Finding]:
    place = quote(str(root))
    if not root.is_dir():
        install = f"sudo install -d --owner={user} --group={user}" if user else "install -d"
        yield problem("folder", f"the root {root} is not a folder", "Make it.", f"{install} {place}")
    elif not files.may(user, "w", root):
        command = f"sudo chown {user or '$USER'} {place} && sudo chmod u+rwx {place}"
        yield problem("folder", f"the agent cannot write in {root}", "Give it to the agent's user.", command)
    else:
        yield from files.check_room(root, "copies", 1_000_000_000)


def _check_controller(address: Endpoint, ca: str | None) -> Iterator[Finding]:
    """Only the handshake: to say hello would displace the site's real agent."""
    name = describe(address)
    try:
        with socket.create_connection(address, timeout=10) as connection:
            if ca:
                with client_context(ca).wrap_socket(connection, server_hostname=address.host) as secured:
                    shown = x509.load_der_x509_certificate(secured.getpeercert(binary_form=True) or b"")
    except ssl.SSLError as error:
        cause = getattr(error, "verify_message", None) or error.reason
        yield problem("controller", f"TLS with {name} failed: {cause}", files.TLS_FIX)
    except (OSError, UnicodeError) as error:
        fix = (
            f"Start the controller, and see that its name resolves here and TCP port {address.port} is open."
        )
        yield problem("controller", f"cannot reach {name}: {getattr(error, 'strerror', None) or error}", fix)
    else:
        if ca:
            yield ok("controller", f"{name} answers, with TLS")
            yield from files.check_dates({"the controller's certificate": shown})
        elif is_loopback(address.host):
            yield ok("controller", f"{name} answers")
        else:
            yield warning(
                "controller", f"the credential goes to {name} with no TLS", "Set `ca` in the config."
            )
