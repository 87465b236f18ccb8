"""The one loop that owns the controller's state. Every other thread posts its events to it."""

import contextlib
import itertools
import logging
import time
from collections import deque
from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

from quickcast_app import messages as m
from quickcast_app.control.engineer import TrafficEngineer
from quickcast_app.control.model import Tell, Transfer
from quickcast_app.errors import InputError, QuickCastError
from quickcast_app.openflow import readback
from quickcast_app.openflow.comparison import Comparison, Comparisons, compare
from quickcast_app.openflow.switches import Switches
from quickcast_app.service import framework
from quickcast_app.service.agent_links import AgentLink
from quickcast_app.service.credentials import Credentials
from quickcast_app.service.framework import hub

log = logging.getLogger("quickcast")

Result = TypeVar("Result")
_SWITCH_TIMEOUT, _MEASURE_TIMEOUT = 10.0, 20.0
_MOST_PACKETS_WAITING = 5000  # any host can cause them, and they must not crowd out the rest
_TURN_SECONDS = 0.003  # then the other green threads get theirs
_REPORT_INTERVAL = 0.1
_EPOCH = time.time() - time.monotonic()


def clock() -> float:
    """A calendar time that never jumps."""
    return _EPOCH + time.monotonic()


class Loop:
    offload = staticmethod(framework.offload)
    framework = framework.NAME

    def __init__(self, engineer: TrafficEngineer, credentials: Credentials) -> None:
        self.switches = Switches(engineer)
        self._engineer = engineer
        self._events = hub.Queue()
        # Someone is waiting for these, so they jump the queue.
        self._calls: deque[Callable[[], None]] = deque()
        self._agents: dict[str, AgentLink] = {}
        self._credentials = credentials
        self._newest_reports: dict[AgentLink, m.Report] = {}
        self._questions: dict[tuple[str, int], Callable[[m.Measured], None]] = {}  # by site and number
        self._question_numbers = itertools.count()

    # For other threads

    def post(self, event: Callable[..., None], *arguments: Any) -> None:
        self._events.put(partial(event, *arguments))

    def post_packet(self, packet: Any) -> None:
        if self._engineer.survey and self._events.qsize() < _MOST_PACKETS_WAITING:
            self.post(self.switches.packet_in, packet)

    def call(self, action: Callable[[TrafficEngineer], Result]) -> Result:
        answers = hub.Queue()

        def answer() -> None:
            try:
                answers.put((action(self._engineer), None))
            except Exception as error:
                answers.put((None, error))

        self._calls.append(answer)
        self.post(lambda: None)
        result: Result
        result, error = answers.get()
        if error:
            raise error
        return result

    def watch_links(self) -> None:
        self.post(self.switches.watch)

    def read_groups(self, site: str) -> list[readback.HeldGroup]:
        answers = hub.Queue()

        def ask(_: TrafficEngineer) -> None:
            if not (connection := self.switches.connection(site)):
                raise QuickCastError(f"the switch at {site} is not connected")
            readback.read_groups(connection, answers.put)

        self.call(ask)
        try:
            groups: list[readback.HeldGroup] | None = answers.get(timeout=_SWITCH_TIMEOUT)
        except hub.QueueEmpty:
            groups = None
        if groups is None:
            raise QuickCastError(f"the switch at {site} did not list its groups")
        return groups

    def compare(self, transfer: Transfer) -> list[Comparison]:
        """Its open streams' entries, planned and held. A switch that does not answer in time has none held."""
        answers = hub.Queue()

        def ask(_: TrafficEngineer) -> Comparisons:
            routes = [stream.route for stream in transfer.streams]
            return compare(routes, self.switches.by_site, partial(answers.put, None))

        found = self.call(ask)
        with contextlib.suppress(hub.QueueEmpty):
            answers.get(timeout=_SWITCH_TIMEOUT)
        return self.call(lambda _: list(found.values()))

    def measure(self, site: str, path: bytes) -> int:
        """The bytes in a file or folder at a site. Raises InputError if its agent cannot read it."""
        answers, number = hub.Queue(), next(self._question_numbers)

        def ask(engineer: TrafficEngineer) -> None:
            if site not in self._agents:
                raise QuickCastError(f"the agent at {site} is not connected, so the size is unknown")
            if m.MEASURE not in engineer.fabric.agents[site].features:
                raise QuickCastError(f"the agent at {site} is too old to tell the size; upgrade it")
            self._questions[site, number] = answers.put
            self._agents[site].send(m.Measure(number, path))

        self.call(ask)
        try:
            answer: m.Measured = answers.get(timeout=_MEASURE_TIMEOUT)
        except hub.QueueEmpty:
            raise QuickCastError(
                f"the agent at {site} did not tell the size in {_MEASURE_TIMEOUT:g} s"
            ) from None
        finally:
            del self._questions[site, number]
        if answer.error:
            raise InputError(f"{site}: {answer.error}")
        return answer.size

    def heard(self, link: AgentLink, message: m.FromAgent | None) -> None:
        if isinstance(message, m.Report) and message.streams and not message.streams[0].last:
            # Reports are cumulative, so only each agent's newest counts. Waking for each would cost more than it.
            self._newest_reports[link] = message
        else:
            self.post(self._agent_event, link, message)

    # On the loop

    def run(self) -> None:
        next_reports = 0.0
        while True:
            event = self._next_event(max(0.001, min(self._engineer.deadline(), next_reports) - clock()))
            now = clock()
            if now >= next_reports:
                next_reports = now + min(_REPORT_INTERVAL, self._engineer.settings.slot / 4)
                for link in list(self._newest_reports):
                    self.post(self._take_newest_report, link)
            for part in (self._engineer, self.switches):
                _guarded(partial(part.set_time, now))
            while event:
                _guarded(event)
                event = self._next_event(None) if clock() < now + _TURN_SECONDS else None
            if self._calls:
                _guarded(self._calls.popleft())
                hub.sleep(0)  # the reply need not wait for the work that the call has caused
            _guarded(self.send)
            hub.sleep(0)

    def _next_event(self, wait: float | None) -> Callable[[], None] | None:
        try:
            event: Callable[[], None] = self._events.get(bool(wait) and not self._calls, wait)
        except hub.QueueEmpty:
            return None
        return event

    def send(self) -> None:
        while commands := self._engineer.commands():
            for command in commands:
                if not isinstance(command, Tell):
                    self.switches.obey(command)
                elif link := self._agents.get(command.site):
                    link.send(command.message)
        for datapath, data in self.switches.outgoing(framework.can_take):
            datapath.send(data)

    def _take_newest_report(self, link: AgentLink) -> None:
        if report := self._newest_reports.pop(link, None):
            self._agent_event(link, report)

    def _agent_event(self, link: AgentLink, message: m.FromAgent | None) -> None:
        if link.site is None:
            if isinstance(message, m.Hello):
                self._admit(link, message)
            elif message:
                link.refuse("it did not begin with Hello")
        elif message is None:
            log.warning("the agent at %s disconnected", link.site)
            self._drop(link.site)
        elif isinstance(message, m.Measured):
            if deliver := self._questions.get((link.site, message.question)):
                deliver(message)
        else:
            self._engineer.agent_said(link.site, message)

    def _admit(self, link: AgentLink, hello: m.Hello) -> None:
        try:
            if hello.version != m.VERSION:
                raise InputError(f"it speaks protocol {hello.version}, and the controller speaks {m.VERSION}")
            self._credentials.check(hello.site, hello.credential)
            self._engineer.check_site(hello.site)
        except InputError as error:
            log.warning("turned an agent away: %s", error)
            if hello.site not in self._agents:
                why = f"the agent of {hello.site[:80]!r} was turned away: {error}"
                self._engineer.fabric.turned_away(hello.site[:200], why, clock())
            link.refuse(str(error))
            return
        # The newer one wins, as the older is most often a dead connection that nobody has noticed yet.
        if hello.site in self._agents:
            self._drop(hello.site).refuse(f"another agent has connected as {hello.site}")
        self.send()  # what was meant for an earlier agent at this site, keys included, must not reach this one
        link.site = hello.site
        self._agents[hello.site] = link
        self._engineer.agent_joined(hello)

    def _drop(self, site: str) -> AgentLink:
        link = self._agents.pop(site)
        link.site = None
        self._engineer.agent_left(site)
        return link


def _guarded(event: Callable[[], None]) -> None:
    try:
        event()
    except Exception:
        log.exception("unexpected error in the controller")
