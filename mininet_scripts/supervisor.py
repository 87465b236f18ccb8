"""The first process of the lab's own network, mount and PID namespaces.

When it ends, by whatever means, the kernel ends every other process of the lab and frees its network.
So nothing here cleans up, and Mininet's cleanup, which sweeps the whole machine, is never called.
"""

import contextlib
import inspect
import json
import math
import os
import pwd
import select
import shutil
import signal
import socket
import subprocess
import sys
import threading
import time
from collections.abc import Callable
from functools import partial
from typing import IO, Any, NoReturn

import msgspec

from quickcast_app.errors import InputError, QuickCastError

from . import ovs, postgres
from .blueprint import AGENT_SOCKET, RUNTIME, STANDBY_AGENT_SOCKET, Blueprint
from .delay_line import DelayLine
from .handle import peer_of
from .shell import run
from .traffic import PROTOCOLS, Traffic, check_flow
from .unicast import Unicast
from .wan import Wan

Process = subprocess.Popen[bytes]
_PYTHON = [sys.executable, "-P", "-m"]


class Supervisor:
    def __init__(self, blueprint: Blueprint, outer_network: int) -> None:
        self._blueprint = blueprint
        # The controller and its relay stand for a machine of their own, so they do not queue behind the agents.
        self._outside = ["nice", "-n", "-10", "nsenter", f"--net=/proc/1/fd/{outer_network}"]
        self._essential: list[Process] = []
        self._controllers: dict[str, Process] = {}  # by URL
        self._database: postgres.Server | None = None
        self._agents: dict[str, Process | None] = {}  # None for one that was killed before it ever ran
        self._delay_line = None if blueprint.netem else DelayLine(blueprint.mtu, self._start_delay_line)
        self._delay_line_pid: int | None = None
        self._unicast: Unicast | None = None
        self._traffic: Traffic | None = None

    def build(self) -> None:
        blueprint = self._blueprint
        run("mount", "--no-mtab", "-t", "sysfs", "sysfs", "/sys")
        run("mount", "--no-mtab", "-t", "tmpfs", "-o", "mode=755", "tmpfs", str(RUNTIME))
        run("ip", "link", "set", "lo", "up")
        if standby := blueprint.standby:
            access = standby.database_port, standby.database_password
            log = self._open_log("postgres")
            self._database = postgres.Server(RUNTIME / "postgres", *access, log, tuple(self._outside))
            self._database.start()
        if blueprint.start_controller:
            self._start_controller(blueprint.url)
        shared = RUNTIME / "blueprint.json"
        shared.write_bytes(msgspec.json.encode(blueprint))
        gateway = self._spawn("gateway", [*self._outside, *_PYTHON, f"{__package__}.gateway", str(shared)])
        server, daemon = ovs.start(self._spawn, blueprint.datapath)
        self._essential = [gateway, server, daemon]
        self._switch_pid = daemon.pid
        self._wan = Wan(blueprint, daemon.pid, self._delay_line)
        if blueprint.unicast:
            self._unicast = Unicast(self._wan)
        if blueprint.eager_agents:
            self.ensure_agents(list(blueprint.topology.hosts))
        if blueprint.standby:
            while not self._active() and _state(self._controllers[blueprint.url]) == "running":
                time.sleep(0.05)  # so that the first is always the active one
            self._start_controller(blueprint.urls[1])

    def serve(self, listener: socket.socket) -> NoReturn:
        rerouted = time.monotonic()
        while all(process.poll() is None for process in self._essential):
            if select.select([listener], [], [], 1.0)[0]:
                with contextlib.suppress(OSError, ValueError), listener.accept()[0] as connection:
                    self._answer(connection)
            if time.monotonic() > rerouted + 1:  # the user may have shut a port, or removed a bridge, by hand
                rerouted = time.monotonic()
                with contextlib.suppress(QuickCastError):
                    self._reroute()
        print("Error: Open vSwitch, the gateway or the delay line has stopped; see their logs", flush=True)
        self.down(1)

    def _answer(self, connection: socket.socket) -> None:
        connection.settimeout(5)
        if peer_of(connection)[1] not in (0, self._blueprint.owner[0]):
            connection.sendall(b'{"error": "this lab belongs to another user"}')
            return
        with connection.makefile("rb") as lines:
            request = json.loads(lines.readline())
        actions: dict[str, Any] = {
            action.__name__: action
            for action in (
                self.status,
                self.blueprint,
                self.down,
                self.link,
                self.kill,
                self.start,
                self.ensure_agents,
                self.keep_busy,
                self.path,
                self.traffic,
            )
        }
        try:
            reply = {"result": _bound(actions, request["action"], request["arguments"])()}
        except QuickCastError as error:
            reply = {"error": str(error), "bad_input": isinstance(error, InputError)}
        connection.sendall(json.dumps(reply).encode())

    # What `quickcast lab` can ask for

    def status(self) -> dict[str, Any]:
        blueprint, wan, active = self._blueprint, self._wan, self._active()
        controller = self._controllers.get(active or blueprint.url)
        hosts = {
            name: {
                "name": name,
                "site": site,
                "root": str(blueprint.root(name)),
                "address": host.address,
                "agent": _state(self._agents[name]) if name in self._agents else "on demand",
                "agent_pid": agent.pid if (agent := self._agents.get(name)) else None,
                "host_pid": wan.host_pid(name),
            }
            for site, wired in wan.topo.wiring.items()
            for name, host in wired.hosts.items()
        }
        sites = [  # each as its first host
            hosts[names[0]]
            | {
                "name": site,
                "bridge": wan.topo.switch_names[site],
                "switch": "stopped" if site in wan.dead_switches else "running",
            }
            for site, names in blueprint.topology.hosts_at.items()
        ]
        return {
            "topology": blueprint.topology.name,
            "dir": blueprint.folder,
            "url": blueprint.url,
            "controller": _state(controller) if controller else "not started by the lab",
            "controller_exit": controller.returncode if controller else None,
            "controller_pid": controller.pid if controller else None,
            "controllers": [
                {
                    "url": url,
                    "state": _state(it),
                    "active": url == active,
                    "pid": it.pid,
                    "exit": it.returncode,
                }
                for url, it in self._controllers.items()
            ],
            "database": self._database and _state(self._database.process),
            "switch_pid": self._switch_pid,
            "controller_command": blueprint.controller_command,
            "datapath": blueprint.datapath,
            "delay_by": "netem" if blueprint.netem else "delay line",
            "delay_line_pid": self._delay_line_pid,
            "unicast": self._unicast is not None,
            "sites": sites,
            "hosts": list(hosts.values()),
            "links": wan.links(),
            "traffic": self.traffic(),
        }

    def blueprint(self) -> Any:
        return msgspec.to_builtins(self._blueprint)

    def down(self, status: int = 0) -> NoReturn:
        if self._blueprint.temporary:
            for agent in list(self._agents.values()):
                _kill(agent)
            shutil.rmtree(self._blueprint.folder, ignore_errors=True)
        os._exit(status)

    def link(
        self,
        a: str,
        b: str,
        up: bool | None = None,
        loss: float | None = None,
        delay: float | None = None,
        capacity: float | None = None,
        capacity_back: float | None = None,
    ) -> None:
        """Changes the emulated link, both ways. The controller is not told."""
        if delay is not None or capacity is not None:
            self._wan.reshape(a, b, delay, capacity, capacity_back)
        if up is not None:
            self._wan.set_link(a, b, up)
        if loss is not None:
            self._wan.set_loss(a, b, loss)
        self._reroute()

    def kill(self, part: str, site: str) -> None:
        if part == "controller":
            if not self._controllers:
                raise InputError("the lab did not start the controller, so it will not stop it")
            if self._database and not self._active():
                raise QuickCastError("the database names no controller as active, so none was killed")
            _kill(self._controllers[self._active() or self._blueprint.url])
            return
        if part == "database":
            self._shared_database().crash()
            return
        if part == "switch":
            self._blueprint.topology.check_site(site)
            self._wan.kill_switch(site)
            self._reroute()
            return
        self._blueprint.topology.check_name(site)
        for host in self._blueprint.topology.hosts_named(site):
            _kill(self._agents.setdefault(host, None))

    def start(self, part: str, site: str) -> None:
        if part == "controller":
            for url in self._blueprint.urls:
                if _state(self._controllers.get(url)) != "running":
                    self._start_controller(url)
            return
        if part == "database":
            self._shared_database().start()
            return
        if part == "switch":
            self._blueprint.topology.check_site(site)
            self._wan.start_switch(site)
            self._reroute()
            return
        self._blueprint.topology.check_name(site)
        for host in self._blueprint.topology.hosts_named(site):
            if _state(self._agents.get(host)) != "running":
                self._start_agent(host)

    def ensure_agents(self, sites: list[str]) -> None:
        """Starts those of the agents that have never run. One that was killed stays dead."""
        for host in self._blueprint.topology.hosts_named(*sites):
            if host not in self._agents and host in self._blueprint.topology.hosts:
                self._start_agent(host)

    def keep_busy(self) -> None:
        self._spawn_as_owner("busywork", self._outside, [*_PYTHON, f"{__package__}.busywork"])

    def path(self, a: str, b: str) -> list[str]:
        """The sites that ordinary traffic from `a` to `b` passes now, or none."""
        for site in (a, b):
            self._wan.topology.check_name(site)
        return self._unicast.path(a, b) if self._unicast else []

    def traffic(
        self, a: str | None = None, b: str = "", rate: float | None = None, protocol: str | None = None
    ) -> list[dict[str, Any]]:
        """Lists every flow with its counts so far. With sites, it first starts, changes or stops one.

        `rate` is in bit/s, or None for TCP with no limit. The default protocol is UDP, but a rate of 0 stops both.
        """
        if a is not None:
            rate = math.inf if rate is None else rate
            check_flow(self._wan, a, b, rate, protocol or "udp")
            if rate and not self._traffic:
                self._unicast = self._unicast or Unicast(self._wan)
                self._traffic = Traffic(self._wan, self._unicast, self._spawn)
            if self._traffic:
                for each in [protocol or "udp"] if rate or protocol else PROTOCOLS:
                    self._traffic.set_rate(a, b, each, rate)
        return self._traffic.report() if self._traffic else []

    def _reroute(self) -> None:
        if self._unicast:
            self._unicast.follow()
        if self._traffic:
            self._traffic.follow()

    # Processes

    def _start_delay_line(self, command: list[str], control: socket.socket) -> None:
        process = self._spawn("delay-line", command, control.fileno())
        self._essential.append(process)
        self._delay_line_pid = process.pid

    def _start_controller(self, url: str) -> None:
        name, command = "controller", self._blueprint.controller_command
        if self._blueprint.standby and url != self._blueprint.url:
            name, command = "standby", self._blueprint.standby.command
        self._controllers[url] = self._spawn_as_owner(name, self._outside, command)

    def _active(self) -> str | None:
        """The URL of the controller that is."""
        if not self._database:
            return (
                self._blueprint.url
                if _state(self._controllers.get(self._blueprint.url)) == "running"
                else None
            )
        from quickcast_app.storage.election import Election  # here, since only it needs psycopg

        with (
            contextlib.suppress(QuickCastError),
            contextlib.closing(Election(self._database.local_url)) as it,
        ):
            if it.has_tables() and (contact := it.look().contact):
                return f"http://127.0.0.1:{contact.rest.port}"
        return None

    def _shared_database(self) -> postgres.Server:
        if not self._database:
            raise InputError("only a lab with --standby has a database server")
        return self._database

    def _start_agent(self, site: str) -> None:
        standby = f",unix:{STANDBY_AGENT_SOCKET}" if self._blueprint.standby else ""
        options = [
            f"--site={site}",
            f"--root={self._blueprint.root(site)}",
            f"--controller=unix:{AGENT_SOCKET}{standby}",
        ]
        credential = RUNTIME / f"credential-{self._wan.topo.host_names[site]}"
        credential.write_text(self._blueprint.credentials[site])
        command = [*_PYTHON, "quickcast_app", "agent", *options, f"--credential-file={credential}"]
        self._agents[site] = self._spawn_as_owner(f"agent-{site}", self._wan.on_host(site), command)

    def _spawn_as_owner(self, name: str, nsenter: list[str], command: list[str]) -> Process:
        user, group = self._blueprint.owner
        if user:
            with contextlib.suppress(KeyError):
                command = ["env", f"HOME={pwd.getpwuid(user).pw_dir}", *command]
            nsenter = [*nsenter, f"--setuid={user}", f"--setgid={group}"]
        return self._spawn(name, [*nsenter, *command])

    def _spawn(self, name: str, command: list[str], stdin: int = subprocess.DEVNULL) -> Process:
        with self._open_log(name) as log:
            return subprocess.Popen(command, stdin=stdin, stdout=log, stderr=log)

    def _open_log(self, name: str) -> IO[bytes]:
        log = self._blueprint.log(name).open("ab")
        os.fchown(log.fileno(), *self._blueprint.owner)
        return log


def _bound(actions: dict[str, Any], name: str, arguments: dict[str, Any]) -> Callable[[], Any]:
    """A lab outlives an upgrade, so a later command may ask for what it does not have."""
    try:
        inspect.signature(actions[name]).bind(**arguments)
    except (KeyError, TypeError):
        raise QuickCastError(f"this lab does not know that request, {name!r}; start a new lab") from None
    return partial(actions[name], **arguments)


def _state(process: Process | None) -> str:
    return "running" if process and process.poll() is None else "stopped"


def _kill(process: Process | None) -> None:
    if process:
        process.kill()
        process.wait()


def main() -> None:
    """Standard input brings the blueprint. If it then ends without another line, the launcher is gone."""
    listener, outer_network = socket.socket(fileno=int(sys.argv[1])), int(sys.argv[2])
    # Mininet's shells inherit whatever they may, and would keep the lab's name taken.
    listener.set_inheritable(False)
    os.set_inheritable(outer_network, False)
    listener.listen(64)
    supervisor = Supervisor(msgspec.json.decode(sys.stdin.buffer.readline(), type=Blueprint), outer_network)
    threading.Thread(target=lambda: sys.stdin.buffer.readline() or supervisor.down(), daemon=True).start()
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: supervisor.down())
    try:
        supervisor.build()
        supervisor.serve(listener)
    except Exception as error:
        print(f"Error: {error if isinstance(error, QuickCastError) else repr(error)}", flush=True)
        os._exit(1)


if __name__ == "__main__":
    main()
