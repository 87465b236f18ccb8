"""The real controller's listeners, on both frameworks: bodies in chunks, and more clients than descriptors."""

import contextlib
import http.client
import json
import os
import resource
import socket
from types import SimpleNamespace

import pytest

from quickcast_app.api.requests import MAX_BODY_BYTES
from tests.service.test_controller import serve_line
from tests.support import free_ports, health, serving, wait_for

DESCRIPTORS = 128
BODY = json.dumps({"source": "dc1", "size": 1000, "receivers": ["dc5"]}).encode()
POST = b"POST /v1/transfers HTTP/1.1\r\nHost: localhost\r\nContent-Type: application/json\r\n"
CHUNKED = b"Transfer-Encoding: chunked\r\n"


@pytest.fixture(scope="module", params=["ryu", "os-ken"])
def controller(request, tmp_path_factory):
    def limit():
        resource.setrlimit(resource.RLIMIT_NOFILE, (DESCRIPTORS, DESCRIPTORS))

    ports = dict(zip(["REST", "OpenFlow", "agents"], free_ports(3), strict=True))
    log = tmp_path_factory.mktemp("controller") / "log"
    with serving(serve_line(request.param, *ports.values()), log, ports["REST"], preexec_fn=limit) as process:
        yield SimpleNamespace(ports=ports, log=log, pid=process.pid)
    assert "Traceback" not in log.read_text()


def connect(controller, listener):
    return socket.create_connection(("127.0.0.1", controller.ports[listener]), timeout=60)


def reply(connection):
    with contextlib.closing(http.client.HTTPResponse(connection)) as response:
        response.begin()
        return response.status, json.loads(response.read())


def post(controller, headers, body):
    with connect(controller, "REST") as connection:
        connection.sendall(POST + headers + b"\r\n" + body)
        connection.shutdown(socket.SHUT_WR)
        return reply(connection)


def chunks(*pieces):
    return b"".join(b"%x\r\n%s\r\n" % (len(piece), piece) for piece in (*pieces, b""))


@pytest.mark.parametrize("headers", [CHUNKED, CHUNKED.upper()])
def test_a_body_may_come_in_chunks(controller, headers):
    status, transfer = post(controller, headers, chunks(BODY[:7], BODY[7:]))
    assert (status, transfer["source"]) == (201, "dc1")


def test_a_client_that_asks_before_it_sends_is_told_to_go_on(controller):
    with connect(controller, "REST") as connection:
        connection.sendall(POST + CHUNKED + b"Expect: 100-continue\r\n\r\n")
        assert connection.recv(12, socket.MSG_PEEK) == b"HTTP/1.1 100"
        connection.sendall(chunks(BODY))
        assert reply(connection)[0] == 201


@pytest.mark.parametrize(
    ("headers", "body", "status", "cause"),
    [
        (CHUNKED, chunks(b" " * (MAX_BODY_BYTES + 1)), 413, "larger than the limit"),
        (CHUNKED, BODY + b"\r\n", 400, "malformed or cut short"),
        (CHUNKED, chunks(BODY)[:20], 400, "malformed or cut short"),
        (b"Content-Length: 999\r\n", BODY, 400, "shorter than its Content-Length"),
        (b"Transfer-Encoding: gzip, chunked\r\n", b"", 400, "only Transfer-Encoding"),
        (b"Content-Encoding: gzip\r\n", b"", 415, "must not be compressed"),
    ],
    ids=["huge", "malformed", "cut", "short", "other coding", "compressed"],
)
def test_a_body_that_cannot_be_read_is_refused_with_the_cause(controller, headers, body, status, cause):
    answered, problem = post(controller, headers, body)
    assert answered == status and cause in problem["detail"]


def assert_switches_and_agents_are_served(controller):
    with connect(controller, "OpenFlow") as switch:
        assert switch.recv(2) == b"\x04\x00"  # an OpenFlow 1.3 hello
    with connect(controller, "agents") as agent:
        agent.shutdown(socket.SHUT_WR)
        assert agent.recv(1) == b""  # it has been read to its end, and closed


def test_idle_rest_clients_leave_room_for_switches_and_agents(controller):
    start = len(controller.log.read_text())
    with contextlib.ExitStack() as idle:
        for _ in range(DESCRIPTORS + 20):
            idle.enter_context(connect(controller, "REST"))
        wait_for(lambda: len(os.listdir(f"/proc/{controller.pid}/fd")) > DESCRIPTORS * 3 // 4)
        assert_switches_and_agents_are_served(controller)
    assert health(controller.ports["REST"])
    assert "Too many open files" not in controller.log.read_text()[start:]


@pytest.mark.parametrize("crowded", ["agents", "OpenFlow"])
def test_every_listener_serves_again_after_descriptors_ran_out(controller, crowded):
    start = len(controller.log.read_text())

    def failed_to_accept(listener):
        return f"for {listener}: [Errno 24]" in controller.log.read_text()[start:]

    with contextlib.ExitStack() as idle:
        for _ in range(DESCRIPTORS + 20):
            idle.enter_context(connect(controller, crowded))
        wait_for(lambda: failed_to_accept(crowded))
        for listener in controller.ports:
            # Two, as a thread that already waits in accept() holds a descriptor for the first.
            idle.enter_context(connect(controller, listener))
            idle.enter_context(connect(controller, listener))
        wait_for(lambda: all(map(failed_to_accept, controller.ports)))
    assert health(controller.ports["REST"])
    assert_switches_and_agents_are_served(controller)
