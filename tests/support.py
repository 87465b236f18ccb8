"""Helpers for the tests that run real processes."""

import contextlib
import http.client
import json
import re
import signal
import socket
import subprocess
import sys
import time
from dataclasses import replace
from pathlib import Path

from click.testing import CliRunner

from quickcast_app.cli import main
from quickcast_app.network.topology import HostDetails

PROJECT = Path(__file__).resolve().parent.parent
BIN = Path(sys.executable).parent
QUICKCAST = str(BIN / "quickcast")


def quickcast(*arguments, status=0, **options):
    done = subprocess.run(
        [QUICKCAST, *map(str, arguments)],
        capture_output=True,
        text=True,
        errors="replace",
        check=False,
        **options,
    )
    assert "Traceback" not in done.stderr, done.stderr
    assert status in (None, done.returncode), done.stdout + done.stderr
    return done


def run_in_process(*arguments):
    """For a command that should succeed. It saves loading Matplotlib and the planner each time."""
    done = CliRunner().invoke(main.quickcast, list(map(str, arguments)), catch_exceptions=False)
    assert done.exit_code == 0, done.output
    return done


def quickcast_json(*arguments, **options):
    return json.loads(quickcast(*arguments, "--json", **options).stdout)


def with_hosts(topology, count, sites=None):
    """The same, with the hosts dc1-1, dc1-2 and so on in each of these sites."""
    details = {
        site: replace(
            topology.detail(site), hosts=tuple(HostDetails(f"{site}-{n + 1}") for n in range(count))
        )
        for site in sites or topology.sites
    }
    return replace(topology, details=topology.details | details)


def documented(page, heading=None, language=r"\w+"):
    """The code blocks in a page of the manual, or under one of its headings."""
    text = (PROJECT / "docs" / page).read_text()
    if heading:
        text = re.search(rf"^#+ {re.escape(heading)}\n(.*?)(?=^##+ |\Z)", text, re.M | re.S)[1]
    return re.findall(rf"^```{language}\n(.*?)^```", text, re.M | re.S)


def wait_for(condition, timeout=90):
    """Returns the first true result of `condition`."""
    deadline = time.monotonic() + timeout
    while not (result := condition()):
        assert time.monotonic() < deadline, f"still false after {timeout} s"
        time.sleep(0.05)
    return result


def free_ports(count):
    with contextlib.ExitStack() as stack:
        return [
            stack.enter_context(socket.create_server(("127.0.0.1", 0))).getsockname()[1] for _ in range(count)
        ]


def request(port, method, path, body=None, content_type="application/json"):
    """The status, the decoded body and the headers."""
    if body is not None and not isinstance(body, bytes):
        body = json.dumps(body).encode()
    with contextlib.closing(http.client.HTTPConnection("127.0.0.1", port, timeout=60)) as connection:
        connection.request(method, path, body, {} if body is None else {"Content-Type": content_type})
        response = connection.getresponse()
        return response.status, json.loads(response.read() or "null"), response.headers


def health(port):
    try:
        return request(port, "GET", "/healthz")[1]
    except OSError:
        return None


@contextlib.contextmanager
def running(command, log, **options):
    with open(log, "ab") as file:
        process = subprocess.Popen(list(map(str, command)), stdout=file, stderr=file, **options)
    try:
        yield process
    finally:
        process.send_signal(signal.SIGCONT)
        process.kill()
        process.wait()


@contextlib.contextmanager
def serving(command, log, port, **options):
    with running(command, log, **options) as process:
        wait_for(lambda: health(port) or process.poll() is not None, timeout=200)
        assert process.poll() is None, Path(log).read_text()
        yield process
