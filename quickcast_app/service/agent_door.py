"""Where an agent's connection goes: to the loop, into a wait for a takeover, or on to the active controller."""

import logging
import socket
from collections.abc import Callable
from functools import partial

from quickcast_app import messages as m
from quickcast_app.errors import InputError
from quickcast_app.service.agent_links import AgentLink, Switchboard
from quickcast_app.service.credentials import Credentials
from quickcast_app.service.framework import hub
from quickcast_app.service.loop import Loop

log = logging.getLogger("quickcast")

Dial = Callable[[], socket.socket]
Route = Callable[[m.FromAgent | None], None]


class AgentDoor:
    def __init__(self, credentials: Credentials) -> None:
        self._credentials = credentials
        self._loop: Loop | None = None
        self._dial: Dial | None = None
        self._watching: set[AgentLink] = set()
        self._routes: dict[AgentLink, Route] = {}
        self._lock = hub.Semaphore()
        self._switchboard = Switchboard()

    def start(self) -> None:
        hub.spawn(self._switchboard.run)

    def serve(self, connection: socket.socket, _peer: object) -> None:
        self._switchboard.attach(AgentLink(self._heard), connection)

    def open(self, loop: Loop) -> None:
        self._redirect(loop, None)

    def relay_to(self, dial: Dial | None) -> None:
        """For a standby. An agent that knows only its address is put through to the active controller."""
        self._redirect(None, dial)

    def _redirect(self, loop: Loop | None, dial: Dial | None) -> None:
        with self._lock:
            self._loop, self._dial = loop, dial
            for link in self._routes:
                link.close()
            for link in self._watching if loop else ():
                self._announce(link)

    def _heard(self, link: AgentLink, message: m.FromAgent | None) -> None:
        if route := self._routes.get(link):
            route(message)
        elif isinstance(message, m.Watch):
            self._watch(link, message)
        elif message:
            self._admit(link, message)
        if message is None:
            with self._lock:
                self._watching.discard(link)
                self._routes.pop(link, None)

    def _watch(self, link: AgentLink, watch: m.Watch) -> None:
        try:
            self._credentials.check(watch.site, watch.credential)
        except InputError as error:
            log.warning("turned an agent away: %s", error)
            link.refuse(str(error))
            return
        with self._lock:
            self._watching.add(link)
            self._announce(link)

    def _announce(self, link: AgentLink) -> None:
        if self._loop:
            link.send(m.Active(self._loop.standing.epoch))

    def _admit(self, link: AgentLink, first: m.FromAgent) -> None:
        with self._lock:
            # One that watches knows the other controller's address too, and goes there itself.
            loop, dial = self._loop, None if link in self._watching else self._dial
            self._watching.discard(link)
            self._routes[link] = partial(loop.heard, link) if loop else lambda _: None
        if not loop and dial:
            self._routes[link] = self._relay(link, dial)
        elif not loop:
            link.close()
        self._routes[link](first)

    def _relay(self, agent: AgentLink, dial: Dial) -> Route:
        active = AgentLink(lambda _, message: _pass_to(agent, message), m.ToAgent)

        def connect() -> None:
            try:
                self._switchboard.attach(active, dial())
            except OSError:
                agent.close()

        hub.spawn(connect)
        return partial(_pass_to, active)


def _pass_to(link: AgentLink, message: m.Message | None) -> None:
    if message:
        link.send(message)
    else:
        link.finish()
