"""Runs a stream's state machine on its socket and the event loop's clock."""

import errno
import math
from collections.abc import Callable

from quickcast_app.agent.system import Clock, Network, Timer
from quickcast_app.messages import Channel, Receive, ReceiverReport, Send, StreamReport
from quickcast_app.transport import wire
from quickcast_app.transport.receiver import Receiver, Sink
from quickcast_app.transport.sender import Sender, Source

Failed = Callable[[str], None]


def explain(error: OSError, address: str, channel: Channel) -> str:
    if error.errno == errno.EMSGSIZE:
        return f"the interface with {address} has an MTU below {channel.mtu}; lower the controller's `mtu`"
    if error.errno in (errno.EADDRNOTAVAIL, errno.ENODEV):
        return f"the agent's host has no interface with this site's address, {address}"
    return f"cannot use the network at {address}: {error.strerror}"


class _Stream:
    machine: Sender | Receiver

    def __init__(
        self,
        transfer: str,
        channel: Channel,
        network: Network,
        clock: Clock,
        address: str,
        ports: tuple[int, int],
        failed: Failed,
    ) -> None:
        self.transfer = transfer
        self._channel = channel
        self._address = address
        self._failed = failed
        self._clock = clock
        self._socket = network.open(address, channel.address, ports, self._receive)
        self._timer: Timer | None = None
        self._closed = False

    def close(self) -> None:
        if not self._closed:
            self._closed = True
            if self._timer:
                self._timer.cancel()
            self._socket.close()

    def reschedule(self) -> None:
        deadline = max(0.0, self.machine.deadline())
        if self._closed or deadline >= (self._timer.when() if self._timer else math.inf):
            return
        if self._timer:
            self._timer.cancel()
        self._timer = self._clock.call_at(deadline, self._transmit)

    def _receive(self, datagrams: list[bytes]) -> None:
        self.machine.receive(datagrams, self._clock.time())
        self.reschedule()

    def _transmit(self) -> None:
        self._timer = None
        try:
            self._socket.send(self.machine.datagrams(self._clock.time()))
        except OSError as error:
            self.close()
            self._failed(explain(error, self._address, self._channel))
        self.reschedule()


class SendingStream(_Stream):
    machine: Sender

    def __init__(
        self,
        order: Send,
        source: Source,
        network: Network,
        clock: Clock,
        address: str,
        drops: wire.Drops,
        failed: Failed,
        beside: "SendingStream | None",
    ) -> None:
        channel = order.channel
        super().__init__(
            order.transfer,
            channel,
            network,
            clock,
            address,
            (channel.feedback_port, channel.data_port),
            failed,
        )
        self.ceiling = order.ceiling or math.inf
        sealer = wire.Sealer(channel.stream, channel.key, wire.SOURCE, drops)
        size = channel.mtu - wire.IP_UDP_OVERHEAD
        self.machine = Sender(
            sealer,
            source,
            channel.receivers,
            size,
            drops,
            self._clock.time(),
            beside.machine if beside else None,
        )

    def set_rate(self, rate: float) -> None:
        self.machine.set_rate(rate, self._clock.time())
        self.reschedule()

    def go_alone(self) -> None:
        self.machine.go_alone(self.ceiling, self._clock.time())
        self.reschedule()

    def report(self, stall_limit: float, last: bool = False) -> StreamReport:
        sender, now = self.machine, self._clock.time()
        receivers = tuple(
            ReceiverReport(
                sender.lacking(index),
                peer.intake * sender.frame * 8,
                sender.trouble(peer, stall_limit, now),
                peer.settled,
                peer.lost,
            )
            for index, peer in enumerate(sender.peers)
        )
        return StreamReport(
            self._channel.stream, sender.sent, sender.repaired, receivers, last, sender.unsent
        )


class ReceivingStream(_Stream):
    def __init__(
        self,
        order: Receive,
        sink: Sink,
        network: Network,
        clock: Clock,
        address: str,
        drops: wire.Drops,
        failed: Failed,
    ) -> None:
        channel = order.channel
        super().__init__(
            order.transfer,
            channel,
            network,
            clock,
            address,
            (channel.data_port, channel.feedback_port),
            failed,
        )
        sealer = wire.Sealer(channel.stream, channel.key, order.origin, drops)
        self.machine = Receiver(sealer, sink, channel.mtu - wire.IP_UDP_OVERHEAD, order.feedback_share, drops)
