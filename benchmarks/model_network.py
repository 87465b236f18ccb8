"""Switches and agents that answer a real controller over TCP, hold their entries, and move no data."""

import asyncio
import struct
from collections import defaultdict

from quickcast_app import messages as m

HELLO, ECHO, FEATURES, FLOW_MOD, GROUP_MOD, MULTIPART, BARRIER = 0, 2, 5, 14, 15, 18, 20
FLOWS, AGGREGATE, GROUPS, GROUP_FEATURES, PORTS = 1, 2, 7, 8, 13


def message(kind, xid, body=b""):
    return struct.pack("!BBH4s", 4, kind, 8 + len(body), xid) + body


class Switch(asyncio.Protocol):
    dropped = 0

    def __init__(self, wired):
        self._wired = wired
        self._buffer = b""
        self._groups, self._flows = {}, defaultdict(list)

    def connection_made(self, transport):
        self._transport = transport
        transport.write(message(HELLO, bytes(4)))

    def connection_lost(self, error):
        Switch.dropped += 1

    def data_received(self, data):
        buffer, at, replies = self._buffer + data, 0, []
        while at + 8 <= len(buffer) and (end := at + int.from_bytes(buffer[at + 2 : at + 4])) <= len(buffer):
            replies.append(self._answer(buffer[at + 1], buffer[at + 4 : at + 8], buffer[at:end]))
            at = end
        self._buffer = buffer[at:]
        self._transport.write(b"".join(replies))

    def _answer(self, kind, xid, raw):
        if kind in (BARRIER, ECHO):
            return message(kind + 1, xid)
        if kind == FEATURES:
            return message(kind + 1, xid, struct.pack("!QIB11x", self._wired.datapath_id, 0, 254))
        if kind == MULTIPART:
            items, head = self._listing(raw), raw[8:10]
            pages = [b"".join(items[at : at + 200]) for at in range(0, len(items) or 1, 200)]
            more = [True] * (len(pages) - 1) + [False]
            return b"".join(
                message(kind + 1, xid, head + struct.pack("!H4x", flag) + page)
                for flag, page in zip(more, pages, strict=True)
            )
        if kind == GROUP_MOD and raw[9] == 2:
            self._groups.pop(raw[12:16], None)
        elif kind == GROUP_MOD:
            self._groups[raw[12:16]] = struct.pack("!H", len(raw) - 8) + raw[10:]
        elif kind == FLOW_MOD and raw[25] == 3:
            self._flows.pop(raw[8:16], None)
        elif kind == FLOW_MOD:
            self._flows[raw[8:16]].append(
                struct.pack("!HB9x2s10x8s16x", len(raw), raw[24], raw[30:32], raw[8:16]) + raw[48:]
            )
        return b""

    def _listing(self, request):
        kind = int.from_bytes(request[8:10])
        if kind == PORTS:
            return [
                struct.pack("!I60x", number)
                for number in (self._wired.host_port, *self._wired.ports.values())
            ]
        if kind == GROUP_FEATURES:
            return [struct.pack("!III28x", 1, 4, 2**31)]
        if kind == AGGREGATE:
            return [struct.pack("!16xI4x", sum(map(len, self._flows.values())))]
        if kind == GROUPS:
            return list(self._groups.values())
        cookie, mask = struct.unpack_from("!QQ", request, 32)
        asked = [flows for key, flows in self._flows.items() if not (int.from_bytes(key) ^ cookie) & mask]
        return [flow for flows in asked for flow in flows]


class Agent(asyncio.Protocol):
    """Its transfers never end, and it reports on each of them every slot."""

    def __init__(self, site):
        self.sending = {}
        self._site = site
        self._frames = m.FrameReader(m.ToAgent)
        self._slots = 0

    def connection_made(self, transport):
        self._tell = lambda said: transport.write(m.encode(said))
        self._tell(m.Hello(m.VERSION, self._site))

    def data_received(self, data):
        for command in self._frames.feed(data):
            match command:
                case m.Welcome():
                    self._report(command.slot)
                case m.Prepare():
                    self._tell(m.Prepared(command.transfer, m.Content(command.size, 50, b"digest")))
                case m.Receive():
                    self._tell(m.Listening(command.channel.stream))
                case m.Send():
                    self.sending[command.channel.stream] = command.channel.receivers
                case m.CloseStream():
                    self.sending.pop(command.stream, None)

    def _report(self, slot):
        asyncio.get_running_loop().call_later(slot, self._report, slot)
        self._slots += 1
        news = m.ReceiverReport(10**12 - self._slots * 10**6, 1e7, None, self._slots * 1000, 0)
        if self.sending:
            self._tell(
                m.Report(
                    tuple(
                        m.StreamReport(key, self._slots, 0, (news,) * count)
                        for key, count in self.sending.items()
                    )
                )
            )
