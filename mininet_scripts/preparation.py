"""Checks the machine, and writes a lab's folder: the sites' roots, and the controller's configuration."""

import contextlib
import importlib.util
import os
import secrets
import shlex
import shutil
import socket
import sys
from dataclasses import dataclass, field
from pathlib import Path

from msgspec.structs import replace

from quickcast_app.errors import InputError, QuickCastError
from quickcast_app.messages import DEFAULT_PORT
from quickcast_app.network.formats import own_yaml
from quickcast_app.network.load import BUILT_IN
from quickcast_app.network.topology import ASSUMED_CAPACITY, Topology
from quickcast_app.service.command_line import APP, manager_command
from quickcast_app.service.credentials import Credentials, format_credentials
from quickcast_app.settings import FORMAT_VERSION, PARSERS, Settings, parse_settings
from quickcast_app.variables import variable_for

from . import postgres
from .blueprint import CONFIG_NAME, RUNTIME, STANDBY_CONFIG_NAME, Blueprint, Standby, lab_environment
from .machine import Datapath, check_delays, choose_datapath, has_netem

USUAL_OPENFLOW_PORT = 6653
_PACKAGES = {
    "mnexec": "mininet",
    "ovs-vswitchd": "openvswitch-switch",
    "ethtool": "ethtool",
    "nft": "nftables",
    "tc": "iproute2",
    "ifconfig": "net-tools",
    "unshare": "util-linux",
}
_SET_BY_THE_LAB = (
    "version",
    "topology",
    "link_rate",
    "agent_listen",
    "agent_credentials",
    "database",
    "advertise",
    "tls_cert",
    "tls_key",
)
# One thread forwards every hop. This is about what it carries on a small machine, summed over all links.
_TOTAL_RATE = 1e9
_DATABASE, _CREDENTIALS = "quickcast-lab.db", "quickcast-lab-credentials.csv"
_LOGS = (
    "lab",
    "controller",
    "standby",
    "postgres",
    "gateway",
    "ovsdb-server",
    "ovs-vswitchd",
    "delay-line",
    "traffic",
)
_CONFIG_HEADING = "# Written by `quickcast lab up`, each time that it starts.\n"


@dataclass(frozen=True)
class LabOptions:
    topology_name: str
    folder: Path
    link_rate: float | None = None
    settings: dict[str, str] = field(default_factory=dict)
    framework: str | None = None
    rest_port: int | None = 8080  # None for any that is free
    start_controller: bool = True
    temporary: bool = False
    observe_links: bool = False
    unicast: bool = False
    datapath: Datapath | None = None  # None for the kernel's, where its module loads
    openflow_port: int | None = None  # None for the usual one or, if that is taken, any
    agent_port: int | None = None
    attached: bool = False  # to a controller that already runs
    standby: bool = False

    def parsed_settings(self) -> Settings:
        for name in self.settings.keys() & _SET_BY_THE_LAB:
            raise InputError(f"the lab sets {name} itself")
        return parse_settings({name: (text, "the lab's options") for name, text in self.settings.items()})

    def fastest_rate(self, topology: Topology) -> float | None:
        return self.link_rate or default_link_rate(topology)

    def shape(self, topology: Topology) -> Topology:
        """With the capacities that the lab will give its links."""
        rate = self.fastest_rate(topology)
        return topology.scaled_to(rate) if rate else topology


def sudo_user() -> tuple[int, int]:
    """The user and group behind sudo, or our own."""
    return int(os.environ.get("SUDO_UID", os.getuid())), int(os.environ.get("SUDO_GID", os.getgid()))


def require_root() -> None:
    if os.geteuid() != 0:
        # sudo drops the virtual environment from PATH.
        line = shlex.join([sys.executable, "-m", "quickcast_app", *sys.argv[1:]])
        raise QuickCastError(f"the lab needs root, to make its namespaces. Run: sudo {line}")


def missing_packages() -> list[str]:
    path = lab_environment()["PATH"]
    missing = [package for program, package in _PACKAGES.items() if not shutil.which(program, path=path)]
    return missing or ([] if RUNTIME.is_dir() else ["openvswitch-switch"])


def check_machine() -> None:
    if missing := missing_packages():
        raise QuickCastError(f"the lab needs more packages. Run: sudo apt-get install {' '.join(missing)}")
    require_root()


def default_link_rate(topology: Topology) -> float | None:
    """A rate for the fastest link that the machine can keep up with, or None if the topology's own will do."""
    fastest = topology.fastest
    total = sum(link.capacity + link.capacity_from(link.target) for link in topology.links)
    if fastest < ASSUMED_CAPACITY and total <= 4 * _TOTAL_RATE:
        return None
    return next((rate for rate in (20e6, 10e6, 5e6, 2e6) if total * rate / fastest <= _TOTAL_RATE), 1e6)


def prepare(topology: Topology, options: LabOptions) -> Blueprint:
    settings = options.parsed_settings()
    _check_ports(options)
    folder = options.folder.resolve()
    config = folder / CONFIG_NAME
    for path in (config, folder / STANDBY_CONFIG_NAME) if options.standby else (config,):
        if path.exists() and not path.read_text(errors="replace").startswith(_CONFIG_HEADING):
            raise InputError(f"{path} is not a lab's, and the lab would overwrite it; choose another --dir")
    discovery = ["--observe-links"] if options.observe_links else []
    # A variable would win over the lab's config file.
    inherited = map(variable_for, PARSERS.keys() - {*_SET_BY_THE_LAB, *options.settings, "mtu", "token"})
    # The controller may have been started on this folder's config, for an earlier lab.
    known = _credentials_in(folder) if options.attached else {}
    blueprint = Blueprint(
        folder=str(folder),
        topology=options.shape(topology),
        mtu=settings.mtu,
        rest_port=options.rest_port or _free_port(8080),
        # Whoever holds the usual ports must not get our switches and agents.
        openflow_port=options.openflow_port or _free_port(USUAL_OPENFLOW_PORT),
        agent_port=options.agent_port or _free_port(DEFAULT_PORT),
        controller_command=[
            *manager_command(options.framework),
            *discovery,
            "--config-file",
            str(config),
            APP,
        ],
        variables={name: os.environ[name] for name in inherited if name in os.environ},
        credentials={host: known.get(host) or secrets.token_hex(16) for host in topology.hosts},
        start_controller=options.start_controller,
        temporary=options.temporary,
        owner=sudo_user(),
        datapath=choose_datapath(options.datapath),
        netem=has_netem(),
        unicast=options.unicast,
        attached=options.attached,
        token=settings.token,
    )
    if options.standby:
        blueprint = replace(blueprint, standby=_standby_for(blueprint, options))
    check_delays(blueprint.topology, blueprint.netem, blueprint.mtu)
    for path in (blueprint.log("lab").parent, *map(blueprint.root, topology.hosts)):
        _make_folder(path, blueprint.owner)
    for name in _LOGS:
        blueprint.log(name).unlink(missing_ok=True)
    for suffix in () if options.attached else ("", "-wal"):  # a new network starts with no transfers
        (folder / f"{_DATABASE}{suffix}").unlink(missing_ok=True)
    _write(
        folder / _CREDENTIALS, format_credentials(blueprint.credentials).encode(), blueprint.owner, mode=0o600
    )
    source = options.topology_name.lower()
    if source not in BUILT_IN or any(link.delay for link in topology.links):
        # With the lab's delays. And a restarted controller still matches the switches if the user's file has changed.
        source = f"topology/{topology.name}.yaml"
        _make_folder(folder / "topology", blueprint.owner)
        _write(folder / source, own_yaml.write(topology).encode(), blueprint.owner)
    ours = {
        "version": FORMAT_VERSION,
        "topology": source,
        "link_rate": options.fastest_rate(topology),
        "agent_credentials": _CREDENTIALS,
    }
    databases, standby = [_DATABASE], blueprint.standby
    controllers: dict[Path, Blueprint | Standby] = {config: blueprint}
    if standby:
        controllers[folder / STANDBY_CONFIG_NAME] = standby
        databases = [
            postgres.url_of(standby.database_port, standby.database_password, it) for it in postgres.ADDRESSES
        ]
    mode = 0o600 if settings.token or settings.notify_secret or standby else 0o644
    for (path, ports), database in zip(controllers.items(), databases, strict=True):
        values = ours | {"agent_listen": ports.agent_port, "database": database} | options.settings
        lines = [f"{name} = {value}\n" for name, value in values.items() if value is not None]
        listeners = f"wsapi_port = {ports.rest_port}\nofp_tcp_listen_port = {ports.openflow_port}\n"
        text = f"{_CONFIG_HEADING}[DEFAULT]\n{listeners}\n[quickcast]\n{''.join(lines)}"
        _write(path, text.encode(), blueprint.owner, mode)
    return blueprint


def _standby_for(blueprint: Blueprint, options: LabOptions) -> Standby:
    if not options.start_controller:
        raise InputError("--standby has the lab start both controllers, so it cannot go with --no-controller")
    if not importlib.util.find_spec("psycopg"):
        raise QuickCastError("a standby needs psycopg. Run: pip install 'quickcast[postgres]'")
    postgres.programs()
    following = blueprint.rest_port + 1
    if options.rest_port and (following > 65535 or _free_port(following) != following):
        raise QuickCastError(
            f"port {following}, for the standby's REST, is not free; choose another with --port"
        )
    with contextlib.ExitStack() as held:  # all at once, so that they differ
        for port in (blueprint.rest_port, blueprint.openflow_port, blueprint.agent_port):
            held.enter_context(socket.create_server(("127.0.0.1", port)))
        wanted = (following if options.rest_port else 0, 0, 0, 0)
        probes = [held.enter_context(socket.create_server(("127.0.0.1", port))) for port in wanted]
        rest, openflow, agents, database = (probe.getsockname()[1] for probe in probes)
    config = str(Path(blueprint.folder, STANDBY_CONFIG_NAME))
    command = [*blueprint.controller_command[:-2], config, APP]
    return Standby(rest, openflow, agents, command, database, secrets.token_hex(16))


def _check_ports(options: LabOptions) -> None:
    ports = [(options.rest_port, "REST", "--port")] if not options.attached else []
    if options.start_controller:
        ports += [
            (options.openflow_port, "OpenFlow", "--openflow-port"),
            (options.agent_port, "agents", "--agent-port"),
        ]
    for port, use, option in ports:
        if port and _free_port(port) != port:
            hint = (
                ", or use a controller that runs there with --no-controller"
                if options.start_controller
                else ""
            )
            raise QuickCastError(
                f"port {port}, for {use}, is already in use; choose another with {option}{hint}"
            )


def _credentials_in(folder: Path) -> dict[str, str]:
    path = folder / _CREDENTIALS
    return Credentials(str(path), None).by_site if path.exists() else {}


def _free_port(preferred: int) -> int:
    try:
        probe = socket.create_server(("127.0.0.1", preferred))
    except OSError:
        probe = socket.create_server(("127.0.0.1", 0))
    with probe:
        return int(probe.getsockname()[1])


def _make_folder(path: Path, owner: tuple[int, int]) -> None:
    if not path.is_dir():
        _make_folder(path.parent, owner)
        try:
            path.mkdir()
        except OSError as error:
            raise InputError(f"cannot make the folder {path}: {error.strerror}") from None
        os.chown(path, *owner)


def _write(path: Path, data: bytes, owner: tuple[int, int], mode: int = 0o644) -> None:
    path.unlink(missing_ok=True)  # it could be a link to a file that root should leave alone
    with open(path, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
        file.write(data)
        os.fchown(file.fileno(), *owner)
