"""The controller as switches, agents and users meet it. It has a loop only while it is active."""

import gc
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from typing import Any

from quickcast_app.api.access import Environ, WsgiApplication
from quickcast_app.api.application import Application
from quickcast_app.service.agent_door import AgentDoor
from quickcast_app.service.loop import Loop


class Node(ABC):
    def __init__(self, door: AgentDoor, api: Application, guarded_api: WsgiApplication) -> None:
        self.loop: Loop | None = None
        self.door = door
        self._api, self._guarded_api = api, guarded_api

    @abstractmethod
    def start(self) -> None: ...

    def _activate(self, loop: Loop) -> None:
        loop.start()
        self.loop = self._api.controller = loop
        self.door.open(loop)

    def serve(self, environ: Environ, start_response: Any) -> Iterable[bytes]:
        return self._guarded_api(environ, start_response)

    # The framework's events. It must never have to wait here

    @abstractmethod
    def connected(self, datapath: Any, auxiliary: bool) -> None: ...

    def disconnected(self, datapath: Any) -> None:
        if loop := self.loop:
            loop.post(loop.switches.disconnected, datapath)

    def port_changed(self, status: Any) -> None:
        if loop := self.loop:
            loop.post(loop.switches.port_changed, status)

    def packet_in(self, packet: Any) -> None:
        if loop := self.loop:
            loop.post_packet(packet)

    def replied(self, reply: Any) -> None:
        if loop := self.loop:
            loop.post(loop.switches.replied, reply)


class Single(Node):
    """One on SQLite, which is always active. service/pair.py has the other kind."""

    def __init__(
        self, door: AgentDoor, api: Application, guarded_api: WsgiApplication, new_loop: Callable[[], Loop]
    ) -> None:
        super().__init__(door, api, guarded_api)
        self._new_loop = new_loop

    def start(self) -> None:
        self._activate(self._new_loop())
        gc.freeze()  # this loop lasts as long as the process

    def connected(self, datapath: Any, auxiliary: bool) -> None:
        assert self.loop
        self.loop.post(self.loop.switches.connected, datapath, list(datapath.ports.values()), auxiliary)
