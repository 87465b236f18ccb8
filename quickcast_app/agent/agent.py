"""Carries out the controller's commands: holds this host's transfers and streams, and reports on them."""

import logging
from collections import Counter
from collections.abc import Callable
from functools import partial

from quickcast_app import messages as m
from quickcast_app.agent.backend import Copy, Store
from quickcast_app.agent.generated import GeneratedCopy
from quickcast_app.agent.incoming import RELAY_BATCH_BYTES, Incoming
from quickcast_app.agent.jobs import NO_DESCRIPTORS, Jobs, explain
from quickcast_app.agent.relay import Feed, Relay
from quickcast_app.agent.reporting import Reporter
from quickcast_app.agent.socket_queue import SocketQueue
from quickcast_app.agent.sources import Sources
from quickcast_app.agent.streams import Interface, ReceivingStream, SendingStream
from quickcast_app.agent.system import Clock, Network, Timer
from quickcast_app.agent.turns import Turns
from quickcast_app.paths import describe
from quickcast_app.transport.receiver import Sink
from quickcast_app.transport.wire import ALONE, Crew

log = logging.getLogger(__name__)

# With no rates for both of these, the controller is taken as dead or stuck.
ALONE_AFTER_SECONDS, ALONE_AFTER_SLOTS = 2.0, 3
_NONE_STEADY = m.Residuals()


class Agent:
    """`tell` sends a message to the controller, or drops it if there is none: each is asked for again.

    It opens at most `sockets` for sending, and as many for receiving. Unless it `relays`, it sends only its own.
    """

    def __init__(
        self,
        store: Store,
        network: Network,
        clock: Clock,
        tell: Callable[[m.FromAgent], None],
        sockets: int = 400,
        crew: Crew = ALONE,
        relays: bool = True,
    ) -> None:
        self.relays = relays
        self._store = store
        self._clock = clock
        self._tell = tell
        self._welcome = m.Welcome(address="", slot=1.0, stall_limit=0.0)
        senders, receivers = (SocketQueue(sockets, clock, self._review_soon) for _ in range(2))
        self._interface = Interface(network, clock, senders, receivers, Counter(), crew)
        self._sources = Sources(store, self._new_jobs, tell)
        self._incoming: dict[str, Incoming] = {}
        self._relays: dict[str, Relay] = {}  # those of them that it may send on
        self._turns = Turns()
        self._sending: dict[int, SendingStream] = {}
        self._receiving: dict[int, ReceivingStream] = {}
        self._feeding: dict[str, list[ReceivingStream]] = {}  # the same streams, by transfer
        self._relaying: dict[str, list[SendingStream]] = {}
        self._rates_at = 0.0
        self._reporter = Reporter()
        self._held_up: dict[str, str] = {}
        self._reported_drops: dict[str, int] = {}
        self._report_timer: Timer | None = None
        self._review_timer: Timer | None = None
        self._closed = False

    def transfers(self) -> tuple[str, ...]:
        return (*self._sources.transfers(), *self._incoming)

    def streams(self) -> tuple[int, ...]:
        """Those that work, or will as soon as they have a socket."""
        held = [*self._sending.items(), *self._receiving.items()]
        return tuple(number for number, stream in held if not stream.failure)

    def obey(self, command: m.ToAgent) -> None:
        match command:
            case m.Welcome():
                self._welcomed(command)
            case m.Prepare():
                self._sources.prepare(command)
            case m.Measure():
                self._sources.measure(command)
            case m.ListFiles():
                self._list_files(command)
            case m.Expect() if command.transfer not in self._incoming:
                incoming = self._expect(command.transfer, command.path, command.checksum, command.options)
                incoming.look(partial(self._tell, m.HoldsNothing(command.transfer)))
            case m.Inventory(transfer):
                relay = self._relays.get(transfer)
                self._tell(m.Holding(transfer, relay.gaps() if relay else None))
            case m.Announce():
                self._interface.network.announce(command)
            case m.Receive():
                self._receive(command)
            case m.Send():
                self._send(command)
            case m.Rates():
                self._rates_at, self._reporter.stride = self._clock.time(), command.stride
                for stream, rate in command.rates.items():
                    if stream in self._sending:
                        self._sending[stream].set_rate(rate)
            case m.CloseStream():
                self._close_stream(command.stream)
            case m.Forget():
                self._forget(command.transfer)
        if self._held_up and isinstance(command, m.Prepare | m.Receive | m.Forget):
            self._review_soon()
        self._schedule_report()

    def close(self) -> None:
        """The jobs that are left finish what is being published, and free the partial copies."""
        self._closed = True
        for transfer in self.transfers():
            self._forget(transfer)
        self._incoming.clear()
        for timer in (self._report_timer, self._review_timer):
            if timer:
                timer.cancel()

    def _new_jobs(self) -> Jobs:
        return Jobs(self._store.workers, self._clock, self._review_soon)

    def _welcomed(self, welcome: m.Welcome) -> None:
        self._welcome, self._interface.address, self._reported_drops = welcome, welcome.address, {}
        self._reporter = Reporter()
        for incoming in self._incoming.values():
            if incoming.outcome:  # perhaps reached while there was no controller to tell
                self._tell(incoming.outcome)
        if self._held_up:
            self._report(())

    def _send(self, order: m.Send) -> None:
        failed = partial(self._sources.cannot_send, order.transfer)
        if stream := self._sending.get(order.channel.stream):
            if stream.failure:
                failed(stream.failure)
            return
        relay, offers = (
            self._relays.get(order.transfer),
            self._sources.drafts if order.draft else self._sources.offers,
        )
        if offer := offers.get(order.transfer) or relay:
            beside = self._sending.get(order.beside or 0)
            stream = self._sending[order.channel.stream] = SendingStream(
                order, offer, self._interface, failed, beside
            )
            self._rates_at = self._clock.time()
            if offer is relay:
                self._relaying.setdefault(order.transfer, []).append(stream)
                self._incoming[order.transfer].least_batch = RELAY_BATCH_BYTES
        elif order.relayed:
            failed("it no longer holds the data")

    def _receive(self, order: m.Receive) -> None:
        transfer, number = order.transfer, order.channel.stream
        incoming, after = self._incoming.get(transfer), None
        if incoming and (incoming.content not in (None, order.content) or incoming.path != order.path):
            after = incoming.backend if incoming.content and incoming.content.draft else None
            # Whatever becomes of the old bytes is no answer to this order.
            self._drop(transfer).abandon("replaced")
            incoming = None
        incoming = incoming or self._expect(transfer, order.path, order.checksum, order.options, after)
        if not incoming.content:
            log.info("transfer %s: receiving %s", transfer, describe(order.path))
            incoming.begin(order.content)
            if (
                self.relays
                and incoming.backend
                and order.options.purpose == "copy"
                and not order.content.draft
            ):
                self._relays[transfer] = Relay(incoming, self._new_jobs())
        if incoming.outcome:
            self._tell(incoming.outcome)
        if number not in self._receiving:
            listening = partial(self._tell, m.Listening(number))
            sink: Sink = incoming
            if order.relayed:
                sink = feed = Feed(incoming, partial(self._tell, m.BadChunk(number)))
                incoming.suspects.append(feed)
            stream = ReceivingStream(order, sink, self._interface, incoming.abandon, listening)
            self._receiving[number] = stream
            self._feeding.setdefault(transfer, []).append(stream)
        self._receiving[number].listen()

    def _drop(self, transfer: str) -> Incoming:
        self._close_streams(transfer, self._receiving)
        self._stop_relaying(transfer)
        return self._incoming.pop(transfer)

    def _stop_relaying(self, transfer: str) -> None:
        if relay := self._relays.pop(transfer, None):
            relay.replica.closed = True
            self._close_streams(transfer, self._sending)
            self._relaying.pop(transfer, None)

    def _expect(
        self, transfer: str, path: bytes | None, checksum: bool, options: m.Options, after: Copy | None = None
    ) -> Incoming:
        copy = (
            GeneratedCopy()
            if path is None
            else self._store.create(m.Expect(transfer, path, checksum, options), after)
        )
        self._incoming[transfer] = Incoming(
            transfer, path, copy, self._new_jobs(), self._turns, self._changed
        )
        return self._incoming[transfer]

    def _list_files(self, order: m.ListFiles) -> None:
        def listed(rows: list[m.Row], error: BaseException | None) -> None:
            if error:
                self._tell(m.Listed(order.question, error=explain(error, "read the report")))
            else:
                self._tell(m.Listed(order.question, tuple(rows)))

        self._new_jobs().run("read", self._store.list_files(order), listed)

    def _changed(self, incoming: Incoming) -> None:
        transfer = incoming.transfer
        if self._incoming.get(transfer) is not incoming:
            return
        if incoming.misled:  # the controller has been told, and will have it sent from elsewhere
            self._drop(transfer)
            return
        if incoming.outcome and incoming.outcome.error:
            self._stop_relaying(transfer)
        for stream in self._feeding.get(transfer, ()):
            stream.reschedule()
        for onward in self._relaying.get(transfer, ()):
            onward.source_grew()
        if incoming.held_up != self._held_up.get(transfer):
            self._review_soon()
        if outcome := incoming.outcome:
            self._report_drops()
            self._tell(outcome)
            log.info("transfer %s: %s", transfer, outcome.error or "done")

    def _close_stream(self, number: int) -> None:
        if sending := self._sending.pop(number, None):
            self._report((sending.report(self._welcome.stall_limit, last=True),))
            sending.close()
            if sending in (relaying := self._relaying.get(sending.transfer, [])):
                relaying.remove(sending)
        if receiving := self._receiving.pop(number, None):
            receiving.close()
            self._feeding[receiving.transfer].remove(receiving)

    def _close_streams(
        self, transfer: str, among: dict[int, SendingStream] | dict[int, ReceivingStream]
    ) -> None:
        for number in [number for number, stream in among.items() if stream.transfer == transfer]:
            self._close_stream(number)

    def _forget(self, transfer: str) -> None:
        self._close_streams(transfer, self._sending)
        self._close_streams(transfer, self._receiving)
        self._feeding.pop(transfer, None)
        self._stop_relaying(transfer)
        self._sources.forget(transfer)
        # Publishing cannot be undone, so the controller is told how it ends, and then says Forget again.
        if (incoming := self._incoming.get(transfer)) and not incoming.publishing:
            self._incoming.pop(transfer).abandon("cancelled")

    def _review_soon(self) -> None:
        """Not at once, so that a burst of changes makes one report."""
        if not self._review_timer and not self._closed:
            self._review_timer = self._clock.call_at(self._clock.time(), self._review_holdups)

    def _review_holdups(self) -> None:
        self._review_timer = None
        held_up = self._sources.held_up()
        held_up |= {
            transfer: cause for transfer, each in self._relays.items() if (cause := each.jobs.held_up)
        }
        held_up |= {transfer: cause for transfer, each in self._incoming.items() if (cause := each.held_up)}
        for queue in (self._interface.senders, self._interface.receivers):
            held_up |= {stream.transfer: NO_DESCRIPTORS for stream in queue.waiting}
        if held_up != self._held_up:
            self._held_up = held_up
            self._report(())

    def _schedule_report(self) -> None:
        """An agent with no stream sets no timer, so it sleeps until it is needed."""
        if not self._report_timer and (self._sending or self._receiving):
            self._report_timer = self._clock.call_at(self._clock.time() + self._welcome.slot, self._end_slot)

    def _end_slot(self) -> None:
        self._report_timer = None
        silence = self._clock.time() - self._rates_at
        if silence > max(ALONE_AFTER_SECONDS, ALONE_AFTER_SLOTS * self._welcome.slot):
            for stream in self._sending.values():
                stream.go_alone()
        if self._sending:
            in_full = {number for number, stream in self._sending.items() if stream.in_cascade}
            reports = (stream.report(self._welcome.stall_limit) for stream in self._sending.values())
            self._report(*self._reporter.shorten(reports, in_full))
        else:
            self._report_drops()
        self._schedule_report()

    def _report_drops(self) -> None:
        if self._reported_drops != self._interface.drops:
            self._report(())

    def _report(self, streams: tuple[m.StreamReport, ...], steady: m.Residuals = _NONE_STEADY) -> None:
        self._reported_drops = dict(self._interface.drops)
        self._tell(m.Report(streams, self._reported_drops, self._held_up, steady))
