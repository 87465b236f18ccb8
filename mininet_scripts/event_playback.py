"""Plays timed events on the lab, beside a replay, and puts the network back as it was."""

import contextlib
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import replace
from typing import Any

from quickcast_app.api import schemas
from quickcast_app.client import Client
from quickcast_app.errors import QuickCastError
from quickcast_app.network.topology import Topology
from quickcast_app.simulation.events import Event, Events

from .handle import Lab


class EventPlayer:
    def __init__(
        self, events: Events, first_arrival: float, slot: float, topology: Topology, client: Client
    ) -> None:
        """Seconds count from the first arrival, as a replay's do."""
        self._due = [((event.time - first_arrival) * slot, event) for event in events]
        self._topology, self._client, self._lab = topology, client, Lab()
        self._undo: dict[object, list[Callable[[], object]]] = {}  # by what an event has changed
        self._shaped: list[dict[str, Any]] = self._lab.status()["links"] if events else []
        self._down: set[frozenset[str]] = set()
        self._repairs_left = sum(event.kind == "up" for event in events)
        self._stop = threading.Event()
        self._playing: Future[None] | None = None
        self._flow_bytes: dict[tuple[str, ...], int] = {}
        self._traffic_bytes = 0

    @contextlib.contextmanager
    def prepared(self) -> Iterator[None]:
        """Plays the events that come no later than the first arrival. When the block ends, undoes all."""
        try:
            while self._due and self._due[0][0] <= 0:
                self._apply(self._due.pop(0)[1])
            yield
        finally:
            for steps in self._undo.values():
                for step in steps:
                    with contextlib.suppress(QuickCastError):
                        step()

    @contextlib.contextmanager
    def playing(self, began: float) -> Iterator[None]:
        """On a thread of its own, so that a slow event holds up no submission."""
        with ThreadPoolExecutor(1) as thread:
            self._playing = thread.submit(self._play, began)
            try:
                yield
            finally:
                self._stop.set()
        self._playing.result()

    def traffic_bytes(self) -> int:
        """What ordinary traffic has put on links, by its senders' counts. Ask before its paths change."""
        for flow in self._lab.ask("traffic"):
            key, sent = (flow["source"], flow["target"], flow["protocol"]), flow["sent_bytes"]
            before = self._flow_bytes.get(key, 0)
            self._traffic_bytes += (sent - before if sent >= before else sent) * len(flow["path"][1:])
            self._flow_bytes[key] = sent
        return self._traffic_bytes

    def cut_off(self, transfer: schemas.Transfer) -> list[str]:
        """Its unfinished receivers, if no path will ever lead to any of them. Raises what playing has raised."""
        if self._playing and self._playing.done():
            self._playing.result()
        if self._repairs_left or not self._down:
            return []
        waiting = [receiver.site for receiver in transfer.receivers if receiver.state in schemas.ACTIVE]
        live = [it for it in self._topology.links if frozenset((it.source, it.target)) not in self._down]
        part = replace(self._topology, links=tuple(live)).components
        return [] if any(part[site] == part[transfer.source] for site in waiting) else waiting

    def _play(self, began: float) -> None:
        for seconds, event in self._due:
            if self._stop.wait(began + seconds - time.time()):
                return
            self._apply(event)

    def _apply(self, event: Event) -> None:
        a, b, fastest = event.source, event.target, self._topology.fastest
        if self._flow_bytes or event.kind == "traffic":
            self.traffic_bytes()
        if event.kind == "traffic":
            self._undo["traffic", a, b] = [lambda: self._set_traffic(a, b, 0)]
            self._set_traffic(a, b, event.rate * fastest)
            self.traffic_bytes()
        elif event.kind == "capacity":
            if ("capacity", link := frozenset((a, b))) not in self._undo:
                self._undo["capacity", link] = self._restoring_capacity(a, b)
            forward, back = event.rate * fastest, event.rate_back * fastest
            self._lab.ask("link", a=a, b=b, capacity=forward, capacity_back=back)
            self._client.change_link(schemas.LinkChange(a, b, forward, back))
        else:
            link, was_up = frozenset((a, b)), self._lab_link(a, b)["up"]
            self._undo["up", link] = [lambda: self._lab.ask("link", a=a, b=b, up=was_up)]
            self._lab.ask("link", a=a, b=b, up=event.kind == "up")
            self._down = self._down - {link} if event.kind == "up" else self._down | {link}
            self._repairs_left -= event.kind == "up"

    def _set_traffic(self, a: str, b: str, rate: float) -> None:
        self._lab.ask("traffic", a=a, b=b, rate=rate, protocol="udp")

    def _restoring_capacity(self, a: str, b: str) -> list[Callable[[], object]]:
        shaped = self._lab_link(a, b)
        (told,) = (link for link in self._client.topology().links if {link.source, link.target} == {a, b})
        rates = (told.capacity, told.capacity_back) if told.changed else (None, None)
        as_shaped = {name: shaped[name] for name in ("capacity", "capacity_back")}
        return [
            lambda: self._lab.ask("link", a=shaped["source"], b=shaped["target"], **as_shaped),
            lambda: self._client.change_link(schemas.LinkChange(told.source, told.target, *rates)),
        ]

    def _lab_link(self, a: str, b: str) -> dict[str, Any]:
        return next(link for link in self._shaped if {link["source"], link["target"]} == {a, b})
