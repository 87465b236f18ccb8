"""Each fault gets its own finding. tests/lab/test_deployment.py has those that need real machines."""

import contextlib
import re
import shlex
import socket
import ssl
import subprocess
import threading
import time
from dataclasses import replace
from datetime import UTC, datetime, timedelta

import pytest

from quickcast_app import messages as m
from quickcast_app.deployment.contents import write_deployment
from quickcast_app.deployment.description import Choices
from quickcast_app.doctor.findings import ok
from quickcast_app.doctor.interface import check_buffers
from quickcast_app.doctor.lab import check_framework
from quickcast_app.doctor.reverse_path import check_reverse_path
from quickcast_app.network.load import load_topology
from quickcast_app.network.topology import Link
from quickcast_app.transport.wire import MAX_ROOM
from tests.api.conftest import Served
from tests.control.networks import RING
from tests.harness.world import World
from tests.support import free_ports, with_hosts


@pytest.fixture
def doctor(run):
    """What is not ok, by check."""

    def doctor(*options):
        report = run("doctor", "--json", *options, status=None)
        found = [it for it in report["findings"] if it["status"] != "ok" and it["check"] != "disk"]
        assert all(it["fix"] for it in found)
        return {it["check"]: it for it in found}

    return doctor


@pytest.fixture
def start():
    def start(token=None, **options):
        served = Served(World(**options), token)
        served.option = f"--url={served.url}"
        stack.callback(served.close)
        return served

    with contextlib.ExitStack() as stack:
        yield start


def test_a_running_network(doctor, run, start):
    api = start(max_groups=1)
    world = api.world
    assert doctor(api.option) == {} and "0 problems, 0 warnings" in run("doctor", api.option, "--strict")

    api.run("link", "dc1", "dc2", "--drain")
    run("doctor", api.option)
    assert "0 problems, 1 warning" in run("doctor", api.option, "--strict", status=1)
    command = shlex.split(doctor(api.option)["links"]["command"])
    run(command[1], api.option, *command[2:])
    assert doctor(api.option) == {}

    world.set_link("dc1", "dc2", up=False)
    world.disconnect_switch("dc12")
    world.kill_agent("dc5")
    world.forge(world.submit("dc3", "dc4").streams[0], "dc4", 3)
    world.wait(0.5)
    waiting = world.submit("dc2", "dc5")
    assert {check: it["message"] for check, it in doctor(api.option).items()} == {
        "switches": "not connected: dc12 (000000000000000c)",
        "agents": "not connected: dc5",
        "links": "the link between dc1 port 2 and dc2 port 2 is down",
        "datagrams": "dropped as forged: 3 at dc4",
        "groups": "the table at dc4 is full: 1 of 1",
        "transfers": f"{waiting.id} is waiting for the agent at dc5 to connect",
    }
    run("doctor", api.option, status=1)


def test_a_dead_host_is_named_though_its_neighbour_is_connected(doctor, start):
    api = start(topology=with_hosts(RING, 2, "a"))
    api.world.kill_agent("a-2")
    assert doctor(api.option)["agents"]["message"] == "not connected: a-2"


def test_a_failed_transfer_is_shown_as_text(run, start, monkeypatch):
    api = start()
    monkeypatch.setattr(time, "time", lambda: api.world.now)
    transfer = api.world.submit("dc1", "dc2")
    api.world.say("dc2", m.Received(transfer.id, "no room for \x1b[2J"))
    said = run("doctor", api.option)
    assert "no room for \\x1b[2J" in said and f"$ quickcast status {transfer.id}" in said


def test_wiring_that_contradicts_the_file(doctor, start):
    real = load_topology("gscale")
    api = start(filed=replace(real, links=(*real.links, Link("dc1", "dc12", 1e9))))
    api.world.wait(10)
    assert "a link between dc1 and dc12, but none has been found" in doctor(api.option)["wiring"]["message"]


def test_a_controller_that_refuses_or_is_not_there(doctor, start):
    assert doctor(start(token="a-token-that-is-long-enough").option)["token"]["message"].endswith(
        "needs a token"
    )
    url = f"http://127.0.0.1:{free_ports(1)[0]}"
    assert doctor(f"--url={url}")["api"]["message"] == f"no controller answers at {url} (Connection refused)"


def test_a_deployments_folder(doctor, out):
    assert doctor("--deployment=out") == {}
    (out / "switches/c/switch.key").chmod(0o644)
    command = doctor("--deployment=out")["secrets"]["command"]
    subprocess.run(command.removeprefix("sudo "), shell=True, check=True)
    assert doctor("--deployment=out") == {}


@pytest.mark.parametrize(
    ("age", "status", "said"),
    [(800, "warning", "expires"), (830, "problem", "expired"), (-5, "problem", "not valid")],
)
def test_certificates_dates_which_init_mends(doctor, init, out, tmp_path, age, status, said):
    out.rename(tmp_path / "other")
    choices = Choices(["ctl.example.net"], "/bin/true")
    write_deployment(out, load_topology("wan.yaml"), choices, None, datetime.now(UTC) - timedelta(age))
    found = doctor("--deployment=out")["certificates"]
    assert found["status"] == status and said in found["message"]
    init()
    assert doctor("--deployment=out") == {}


@pytest.mark.parametrize(
    ("pattern", "new", "check", "said"),
    [
        ("^$", "", None, ""),
        ("^token.*", "", "access", "refuse to listen for REST on 0.0.0.0"),
        ("^ca_certs.*", "", "access", "refuse to listen for OpenFlow"),
        ("^tls_.*", "", "access", "with no TLS"),
        ("api.key", "openflow.key", "certificates", "is not the key of"),
        ("api.key", "gone.key", "secrets", "No such file"),
        ("^wsapi_port", "wsapi_prot", "config", "did you mean 'wsapi_port'"),
        ("^mtu", "mut", "config", "line 14: unknown setting 'mut'"),
    ],
)
def test_a_controllers_config(doctor, out, start, monkeypatch, pattern, new, check, said):
    if check:  # it starts ryu-manager, which takes a second
        monkeypatch.setattr("quickcast_app.cli.doctor.check_framework", lambda: ok("framework", ""))
    config = out / "controller/quickcast.conf"
    text = config.read_text().replace("/etc/quickcast", str(config.parent))
    config.write_text(re.sub(pattern, new, text, flags=re.M))
    found = doctor(f"--config-file={config}", start().option)
    assert list(found) == [check] * bool(check) and all(said in it["message"] for it in found.values())


@contextlib.contextmanager
def one_handshake(out):
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(out / "controller/api.pem", out / "controller/api.key")
    with socket.create_server(("127.0.0.1", 0)) as listener:

        def accept():
            with (
                contextlib.suppress(OSError),
                context.wrap_socket(listener.accept()[0], server_side=True) as peer,
            ):
                peer.recv(1)

        threading.Thread(target=accept, daemon=True).start()
        yield listener.getsockname()[1]


def test_an_agents_way_to_its_controller(doctor, run, out):
    def check(port, ca):
        lines = ['site = "b"', 'root = "."', f"controller = {port}", f'ca = "{ca}/operator/ca.pem"']
        (out.parent / "agent.toml").write_text("\n".join(lines))
        return doctor("--agent-config=agent.toml")

    run("init", "wan.yaml", "--dir=another")
    with one_handshake(out) as port:
        assert check(port, "out") == {}
    with one_handshake(out) as port:
        assert "unable to get local issuer" in check(port, "another")["controller"]["message"]
    assert "Connection refused" in check(free_ports(1)[0], "out")["controller"]["message"]


SUBNET, DEFAULT = {"dst": "10.0.0.0/24", "dev": "eth1"}, {"dst": "default", "dev": "eth0"}


@pytest.mark.parametrize(
    ("modes", "routes", "peers", "said", "cure"),
    [
        ((0, 0), [], ["10.9.0.1"], "off on eth1", None),
        ((0, 2), [SUBNET, DEFAULT], [], "loose", None),
        ((0, 2), [SUBNET], ["10.0.0.2"], "loose", None),
        ((0, 1), [SUBNET, DEFAULT], ["10.0.0.2"], "strict", None),
        ((0, 2), [SUBNET], [], "any host outside 10.0.0.0/24", "eth1=0"),
        ((0, 2), [SUBNET], ["10.0.0.2", "10.9.0.1"], "from 10.9.0.1,", "eth1=0"),
        ((0, 2), [DEFAULT, {"dst": "10.9.0.1", "type": "blackhole"}], ["10.9.0.1"], "10.9.0.1", "eth1=0"),
        ((2, 0), [], [], "loose", "eth0=2 all=0 eth1=0"),
        ((0, 1), [SUBNET, DEFAULT], ["10.9.0.1"], "from 10.9.0.1,", "eth1=2"),
        ((1, 0), [SUBNET, DEFAULT], [], "any host outside 10.0.0.0/24", "eth1=2"),
        ((0, 1), [SUBNET], [], "strict", "eth1=0"),
    ],
)
def test_reverse_path_filtering(tmp_path, modes, routes, peers, said, cure):
    """`modes` are those of all and of eth1. A cure must leave eth0 as it was in effect."""
    for name, mode in zip(("all", "eth1", "eth0"), (*modes, 0), strict=True):
        (tmp_path / name).mkdir()
        (tmp_path / name / "rp_filter").write_text(f"{mode}\n")
    finding = check_reverse_path("eth1", routes, peers, tmp_path)
    assert said in finding.message and finding.status == ("warning" if cure else "ok")
    assert (
        finding.command and re.sub("sudo sysctl -w |net/ipv4/conf/|/rp_filter", "", finding.command)
    ) == cure


def test_small_buffers(tmp_path):
    (tmp_path / "rmem_max").write_text("212992\n")
    (tmp_path / "wmem_max").write_text(f"{MAX_ROOM}\n")
    command = check_buffers(tmp_path).command
    assert f"net.core.rmem_max={MAX_ROOM}" in command and "wmem_max" not in command
    (tmp_path / "rmem_max").write_text(f"{MAX_ROOM}\n")
    assert check_buffers(tmp_path).status == "ok"


def test_a_warning_from_python_is_not_taken_for_ryus_version(tmp_path, monkeypatch):
    (tmp_path / "sitecustomize.py").write_text(
        "import warnings\nwarnings.warn('bad escape', SyntaxWarning)\n"
    )
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    assert check_framework().message == "the controller runs on ryu-manager 4.34"
