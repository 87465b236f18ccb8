"""The controller's machine: its config file, and what that names."""

import ssl
from collections.abc import Iterator
from pathlib import Path

from quickcast_app.client import Client
from quickcast_app.database_url import has_password, is_url
from quickcast_app.deployment import places
from quickcast_app.discovery.tracker import takes_any_site
from quickcast_app.doctor.files import check_certificates, check_room, check_secrets, check_unit
from quickcast_app.doctor.findings import Finding, ok, problem, warning
from quickcast_app.doctor.pair import check_database
from quickcast_app.errors import InputError
from quickcast_app.network.load import load_topology
from quickcast_app.service.config import load_settings
from quickcast_app.service.config_file import DEFAULT, read_entries
from quickcast_app.service.credentials import Credentials
from quickcast_app.settings import Settings
from quickcast_app.sockets import Endpoint, describe, is_loopback

# Those that concern us. Asking the framework for its list would mean loading it.
RYU_OPTIONS = (
    *("wsapi_host", "wsapi_port", "ofp_listen_host", "ofp_tcp_listen_port", "ofp_ssl_listen_port"),
    *("ctl_cert", "ctl_privkey", "ca_certs"),
)
_FROM_INIT = "`quickcast init` writes a config with all of them."


class ControllerConfig:
    """Making one raises InputError where the controller would."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._user = places.CONTROLLER_USER if path == places.CONTROLLER_CONFIG else None
        self._settings: Settings = load_settings([str(path)], {}, RYU_OPTIONS)
        self._ryu = {each.name: each.value for each in read_entries(path) if each.section.lower() == DEFAULT}
        topology = load_topology(self._settings.topology, allow_empty=True)
        known = None if takes_any_site(topology, self._settings) else topology
        self.agent_sites = Credentials(self._settings.agent_credentials, known).sites

    def client(self) -> Client:
        host = self._ryu.get("wsapi_host", "127.0.0.1")
        port = self._ryu.get("wsapi_port", str(places.REST_PORT))
        if not (port.isascii() and port.isdigit()):
            raise InputError(f"{self._path}: wsapi_port is not a number")
        address = describe(Endpoint("127.0.0.1" if host in ("0.0.0.0", "::") else host, int(port[:6])))
        scheme = "https" if self._settings.tls_cert else "http"
        ca = self._path.with_name("ca.pem")
        return Client(
            f"{scheme}://{address}", 10, token=self._settings.token, ca=str(ca) if ca.exists() else None
        )

    def check(self) -> Iterator[Finding]:
        settings, ryu = self._settings, self._ryu
        yield ok("config", f"{self._path}, its topology and its credentials read well")
        yield from self._check_listeners()
        pairs = [(settings.tls_cert, settings.tls_key), (ryu.get("ctl_cert"), ryu.get("ctl_privkey"))]
        shared = settings.database if is_url(settings.database or "") else None
        holds_secrets = settings.token or settings.notify_secret or has_password(shared or "")
        secrets = [key for _, key in pairs] + [
            settings.agent_credentials,
            str(self._path) if holds_secrets else None,
        ]
        if any(secrets):
            token_file = self._path.with_name("token")
            if token_file.exists():
                secrets.append(str(token_file))
            yield from check_secrets([Path(name) for name in dict.fromkeys(secrets) if name], self._user)
        certificates = [certificate for certificate, _ in pairs] + [ryu.get("ca_certs")]
        yield from check_certificates(Path(name) for name in certificates if name)
        for certificate, key in pairs:
            if certificate and key:
                yield from _check_pair(certificate, key)
        if shared:
            yield check_database(shared)
        elif settings.database:
            yield from check_room(Path(settings.database).parent, "the database", 100_000_000)
        if self._user:
            yield from check_unit(places.CONTROLLER_UNIT)
            yield from check_unit(places.NIGHTLY_UNIT, stays_up=False)

    def _check_listeners(self) -> list[Finding]:
        settings, ryu, found = self._settings, self._ryu, []
        api_tls = settings.tls_cert, "tls_cert and tls_key"
        switch_tls = ryu.get("ctl_cert"), "ctl_cert, ctl_privkey and ca_certs"
        switches_known = (ryu.get("ctl_cert") and ryu.get("ca_certs")) or settings.insecure_openflow
        for purpose, host, (controlled, control), (tls, tls_settings) in (
            ("REST", ryu.get("wsapi_host"), (settings.token, "token"), api_tls),
            (
                "agents",
                settings.agent_listen.host,
                (settings.agent_credentials, "agent_credentials"),
                api_tls,
            ),
            ("OpenFlow", ryu.get("ofp_listen_host"), (switches_known, switch_tls[1]), switch_tls),
        ):
            if not host or is_loopback(host):
                continue
            if not controlled:
                message = f"it will refuse to listen for {purpose} on {host} with no access control"
                found.append(problem("access", message, f"Set {control}. {_FROM_INIT}"))
            elif not tls:
                message = f"it listens for {purpose} on {host} with no TLS"
                found.append(warning("access", message, f"Set {tls_settings}. {_FROM_INIT}"))
        return found or [ok("access", "each listener is on loopback, or has TLS and access control")]


def _check_pair(certificate: str, key: str) -> Iterator[Finding]:
    try:
        ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER).load_cert_chain(certificate, key, password=b"")
    except ssl.SSLError:
        message = f"{key} is not the key of {certificate}, or has a password"
        yield problem("certificates", message, "Run install.sh again, so that both come from one folder.")
    except OSError:
        pass  # the checks of each file have said so
