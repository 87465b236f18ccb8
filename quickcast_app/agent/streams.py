"""Runs a stream's state machine on its socket and the event loop's clock."""

import errno
import math
from collections.abc import Callable
from dataclasses import dataclass, field

from quickcast_app.agent.read_ahead import ReadAhead
from quickcast_app.agent.socket_queue import SocketQueue
from quickcast_app.agent.sources import Offer
from quickcast_app.agent.system import Clock, Network, Socket, Timer
from quickcast_app.messages import Channel, Receive, ReceiverReport, Send, StreamReport
from quickcast_app.packets import Train
from quickcast_app.slices import lacks_descriptors
from quickcast_app.transport import coding, wire
from quickcast_app.transport.lane import Lane
from quickcast_app.transport.receiver import Receiver, Sink
from quickcast_app.transport.sender import Sender

Failed = Callable[[str], None]


@dataclass
class Interface:
    """What all of a host's streams share."""

    network: Network
    clock: Clock
    senders: SocketQueue
    receivers: SocketQueue
    drops: wire.Drops
    crew: wire.Crew
    memory: coding.Memory = field(default_factory=coding.Memory)
    address: str = ""


class _Stream:
    machine: Sender | Receiver

    def __init__(
        self,
        order: Send | Receive,
        interface: Interface,
        queue: SocketQueue,
        ports: tuple[int, int],
        failed: Failed,
    ) -> None:
        self.transfer = order.transfer
        self.failure: str | None = None
        self._channel = channel = order.channel
        self._allowances = wire.allowances(channel.key_packets, channel.mtu, channel.receivers)
        self._interface = interface
        self._memory = interface.memory if channel.receivers > 1 else None
        self._clock = interface.clock
        self._queue = queue
        self._ports = ports
        self._failed = failed
        self._socket: Socket | None = None
        self._timer: Timer | None = None

    def open_socket(self) -> bool:
        interface = self._interface
        try:
            self._socket = interface.network.open(
                interface.address, self._channel.address, self._ports, self._channel.dscp, self._receive
            )
        except OSError as error:
            if lacks_descriptors(error):
                return False
            self._fail(_explain(error, interface.address, self._channel))
        self._answered()
        return True

    def close(self) -> None:
        self._give_up_socket()
        self.machine.close()

    def reschedule(self) -> None:
        deadline = max(0.0, self.machine.deadline())
        if not self._socket or deadline >= (self._timer.when() if self._timer else math.inf):
            return
        if self._timer:
            self._timer.cancel()
        self._timer = self._clock.call_at(deadline, self._transmit)

    def _answered(self) -> None:
        """It has its socket now, or has failed to get one."""
        raise NotImplementedError

    def _give_up_socket(self) -> None:
        if self._timer:
            self._timer.cancel()
        if self._socket:
            self._socket.close()
        self._timer = self._socket = None
        self._queue.leave(self)

    def _fail(self, reason: str) -> None:
        self.failure = reason
        self.close()
        self._failed(reason)

    def _receive(self, trains: list[Train]) -> None:
        self.machine.receive(trains, self._clock.time())
        self.reschedule()

    def _transmit(self) -> None:
        self._timer = None
        trains = self.machine.datagrams(self._clock.time())
        try:
            if self._socket and trains:
                self._socket.send(trains)
        except OSError as error:
            self._fail(_explain(error, self._interface.address, self._channel))
        self.reschedule()


class SendingStream(_Stream):
    """It needs a socket only while it has a rate."""

    machine: Sender

    def __init__(
        self, order: Send, offer: Offer, interface: Interface, failed: Failed, beside: "SendingStream | None"
    ) -> None:
        channel, drops = order.channel, interface.drops
        super().__init__(
            order, interface, interface.senders, (channel.feedback_port, channel.data_port), failed
        )
        self._ceiling = order.ceiling or math.inf
        self._rate = 0.0
        self._offer, self.in_cascade = offer, bool(order.direction)
        size = channel.mtu - wire.IP_UDP_OVERHEAD
        self._source = ReadAhead(offer, order, self._source_ready, self._fail)
        self._sealer = sealer = wire.Sealer(
            channel.stream, channel.key, wire.SOURCE, drops, self._allowances[0], interface.crew
        )
        sibling = beside.machine if beside else None
        lane = Lane(channel.receivers, order.direction == "backwards") if order.direction else None
        self.machine = Sender(
            sealer,
            self._source,
            channel.receivers,
            size,
            drops,
            self._clock.time(),
            sibling,
            self._memory,
            lane,
            order.forwarded,
        )

    def source_grew(self) -> None:
        self.machine.source_grew(self._clock.time())
        self.reschedule()

    def set_rate(self, rate: float) -> None:
        self._rate = rate
        if self._socket:
            self._answered()
        elif rate and not self.failure:
            self._queue.join(self)
        if not rate and self._queue.waiting:
            self._give_up_socket()

    def go_alone(self) -> None:
        if not self.failure:
            self._queue.join(self)
        if self._socket:
            self.machine.go_alone(self._ceiling, self._clock.time())
            self.reschedule()

    def close(self) -> None:
        super().close()
        self._source.close()
        self.machine.set_rate(0, self._clock.time())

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
        numbers = self._sealer.last_number + 1, max([peer.last_number for peer in sender.peers])
        key_used = max(numbers[0] / self._sealer.allowance, numbers[1] / self._allowances[1])
        totals = self._channel.stream, sender.sent, sender.repaired
        backlog = None if self._offer.complete else sender.backlog
        return StreamReport(
            *totals, receivers, last, sender.unsent, key_used, sender.shrunk_to, sender.frame, backlog
        )

    def open_socket(self) -> bool:
        answered = super().open_socket()
        if self._socket and self._channel.max_mtu > self._channel.mtu:
            mtu = max(self._channel.mtu, min(self._channel.max_mtu, self._socket.mtu))
            self.machine.jumbo.largest = mtu - wire.IP_UDP_OVERHEAD
        return answered

    def _answered(self) -> None:
        if self._socket:
            self.machine.set_rate(self._rate, self._clock.time())
            self.reschedule()

    def _source_ready(self) -> None:
        self.machine.source_ready()
        self.reschedule()


class ReceivingStream(_Stream):
    """`listening` is called even if the stream fails, so that the other receivers need not wait for this one."""

    def __init__(
        self, order: Receive, sink: Sink, interface: Interface, failed: Failed, listening: Callable[[], None]
    ) -> None:
        channel, drops = order.channel, interface.drops
        super().__init__(
            order, interface, interface.receivers, (channel.data_port, channel.feedback_port), failed
        )
        self._listening = listening
        sealer = wire.Sealer(
            channel.stream, channel.key, order.origin, drops, self._allowances[1], interface.crew
        )
        self.machine = Receiver(
            sealer, sink, channel.mtu - wire.IP_UDP_OVERHEAD, order.feedback_share, drops, self._memory
        )

    def listen(self) -> None:
        if self._socket or self.failure:
            self._answered()
        else:
            self._queue.join(self)

    def _answered(self) -> None:
        self._listening()


def _explain(error: OSError, address: str, channel: Channel) -> str:
    if error.errno == errno.EMSGSIZE:
        return f"the interface with {address} has an MTU below {channel.mtu}; lower the controller's `mtu`"
    if error.errno in (errno.EADDRNOTAVAIL, errno.ENODEV):
        return f"the agent's host has no interface with this site's address, {address}"
    return f"cannot use the network at {address}: {error.strerror}"
