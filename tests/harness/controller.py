"""The real controller as a process on the simulated clock. No other file of the harness knows its insides."""

import logging
import operator
from collections import deque
from contextlib import contextmanager
from functools import partial

from quickcast_app.api import handlers, network_views, schemas, views
from quickcast_app.api.problems import Problem
from quickcast_app.control.engineer import TrafficEngineer
from quickcast_app.control.tokens import ANYONE
from quickcast_app.errors import QuickCastError
from quickcast_app.openflow import readback
from quickcast_app.openflow.comparison import compare
from quickcast_app.planning.planner import SMALLEST_STRIPE, Planner
from quickcast_app.planning.schemes import load_scheme
from quickcast_app.service.credentials import Credentials
from quickcast_app.service.dispatcher import Dispatcher
from quickcast_app.storage.sqlite import SqliteStore
from quickcast_app.storage.store import StoreError

REFUSALS = (Problem, QuickCastError)  # what a request raises where REST would answer with an error
_PATIENCE = 10  # seconds, for a reply


class Database:
    """It outlives every controller."""

    def __init__(self, path=":memory:"):
        self.store = SqliteStore(str(path))
        self.close = self.store.close
        self.delay = 0.0

    def documents(self):
        return [row[0] for row in self.store._db.execute("SELECT document FROM transfers ORDER BY number")]

    def dump(self):
        return "\n".join(self.store._db.iterdump())

    def set_full(self, full):
        """While it is full, every write fails."""
        self.store._db.execute(f"PRAGMA query_only = {full}")

    def limit_pages(self, count):
        """SQLite's own kind of full: only a write that needs another page fails."""
        self.store._db.execute(f"PRAGMA max_page_count = {count}")


class Controller:
    """Stands in for service/loop.py, and so is also what the REST application calls.

    An agent's link has `send` and `refuse`. `to_switch` takes a datapath and its bytes.
    """

    framework = "model"
    offload = staticmethod(operator.call)

    def __init__(self, clock, tick, settings, topology, discover, scheme, database, to_switch):
        self.running = False
        self.calls = 0
        self.found_dead = set()  # the links that any controller has taken to drop everything
        self.errors, self.may_err = [], False
        self._tick = tick
        self._clock, self._settings, self._topology, self._discover = clock, settings, topology, discover
        self._scheme, self._database, self._to_switch = scheme, database, to_switch
        self._timer = None
        self.deliver = None  # takes a letter to a `notify` URL, and returns what went wrong

    # The process

    def start(self):
        stored = self._store().load(self._clock.now)
        parts = self._settings, self._topology, self._new_planner, stored, self.offload
        self._engineer = TrafficEngineer(*parts, self._clock.time, self._discover)
        self._engineer.fabric.blame = partial(self._note_blame, self._engineer.fabric.blame)
        self._dispatcher = Dispatcher(self._engineer, Credentials(None, None), self._write, self._notify)
        self._switches, self._events = self._dispatcher.switches, deque()
        self._stalled, self._told_time, self.running = False, None, True
        self._turn()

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
        engineer = self._engineer
        allocator, ledger = engineer.allocator, engineer.ledger
        ids = min(len(self._settings.group_ids), self._settings.multicast_prefix.num_addresses)
        held = {
            "streams": allocator.open or allocator.closed,
            "group ids or addresses": ids - allocator.free,
            "room in group tables": +engineer.fabric.tables.used,
            "waiting transfers": engineer._agenda.waiting,
            "transfers by host": engineer._agenda._by_host,
            "reviews": engineer._reviews._next or engineer._reviews.cramped,
            "promises": engineer.promises.watched or engineer.fabric.planner._state.calendar,
            "destinations": ledger._writers,
            "saves": not all(map(ledger.is_saved, ledger.transfers.values())),
            "replies": self._dispatcher._askers,
        }
        return [name for name, count in held.items() if count]

    def report_mismatch(self, text):
        """For a text that no real mismatch would have."""
        self._engineer.fabric.turned_away(0, text)

    def _store(self):
        return self._database.store

    def _note_blame(self, blame, a, b, silent):
        if silent:
            self.found_dead.add(frozenset((a, b)))
        return blame(a, b, silent)

    def _new_planner(self, topology):
        scheme = self._scheme or load_scheme(self._settings.scheme)
        return Planner(
            topology, scheme, 1 - self._settings.feedback_share, SMALLEST_STRIPE, self._settings.slot
        )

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
            with self._watching_for_errors():
                self._tell_time()
                while self._events:
                    self._events.popleft()()
                self._dispatcher.run()
            for datapath, data in self._switches.outgoing():
                self._to_switch(datapath, data)
            for datapath in self._switches.replaced():
                datapath.close()
            self._wake(self._engineer.deadline())

    def _tell_time(self):
        if self._told_time != (now := self._clock.now):
            self._told_time = now
            self._dispatcher.set_time(now)

    @contextmanager
    def _watching_for_errors(self):
        """The controller logs an unexpected error and goes on. A test should stop."""
        logger = logging.getLogger("quickcast")
        logger.addFilter(self._note_error)
        try:
            yield
        finally:
            logger.removeFilter(self._note_error)
        if self.errors and not self.may_err:
            raise self.errors[0]

    def _note_error(self, record):
        if record.exc_info:
            self.errors.append(record.exc_info[1])
        return True

    def _write(self, rows):
        """A write and its acknowledgement each take the database's delay, and a kill can come between them."""
        engineer, delay = self._engineer, self._database.delay

        def later(step):
            alive = lambda: self.running and self._engineer is engineer  # noqa: E731
            self._clock.call_at(self._clock.now + delay, lambda: alive() and step())

        def write():
            trouble = None
            try:
                self._store().write(rows)
            except StoreError as error:
                trouble = str(error)
            later(partial(self._post, engineer.saved, trouble))

        later(write)

    def _notify(self, letter, answered):
        self._post(answered, self.deliver(letter))

    # Switches

    def switch_connected(self, datapath, ports, auxiliary=False):
        self._post(self._switches.connected, datapath, ports, auxiliary)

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
        self._post(self._dispatcher.heard, link, message)

    # What the REST application needs

    def now(self):
        return self._clock.now

    def tokens(self):
        return self._engineer.ledger.tokens

    def call(self, action):
        self.calls += 1
        with self._watching_for_errors():
            self._tell_time()
        try:
            return action(self._engineer)
        finally:
            self._wake(self._clock.now)
            self._clock.settle()

    def request(self, ask, view):
        answers = []

        def answered(reply):
            try:
                if reply.error:
                    raise QuickCastError(reply.error)
                answers.append(view(self._engineer, reply.request))
            except REFUSALS as refusal:
                answers.append(refusal)

        self.call(lambda engineer: self._dispatcher.await_reply(ask(engineer), answered))
        if isinstance(answer := self._first_of(answers), Exception):
            raise answer
        return answer

    def _first_of(self, answers):
        limit = self._clock.now + _PATIENCE
        while not answers:
            assert self._clock.now < limit, "a request is never answered"
            self._clock.advance(limit, self._tick)
        return answers[0]

    def hand_over(self):
        raise Problem(409, "this controller has no standby")

    def watch_links(self):
        self.call(lambda _: self._switches.watch())

    def read_groups(self, site):
        if not (switch := self._dispatcher.switches_by_name()[site]).connection:
            raise QuickCastError(f"the switch at {site} is not connected")
        answers = []
        self.call(lambda _: readback.read_groups(switch, answers.append))
        return self._first_of(answers)

    def compare(self, transfer):
        routes, switches = [stream.route for stream in transfer.streams], self._dispatcher.switches_by_name()
        return list(self.call(lambda _: compare(routes, switches, lambda: None)).values())

    def ask(self, site, question):
        answers = []
        self.call(lambda _: self._dispatcher.ask(site, question(0), answers.append))
        return self._first_of(answers)

    # Users' requests, through the REST handlers

    def submit(self, request, idempotency_key):
        return handlers.submit_transfer(self, ANYONE, request, idempotency_key)

    def plan(self, request):
        return handlers.plan_transfer(self, ANYONE, request)

    def cancel(self, transfer_id):
        return handlers.cancel_transfer(self, ANYONE, transfer_id, schemas.Cancellation())

    def pause(self, transfer_id):
        handlers.pause_transfer(self, ANYONE, transfer_id)

    def resume(self, transfer_id):
        handlers.resume_transfer(self, ANYONE, transfer_id)

    def change(self, transfer_id, **changes):
        handlers.change_transfer(self, ANYONE, transfer_id, schemas.TransferChange(**changes))

    def change_link(self, change):
        handlers.change_link(self, ANYONE, change)

    def change_site(self, site, change):
        handlers.change_site(self, ANYONE, site, change)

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
