"""All that defines one lab, and where its files are."""

import os
from pathlib import Path

import msgspec

from quickcast_app.client import Client
from quickcast_app.network.topology import Topology
from quickcast_app.paths import file_name
from quickcast_app.service.config import load_settings
from quickcast_app.settings import Settings

# A private tmpfs covers this inside the lab. It hides the machine's own switch database, and dies with the lab.
RUNTIME = Path("/var/lib/openvswitch")
OPENFLOW_SOCKET = RUNTIME / "controller:0"  # Mininet appends ":PORT" to every controller's address
AGENT_SOCKET = RUNTIME / "agents"
STANDBY_OPENFLOW_SOCKET, STANDBY_AGENT_SOCKET = RUNTIME / "controller:1", RUNTIME / "standby-agents"
CONTROL_SOCKET = "\0quickcast-lab"  # abstract, so even SIGKILL leaves no file
CONFIG_NAME, STANDBY_CONFIG_NAME = "quickcast.conf", "standby.conf"
EAGER_AGENTS_UP_TO = 32  # hosts; in a larger lab an agent starts when a transfer first needs it


class Standby(msgspec.Struct, frozen=True):
    """The second controller, and the database that the two share."""

    rest_port: int
    openflow_port: int
    agent_port: int
    command: list[str]
    database_port: int
    database_password: str


class Blueprint(msgspec.Struct, frozen=True):
    folder: str
    topology: Topology  # with the capacities that the links are shaped to
    mtu: int
    rest_port: int
    openflow_port: int
    agent_port: int
    controller_command: list[str]
    variables: dict[str, str]  # the settings that the controller takes from its environment
    credentials: dict[str, str]  # by host
    start_controller: bool
    temporary: bool  # whether the folder goes when the lab does
    owner: tuple[int, int]  # the user and group behind sudo, as whom the agents and the controller run
    datapath: str  # kernel or user
    netem: bool  # without it, the delay line makes the delays
    unicast: bool
    attached: bool  # to a controller that was already running
    token: str | None = None
    standby: Standby | None = None

    @property
    def url(self) -> str:
        return f"http://127.0.0.1:{self.rest_port}"

    @property
    def urls(self) -> list[str]:
        return [self.url, *([f"http://127.0.0.1:{self.standby.rest_port}"] if self.standby else [])]

    @property
    def eager_agents(self) -> bool:
        return len(self.topology.hosts) <= EAGER_AGENTS_UP_TO

    def client(self, timeout: float = 30.0) -> Client:
        return Client(",".join(self.urls), timeout, token=self.token)

    def settings(self) -> Settings:
        return load_settings([str(Path(self.folder, CONFIG_NAME))], self.variables)

    def root(self, host: str) -> Path:
        return Path(self.folder, "sites", file_name(host))

    def log(self, name: str) -> Path:
        return Path(self.folder, "logs", f"{file_name(name)}.log")


def lab_environment() -> dict[str, str]:
    """Ours, with Open vSwitch's tools pointed at the lab's switches."""
    folders = dict.fromkeys(["OVS_RUNDIR", "OVS_DBDIR", "OVS_LOGDIR"], str(RUNTIME))
    return os.environ | folders | {"PATH": f"{os.environ.get('PATH', os.defpath)}:/usr/sbin:/sbin"}
