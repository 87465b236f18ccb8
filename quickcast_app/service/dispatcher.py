"""Carries out the engineer's commands, and brings the results back to it as events. It never waits."""

import logging
from collections.abc import Callable
from functools import partial
from typing import Protocol

from quickcast_app import messages as m
from quickcast_app.control.commands import Command, Notify, Reply, Request, Save, Tell
from quickcast_app.control.engineer import TrafficEngineer
from quickcast_app.control.model import Transfer
from quickcast_app.errors import INTERNAL_ERROR, InputError, QuickCastError
from quickcast_app.openflow.switch import Switch
from quickcast_app.openflow.switches import Switches
from quickcast_app.service.credentials import Credentials
from quickcast_app.service.notifier import Letter
from quickcast_app.storage.store import Rows

log = logging.getLogger("quickcast")


class Link(Protocol):
    """An agent's connection."""

    def send(self, message: m.ToAgent) -> None: ...

    def refuse(self, reason: str) -> None:
        """Says why, and closes."""


class Dispatcher:
    def __init__(
        self,
        engineer: TrafficEngineer,
        credentials: Credentials,
        write: Callable[[Rows], None],
        notify: Callable[[Letter, Callable[[str | None], None]], None],
    ) -> None:
        """`write` starts a write to the database, whose end must be told to `engineer.saved`.

        `notify` starts to send a letter. Its second argument must then be told, on the loop, what went wrong.
        """
        known = [switch.datapath_id for switch in engineer.fabric.switches.values()]
        self.engineer = engineer
        self.switches = Switches(engineer.settings, None if engineer.discovery else known)
        self._credentials, self._write, self._notify = credentials, write, notify
        self._links: dict[str, Link] = {}  # by host
        self._hosts: dict[Link, str] = {}
        self._askers: dict[Request, list[Callable[[Reply], None]]] = {}
        self._questions: dict[tuple[str, int], Callable[[m.Answer], None]] = {}  # by host and number

    def set_time(self, now: float) -> None:
        for part in (self.engineer, self.switches):
            guarded(partial(part.set_time, now))

    def run(self) -> None:
        """Until nothing is left for this turn. One command or event that fails costs none of the others."""
        while True:
            for event in self.switches.events():
                guarded(partial(self.engineer.switch_said, event))
            if not (commands := self.engineer.commands()):
                return
            for command in commands:
                guarded(partial(self._carry_out, command))
            if self.engineer.behind:
                return

    def switches_by_name(self) -> dict[str, Switch]:
        known, named = self.switches.by_id, self.engineer.fabric.switches
        return {name: known[each.datapath_id] for name, each in named.items() if each.datapath_id in known}

    def await_reply(self, request: Request, answered: Callable[[Reply], None]) -> None:
        self._askers.setdefault(request, []).append(answered)

    def ask(self, host: str, question: m.Question, answered: Callable[[m.Answer], None]) -> None:
        what, feature = (
            ("the size", m.MEASURE) if isinstance(question, m.Measure) else ("its report", m.MIRROR)
        )
        if host not in self._links:
            raise QuickCastError(f"the agent at {host} is not connected, so {what} is unknown")
        if feature not in self.engineer.fabric.agents[host].hello.features:
            raise QuickCastError(f"the agent at {host} is too old to tell {what}; upgrade it")
        self._questions[host, question.question] = answered
        self._links[host].send(question)

    def drop_question(self, host: str, number: int) -> None:
        self._questions.pop((host, number), None)

    def heard(self, link: Link, message: m.FromAgent | None, waited: float = 0.0) -> None:
        """None is the end of the connection."""
        if (host := self._hosts.get(link)) is None:
            if isinstance(message, m.Hello):
                self._admit(link, message)
            elif message:
                link.refuse("it did not begin with Hello")
        elif message is None:
            log.warning("the agent at %s disconnected", host)
            self._drop(host)
        elif isinstance(message, m.Answer):
            if answered := self._questions.pop((host, message.question), None):
                answered(message)
        else:
            self.engineer.agent_said(host, message, waited)

    def _carry_out(self, command: Command) -> None:
        match command:
            case Tell(host, message):
                if link := self._links.get(host):
                    link.send(message)
            case Save():
                try:
                    self._write(Rows.of(command, self.engineer.now))
                except Exception:
                    self.engineer.saved(INTERNAL_ERROR)  # or nothing would ever be saved again
                    raise
            case Notify(transfer):
                self._notify(Letter.of(transfer, self.engineer.settings), partial(self._notified, transfer))
            case Reply(request):
                for answered in self._askers.pop(request, ()):
                    guarded(partial(answered, command))
            case _:
                self.switches.obey(command)

    def _notified(self, transfer: Transfer, error: str | None) -> None:
        self.engineer.notices.answered(transfer, error, self.engineer.now)

    def _admit(self, link: Link, hello: m.Hello) -> None:
        host = hello.site
        try:
            if hello.version != m.VERSION:
                raise InputError(f"it speaks protocol {hello.version}, and the controller speaks {m.VERSION}")
            self._credentials.check(host, hello.credential)
            self.engineer.check_host(host)
        except InputError as error:
            log.warning("turned an agent away: %s", error)
            if host not in self._links:
                why = f"the agent of {host[:80]!r} was turned away: {error}"
                self.engineer.fabric.turned_away(host[:200], why, self.engineer.now)
            link.refuse(str(error))
            return
        # The newer one wins, as the older is most often a dead connection that nobody has noticed yet.
        if host in self._links:
            self._drop(host).refuse(f"another agent has connected as {host}")
        self.run()  # what was meant for an earlier agent at this host, keys included, must not reach this one
        self._links[host], self._hosts[link] = link, host
        self.engineer.agent_joined(hello)

    def _drop(self, host: str) -> Link:
        link = self._links.pop(host)
        del self._hosts[link]
        self.engineer.agent_left(host)
        return link


def guarded(action: Callable[[], None]) -> None:
    try:
        action()
    except Exception:
        log.exception("unexpected error in the controller")
