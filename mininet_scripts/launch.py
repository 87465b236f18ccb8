"""Starts a lab, and waits until a transfer would work."""

import contextlib
import os
import shutil
import socket
import subprocess
import sys
import time
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import msgspec

from quickcast_app.client import Unreachable
from quickcast_app.errors import InputError, QuickCastError
from quickcast_app.network.topology import Topology

from .blueprint import CONTROL_SOCKET, Blueprint, lab_environment
from .handle import Lab, NoLab
from .preparation import LabOptions, check_machine, prepare

_READY_TIMEOUT = 240.0


@dataclass
class LaunchedLab:
    blueprint: Blueprint
    detached: bool = False  # set it, and the lab outlives this process


@contextlib.contextmanager
def launch(topology: Topology, options: LabOptions) -> Iterator[LaunchedLab]:
    """Unless detached, the lab ends with the block, or with this process even if that is killed."""
    check_machine()
    with _claim_name() as listener:
        launched = LaunchedLab(prepare(topology, options))
        process = _start_supervisor(launched.blueprint, listener)
    assert process.stdin
    try:
        with contextlib.suppress(BrokenPipeError):
            process.stdin.write(msgspec.json.encode(launched.blueprint) + b"\n")
            process.stdin.flush()
        _wait_until_ready(launched.blueprint, process)
        yield launched
    finally:
        with contextlib.suppress(BrokenPipeError):
            process.stdin.write(b"stay\n" if launched.detached else b"")
            process.stdin.close()
        if not launched.detached:
            process.wait()
            if options.temporary:  # the lab removes it too, unless it failed to start
                shutil.rmtree(launched.blueprint.folder, ignore_errors=True)


def _claim_name() -> socket.socket:
    listener = socket.socket(socket.AF_UNIX)
    try:
        listener.bind(CONTROL_SOCKET)
    except OSError:
        listener.close()
        raise QuickCastError("a lab is already running; stop it with `quickcast lab down`") from None
    return listener


def _start_supervisor(blueprint: Blueprint, listener: socket.socket) -> subprocess.Popen[bytes]:
    environment = {
        name: text for name, text in lab_environment().items() if not name.startswith("QUICKCAST_")
    }
    with open("/proc/thread-self/ns/net", "rb") as outer_network, blueprint.log("lab").open("xb") as log:
        os.fchown(log.fileno(), *blueprint.owner)
        descriptors = [listener.fileno(), outer_network.fileno()]
        unshare = [
            "unshare",
            "--net",
            "--pid",
            "--ipc",
            "--mount-proc",
            "--propagation=slave",
            "--fork",
            "--kill-child",
        ]
        return subprocess.Popen(
            [*unshare, sys.executable, "-P", "-m", f"{__package__}.supervisor", *map(str, descriptors)],
            stdin=subprocess.PIPE,
            stdout=log,
            stderr=log,
            pass_fds=descriptors,
            env=environment | blueprint.variables,
            start_new_session=True,
        )


def _wait_until_ready(blueprint: Blueprint, process: subprocess.Popen[bytes]) -> None:
    client, deadline = blueprint.client(timeout=5), time.monotonic() + _READY_TIMEOUT
    waiting_for = "its network"
    while time.monotonic() < deadline:
        time.sleep(0.1)
        if process.poll() is not None:
            raise QuickCastError(f"the lab could not start: {_last_log_line(blueprint.log('lab'))}")
        try:
            status = Lab().status()
        except NoLab:
            continue
        if blueprint.start_controller:
            _check_controller(blueprint, status)
        elif not blueprint.attached:
            return
        for host in status["hosts"]:
            if host["agent"] == "stopped":
                cause = _last_log_line(blueprint.log(f"agent-{host['name']}"))
                raise QuickCastError(f"the agent at {host['name']} could not start: {cause}")
        try:
            health = client.health()
        except Unreachable:
            waiting_for = "the controller"
            continue
        if health.switches < health.sites or health.links_down:
            waiting_for = (
                f"switches ({health.switches} of {health.sites} connected, {health.links_down} links down)"
            )
        elif blueprint.eager_agents and health.agents < (hosts := len(blueprint.topology.hosts)):
            waiting_for = f"agents ({health.agents} of {hosts} connected)"
        elif not _pair_is_ready(blueprint, health.switches):
            waiting_for = "the standby"
        else:
            return
    raise QuickCastError(f"the lab was still waiting for {waiting_for} after {_READY_TIMEOUT:g} s")


def await_controller() -> None:
    """Returns once a restarted controller answers, and has heard from the switches and agents that are running."""
    blueprint, deadline = Lab().blueprint(), time.monotonic() + _READY_TIMEOUT
    client = blueprint.client(timeout=5)
    while time.monotonic() < deadline:
        _check_controller(blueprint, status := Lab().status())
        parts = {"switch": status["sites"], "agent": status["hosts"]}
        running = {part: sum(it[part] == "running" for it in each) for part, each in parts.items()}
        with contextlib.suppress(Unreachable):
            health = client.health()
            heard = health.switches >= running["switch"] and health.agents >= running["agent"]
            if heard and _pair_is_ready(blueprint, running["switch"]):
                return
        time.sleep(0.1)
    raise QuickCastError(f"the controller lacked some switches or agents after {_READY_TIMEOUT:g} s")


def _pair_is_ready(blueprint: Blueprint, switches: int) -> bool:
    try:
        both = [client.health() for client in blueprint.client(timeout=5).each if blueprint.standby]
    except QuickCastError:
        return False
    return all(health.switches >= switches and health.has_standby for health in both)


def _check_controller(blueprint: Blueprint, status: dict[str, Any]) -> None:
    for name, controller in zip(("controller", "standby"), status["controllers"], strict=False):
        if controller["state"] != "running":
            message = f"the {name} could not start: {_last_log_line(blueprint.log(name))}"
            if controller["exit"] == 2:
                raise InputError(message)
            raise QuickCastError(message)


def _last_log_line(log: Path) -> str:
    lines = log.read_text(errors="replace").strip().splitlines()
    return lines[-1].removeprefix("Error: ") if lines else "it left no message"
