"""The real controller as a process on the simulated clock. No other file of the harness knows its insides."""

import operator
from collections import deque
from functools import partial

from quickcast_app import messages as m
from quickcast_app.api import handlers, network_views, schemas, views
from quickcast_app.api.problems import Problem
from quickcast_app.control.engineer import TrafficEngineer
from quickcast_app.control.model import Tell
from quickcast_app.control.store import Store
from quickcast_app.errors import InputError, QuickCastError
from quickcast_app.openflow import readback
from quickcast_app.openflow.comparison import compare
from quickcast_app.openflow.switches import Switches
from quickcast_app.planning.planner import SMALLEST_STRIPE, Planner
from quickcast_app.planning.schemes import load_scheme

REFUSALS = (Problem, QuickCastError)  # what a request raises where REST would answer with an error


class Database:
    """It outlives every controller."""

    def __init__(self, path=":memory:"):
        self.store = Store(str(path))
        self.close = self.store.close

    def documents(self):
        return self.store.load()

    def set_full(self, full):
        """While it is full, every write fails."""
        self.store._db.execute(f"PRAGMA query_only = {full}")

    def limit_pages(self, count):
        """SQLite's own kind of full: only a write that needs another page fails."""
        self.store._db.execute(f"PRAGMA max_page_count = {count}")


class Controller:
    """Stands in for service/loop.py, and so is also what the REST application calls.

    An agent's link has `site` and `send`. `to_switch` takes a datapath and its bytes.
    """

    framework = "model"
    offload = staticmethod(operator.call)

    def __init__(self, clock, settings, topology, discover, scheme, database, to_switch):
        self.running = False
        self.calls = 0
        self._clock, self._settings, self._topology, self._discover = clock, settings, topology, discover
        self._scheme, self._database, self._to_switch = scheme, database, to_switch
        self._timer = None

    # The process

    def start(self):
        parts = self._settings, self._topology, self._new_planner, self._database.store, self.offload
        self._engineer = TrafficEngineer(*parts, self._clock.time, self._discover)
        self._switches = Switches(self._engineer)
        self._events, self._agents, self._measured = deque(), {}, []
        self._stalled, self._told_time, self.running = False, None, True
        self._send()
        self._wake(self._clock.now)

    def kill(self):
        self.running = False
        if self._timer:
            self._timer.cancel()
            self._timer = None

    def set_stalled(self, stalled):
        self._stalled = stalled
        self._wake(self._clock.now)

    def leftovers(self):
        """What it still holds or waits for, beyond what REST shows. Nothing, once every transfer has ended."""
        streams, ledger = self._engineer.streams, self._engineer.ledger
        ids = min(len(self._settings.group_ids), self._settings.multicast_prefix.num_addresses)
        held = {
            "streams": len(streams.open) + len(streams.starting),
            "group ids or addresses": ids - streams.free,
            "waiting transfers": len(ledger.waiting),
            "awaited reports": len(streams.awaiting_last_report),
        }
        return [name for name, count in held.items() if count]

    def report_mismatch(self, text):
        """For a text that no real mismatch would have."""
        self._engineer.fabric.turned_away(0, text)

    def _new_planner(self, topology):
        scheme = self._scheme or load_scheme(self._settings.scheme)
        return Planner(topology, scheme, 1 - self._settings.feedback_share, SMALLEST_STRIPE)

    def _post(self, event, *arguments):
        self._events.append(partial(event, *arguments))
        self._wake(self._clock.now)

    def _wake(self, when):
        if self._timer:
            if self._timer.when() <= when:
                return
            self._timer.cancel()
        self._timer = self._clock.call_at(when, self._turn)

    def _turn(self):
        self._timer = None
        if not self._stalled:
            self._tell_time()
            while self._events:
                self._events.popleft()()
            self._send()
            self._wake(self._engineer.deadline())

    def _tell_time(self):
        if self._told_time != (now := self._clock.now):
            self._told_time = now
            self._engineer.set_time(now)
            self._switches.set_time(now)

    def _send(self):
        while commands := self._engineer.commands():
            for command in commands:
                if not isinstance(command, Tell):
                    self._switches.obey(command)
                elif link := self._agents.get(command.site):
                    link.send(command.message)
        for datapath, data in self._switches.outgoing():
            self._to_switch(datapath, data)

    # Switches

    def switch_connected(self, datapath, ports):
        self._post(self._switches.connected, datapath, ports)

    def switch_disconnected(self, datapath):
        self._post(self._switches.disconnected, datapath)

    def port_changed(self, status):
        self._post(self._switches.port_changed, status)

    def packet_in(self, packet):
        self._post(self._switches.packet_in, packet)

    def replied(self, replies):
        self._post(self._take_replies, replies)

    def _take_replies(self, replies):
        for reply in replies:
            self._switches.replied(reply)

    # Agents

    def heard(self, link, message):
        """The message is None when the connection has ended."""
        self._post(self._agent_event, link, message)

    def _agent_event(self, link, message):
        if isinstance(message, m.Hello):
            self._admit(link, message)
        elif self._agents.get(link.site) is not link:
            return
        elif message is None:
            self._drop(link.site)
        elif isinstance(message, m.Measured):
            self._measured.append(message)
        else:
            self._engineer.agent_said(link.site, message)

    def _admit(self, link, hello):
        try:
            self._engineer.check_site(hello.site)
        except InputError as error:
            link.send(m.Refused(str(error)))
            return
        if hello.site in self._agents:
            self._drop(hello.site)
        self._send()  # what was meant for an earlier agent must not reach this one
        self._agents[hello.site] = link
        self._engineer.agent_joined(hello)

    def _drop(self, site):
        del self._agents[site]
        self._engineer.agent_left(site)

    # What the REST application needs

    def call(self, action):
        self.calls += 1
        self._tell_time()
        try:
            return action(self._engineer)
        finally:
            self._wake(self._clock.now)
            self._clock.settle()

    def watch_links(self):
        self.call(lambda _: self._switches.watch())

    def read_groups(self, site):
        if not (connection := self._switches.connection(site)):
            raise QuickCastError(f"the switch at {site} is not connected")
        answers = []
        self.call(lambda _: readback.read_groups(connection, answers.append))
        return answers[0]

    def compare(self, transfer):
        routes = [stream.route for stream in transfer.streams]
        return list(self.call(lambda _: compare(routes, self._switches.by_site, lambda: None)).values())

    def measure(self, site, path):
        self.call(lambda _: self._agents[site].send(m.Measure(0, path)))
        answer = self._measured.pop()
        if answer.error:
            raise InputError(f"{site}: {answer.error}")
        return answer.size

    # Users' requests, through the REST handlers

    def submit(self, request, idempotency_key):
        return handlers.submit_transfer(self, request, idempotency_key)

    def plan(self, request):
        return handlers.plan_transfer(self, request)

    def cancel(self, transfer_id):
        handlers.cancel_transfer(self, transfer_id)

    def pause(self, transfer_id):
        handlers.pause_transfer(self, transfer_id)

    def resume(self, transfer_id):
        handlers.resume_transfer(self, transfer_id)

    def set_priority(self, transfer_id, priority):
        handlers.change_transfer(self, transfer_id, schemas.TransferChange(priority))

    def change_link(self, change):
        handlers.change_link(self, change)

    def change_site(self, site, change):
        handlers.change_site(self, site, change)

    # What REST shows. Looking takes no turn of the loop.

    def transfer_ids(self):
        """Oldest first."""
        return list(self._engineer.ledger.transfers)

    def transfer(self, transfer_id):
        return views.transfer_view(self._engineer.ledger.transfers[transfer_id], self._settings.mtu)

    def network(self):
        return network_views.network_view(self._engineer)

    def health(self):
        return network_views.health_view(self._engineer, self.framework)
