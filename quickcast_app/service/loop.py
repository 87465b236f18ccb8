"""The one loop that owns the controller's state. Every other thread posts its events to it."""

import contextlib
import itertools
import logging
import time
from collections import deque
from collections.abc import Callable
from functools import partial
from typing import Any, Generic, NoReturn, Protocol, TypeVar

from msgspec.structs import replace

from quickcast_app import messages as m
from quickcast_app.api.problems import Problem
from quickcast_app.control.commands import Reply, Request
from quickcast_app.control.engineer import TrafficEngineer
from quickcast_app.control.model import Transfer
from quickcast_app.control.standing import Standing
from quickcast_app.control.tokens import Tokens
from quickcast_app.errors import INTERNAL_ERROR, QuickCastError
from quickcast_app.openflow import readback
from quickcast_app.openflow.comparison import Comparison, Comparisons, compare
from quickcast_app.service import framework
from quickcast_app.service.agent_links import AgentLink
from quickcast_app.service.credentials import Credentials
from quickcast_app.service.dispatcher import Dispatcher, guarded
from quickcast_app.service.framework import hub
from quickcast_app.service.notifier import Letter, deliver
from quickcast_app.storage.store import Store, StoreError

log = logging.getLogger("quickcast")

Result = TypeVar("Result")
_SWITCH_TIMEOUT, _AGENT_TIMEOUT = 10.0, 20.0
_MOST_PACKETS_WAITING = 5000  # any host can cause them, and they must not crowd out the rest
_TURN_SECONDS = 0.003  # then the other green threads get theirs
_REPORT_INTERVAL, _REPORTS_AT_ONCE = 0.1, 8
_EPOCH = time.time() - time.monotonic()


def clock() -> float:
    """A calendar time that never jumps."""
    return _EPOCH + time.monotonic()


class Partner(Protocol):
    """What a loop needs of a controller that is one of a pair."""

    def in_doubt(self) -> bool: ...

    def hand_over(self) -> str: ...


class Loop:
    offload = staticmethod(framework.offload)
    framework = framework.NAME
    now = staticmethod(clock)

    def __init__(
        self, engineer: TrafficEngineer, store: Store, credentials: Credentials, pair: Partner | None
    ) -> None:
        self._pair, self._stopped = pair, False
        self._awaited: set[_Answer[Any]] = set()
        self._events, self._saves = hub.Queue(), hub.Queue()
        self.dispatcher = Dispatcher(engineer, credentials, self._saves.put, self._notify)
        self._engineer, self.switches, self._store = engineer, self.dispatcher.switches, store
        # Someone is waiting for these, so they jump the queue.
        self._calls: deque[Callable[[], None]] = deque()
        self._newest_reports: dict[AgentLink, tuple[m.Report, float]] = {}  # and when each came
        self._question_numbers = itertools.count()

    # For other threads

    def start(self) -> None:
        # The first turn hands the inherited routes to the switches' side, before any switch can be audited.
        self.dispatcher.run()
        hub.spawn(self._run)
        hub.spawn(self._write_saves)

    def stop(self) -> None:
        self._stopped = True
        self._saves.put(None)
        self.post(lambda: None)
        for answer in list(self._awaited):
            answer.give(_deposed)

    @property
    def standing(self) -> Standing:
        return self._engineer.standing

    @standing.setter
    def standing(self, standing: Standing) -> None:
        self._engineer.standing = standing

    @property
    def unfinished(self) -> int:
        return len(self._engineer.ledger.active)

    def hand_over(self) -> str:
        if not self._pair:
            raise Problem(409, "this controller has no standby, for which its `database` must be PostgreSQL")
        return self._pair.hand_over()

    def post(self, event: Callable[..., None], *arguments: Any) -> None:
        self._events.put(partial(event, *arguments))

    def tokens(self) -> Tokens:
        return self._engineer.ledger.tokens

    def post_packet(self, packet: Any) -> None:
        if self._engineer.discovery and self._events.qsize() < _MOST_PACKETS_WAITING:
            self.post(self.switches.packet_in, packet)

    def call(self, action: Callable[[TrafficEngineer], Result]) -> Result:
        answer = _Answer[Result]()
        self._post_first(partial(answer.give, partial(action, self._engineer)))
        return self._take(answer)

    def request(
        self, ask: Callable[[TrafficEngineer], Request], view: Callable[[TrafficEngineer, Request], Result]
    ) -> Result:
        answer = _Answer[Result]()

        def result_of(reply: Reply) -> Result:
            if reply.error:
                raise QuickCastError(reply.error)
            return view(self._engineer, reply.request)

        def answered(reply: Reply) -> None:
            answer.give(partial(result_of, reply))

        self.call(lambda engineer: self.dispatcher.await_reply(ask(engineer), answered))
        return self._take(answer)

    def _take(self, answer: "_Answer[Result]") -> Result:
        self._awaited.add(answer)
        try:
            if self._stopped:
                answer.give(_deposed)
            return answer.take()
        finally:
            self._awaited.remove(answer)

    def _write_saves(self) -> None:
        """A thread of its own, so that a slow disk holds up no rates."""
        while (rows := self._saves.get()) is not None:
            trouble = None
            try:
                framework.offload(self._store.write, rows)
            except StoreError as error:
                trouble = str(error)
            except Exception:
                log.exception("unexpected error in the database")
                trouble = INTERNAL_ERROR
            self._post_first(partial(self._engineer.saved, trouble))
        framework.offload(self._store.close)

    def watch_links(self) -> None:
        self.post(self.switches.watch)

    def read_groups(self, site: str) -> list[readback.HeldGroup]:
        answers = hub.Queue()

        def ask(_: TrafficEngineer) -> None:
            switch = self.dispatcher.switches_by_name().get(site)
            if not (switch and switch.connection):
                raise QuickCastError(f"the switch at {site} is not connected")
            readback.read_groups(switch, answers.put)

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
            return compare(routes, self.dispatcher.switches_by_name(), partial(answers.put, None))

        found = self.call(ask)
        with contextlib.suppress(hub.QueueEmpty):
            answers.get(timeout=_SWITCH_TIMEOUT)
        return self.call(lambda _: list(found.values()))

    def ask(self, site: str, question: Callable[[int], m.Question]) -> m.Answer:
        answers, number = hub.Queue(), next(self._question_numbers)
        self.call(lambda _: self.dispatcher.ask(site, question(number), answers.put))
        try:
            answer: m.Answer = answers.get(timeout=_AGENT_TIMEOUT)
        except hub.QueueEmpty:
            self.post(self.dispatcher.drop_question, site, number)
            raise QuickCastError(f"the agent at {site} did not answer in {_AGENT_TIMEOUT:g} s") from None
        return answer

    def heard(self, link: AgentLink, message: m.FromAgent | None) -> None:
        if isinstance(message, m.Report) and _is_routine(message):
            # Reports are cumulative, so only each agent's newest counts. Waking for each would cost more than it.
            if message.steady.streams and (earlier := self._newest_reports.get(link)):
                in_full = {each.stream: each for each in earlier[0].streams + message.streams}
                message = replace(message, streams=tuple(in_full.values()))
            self._newest_reports[link] = message, clock()
            return
        if earlier := self._newest_reports.pop(link, None):
            self.post(self._take_report, link, *earlier)
        self.post(self.dispatcher.heard, link, message)

    def _post_first(self, action: Callable[[], None]) -> None:
        self._calls.append(action)
        self.post(lambda: None)

    # On the loop

    def _run(self) -> None:
        next_reports = 0.0
        while True:
            event = self._next_event(max(0.001, min(self._engineer.deadline(), next_reports) - clock()))
            while self._pair and self._pair.in_doubt() and not self._stopped:
                hub.sleep(_TURN_SECONDS)
            if self._stopped:
                return
            now = clock()
            if now >= next_reports:
                next_reports = now + min(_REPORT_INTERVAL, self._engineer.settings.slot / 4)
                links = list(self._newest_reports)
                for at in range(0, len(links), _REPORTS_AT_ONCE):
                    self.post(self._take_newest_reports, links[at : at + _REPORTS_AT_ONCE])
            self.dispatcher.set_time(now)
            while event:
                guarded(event)
                event = self._next_event(None) if clock() < now + _TURN_SECONDS else None
            if self._calls:
                guarded(self._calls.popleft())
                hub.sleep(0)  # the answer need not wait for the rest of the turn
            guarded(self.dispatcher.run)
            guarded(self._write_to_switches)
            hub.sleep(0)

    def _notify(self, letter: Letter, answered: Callable[[str | None], None]) -> None:
        def send() -> None:
            error: str | None = INTERNAL_ERROR
            try:
                error = deliver(letter, self._engineer.settings)
            finally:
                self.post(answered, error)

        hub.spawn(send)

    def _next_event(self, wait: float | None) -> Callable[[], None] | None:
        try:
            event: Callable[[], None] = self._events.get(bool(wait) and not self._calls, wait)
        except hub.QueueEmpty:
            return None
        return event

    def _write_to_switches(self) -> None:
        if self._stopped:
            return
        for datapath, data in self.switches.outgoing(framework.can_take):
            datapath.send(data)
        for datapath in self.switches.replaced():
            datapath.close()

    def _take_newest_reports(self, links: list[AgentLink]) -> None:
        for link in links:
            if newest := self._newest_reports.pop(link, None):
                self._take_report(link, *newest)

    def _take_report(self, link: AgentLink, report: m.Report, came: float) -> None:
        self.dispatcher.heard(link, report, max(0.0, self._engineer.now - came))


def _deposed() -> NoReturn:
    raise QuickCastError(
        "another controller has just taken over, and may have any change that this asked for. "
        "Repeat it, with the same Idempotency-Key"
    )


def _is_routine(report: m.Report) -> bool:
    return not report.streams[0].last if report.streams else bool(report.steady.streams)


class _Answer(Generic[Result]):
    """Takes a result, or an exception, from the loop to the thread that waits for it."""

    def __init__(self) -> None:
        self._queue = hub.Queue()

    def give(self, compute: Callable[[], Result]) -> None:
        try:
            self._queue.put((compute(), None))
        except Exception as error:
            self._queue.put((None, error))

    def take(self) -> Result:
        result: Result
        result, error = self._queue.get()
        if error:
            raise error
        return result
