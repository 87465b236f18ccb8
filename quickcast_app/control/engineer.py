"""The traffic-engineering server. Tell it the time, call its event methods, then take its commands.

Whatever goes wrong with a stream, the cure is the same: close it, and plan anew for what its receivers lack.
"""

import itertools
import logging
import math
import secrets
from collections import deque
from collections.abc import Iterable

from quickcast_app import messages as m
from quickcast_app.control.fabric import Fabric
from quickcast_app.control.model import Command, Order, Outcome, Receiver, Route, Stream, Tell, Transfer
from quickcast_app.control.settings import Settings
from quickcast_app.control.streams import Offload, Streams
from quickcast_app.network.topology import Topology
from quickcast_app.network.wiring import Wiring
from quickcast_app.paths import split_path
from quickcast_app.planning.planner import Planner, SchemeError

log = logging.getLogger("quickcast")

GATHER_SECONDS = 2.0  # how long ready receivers wait for absent ones, since sharing a tree saves bandwidth
START_TIMEOUT = 10.0
START_ATTEMPTS = 3
PRUNE_IF_LONGER_THAN = 2.0  # seconds; a stream that ends sooner is not worth replanning
_LOWEST_INTAKE = 100e3

_STALLS = {
    "silent": "nothing came back from it for {limit:g} s: a link on its tree drops packets, or a host's firewall, "
    "rp_filter or checksum offload does (try ethtool -K INTERFACE tx off)",
    "starved": "for {limit:g} s small packets reached it but no data did: a link on its tree probably has an MTU "
    "below {mtu} (lower the controller's `mtu`)",
}


class TrafficEngineer:
    def __init__(
        self, settings: Settings, topology: Topology, wiring: Wiring, planner: Planner, offload: Offload
    ) -> None:
        self.settings = settings
        self.fabric = Fabric(topology, wiring, planner)
        self.transfers: dict[str, Transfer] = {}  # in order of arrival
        self._planner = planner
        self._commands: list[Command] = []
        self.streams = Streams(settings, planner, offload, self._commands)
        self._now = 0.0
        self._next_slot = 0.0
        self._slot_began = False
        self._numbers = itertools.count(1)
        self._active: dict[str, Transfer] = {}
        self._waiting: dict[str, Transfer] = {}  # those with unserved receivers
        self._to_place: dict[str, Transfer] = {}  # those of them for which something has changed
        self._ended: deque[Transfer] = deque()
        self._awaiting_last_report: dict[int, Stream] = {}
        self._next_look = math.inf

    # Time and commands

    def deadline(self) -> float:
        return min(self._next_slot, self._next_look)

    def set_time(self, now: float) -> None:
        self._now = now
        if now < self.deadline():
            return
        if now >= self._next_slot:
            self._slot_began = True
            self._next_slot = now + self.settings.slot
        self._next_look = now + 0.5  # time limits hold however long a slot is
        self._to_place |= self._waiting
        for stream in [s for s in self.streams.open.values() if not s.sending]:
            if now - stream.created > START_TIMEOUT:
                late = [f"the switch at {site}" for site in sorted(stream.unconfirmed_switches)]
                late += [f"the agent at {site}" for site in sorted(stream.unconfirmed_agents)]
                self._start_failed(stream, f"{', '.join(late)} did not answer within {START_TIMEOUT:g} s")
        while self._ended and now - (self._ended[0].finished or 0) > self.settings.keep_finished:
            del self.transfers[self._ended.popleft().id]

    def commands(self) -> list[Command]:
        """Does the planning that the events since the last call ask for, once, and returns what to send."""
        due, self._to_place = self._to_place, {}
        for transfer in sorted(due.values(), key=lambda transfer: transfer.number):
            if not transfer.outcome:
                self._place(transfer)
        if self.streams.rates_stale or self._slot_began:
            try:
                self.streams.dispatch_rates(self._now, unchanged_too=self._slot_began)
            except SchemeError as error:
                for transfer in [t for t in self._active.values() if t.streams]:
                    self._end(transfer, "failed", str(error))
            self._slot_began = False
        commands = list(self._commands)
        self._commands.clear()
        return commands

    def awaited_agents(self) -> set[str]:
        wanted = {receiver.site for transfer in self._waiting.values() for receiver in transfer.unserved}
        return wanted.union(t.order.source for t in self._waiting.values()) - self.fabric.agents.keys()

    # Users

    def submit(self, order: Order) -> Transfer:
        self.fabric.topology.check_transfer(order.source, order.receivers)
        for path in (order.path, order.dest):
            if path is not None:
                split_path(path)
        while (transfer_id := secrets.token_hex(5)) in self.transfers:
            pass
        receivers = {site: Receiver(site, waiting_since=self._now) for site in order.receivers}
        transfer = Transfer(transfer_id, next(self._numbers), order, self._now, receivers)
        self.transfers[transfer_id] = self._active[transfer_id] = transfer
        log.info("transfer %s pending: from %s to %d receiver(s)", transfer_id, order.source, len(receivers))
        self._ask_to_prepare(transfer)
        self._needs_placing(transfer)
        return transfer

    def cancel(self, transfer: Transfer) -> None:
        if not transfer.outcome:
            self._end(transfer, "cancelled", "cancelled by request")

    # Switches

    def switch_changed(self, site: str, live_ports: frozenset[int] | None) -> None:
        """`live_ports` is None when the switch is gone."""
        lost_some = not self.fabric.live_ports.get(site, frozenset()) <= (live_ports or frozenset())
        self.fabric.set_switch(site, live_ports)
        if lost_some:
            for stream in [s for s in self.streams.open.values() if not self.fabric.carries(s.route)]:
                self._replan(stream, f"its tree broke at {site}")
        self._to_place |= self._waiting

    def route_confirmed(self, route: Route, site: str) -> None:
        if stream := self.streams.open.get(route.stream):
            stream.unconfirmed_switches.discard(site)
            self._start_if_confirmed(stream)

    def route_rejected(self, route: Route, site: str, cause: str) -> None:
        if stream := self.streams.open.get(route.stream):
            self._start_failed(stream, f"the switch at {site} rejected {cause}")

    def route_removed(self, route: Route) -> None:
        if not self.streams.free:
            self._to_place |= self._waiting
        self.streams.release(route)

    # Agents

    def agent_joined(self, hello: m.Hello) -> None:
        site, settings = hello.site, self.settings
        self.fabric.agents[site] = {}
        self._planner.set_agent_limits(site, hello.send_limit, hello.receive_limit)
        self._tell(
            site, m.Welcome(self.fabric.wiring[site].host_address, settings.slot, settings.stall_limit)
        )
        # Its streams were closed when it left, or were opened by an earlier controller.
        for stream_id in hello.streams:
            self._tell(site, m.CloseStream(stream_id))
        for transfer_id in hello.transfers:
            if transfer_id not in self._active:
                self._tell(site, m.Forget(transfer_id))
        for transfer in self._active.values():
            if transfer.order.source == site:
                self._ask_to_prepare(transfer)
        self._to_place |= self._waiting

    def agent_left(self, site: str) -> None:
        """It may come back restarted, counting packets from 1 again, so none of its keys may be used again."""
        del self.fabric.agents[site]
        for transfer in self._active.values():
            if transfer.order.source == site:
                transfer.prepared = False
        for stream in list(self.streams.open.values()):
            if site == stream.route.source or any(receiver.site == site for receiver in stream.unfinished):
                self._replan(stream, f"the agent at {site} left")
        awaited = self._awaiting_last_report
        self._awaiting_last_report = {key: s for key, s in awaited.items() if s.route.source != site}

    def agent_said(self, site: str, message: m.FromAgent) -> None:
        match message:
            case m.Prepared() if transfer := self._sent_by(site, message.transfer):
                self._prepared(transfer, message)
            case m.Unsendable() if transfer := self._sent_by(site, message.transfer):
                self._end(transfer, "failed", f"{site}: {message.reason}")
            case m.Listening() if stream := self.streams.open.get(message.stream):
                stream.unconfirmed_agents.discard(site)
                self._start_if_confirmed(stream)
            case m.Received() if (
                transfer := self._active.get(message.transfer)
            ) and site in transfer.receivers:
                self._end_receivers(transfer, [transfer.receivers[site]], message.error)
            case m.Report():
                self.fabric.agents[site] = message.dropped
                for report in message.streams:
                    self._take_report(site, report)

    def _sent_by(self, site: str, transfer_id: str) -> Transfer | None:
        transfer = self._active.get(transfer_id)
        return transfer if transfer and transfer.order.source == site else None

    def _ask_to_prepare(self, transfer: Transfer) -> None:
        order = transfer.order
        self._tell(order.source, m.Prepare(transfer.id, order.path, order.size or 0, order.checksum))

    def _prepared(self, transfer: Transfer, message: m.Prepared) -> None:
        if transfer.content not in (None, message.content):
            self._end(
                transfer, "failed", f"the data changed while the agent at {transfer.order.source} was away"
            )
            return
        transfer.content, transfer.warnings, transfer.prepared = message.content, message.warnings, True
        for receiver in transfer.unserved:
            receiver.waiting_since = self._now
        self._needs_placing(transfer)

    def _take_report(self, site: str, report: m.StreamReport) -> None:
        stream = self.streams.open.get(report.stream) or self._awaiting_last_report.get(report.stream)
        if not stream or stream.route.source != site or len(report.receivers) != len(stream.route.receivers):
            return
        transfer = stream.transfer
        transfer.sent += report.sent - stream.sent
        transfer.repaired += report.repaired - stream.repaired
        stream.sent, stream.repaired = report.sent, report.repaired
        if report.last:
            self._awaiting_last_report.pop(report.stream, None)
        if report.stream in self.streams.open:
            self._follow_progress(stream, report)

    def _follow_progress(self, stream: Stream, report: m.StreamReport) -> None:
        transfer, settings = stream.transfer, self.settings
        assert transfer.content
        seen = {r: news for r, news in zip(stream.receivers, report.receivers, strict=True) if not r.outcome}
        for receiver, news in seen.items():
            if news.lacking is not None:
                receiver.delivered = max(0, transfer.content.size - news.lacking)
            if receiver.peak_intake is not None or news.trouble == "lagging":
                receiver.peak_intake = max(receiver.peak_intake or _LOWEST_INTAKE, news.intake)
            if news.trouble in _STALLS:
                cause = _STALLS[news.trouble].format(limit=settings.stall_limit, mtu=settings.mtu)
                self._end_receivers(transfer, [receiver], cause)
        if not (unfinished := stream.unfinished):
            return
        self.streams.update_residual(stream)
        if len(stream.route.receivers) == 1:
            return
        if lagging := [receiver.site for receiver in unfinished if receiver.peak_intake is not None]:
            self._replan(stream, f"{', '.join(lagging)} cannot keep up with the others")
        elif len(unfinished) < len(stream.route.receivers):
            surveyed = all(seen[receiver].lacking is not None for receiver in unfinished)
            if surveyed and transfer.residual(unfinished) > PRUNE_IF_LONGER_THAN * stream.rate:
                self._replan(stream, "some of its receivers need no more")

    # Placing

    def _needs_placing(self, transfer: Transfer) -> None:
        self._waiting[transfer.id] = self._to_place[transfer.id] = transfer

    def _place(self, transfer: Transfer) -> None:
        now, source = self._now, transfer.order.source
        if source in self.fabric.agents and not transfer.prepared:
            transfer.reason = f"{source} is reading and hashing the data"
            return
        ready, obstacles = [], {}
        for receiver in transfer.unserved:
            if not (obstacle := self.fabric.obstacle(source, receiver.site)):
                receiver.ready_since = receiver.ready_since or now
                ready.append(receiver)
            elif now - (receiver.waiting_since or now) > (limit := self.settings.wait_limit):
                self._end_receivers(transfer, [receiver], f"gave up after waiting {limit:g} s for {obstacle}")
            else:
                receiver.ready_since, obstacles[obstacle] = None, True
        if not obstacles or all(now - (r.ready_since or now) >= GATHER_SECONDS for r in ready):
            together = [receiver for receiver in ready if receiver.peak_intake is None]
            for group in [together, *([receiver] for receiver in ready if receiver.peak_intake is not None)]:
                try:
                    if group and not self.streams.plan(transfer, group, now):
                        obstacles["a free group id and multicast address"] = True
                except SchemeError as error:
                    self._end_receivers(transfer, group, str(error))
        if not transfer.outcome:
            transfer.reason = f"waiting for {_first_few(obstacles)}" if obstacles else None
            if not transfer.unserved:
                self._waiting.pop(transfer.id, None)

    def _start_if_confirmed(self, stream: Stream) -> None:
        if self.streams.start_if_confirmed(stream) and stream.transfer.started is None:
            stream.transfer.started = self._now
            log.info("transfer %s running", stream.transfer.id)

    def _start_failed(self, stream: Stream, cause: str) -> None:
        for receiver in stream.unfinished:
            receiver.failed_starts += 1
        hopeless = [receiver for receiver in stream.unfinished if receiver.failed_starts >= START_ATTEMPTS]
        self._replan(stream, cause)
        self._end_receivers(stream.transfer, hopeless, cause)

    def _replan(self, stream: Stream, why: str) -> None:
        log.info("transfer %s: replanning a stream, as %s", stream.transfer.id, why)
        self._close(stream)
        self._needs_placing(stream.transfer)

    # Ending

    def _close(self, stream: Stream) -> None:
        if stream.sending and stream.route.source in self.fabric.agents:
            self._awaiting_last_report[stream.route.stream] = stream
        self.streams.close(stream, self._now)

    def _end_receivers(self, transfer: Transfer, receivers: list[Receiver], error: str | None) -> None:
        for receiver in receivers:
            if receiver.outcome:
                continue
            self._settle(transfer, receiver, "done" if error is None else "failed", error)
            if (stream := receiver.stream) and not stream.unfinished:
                self._close(stream)
            elif stream:
                stream.unconfirmed_agents.discard(receiver.site)
                self._start_if_confirmed(stream)
        if not transfer.outcome and all(receiver.outcome for receiver in transfer.receivers.values()):
            sites_by_error: dict[str, list[str]] = {}
            for receiver in transfer.receivers.values():
                if receiver.error is not None:
                    sites_by_error.setdefault(receiver.error, []).append(receiver.site)
            reason = _first_few(f"{', '.join(sites)}: {why}" for why, sites in sites_by_error.items())
            self._end(transfer, "failed" if reason else "done", reason or None)

    def _settle(self, transfer: Transfer, receiver: Receiver, outcome: Outcome, error: str | None) -> None:
        receiver.outcome, receiver.error, receiver.finished = outcome, error, self._now
        if outcome == "done" and transfer.content:
            receiver.delivered = transfer.content.size
        if outcome == "failed" and receiver.stream:
            self._tell(receiver.site, m.Forget(transfer.id))  # so that it stops asking for repairs

    def _end(self, transfer: Transfer, outcome: Outcome, reason: str | None) -> None:
        for receiver in transfer.receivers.values():
            if not receiver.outcome:
                self._settle(transfer, receiver, outcome, reason if outcome == "failed" else None)
        for stream in list(transfer.streams):
            self._close(stream)
        transfer.outcome, transfer.reason, transfer.finished = outcome, reason, self._now
        del self._active[transfer.id]
        self._waiting.pop(transfer.id, None)
        self._ended.append(transfer)
        for site in (transfer.order.source, *transfer.receivers):
            self._tell(site, m.Forget(transfer.id))
        log.info("transfer %s %s%s", transfer.id, outcome, f": {reason}" if outcome == "failed" else "")

    def _tell(self, site: str, message: m.ToAgent) -> None:
        if site in self.fabric.agents:
            self._commands.append(Tell(site, message))


def _first_few(texts: Iterable[str]) -> str:
    listed = list(texts)
    return "; ".join(listed[:3]) + (f"; and {len(listed) - 3} more" if len(listed) > 3 else "")
