"""A stream's life: planned, installed, confirmed, given rates, closed and removed."""

import math
import secrets
from collections import defaultdict
from collections.abc import Callable
from ipaddress import IPv4Address
from typing import Any

from quickcast_app import messages as m
from quickcast_app.control.model import Command, Install, Receiver, Remove, Route, Stream, Tell, Transfer
from quickcast_app.control.pool import Pool
from quickcast_app.control.settings import Settings
from quickcast_app.planning.planner import Placement, Planner

Offload = Callable[..., Any]  # calls a function with arguments, where it does not hold up other threads

SLOW_RECEIVER_HEADROOM = 1.25  # above its best intake so far, so that its rate can grow when it recovers


class Streams:
    def __init__(
        self, settings: Settings, planner: Planner, offload: Offload, commands: list[Command]
    ) -> None:
        self.open: dict[int, Stream] = {}
        self.rates_stale = False
        self._settings = settings
        self._planner = planner
        self._offload = offload
        self._commands = commands
        prefix = settings.multicast_prefix
        # A random start, so that streams from before a restart are not mistaken for new ones.
        self._ids = Pool(range(1, 2**32), secrets.randbits(32))
        self._addresses = Pool(range(int(prefix[0]), int(prefix[-1]) + 1), start=1)
        self._group_ids = Pool(settings.group_ids)

    @property
    def free(self) -> int:
        return min(self._group_ids.free, self._addresses.free)

    def plan(self, transfer: Transfer, receivers: list[Receiver], now: float) -> bool:
        """Opens streams to `receivers`. Returns False if none can open until others have been removed."""
        if not self.free:
            return False
        sites, volume = [receiver.site for receiver in receivers], transfer.residual(receivers)
        source, arrival = transfer.order.source, transfer.submitted
        placements: list[Placement] = self._offload(self._planner.place, source, sites, volume, now, arrival)
        for placement in placements:
            if self.free:
                self._open(transfer, placement, now)
            else:
                self._planner.remove(placement.key)
        return not any(receiver.stream is None for receiver in receivers)

    def start_if_confirmed(self, stream: Stream) -> bool:
        """No datagram leaves before every switch holds the tree and every receiver listens."""
        if stream.sending or stream.unconfirmed_switches or stream.unconfirmed_agents:
            return False
        stream.sending = True
        for receiver in stream.receivers:
            receiver.waiting_since, receiver.failed_starts = None, 0
        self._commands.append(Tell(stream.route.source, m.Send(stream.transfer.id, stream.channel)))
        self._set_caps(stream.transfer)
        self.rates_stale = True
        return True

    def update_residual(self, stream: Stream) -> None:
        self._planner.set_residual(stream.key, stream.transfer.residual(stream.unfinished))
        self._set_caps(stream.transfer)

    def close(self, stream: Stream, now: float) -> None:
        """Its unfinished receivers are then unserved, and keep what they have for their next stream."""
        route = stream.route
        del self.open[route.stream]
        stream.transfer.streams.remove(stream)
        stream.rate = 0.0
        for receiver in stream.unfinished:
            receiver.stream = None
            receiver.waiting_since = receiver.waiting_since or now
        self._planner.remove(stream.key)
        self._set_caps(stream.transfer)
        self.rates_stale = True
        self._commands += [
            Tell(site, m.CloseStream(route.stream)) for site in (route.source, *route.receivers)
        ]
        self._commands.append(Remove(route))

    def release(self, route: Route) -> None:
        """Call only once no switch holds the route: its group id could otherwise feed an old receiver."""
        self._ids.release(route.stream)
        self._group_ids.release(route.group_id)
        self._addresses.release(int(IPv4Address(route.address)))

    def dispatch_rates(self, now: float, unchanged_too: bool) -> None:
        self.rates_stale = False
        rates: dict[int, float] = self._offload(self._planner.rates, now) if self.open else {}
        by_source: dict[str, dict[int, float]] = defaultdict(dict)
        for stream in self.open.values():
            rate = float(rates[stream.key])
            if stream.sending and (unchanged_too or rate != stream.rate):
                stream.rate = by_source[stream.route.source][stream.route.stream] = rate
        self._commands += [Tell(source, m.Rates(given)) for source, given in by_source.items()]

    def _open(self, transfer: Transfer, placement: Placement, now: float) -> None:
        assert transfer.content
        settings, order, sites = self._settings, transfer.order, placement.receivers
        address = str(IPv4Address(self._addresses.take()))
        route = Route(self._ids.take(), self._group_ids.take(), address, order.source, sites, placement.tree)
        ports = settings.data_port, settings.feedback_port
        channel = m.Channel(route.stream, address, *ports, settings.mtu, secrets.token_bytes(32), len(sites))
        stream = Stream(transfer, placement.key, route, channel, now, set(route.sites), set(sites))
        self.open[route.stream] = stream
        transfer.streams.append(stream)
        self._planner.set_rate_cap(stream.key, 0.0)
        self._commands.append(Install(route))
        # Half of the free share, as Ethernet's preamble, checksum and gap take 1.6% on real links.
        feedback = settings.feedback_share / 2 / len(sites)
        for origin, receiver in enumerate(stream.receivers, start=1):
            receiver.stream = stream
            dest = order.dest or order.path
            receive = m.Receive(
                transfer.id, transfer.content, dest, order.checksum, channel, origin, feedback
            )
            self._commands.append(Tell(receiver.site, receive))

    def _set_caps(self, transfer: Transfer) -> None:
        sending = [stream for stream in transfer.streams if stream.sending]
        left = transfer.order.max_rate or math.inf
        # Slowest first, so that what a slow receiver cannot use of `max_rate` goes to the other streams.
        for taken, stream in enumerate(sorted(sending, key=_intake_cap)):
            cap = min(_intake_cap(stream), left / (len(sending) - taken))
            self._planner.set_rate_cap(stream.key, None if cap == math.inf else cap)
            left -= 0 if cap == math.inf else cap


def _intake_cap(stream: Stream) -> float:
    intake = stream.transfer.receivers[stream.route.receivers[0]].peak_intake
    return math.inf if intake is None else SLOW_RECEIVER_HEADROOM * intake
