"""Which files each machine of a deployment gets."""

import secrets
from collections.abc import Iterable, Iterator
from datetime import datetime
from pathlib import Path
from shlex import quote

import msgspec

from quickcast_app.deployment import installers, places, units
from quickcast_app.deployment.agent_config import format_agent_config
from quickcast_app.deployment.authority import Authority
from quickcast_app.deployment.description import (
    FILE_NAME,
    VERSION,
    Choices,
    Description,
    keeping_wiring,
    with_datapath_ids,
)
from quickcast_app.deployment.folder import PRIVATE, Folder, Outcome, write_file
from quickcast_app.errors import InputError
from quickcast_app.messages import DEFAULT_PORT
from quickcast_app.network.formats import own_yaml
from quickcast_app.network.topology import Topology
from quickcast_app.network.wiring import conventional_wiring, with_wiring
from quickcast_app.paths import file_name
from quickcast_app.service.credentials import format_credentials
from quickcast_app.settings import FORMAT_VERSION, parse_secret
from quickcast_app.sockets import Endpoint, describe


def write_deployment(
    path: Path,
    topology: Topology,
    choices: Choices,
    earlier: Description | None,
    now: datetime,
    new_secrets: bool = False,
) -> dict[str, Outcome]:
    """What became of each file. With `new_secrets`, those that have gone missing are replaced."""
    kept = keeping_wiring(topology, earlier.wiring if earlier else {})
    wiring = conventional_wiring(kept)
    # Discovery finds the ports and addresses, and would report each that differs from our convention.
    network = with_datapath_ids(topology, wiring) if choices.observe_links else with_wiring(kept)
    folder = Folder(path, earlier.written if earlier else {})
    contents = _Contents(folder, network, choices, Authority(folder, now))
    credentials = {}
    for site, wired in wiring.items():
        contents.add_switch(site, wired.datapath_id)
        for host in wired.hosts if site not in choices.transit else ():
            credentials[host] = contents.add_host(host)
    token = contents.add_operator()
    for place in choices.machines:
        contents.add_controller(place, credentials, token)
    outcomes = folder.save(new_secrets)
    description = msgspec.json.encode(Description(VERSION, choices, wiring, folder.written))
    write_file(path / FILE_NAME, msgspec.json.format(description) + b"\n", PRIVATE)
    return outcomes


def api_url(choices: Choices) -> str:
    return _addresses("https://", choices.dialled, places.REST_PORT)


def _addresses(prefix: str, hosts: list[str], port: int) -> str:
    return ",".join(prefix + describe(Endpoint(host, port)) for host in hosts)


class _Contents:
    def __init__(self, folder: Folder, network: Topology, choices: Choices, authority: Authority) -> None:
        self._folder, self._network, self._choices, self._authority = folder, network, choices, authority

    def add_switch(self, site: str, datapath_id: int) -> None:
        place, controllers = f"switches/{file_name(site)}", self._choices.dialled
        self._authority.issue(f"{place}/switch", f"QuickCast switch {site}")
        facts = [
            ("site", site),
            ("datapath id", f"{datapath_id:016x}"),
            *(("controller", _addresses("ssl:", [host], places.OPENFLOW_PORT)) for host in controllers),
            ("MTU", f"at least {self._choices.mtu}"),
            *((f"port {port}" if port else "any port", end) for port, end in sorted(self._cables(site))),
        ]
        files = {
            "wiring.txt": "".join(f"{name:12} {value}\n" for name, value in facts),
            "install.sh": installers.switch_installer(controllers, datapath_id),
        }
        self._put(place, files.items())

    def _cables(self, site: str) -> Iterator[tuple[int, str]]:
        """Each port, or 0 for any, and what is at its other end."""
        for name in self._network.hosts_at[site] if site not in self._choices.transit else ():
            host, called = self._network.hosts[name], "" if name == site else f" {name}"
            yield host.host_port or 0, f"the host{called}, {host.host_address or 'with any IPv4 address'}"
        for link in self._network.links:
            if site == link.source:
                yield link.source_port or 0, f"the switch at {link.target}"
            elif site == link.target:
                yield link.target_port or 0, f"the switch at {link.source}"

    def add_host(self, name: str) -> str:
        """Returns its credential."""
        place, choices = f"hosts/{file_name(name)}", self._choices
        options: dict[str, str | int] = {
            "site": name,
            "root": choices.root,
            "controller": _addresses("", choices.dialled, DEFAULT_PORT),
            "ca": "ca.pem",
            "credential_file": "credential",
            "mtu": choices.mtu,
        }
        if address := self._network.hosts[name].host_address:
            options["host_address"] = address
        config = places.AGENT_CONFIG.name
        files = {
            config: format_agent_config(options),
            places.AGENT_UNIT: units.agent_service(choices.program, choices.root),
            "install.sh": installers.host_installer(
                choices.program, choices.root, ["credential"], [config, "ca.pem"]
            ),
        }
        self._put(place, files.items())
        return self._password(f"{place}/credential")

    def add_operator(self) -> str:
        """Returns the API's token."""
        top = self._folder.path.resolve()
        variables = {
            "URL": api_url(self._choices),
            "CA": top / "operator/ca.pem",
            "TOKEN_FILE": top / "operator/token",
            "DEPLOYMENT": top,
        }
        lines = [f"export QUICKCAST_{name}={quote(str(value))}\n" for name, value in variables.items()]
        self._put("operator", [("env.sh", "".join(lines))])
        return self._password("operator/token")

    def add_controller(self, place: str, credentials: dict[str, str], token: str) -> None:
        choices, names = self._choices, self._choices.machines[place]
        self._authority.issue(f"{place}/openflow", "QuickCast OpenFlow", names)
        self._authority.issue(f"{place}/api", "QuickCast API", [*names, "localhost", "127.0.0.1"])
        private = {
            places.CONTROLLER_CONFIG.name: _controller_config(choices, names[0], token),
            "credentials.csv": format_credentials(credentials),
            "token": f"{token}\n",
        }
        for name, text in private.items():
            self._folder.put(f"{place}/{name}", text, PRIVATE)
        source, path = choices.nightly or (next(iter(credentials)), "nightly")
        receivers = list(dict.fromkeys(self._network.site_of(host) for host in credentials if host != source))
        files = {
            "wan.yaml": own_yaml.write(self._network),
            places.CONTROLLER_UNIT: units.controller_service(choices.program, choices.observe_links),
            places.NIGHTLY_UNIT: units.nightly_service(
                choices.program, f"{source}:{path}", receivers, choices.nightly_options
            ),
            places.NIGHTLY_TIMER: units.NIGHTLY_TIMER,
            "install.sh": installers.controller_installer(
                choices.program,
                [*private, "openflow.key", "api.key"],
                ["wan.yaml", "ca.pem", "openflow.pem", "api.pem"],
            ),
        }
        self._put(place, files.items())

    def _put(self, place: str, files: Iterable[tuple[str, str]]) -> None:
        self._folder.put(f"{place}/ca.pem", self._authority.pem)
        for name, text in files:
            self._folder.put(f"{place}/{name}", text)

    def _password(self, name: str) -> str:
        held = self._folder.secret(name, lambda: f"{secrets.token_hex(32)}\n".encode())
        try:
            return parse_secret(held.decode("utf-8-sig", errors="replace").strip())
        except InputError as error:
            raise InputError(
                f"{self._folder.path / name}: {error}. Or delete it, and give --new-secrets"
            ) from None


def _controller_config(choices: Choices, host: str, token: str) -> str:
    everywhere = "::" if ":" in host else "0.0.0.0"
    advertise = f"advertise = {host}\n" if choices.database else ""
    etc = places.CONTROLLER_ETC
    return f"""\
[DEFAULT]
wsapi_host = {everywhere}
wsapi_port = {places.REST_PORT}
ofp_listen_host = {everywhere}
ofp_ssl_listen_port = {places.OPENFLOW_PORT}
ctl_cert = {etc}/openflow.pem
ctl_privkey = {etc}/openflow.key
ca_certs = {etc}/ca.pem

[quickcast]
version = {FORMAT_VERSION}
topology = wan.yaml
database = {choices.database or places.DATABASE}
{advertise}mtu = {choices.mtu}
token = {token}
agent_listen = {describe(Endpoint(everywhere, DEFAULT_PORT))}
agent_credentials = credentials.csv
tls_cert = api.pem
tls_key = api.key
"""
