"""Carries out the controller's commands: holds this site's transfers and streams, and reports on them."""

import logging
import threading
from collections import Counter
from collections.abc import Callable
from functools import partial

from quickcast_app import messages as m
from quickcast_app.agent.incoming import Incoming
from quickcast_app.agent.outgoing import Outgoing
from quickcast_app.agent.scan import Scan
from quickcast_app.agent.store import DiskStore
from quickcast_app.agent.streams import ReceivingStream, SendingStream, explain
from quickcast_app.agent.system import Clock, Network, Timer
from quickcast_app.errors import QuickCastError
from quickcast_app.paths import show
from quickcast_app.transport.manifest import ManifestError
from quickcast_app.transport.wire import Drops, Phase

log = logging.getLogger(__name__)

# With no rates for both of these, the controller is taken as dead or stuck.
ALONE_AFTER_SECONDS, ALONE_AFTER_SLOTS = 2.0, 3


class Agent:
    """`tell` sends a message to the controller, or drops it if there is none: each is asked for again."""

    def __init__(
        self, store: DiskStore, network: Network, clock: Clock, tell: Callable[[m.FromAgent], None]
    ) -> None:
        self._root, self._workers = store.root, store.workers
        self._network = network
        self._clock = clock
        self._tell = tell
        self._welcome = m.Welcome(address="", slot=1.0, stall_limit=0.0)
        self._scans: dict[str, threading.Event] = {}
        self._outgoing: dict[str, Outgoing] = {}
        self._incoming: dict[str, Incoming] = {}
        self._sending: dict[int, SendingStream] = {}
        self._receiving: dict[int, ReceivingStream] = {}
        self._feeding: dict[str, list[ReceivingStream]] = {}  # the same streams, by transfer
        self._rates_at = 0.0
        self._drops: Drops = Counter()
        self._reported_drops: dict[str, int] = {}
        self._report_timer: Timer | None = None

    def transfers(self) -> tuple[str, ...]:
        return (*self._scans, *self._outgoing, *self._incoming)

    def streams(self) -> tuple[int, ...]:
        return (*self._sending, *self._receiving)

    def obey(self, command: m.ToAgent) -> None:
        match command:
            case m.Welcome():
                self._welcome, self._reported_drops = command, {}
                for transfer, incoming in self._incoming.items():
                    if incoming.phase == Phase.ENDED:  # perhaps while there was no controller to tell
                        self._tell(m.Received(transfer, incoming.error))
            case m.Prepare():
                self._prepare(command)
            case m.Measure():
                self._measure(command)
            case m.Announce():
                self._network.announce(command)
            case m.Receive():
                self._receive(command)
            case m.Send():
                self._send(command)
            case m.Rates():
                self._rates_at = self._clock.time()
                for stream, rate in command.rates.items():
                    if stream in self._sending:
                        self._sending[stream].set_rate(rate)
            case m.CloseStream():
                self._close_stream(command.stream)
            case m.Forget():
                self._forget(command.transfer)
        self._schedule_report()

    def close(self) -> None:
        for transfer in self.transfers():
            self._forget(transfer)

    def _prepare(self, order: m.Prepare) -> None:
        transfer = order.transfer
        if outgoing := self._outgoing.get(transfer):
            self._tell(m.Prepared(transfer, outgoing.content, tuple(outgoing.warnings)))
        elif transfer not in self._scans:
            abandoned = self._scans[transfer] = threading.Event()
            self._workers.submit(
                "scan",
                partial(Outgoing, self._root, order, abandoned),
                partial(self._scanned, order, abandoned),
            )

    def _scanned(
        self, order: m.Prepare, abandoned: threading.Event, outgoing: Outgoing, error: BaseException | None
    ) -> None:
        if abandoned.is_set():
            return
        del self._scans[order.transfer]
        if error is None:
            log.info("transfer %s: sending %s", order.transfer, _describe(order.path))
            self._outgoing[order.transfer] = outgoing
            self._prepare(order)
        elif isinstance(error, QuickCastError | ManifestError):
            self._cannot_send(order.transfer, str(error))
        else:
            log.error("unexpected error while reading", exc_info=error)
            self._cannot_send(order.transfer, f"internal error in the agent: {error!r}")

    def _measure(self, order: m.Measure) -> None:
        def measured(size: int | None, error: BaseException | None) -> None:
            self._tell(m.Measured(order.question, size or 0, str(error) if error else None))

        root = self._root
        self._workers.submit(
            "scan", lambda: Scan(root, root.resolve(order.path), threading.Event()).measure(), measured
        )

    def _cannot_send(self, transfer: str, reason: str) -> None:
        log.warning("transfer %s: %s", transfer, reason)
        self._tell(m.Unsendable(transfer, reason))

    def _send(self, order: m.Send) -> None:
        channel, address = order.channel, self._welcome.address
        if channel.stream in self._sending or not (source := self._outgoing.get(order.transfer)):
            return
        failed = partial(self._cannot_send, order.transfer)
        try:
            stream = SendingStream(
                order,
                source,
                self._network,
                self._clock,
                address,
                self._drops,
                failed,
                self._sending.get(order.beside or 0),
            )
        except OSError as error:
            failed(explain(error, address, channel))
        else:
            self._sending[channel.stream], self._rates_at = stream, self._clock.time()

    def _receive(self, order: m.Receive) -> None:
        transfer, channel, address = order.transfer, order.channel, self._welcome.address
        if transfer not in self._incoming:
            log.info("transfer %s: receiving %s", transfer, _describe(order.path))
            self._incoming[transfer] = Incoming(
                self._root, order, partial(self._workers.submit, "write"), partial(self._changed, transfer)
            )
        incoming = self._incoming[transfer]
        if channel.stream not in self._receiving:
            try:
                stream = ReceivingStream(
                    order, incoming, self._network, self._clock, address, self._drops, incoming.abandon
                )
            except OSError as error:
                incoming.abandon(explain(error, address, channel))
            else:
                self._receiving[channel.stream] = stream
                self._feeding.setdefault(transfer, []).append(stream)
        if incoming.phase == Phase.ENDED:
            self._tell(m.Received(transfer, incoming.error))
        self._tell(m.Listening(channel.stream))

    def _changed(self, transfer: str) -> None:
        if not (incoming := self._incoming.get(transfer)):
            return
        for stream in self._feeding.get(transfer, ()):
            stream.reschedule()
        if incoming.phase == Phase.ENDED:
            log.info("transfer %s: %s", transfer, incoming.error or "verified and in place")
            self._report_drops()
            self._tell(m.Received(transfer, incoming.error))

    def _close_stream(self, stream_id: int) -> None:
        if sending := self._sending.pop(stream_id, None):
            self._tell(m.Report((sending.report(self._welcome.stall_limit, last=True),), dict(self._drops)))
            sending.close()
        if receiving := self._receiving.pop(stream_id, None):
            receiving.close()
            self._feeding[receiving.transfer].remove(receiving)

    def _forget(self, transfer: str) -> None:
        for stream_id, stream in [*self._sending.items(), *self._receiving.items()]:
            if stream.transfer == transfer:
                self._close_stream(stream_id)
        if scan := self._scans.pop(transfer, None):
            scan.set()
        if outgoing := self._outgoing.pop(transfer, None):
            outgoing.close()
        self._feeding.pop(transfer, None)
        if incoming := self._incoming.pop(transfer, None):
            incoming.abandon("cancelled")

    def _schedule_report(self) -> None:
        """An agent with no stream sets no timer, so it sleeps until it is needed."""
        if not self._report_timer and (self._sending or self._receiving):
            self._report_timer = self._clock.call_at(self._clock.time() + self._welcome.slot, self._report)

    def _report(self) -> None:
        self._report_timer = None
        if self._clock.time() - self._rates_at > max(
            ALONE_AFTER_SECONDS, ALONE_AFTER_SLOTS * self._welcome.slot
        ):
            for stream in self._sending.values():
                stream.go_alone()
        if self._sending:
            reports = tuple(stream.report(self._welcome.stall_limit) for stream in self._sending.values())
            self._tell(m.Report(reports, dict(self._drops)))
        else:
            self._report_drops()
        self._schedule_report()

    def _report_drops(self) -> None:
        if self._reported_drops != self._drops:
            self._reported_drops = dict(self._drops)
            self._tell(m.Report((), self._reported_drops))


def _describe(path: bytes | None) -> str:
    return "generated bytes" if path is None else show(path)
