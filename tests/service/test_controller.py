"""The real controller process, on both frameworks, with no switches."""

import os
import signal
import socket
import subprocess
from types import SimpleNamespace
from urllib.parse import urlsplit
from urllib.request import urlopen

import pytest

from quickcast_app import messages as m
from tests.support import (
    BIN,
    QUICKCAST,
    free_ports,
    health,
    quickcast,
    quickcast_json,
    request,
    running,
    serving,
    wait_for,
)

GOOD = {"source": "dc1", "path": "data.bin", "receivers": ["dc5", "dc9"]}


def serve_line(framework, rest, openflow, agents):
    return [
        QUICKCAST,
        "serve",
        "--framework",
        framework,
        "--port",
        rest,
        "--openflow-port",
        openflow,
        "--agent-listen",
        agents,
    ]


@pytest.fixture(scope="module", params=["ryu", "os-ken"])
def controller(request, tmp_path_factory):
    ports = free_ports(3)
    log = tmp_path_factory.mktemp("controller") / "log"
    with serving(serve_line(request.param, *ports), log, ports[0]) as process:
        url = f"--url=http://127.0.0.1:{ports[0]}"
        yield SimpleNamespace(framework=request.param, ports=ports, port=ports[0], url=url, pid=process.pid)
    assert "Traceback" not in log.read_text()


def assert_problem(answer, status, cause):
    code, document, headers = answer
    assert (code, document["status"], headers["Content-Type"]) == (status, status, "application/problem+json")
    assert cause in document["detail"]


def test_it_runs_on_the_framework_asked_for_and_only_on_loopback(controller):
    assert health(controller.port)["framework"] == controller.framework
    listing = subprocess.run(["ss", "-Hltnp"], capture_output=True, text=True, check=True).stdout.splitlines()
    ours = {line.split()[3] for line in listing if f"pid={controller.pid}," in line}
    assert ours == {f"127.0.0.1:{port}" for port in controller.ports}


@pytest.mark.parametrize(
    ("body", "status", "cause"),
    [
        (GOOD | {"receivers": ["dc5", "dc1"]}, 422, "'dc1' is the source"),
        (GOOD | {"receivers": ["dc5", "dc5"]}, 422, "'dc5' is named twice"),
        (GOOD | {"receivers": ["DC-5"]}, 422, "unknown site 'DC-5'; did you mean 'dc5'"),
        (GOOD | {"source": "\ud800"}, 422, "unknown site"),
        (GOOD | {"receivers": []}, 422, "at least one receiver"),
        (GOOD | {"receivers": "dc5"}, 422, '`receivers` is a list of sites, such as ["dc5"], or "all"'),
        (GOOD | {"recievers": []}, 422, "unknown key 'recievers'; did you mean 'receivers'"),
        (GOOD | {"path": "../etc/passwd"}, 422, "has '..'"),
        (GOOD | {"dest": "/etc/passwd"}, 422, "is absolute"),
        (GOOD | {"dest": ""}, 422, "names no file"),
        (GOOD | {"path": "\ud800"}, 422, "no file name can hold"),
        (GOOD | {"size": 5}, 422, "either `path`"),
        (GOOD | {"path": None}, 422, "either `path`"),
        (GOOD | {"path": None, "size": -1}, 422, "$.size"),
        (GOOD | {"path": None, "size": 10**30}, 422, "$.size"),
        (GOOD | {"path": None, "size": True}, 422, "$.size"),
        (GOOD | {"path": None, "size": "huge"}, 422, "not a size"),
        (GOOD | {"max_rate": 0}, 422, "$.max_rate"),
        (GOOD | {"max_rate": float("nan")}, 422, "$.max_rate"),
        ([], 422, "Expected `object`, got `array`"),
        ({}, 422, "missing required field `source`"),
        (b'{"source": "dc1", "rece', 400, "not valid JSON"),
        (b"", 400, "not valid JSON"),
        (b"\xff\xfe\xfd", 400, "not valid JSON"),
        (b'{"source": "dc1", "source": "dc2"}', 400, "appears twice"),
        pytest.param(b"[" * 100_000, 422, "nested too deeply", id="deep"),
    ],
)
def test_a_bad_request_is_a_problem_document(controller, body, status, cause):
    assert_problem(request(controller.port, "POST", "/v1/transfers", body), status, cause)


@pytest.mark.parametrize(
    ("method", "path", "status", "cause"),
    [
        ("GET", "/v1/transfers/absent", 404, "no transfer 'absent'"),
        ("DELETE", "/v1/transfers/absent", 404, "no transfer 'absent'"),
        ("GET", "/v1/transfer", 404, "did you mean '/v1/transfers'"),
        ("PUT", "/v1/transfers", 405, "GET and POST"),
        ("GET", "/v1/transfers?limit=0", 422, "`limit`"),
        ("GET", "/v1/transfers?state=runing", 422, "did you mean 'running'"),
        ("GET", "/v1/transfers?state=%ff", 400, "UTF-8"),
        ("GET", "/v1/switches/dc13/groups", 404, "unknown site 'dc13'"),
        ("GET", "/v1/switches/dc1/groups", 503, "dc1 is not connected"),
    ],
)
def test_other_mistakes(controller, method, path, status, cause):
    assert_problem(request(controller.port, method, path), status, cause)


def test_a_form_post_is_refused(controller):
    assert_problem(
        request(controller.port, "POST", "/v1/transfers", GOOD, "text/plain"), 415, "application/json"
    )


def test_transfers_are_listed_in_pages_and_cancelled(controller):
    made = [
        request(controller.port, "POST", "/v1/transfers", GOOD | {"path": f"{n}\udcff"}) for n in range(5)
    ]
    assert {status for status, _, _ in made} == {201}
    assert request(controller.port, "GET", urlsplit(made[0][2]["Location"]).path)[1]["path"] == "0\udcff"
    ids, path = [], "/v1/transfers?limit=2&state=pending"
    while path:
        page = request(controller.port, "GET", path)[1]
        ids += [transfer["id"] for transfer in page["transfers"]]
        path = page["next"]
    assert ids == [transfer["id"] for _, transfer, _ in reversed(made)]
    assert "waiting for the switch at dc1 to connect" in quickcast("status", ids[0], controller.url).stdout
    assert r"dc1:4\udcff" in quickcast("status", controller.url).stdout
    for transfer_id in [*ids, ids[0]]:
        assert quickcast_json("cancel", transfer_id, controller.url)["state"] == "cancelled"


def test_send_tells_bad_input_from_failed_work(controller):
    assert "did you mean 'dc1'" in quickcast("send", "dc-1:x", "--to", "dc2", controller.url, status=2).stderr
    assert "has '..'" in quickcast("send", "dc1:../x", "--to", "dc2", controller.url, status=2).stderr
    assert "--size" in quickcast("send", "dc1", "--to", "dc2", controller.url, status=2).stderr
    late = quickcast("send", "dc1", "--size=1MB", "--to=all", "--timeout=100ms", controller.url, status=1)
    assert "not done within 100 ms, waiting for the switch" in late.stderr
    assert quickcast_json("status", controller.url)["transfers"][0]["reason"] == "cancelled at its timeout"
    with urlopen(f"http://127.0.0.1:{controller.ports[0]}/metrics") as metrics:
        assert b"\nquickcast_transfers_timed_out_total 1.0\n" in metrics.read()
    assert (
        "no controller answers" in quickcast("status", f"--url=127.0.0.1:{free_ports(1)[0]}", status=1).stderr
    )


@pytest.mark.parametrize("taken", range(3))
def test_a_second_controller_refuses_and_names_the_port(controller, taken):
    ports = free_ports(3)
    ports[taken] = controller.ports[taken]
    assert (
        f"port {ports[taken]}," in quickcast(*serve_line(controller.framework, *ports)[1:], status=1).stderr
    )


def test_agents_are_admitted_replaced_and_turned_away(controller, tmp_path):
    def agent(site):
        return ["agent", "--site", site, "--root", tmp_path, "--controller", controller.ports[2]]

    assert "did you mean 'dc1'" in quickcast(*agent("dc-1"), status=2).stderr
    with socket.create_connection(("127.0.0.1", controller.ports[2])) as newer:
        newer.sendall(m.encode(m.Hello(m.VERSION + 1, "dc1")))
        assert b"protocol 2" in newer.recv(1000)
    with running([QUICKCAST, *agent("dc1")], tmp_path / "first") as first:
        wait_for(lambda: health(controller.port)["agents"] == 1)
        with running([QUICKCAST, *agent("dc1")], tmp_path / "second") as second:
            assert first.wait() == 2
            assert "another agent has connected as dc1" in (tmp_path / "first").read_text()
            assert (
                "cannot read 'absent'"
                in quickcast("send", "dc1:absent", "--to=dc2", controller.url, status=1).stderr
            )
            second.terminate()
            assert second.wait() == 0
    wait_for(lambda: health(controller.port)["agents"] == 0)


@pytest.mark.parametrize(
    ("options", "variables"),
    [
        (["--wsapi-host=0.0.0.0"], {}),
        (["--ofp-listen-host=::"], {}),
        ([], {"QUICKCAST_AGENT_LISTEN": "0.0.0.0"}),
    ],
)
def test_any_other_address_is_refused(options, variables):
    rest, openflow = free_ports(2)
    line = [
        BIN / "ryu-manager",
        f"--wsapi-port={rest}",
        f"--ofp-tcp-listen-port={openflow}",
        *options,
        "quickcast_app.app",
    ]
    done = subprocess.run(line, env=os.environ | variables, capture_output=True, text=True, check=False)
    assert done.returncode == 2
    assert "only on loopback" in done.stderr and "Traceback" not in done.stderr


@pytest.mark.parametrize("framework", ["ryu", "os-ken"])
def test_ctrl_c_stops_it(framework, tmp_path):
    ports = free_ports(3)
    interruptible = {"preexec_fn": lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)}
    with serving(serve_line(framework, *ports), tmp_path / "log", ports[0], **interruptible) as process:
        process.send_signal(signal.SIGINT)
        assert process.wait() == 0
    assert "Traceback" not in (tmp_path / "log").read_text()
