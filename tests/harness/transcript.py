"""What an eavesdropper would know: every message and packet. It objects to stray packets and reused keys."""

import struct
from collections import defaultdict
from dataclasses import dataclass, field

from quickcast_app import messages as m
from quickcast_app.transport import wire
from quickcast_app.transport.ranges import RangeSet

_KIND_AND_OFFSET = struct.Struct("!xB14xQ")


@dataclass
class Stream:
    transfer: str
    address: str
    sealed: int = 0  # datagrams, both ways
    source: str | None = None  # until it is told to send
    receivers: set = field(default_factory=set)


class Transcript:
    def __init__(self):
        self.told = defaultdict(list)  # by site, whether or not it arrived
        self.said = defaultdict(list)
        self.streams = {}  # by id, closed ones too
        self.rates = defaultdict(dict)  # by site and stream id, as given over the site's present connection
        self.arrived = None  # while it is not None, the ranges that reach receivers, by transfer and site
        self._key_users = {}

    def note_told(self, site, message):
        self.told[site].append(message)
        match message:
            case m.Rates():
                self.rates[site].update(message.rates)
            case m.Receive():
                self._stream(message).receivers.add(site)
            case m.Send():
                self._stream(message).source = site
            case m.CloseStream():
                self.rates[site].pop(message.stream, None)
            case m.Forget():
                for number in list(self.rates[site]):
                    if self.streams[number].transfer == message.transfer:
                        del self.rates[site][number]

    def note_packets(self, socket, count, arrivals):
        order = socket.order
        stream, is_data = self.streams[order.channel.stream], isinstance(order, m.Send)
        # A new socket counts its packets from 1 again, and so repeats every nonce of an earlier one.
        user = self._key_users.setdefault((order.channel.key, 0 if is_data else order.origin), socket)
        assert user is socket, f"{socket.site} uses a key again"
        stream.sealed += count
        assert stream.sealed <= order.channel.key_packets, "a key seals too much"
        for site, datagrams in arrivals:
            meant = site in stream.receivers if is_data else site == stream.source
            assert meant, f"a stray packet from {socket.site} reaches {site}"
            if is_data and self.arrived is not None:
                self._note_data(self.arrived.setdefault((stream.transfer, site), RangeSet()), datagrams)

    def _stream(self, order):
        return self.streams.setdefault(order.channel.stream, Stream(order.transfer, order.channel.address))

    def _note_data(self, ranges, datagrams):
        for datagram in datagrams:
            kind, offset = _KIND_AND_OFFSET.unpack_from(datagram)
            if kind == wire.Kind.DATA:
                ranges.add(offset, offset + len(datagram) - wire.OVERHEAD)
