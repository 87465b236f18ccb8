"""A controller that shares a PostgreSQL database with others, and is by turns active and standby."""

import gc
import json
import logging
import math
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import partial
from typing import Any

from msgspec.structs import replace
from webob import Response

from quickcast_app.api import schemas
from quickcast_app.api.access import Environ, WsgiApplication, check_origin, is_administrator
from quickcast_app.api.application import Application
from quickcast_app.api.page import asks_for_page, serve_page
from quickcast_app.api.problems import Problem, json_response
from quickcast_app.control.standing import Standing
from quickcast_app.errors import INTERNAL_ERROR, QuickCastError
from quickcast_app.openflow.roles import Roles
from quickcast_app.service import framework
from quickcast_app.service.agent_door import AgentDoor
from quickcast_app.service.forwarding import Forwarded, Unanswered
from quickcast_app.service.framework import hub, offload
from quickcast_app.service.freeze import FreezeWatch, awake_clock
from quickcast_app.service.loop import Loop
from quickcast_app.service.node import Node
from quickcast_app.service.partners import Partners
from quickcast_app.service.peer import Peer, own_contact, url_of
from quickcast_app.settings import Settings
from quickcast_app.sockets import Endpoint
from quickcast_app.storage.election import Contact, Election, Term
from quickcast_app.storage.store import Store, StoreError

log = logging.getLogger("quickcast")

_BEAT, _POLL = 0.2, 0.02
_RETURN_GRACE = 2.5  # after the database has been away, for the active controller to find it again
_ABSTAIN = 5.0  # after giving up its place, for another to take it
_ASK_SWITCHES_EVERY = 1.0
_BACKLOG_SECONDS = 1.0
_SAME_ADDRESS = "both controllers give the same address as their own; set `advertise` on each"
_DRAIN_PATIENCE, _TAKEOVER_PATIENCE, _ANSWER_TIMEOUT, _HEALTH_TIMEOUT = 3.0, 10.0, 28.0, 1.0


class Pair(Node):
    def __init__(
        self,
        door: AgentDoor,
        api: Application,
        guarded_api: WsgiApplication,
        new_loop: Callable[[Store, "Pair"], Loop],
        settings: Settings,
        rest: Endpoint,
        idle_health: schemas.Health,
    ) -> None:
        """`idle_health` is that of a controller with no switches or agents."""
        super().__init__(door, api, guarded_api)
        assert settings.database
        self._new_loop, self._token, self._contact = new_loop, settings.token, own_contact(settings, rest)
        self._idle_health = idle_health
        self._partners = Partners(url_of(self._contact))
        self._election = Election(settings.database)
        self._roles, self._roles_lock = Roles(), hub.Semaphore()
        self._freeze = FreezeWatch()
        self._peer: Peer | None = None
        self._epoch = self._reconnections = 0
        self._trouble: str | None = None
        self._beaten_from = self._no_claim_until = self._switches_asked = -math.inf
        self._outranked: set[int] = set()  # the datapath ids that the log has named
        self._in_flight: set[object] = set()
        self._draining = self._resigning = False
        offload(self._election.create_tables)

    def start(self) -> None:
        self._beat()  # so that a controller which is alone is active from its first request
        hub.spawn(self._freeze.run)
        hub.spawn(self._keep_beating)

    # The election

    def in_doubt(self) -> bool:
        """Whether it has been frozen, and has yet to ask the database what has happened meanwhile."""
        return self._freeze.woke_at() > self._beaten_from

    def _keep_beating(self) -> None:
        while True:
            hub.sleep(_BEAT)
            began = awake_clock()
            try:
                self._beat()
            except Exception as error:
                if not isinstance(error, QuickCastError):
                    log.exception("unexpected error in the election")
                self._set_trouble(str(error) if isinstance(error, QuickCastError) else INTERNAL_ERROR)
            self._mind_switches()
            self._beaten_from = began

    def _beat(self) -> None:
        if self._resigning:
            self._resigning, self._no_claim_until = False, awake_clock() + _ABSTAIN
            self._step_down("it is handing over")
            offload(self._election.resign)
        term: Term = offload(self._attend)
        self._partners.learn(map(url_of, term.known))
        if self._reconnections != self._election.reconnections:
            self._reconnections = self._election.reconnections
            self._no_claim_until = max(self._no_claim_until, awake_clock() + _RETURN_GRACE)
        ours = term.holder == self._election.name
        other = None if ours else term.contact
        clash = other is not None and other.rest == self._contact.rest
        self._set_trouble(_SAME_ADDRESS if clash else None)
        if self.loop and ours and term.epoch == self._epoch:
            self.loop.standing = Standing(term.epoch, term.has_standby)
            return
        self._step_down("another has taken over")
        self._follow(term.epoch, None if clash else other)
        if other:
            self._no_claim_until = -math.inf
        elif awake_clock() >= self._no_claim_until and (epoch := offload(self._election.claim, term)):
            self._take_over(epoch)

    def _attend(self) -> Term:
        self._election.attend(self._contact)
        return self._election.look()

    def _set_trouble(self, trouble: str | None) -> None:
        if trouble and not self._trouble:
            log.error("%s", trouble)
        elif self._trouble and not trouble:
            log.info("the database answers again")
        self._trouble = trouble
        if trouble and self.loop:
            self.loop.standing = Standing(self._epoch, None, trouble)

    def _take_over(self, epoch: int) -> None:
        store = self._election.store(epoch)
        building = hub.spawn(self._keep_lease, built := hub.Queue())
        try:
            loop: Loop = offload(self._new_loop, store, self)
        except Exception:
            store.close()
            self._resigning = True
            raise
        finally:
            built.put(None)
            building.wait()
        self._epoch, loop.standing = epoch, Standing(epoch)
        self._activate(loop)
        with self._roles_lock:
            self._roles.lead(epoch, partial(_pass_switch, loop))
        self._ask_switches()
        log.info(
            "this controller is active, in epoch %d, with %d unfinished transfer(s)", epoch, loop.unfinished
        )

    def _keep_lease(self, until: Any) -> None:
        """While a long history is loaded."""
        while True:
            with suppress(hub.QueueEmpty):
                until.get(timeout=_BEAT)
                return
            with suppress(StoreError):
                offload(self._election.attend, self._contact)

    def _step_down(self, why: str) -> None:
        if loop := self.loop:
            self.loop = None
            loop.stop()
            self.door.relay_to(None)
            self._follow(self._epoch, None)
            log.warning("this controller is no longer active, as %s", why)
            hub.spawn(_free_memory)

    def _follow(self, epoch: int, contact: Contact | None) -> None:
        with self._roles_lock:
            self._roles.follow(epoch)
        self._epoch, old = epoch, self._peer
        if (old and (old.epoch, old.contact)) == (contact and (epoch, contact)):
            return
        self._peer = Peer(epoch, contact) if contact else None
        self.door.relay_to(self._peer.dial_agents if self._peer else None)
        if old:
            old.drop()
        if contact:
            log.info("this controller stands by for %s, in epoch %d", url_of(contact), epoch)

    def hand_over(self) -> str:
        """Returns the URL of the controller that has taken over."""
        if not (self.loop and self.loop.standing.has_standby):
            raise Problem(
                409, f"no standby is ready to take over{f': {self._trouble}' if self._trouble else ''}"
            )
        self._draining = True
        try:
            _wait_for(lambda: len(self._in_flight) <= 1, _DRAIN_PATIENCE)
            self._resigning = True
            _wait_for(lambda: not self.loop, _TAKEOVER_PATIENCE)
        finally:
            self._draining = False
        _wait_for(lambda: self._peer or self.loop, _TAKEOVER_PATIENCE)
        if not (peer := self._peer):
            raise QuickCastError("the standby did not take over, so this controller will go on")
        return url_of(peer.contact)

    # Switches

    def connected(self, datapath: Any, auxiliary: bool) -> None:
        if not auxiliary:
            with self._roles_lock:
                self._roles.connected(datapath)
            self._ask_switches()

    def disconnected(self, datapath: Any) -> None:
        with self._roles_lock:
            self._roles.disconnected(datapath)
        super().disconnected(datapath)

    def replied(self, reply: Any) -> None:
        with self._roles_lock:
            taken = self._roles.takes(reply)
        if not taken:
            super().replied(reply)

    def _ask_switches(self) -> None:
        with self._roles_lock:
            for datapath, data in self._roles.outgoing(framework.can_take):
                datapath.send(data)

    def _mind_switches(self) -> None:
        """Without the database, only they can tell that another controller has taken over."""
        with self._roles_lock:
            outranked, now = {datapath.id for datapath in self._roles.outranked_at}, awake_clock()
            if (
                self.loop
                and (self._trouble or outranked)
                and now >= self._switches_asked + _ASK_SWITCHES_EVERY
            ):
                self._switches_asked = now
                self._roles.ask_again()
        if outranked and self._trouble:
            self._step_down("the switches obey another")
        elif self.loop:
            for datapath_id in outranked - self._outranked:
                log.warning(
                    "the switch %#x has seen a later epoch. Does another deployment use it?", datapath_id
                )
        self._outranked = outranked
        self._ask_switches()

    # Users

    def serve(self, environ: Environ, start_response: Any) -> Iterable[bytes]:
        return self._partners.serve(self._serve, environ, start_response)

    def _serve(self, environ: Environ, start_response: Any) -> Iterable[bytes]:
        try:
            answer = self._answer_as_standby(environ)
        except Problem as problem:
            answer = problem.response()
        except Exception:
            log.exception("unexpected error in passing on a request")
            answer = Problem(500, INTERNAL_ERROR).response()
        if answer:
            body: Iterable[bytes] = answer(environ, start_response)
            return body
        self._in_flight.add(ticket := object())
        try:
            return super().serve(environ, start_response)
        finally:
            self._in_flight.remove(ticket)

    def _answer_as_standby(self, environ: Environ) -> Any:
        """None if this controller is active, or becomes so while the request waits for one."""
        began, request, cause = awake_clock(), None, "no controller is active"
        while awake_clock() < began + _TAKEOVER_PATIENCE:
            # Its sender may have made it at the other controller since, and then made a later one.
            if (
                environ["REQUEST_METHOD"] not in ("GET", "HEAD")
                and self._freeze.woke_at() > began - _BACKLOG_SECONDS
            ):
                raise Problem(503, "this controller has just been frozen, so nothing has changed; try again")
            if self.loop and not (self._draining or self.in_doubt()):
                return None
            if asks_for_page(environ):
                check_origin(environ, self._token)
                return serve_page
            if not self.loop:
                request = request or Forwarded(environ)
                if request.path == "/healthz" and environ["REQUEST_METHOD"] == "GET":
                    return self._health(request, environ)
                if peer := self._peer:
                    try:
                        return request.send(peer, _ANSWER_TIMEOUT)
                    except Unanswered as error:
                        cause = (
                            f"the active controller, {url_of(peer.contact)}, does not answer ({error.cause})"
                        )
                        if error.sent and not request.repeatable:
                            raise Problem(503, f"{cause}. It may have made the change") from None
                if self._trouble:
                    raise Problem(503, f"{cause}, and {self._trouble}")
            hub.sleep(_POLL)
        raise Problem(503, cause)

    def _health(self, request: Forwarded, environ: Environ) -> Response:
        """The active controller's, with this one's role, switches and trouble. It never waits for a takeover."""
        own = {"role": "standby", "epoch": self._epoch, "switches": self._roles.count}
        trouble, peer = self._trouble or "no controller is active", self._peer
        try:
            if peer and (answer := request.send(peer, _HEALTH_TIMEOUT)).status_int != 503:
                if answer.status_int != 200:
                    return answer
                degraded = {"status": "degraded", "trouble": self._trouble} if self._trouble else {}
                return json_response(json.loads(answer.body) | own | degraded)
        except Unanswered as error:
            assert peer
            trouble = f"the active controller, {url_of(peer.contact)}, does not answer ({error.cause})"
        check_origin(environ, self._token)
        if not is_administrator(environ, self._token):
            raise Problem(503, "this standby cannot check a named token while no active controller answers")
        return json_response(replace(self._idle_health, status="degraded", trouble=trouble, **own))


def _pass_switch(loop: Loop, datapath: Any, granted: bool) -> None:
    if granted:
        loop.post(loop.switches.connected, datapath, list(datapath.ports.values()))
    else:
        loop.post(loop.switches.disconnected, datapath)


def _wait_for(condition: Callable[[], object], patience: float) -> None:
    limit = awake_clock() + patience
    while not condition() and awake_clock() < limit:
        hub.sleep(_POLL)


def _free_memory() -> None:
    """A loop that has stopped is one large cycle, and full collections are rare here."""
    hub.sleep(_TAKEOVER_PATIENCE)
    gc.collect()
