"""Tokens, credentials, TLS and limits, on the real controller."""

import contextlib
import http.client
import json
import os
import socket
import ssl
import subprocess
from functools import partial
from types import SimpleNamespace

import pytest

from quickcast_app import messages as m
from quickcast_app.errors import InputError
from quickcast_app.network.load import load_topology
from quickcast_app.service.command_line import APP, manager_command
from quickcast_app.service.credentials import Credentials
from tests.support import QUICKCAST, free_ports, quickcast, quickcast_json, running, wait_for

TOKEN = "a-token-that-is-long-enough"
SECRETS = {"dc1": "the-credential-of-dc1", "dc2": "the-credential-of-dc2"}
BODY = json.dumps({"source": "dc1", "size": 5, "receivers": ["dc2"]})
# An agent is told to forget each of these, which is far more than a connection's buffers hold.
UNKNOWN_TRANSFERS = tuple(f"{n:01000}" for n in range(20_000))


def make_certificate(folder, name):
    subject = ["-subj", f"/CN={name}", "-addext", "subjectAltName=IP:127.0.0.1"]
    key = ["-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:prime256v1", "-nodes", "-keyout", f"{name}.key"]
    command = ["openssl", "req", "-x509", *key, *subject, "-out", f"{name}.pem"]
    subprocess.run(command, cwd=folder, check=True, capture_output=True)


@contextlib.contextmanager
def controller(framework, folder, secure):
    rest, openflow, agents = free_ports(3)
    lines = ["[DEFAULT]", f"wsapi_port = {rest}", f"ofp_tcp_listen_port = {openflow}"]
    ours = ["[quickcast]", f"agent_listen = {agents}", "database = state.db", "max_transfers = 3"]
    if secure:
        for name in ("controller", "switch", "stranger"):
            make_certificate(folder, name)
        (folder / "sites.csv").write_text(
            "site,credential\n" + "".join(f"{a},{b}\n" for a, b in SECRETS.items())
        )
        lines += [
            f"ofp_ssl_listen_port = {openflow}",
            "ctl_cert = controller.pem",
            "ctl_privkey = controller.key",
        ]
        lines += ["ca_certs = switch.pem"]
        ours += [f"token = {TOKEN}", "agent_credentials = sites.csv", "tls_cert = controller.pem"]
        ours += ["tls_key = controller.key"]
    (folder / "conf").write_text("\n".join(lines + ours))
    tls = ssl.create_default_context(cafile=folder / "controller.pem") if secure else None

    def ask(method, path, body=None, **headers):
        kind = http.client.HTTPSConnection if secure else http.client.HTTPConnection
        with contextlib.closing(
            kind("127.0.0.1", rest, timeout=20, **({"context": tls} if secure else {}))
        ) as link:
            link.request(method, path, body, {"Content-Type": "application/json", **headers})
            answer = link.getresponse()
            return answer.status, json.loads(answer.read())

    apps = [APP, "ryu.app.ofctl_rest"] if framework == "ryu" else [APP]
    with running(
        [*manager_command(framework), "--config-file=conf", *apps], folder / "log", cwd=folder
    ) as process:
        wait_for(
            lambda: "unfinished" in (folder / "log").read_text() or process.poll() is not None, timeout=200
        )
        assert process.poll() is None, (folder / "log").read_text()
        paths = ["/healthz", "/stats/switches"] if framework == "ryu" else ["/healthz"]
        yield SimpleNamespace(
            ask=ask, folder=folder, rest=rest, openflow=openflow, agents=agents, paths=paths
        )
    log = (folder / "log").read_text()
    assert not any(text in log for text in ("Traceback", TOKEN, *SECRETS.values())), log


@pytest.fixture(scope="module", params=["ryu", "os-ken"])
def secured(request, tmp_path_factory):
    with controller(request.param, tmp_path_factory.mktemp("secured"), secure=True) as started:
        started.url = f"--url=https://127.0.0.1:{started.rest}"
        started.env = os.environ | {
            "QUICKCAST_TOKEN": TOKEN,
            "QUICKCAST_CA": str(started.folder / "controller.pem"),
        }
        yield started


@pytest.fixture(scope="module", params=["ryu", "os-ken"])
def plain(request, tmp_path_factory):
    with controller(request.param, tmp_path_factory.mktemp("plain"), secure=False) as started:
        yield started


def test_every_route_needs_the_token(secured):
    for path in secured.paths:
        for given in (
            {},
            {"Authorization": f"Bearer {TOKEN}x"},
            {"Authorization": "Bearer ü"},
            {"Authorization": TOKEN},
        ):
            assert secured.ask("GET", path, **given)[0] == 401
        assert secured.ask("GET", path, Authorization=f"Bearer {TOKEN}", Host="controller.example")[0] == 200


def test_only_an_admin_reaches_other_apps_routes(secured):
    for role in ("read", "send", "admin"):
        secret = quickcast_json("token", "create", role, "--role", role, secured.url, env=secured.env)[
            "token"
        ]
        statuses = [secured.ask("GET", path, Authorization=f"Bearer {secret}")[0] for path in secured.paths]
        assert statuses == [200, 200 if role == "admin" else 403][: len(statuses)]


def test_the_commands_use_the_token_and_check_the_certificate(secured):
    assert quickcast_json("status", secured.url, env=secured.env)["transfers"] is not None
    assert (
        "QUICKCAST_TOKEN"
        in quickcast("status", secured.url, env=secured.env | {"QUICKCAST_TOKEN": ""}, status=2).stderr
    )
    distrusting = secured.env | {"QUICKCAST_CA": str(secured.folder / "stranger.pem")}
    assert "certificate verify failed" in quickcast("status", secured.url, env=distrusting, status=1).stderr
    quickcast("status", secured.url.replace("https", "http"), env=secured.env, status=1)


def test_an_agent_needs_its_own_sites_credential(secured, tmp_path):
    def agent(site):
        return ["agent", f"--site={site}", f"--root={tmp_path}", f"--controller={secured.agents}"]

    for site, credential in [("dc1", ""), ("dc1", SECRETS["dc2"]), ("dc3", SECRETS["dc1"]), ("dc3", "")]:
        refused = quickcast(*agent(site), env=secured.env | {"QUICKCAST_CREDENTIAL": credential}, status=2)
        assert f"did not show the credential of '{site}'" in refused.stderr
    (tmp_path / "credential").write_text(SECRETS["dc1"] + "\n")
    with running(
        [QUICKCAST, *agent("dc1"), "--credential-file", tmp_path / "credential"],
        tmp_path / "log",
        env=secured.env,
    ):
        failed = quickcast("send", "dc1:absent", "--to=dc2", secured.url, env=secured.env, status=1)
        assert "dc1: cannot read 'absent'" in failed.stderr  # so messages went both ways


def test_an_agent_that_reads_late_gets_everything_in_order_and_then_its_refusal(secured):
    tls, hello = (
        ssl.create_default_context(cafile=secured.folder / "controller.pem"),
        partial(m.Hello, m.VERSION, "dc2", credential=SECRETS["dc2"]),
    )

    def dial():
        plain = socket.create_connection(("127.0.0.1", secured.agents), timeout=60)
        return tls.wrap_socket(plain, server_hostname="127.0.0.1")

    with dial() as first, dial() as second:
        first.sendall(m.encode(hello(transfers=UNKNOWN_TRANSFERS)))
        frames = m.FrameReader(m.ToAgent)
        heard = frames.feed(first.recv(65_536))
        second.sendall(m.encode(hello()))
        assert second.recv(1)
        while data := first.recv(65_536):
            heard += frames.feed(data)
    assert [type(heard[0]), type(heard[-1])] == [m.Welcome, m.Refused]
    assert tuple(it.transfer for it in heard if isinstance(it, m.Forget)) == UNKNOWN_TRANSFERS


def test_every_switch_with_a_certificate_gets_in_and_no_other(secured):
    def first_words(name):
        context = ssl.create_default_context(cafile=secured.folder / "controller.pem")
        if name:
            context.load_cert_chain(secured.folder / f"{name}.pem", secured.folder / f"{name}.key")
        raw = socket.create_connection(("127.0.0.1", secured.openflow), timeout=20)
        with (
            contextlib.suppress(ssl.SSLError, ConnectionError),
            context.wrap_socket(raw, server_hostname="127.0.0.1") as link,
        ):
            hello = link.recv(8)
            link.sendall(hello)
            return hello[:2], {link.recv(8)[1], link.recv(8)[1]}
        return None

    hello_then_features_request = (b"\x04\x00", {2, 5})  # beside an echo request
    assert [first_words(name) for name in ("switch", "stranger", None, "switch", "switch")] == [
        hello_then_features_request,
        None,
        None,
        hello_then_features_request,
        hello_then_features_request,
    ]


def test_stuck_connections_stall_nobody(secured):
    with contextlib.ExitStack() as stack:
        for port in [secured.rest, secured.agents, secured.openflow] * 20:
            stack.enter_context(socket.create_connection(("127.0.0.1", port))).sendall(b"\x16\x03")
        assert secured.ask("GET", "/healthz", Authorization=f"Bearer {TOKEN}")[0] == 200


def test_another_origin_cannot_drive_a_loopback_controller(plain):
    own = f"http://127.0.0.1:{plain.rest}"
    for path in plain.paths:
        for headers in (
            {"Host": "evil.example"},
            {"Host": "127.0.0.1.evil.example"},
            {
                "Host": "[",
            },
            {"Origin": "null"},
            {"Origin": "http://127.0.0.1:1"},
        ):
            assert plain.ask("GET", path, **headers)[0] == 403
        for headers in ({"Origin": own}, {"Host": "localhost:9"}, {"Host": "[::1]:9"}):
            assert plain.ask("GET", path, **headers)[0] == 200
    assert plain.ask("POST", "/v1/transfers", BODY, Origin="https://evil.example")[0] == 403


def test_a_retried_post_and_the_limits(plain):
    def post(key, body=BODY):
        return plain.ask("POST", "/v1/transfers", body, **{"Idempotency-Key": key})

    made = [post(key) for key in ("a", "a", "b", "c")]
    assert ({status for status, _ in made}, len({transfer["id"] for _, transfer in made})) == ({201}, 3)
    assert [post("a", BODY.replace("5", "6"))[0], post("x" * 256)[0], post("d")[0], post("c")[0]] == [
        422,
        422,
        429,
        201,
    ]
    assert plain.ask("POST", "/v1/transfers", **{"Content-Length": str(10**9)})[0] == 413


def test_a_client_that_stops_halfway_and_an_agent_that_never_reads_stall_nobody(plain):
    with contextlib.ExitStack() as stack:
        for _ in range(20):
            head = b"POST /v1/transfers HTTP/1.0\r\nContent-Type: application/json\r\nContent-Length: 99"
            stack.enter_context(socket.create_connection(("127.0.0.1", plain.rest))).sendall(
                head + b"\r\n\r\n{"
            )
        agent = stack.enter_context(socket.socket())
        agent.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1024)
        agent.connect(("127.0.0.1", plain.agents))
        agent.sendall(m.encode(m.Hello(m.VERSION, "dc9", transfers=UNKNOWN_TRANSFERS)))
        wait_for(lambda: plain.ask("GET", "/healthz")[1]["agents"] == 1)
        assert plain.ask("GET", "/v1/transfers")[0] == 200


def test_an_accepted_transfer_survives_sigkill(tmp_path):
    with controller("ryu", tmp_path, secure=False) as first:
        _, accepted = first.ask("POST", "/v1/transfers", BODY)
    (tmp_path / "log").unlink()
    with controller("os-ken", tmp_path, secure=False) as second:
        assert second.ask("GET", f"/v1/transfers/{accepted['id']}")[1]["state"] == "pending"
        ports = dict(zip(["--port", "--openflow-port", "--agent-listen"], free_ports(3), strict=True))
        rival = quickcast(
            "serve", *(f"{a}={b}" for a, b in ports.items()), "--database", tmp_path / "state.db", status=1
        )
        assert "is locked" in rival.stderr


@pytest.mark.parametrize(
    ("rows", "cause"),
    [
        ("dc1,short", "line 2: .*it needs at least 16"),
        ("dc-1,0123456789abcdef", "did you mean 'dc1'"),
        ("dc1,0123456789abcdef\ndc2,0123456789abcdef", "line 3: each site needs one credential"),
    ],
)
def test_weak_credentials_are_refused(tmp_path, rows, cause):
    (tmp_path / "sites.csv").write_text(f"site,credential\n{rows}\n")
    with pytest.raises(InputError, match=cause):
        Credentials(str(tmp_path / "sites.csv"), load_topology("gscale"))
