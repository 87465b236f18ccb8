"""Real agents under the real controller's logic, on a testbed whose hosts need no switch to reach each other."""

import contextlib
import operator
import selectors
import socket
import sys
import time
from functools import partial

from quickcast_app import messages as m
from quickcast_app.control.commands import Install, Remove, Save, Tell
from quickcast_app.control.engineer import TrafficEngineer
from quickcast_app.control.events import Confirmed, Removed, SwitchState
from quickcast_app.control.model import CANCELLED, Order
from quickcast_app.network.topology import Link, Topology
from quickcast_app.planning.planner import Planner, warm_up_kernels
from quickcast_app.planning.schemes import load_scheme
from quickcast_app.settings import Settings
from quickcast_app.storage.sqlite import SqliteStore


class Switchless(contextlib.ExitStack):
    """The links are taken as fast. `send_limit` is the sending agent's --max-send-rate."""

    def __init__(self, testbed, send_limit=None, scheme="quickcast", environment=None):
        super().__init__()
        self._testbed = testbed
        self.control_bytes = 0
        topology = Topology.build("star", [Link("hub", host.name, 100e9) for host in testbed.hosts])
        warm_up_kernels()
        new_planner = partial(Planner, scheme=load_scheme(scheme))
        self._engineer = TrafficEngineer(
            Settings(), topology, new_planner, SqliteStore(":memory:").load(0), operator.call, time.monotonic
        )
        fabric = self._engineer.fabric
        for name, switch in fabric.switches.items():
            ports = frozenset([fabric.hosts[name].port, *switch.ports.values()])
            self._engineer.switch_said(SwitchState(switch.datapath_id, ports, ready=True))
        path = testbed.folder / "agents.sock"
        path.unlink(missing_ok=True)
        listener = self.enter_context(socket.create_server(str(path), family=socket.AF_UNIX))
        self._selector = self.enter_context(selectors.DefaultSelector())
        self._connections, self.agents = {}, []
        variables = [f"{name}={value}" for name, value in (environment or {}).items()]
        for host in testbed.hosts:
            options = [f"--site={host.name}", f"--root={host.root}", f"--controller=unix:{path}"]
            options += [f"--max-send-rate={send_limit}"] * bool(send_limit)
            self.agents.append(
                self.enter_context(
                    host.running("env", *variables, sys.executable, "-Pm", "quickcast_app", "agent", *options)
                )
            )
            connection = self._connections[host.name] = self.enter_context(listener.accept()[0])
            self._selector.register(connection, selectors.EVENT_READ, (host.name, m.FrameReader(m.FromAgent)))
        self.run_until(lambda: len(self._engineer.fabric.agents) == len(testbed.hosts))

    def submit(self, name=None, **order):
        self._engineer.set_time(time.monotonic())
        receivers = tuple(host.name for host in self._testbed.receivers)
        return self._engineer.submit(
            Order(self._testbed.sender.name, receivers, name and name.encode(), **order)
        ).transfer

    def copy(self, name=None, **order):
        """The seconds from the request until every copy is verified and on disk."""
        transfer = self.submit(name, **order)
        self.run_until(lambda: transfer.outcome)
        if transfer.outcome != "done":
            raise SystemExit(transfer.reason)
        return transfer.finished - transfer.submitted

    def cancel(self, transfer):
        self._engineer.steer(transfer, cancelled=CANCELLED)
        self.run_until(lambda: transfer.outcome)

    def run_for(self, seconds):
        end = time.monotonic() + seconds
        self.run_until(lambda: time.monotonic() >= end)

    def run_until(self, condition):
        self._obey()
        while not condition():
            ready = self._selector.select(0.1)
            self._engineer.set_time(time.monotonic())
            for key, _ in ready:
                site, frames = key.data
                if not (data := key.fileobj.recv(65536)):
                    raise SystemExit(f"the agent at {site} has stopped")
                self.control_bytes += len(data)
                for message in frames.feed(data):
                    if isinstance(message, m.Hello):
                        self._engineer.agent_joined(message)
                    else:
                        self._engineer.agent_said(site, message)
            self._obey()

    def _obey(self):
        while commands := self._engineer.commands():
            for command in commands:
                if isinstance(command, Tell):
                    self._connections[command.host].sendall(data := m.encode(command.message))
                    self.control_bytes += len(data)
                elif isinstance(command, Install):
                    for hop in command.route.hops:
                        self._engineer.switch_said(Confirmed(command.route.stream, hop.switch))
                elif isinstance(command, Save):
                    self._engineer.saved(None)
                elif isinstance(command, Remove):
                    self._engineer.switch_said(Removed(command.route.stream))
