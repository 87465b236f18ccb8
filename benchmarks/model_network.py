"""Switches and agents that answer a real controller over TCP, and are light enough for thousands of transfers.

The agents move no data. tests/harness/live.py has real ones among the same switches.
"""

import asyncio
import contextlib
import itertools
import os
import re
import socket
import struct
import subprocess
import sys
import threading
import time
from collections import Counter, defaultdict
from pathlib import Path

from quickcast_app import messages as m
from quickcast_app.agent.reporting import Reporter
from quickcast_app.client import Client, Unreachable
from quickcast_app.network.load import load_topology
from quickcast_app.network.wiring import SiteWiring, conventional_wiring

HELLO, ECHO, FEATURES, PORT_STATUS, FLOW_MOD, GROUP_MOD, MULTIPART, BARRIER = 0, 2, 5, 12, 14, 15, 18, 20
FLOWS, AGGREGATE, PORT_COUNTERS, GROUP_COUNTERS, GROUPS, GROUP_FEATURES, PORTS = 1, 2, 4, 6, 7, 8, 13
DESCRIPTION, ROLE = 0, 24
PACKET = 1514

# A flow's in_port if it has one, its address and UDP port, and the group or the port that it leads to.
_FLOW = re.compile(
    rb"(?:\x80\x00\x00\x04(.{4}))?\x80\x00\x0a\x02.{7}\x80\x00\x18\x04(.{4})\x80\x00\x20\x02(.{2})"
    rb".*(?:\x00\x16\x00\x08(.{4})|\x00\x00\x00\x10(.{4}).{8})\Z",
    re.DOTALL,
)
_OUTPUT = re.compile(rb"\x00\x00\x00\x10(.{4})\x00{8}", re.DOTALL)


def message(kind, xid, body=b""):
    return struct.pack("!BBH4s", 4, kind, 8 + len(body), xid) + body


class Switch(asyncio.Protocol):
    dropped = 0

    def __init__(self, wired, auxiliary_id=0):
        self._wired, self._auxiliary_id = wired, auxiliary_id
        self._buffer = b""
        self._groups, self._flows = {}, defaultdict(list)
        self._routes = None  # read from the entries when a packet needs them
        self._ports_down, self._port_bytes, self._group_bytes = set(), Counter(), Counter()
        self._began = time.monotonic()

    def set_port(self, neighbour, up):
        number = self._wired.ports[neighbour]
        (self._ports_down.discard if up else self._ports_down.add)(number)
        self._transport.write(message(PORT_STATUS, bytes(4), struct.pack("!B7x", 2) + self._port(number)))

    def forward(self, in_port, address, udp_port, packets=0, size=0):
        """The ports that such packets leave by, after counting their bytes."""
        routes = self._read_routes()
        group, ports = routes.get((in_port, address, udp_port)) or routes.get(
            (0, address, udp_port), (None, ())
        )
        self._group_bytes[group] += size
        for port in ports:
            self._port_bytes[port] += size
        return ports

    def count(self, sent):
        """As if these many bytes of data for each multicast address had come."""
        for in_port, address, udp_port in self._read_routes():
            if in_port:
                self.forward(in_port, address, udp_port, size=sent[address])

    def _read_routes(self):
        if self._routes is None:
            self._routes = {}
            for flow in itertools.chain.from_iterable(self._flows.values()):
                if found := _FLOW.search(flow, 48):
                    in_port, address, udp_port, group, port = found.groups(b"")
                    ports = _OUTPUT.findall(self._groups.get(group, b"")) if group else [port]
                    key = int.from_bytes(in_port), socket.inet_ntoa(address), int.from_bytes(udp_port)
                    self._routes[key] = group, list(map(int.from_bytes, ports))
        return self._routes

    def _port(self, number):
        return struct.pack("!I32xI24x", number, number in self._ports_down)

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
        if kind == ROLE:
            return message(kind + 1, xid, raw[8:])
        if kind == FEATURES:
            return message(
                kind + 1, xid, struct.pack("!QIBB10x", self._wired.datapath_id, 0, 254, self._auxiliary_id)
            )
        if kind == MULTIPART:
            items, head = self._listing(raw), raw[8:10]
            pages = [b"".join(items[at : at + 200]) for at in range(0, len(items) or 1, 200)]
            more = [True] * (len(pages) - 1) + [False]
            return b"".join(
                message(kind + 1, xid, head + struct.pack("!H4x", flag) + page)
                for flag, page in zip(more, pages, strict=True)
            )
        self._routes = None
        if kind == GROUP_MOD and raw[9] == 2:
            self._groups.pop(raw[12:16], None)
        elif kind == GROUP_MOD:
            self._groups[raw[12:16]] = struct.pack("!H", len(raw) - 8) + raw[10:]
        elif kind == FLOW_MOD and raw[25] == 4:
            self._flows.pop(raw[8:16], None)
        elif kind == FLOW_MOD:
            self._flows[raw[8:16]].append(
                struct.pack("!HB9x2s10x8s16x", len(raw), raw[24], raw[30:32], raw[8:16]) + raw[48:]
            )
        return b""

    def _listing(self, request):
        kind = int.from_bytes(request[8:10])
        hosts = [host.port for host in self._wired.hosts.values()] or [self._wired.host_port]
        ports = *hosts, *self._wired.ports.values()
        if kind == DESCRIPTION:
            return [struct.pack("256x256s544x", b"Open vSwitch")]
        if kind == PORTS:
            return list(map(self._port, ports))
        if kind == PORT_COUNTERS:
            age = divmod(int((time.monotonic() - self._began) * 1e9), 10**9)
            return [struct.pack("!I28xQ64xII", port, self._port_bytes[port], *age) for port in ports]
        if kind == GROUP_COUNTERS:
            counted = ((group, self._group_bytes[group]) for group in self._groups)
            return [struct.pack("!H2x4s8xQQ8x", 40, group, size // PACKET, size) for group, size in counted]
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

    size = 10**12  # that it takes every transfer to have
    features = ()

    def __init__(self, site):
        self.sending, self.rates = {}, {}  # each stream's channel, and its rate
        self.slots, self.rates_came = 0, []  # those that it has reported on, and when it was given rates
        self._site = site
        self._frames = m.FrameReader(m.ToAgent)
        self._sent, self._reporter = Counter(), Reporter()
        self._paced = time.monotonic()

    def connection_made(self, transport):
        self._tell = lambda said: transport.write(m.encode(said))
        self._tell(m.Hello(m.VERSION, self._site, features=self.features, relays=m.RELAY in self.features))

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
                    self.sending[command.channel.stream] = command.channel
                case m.Rates():
                    self._pace()
                    self.rates.update(command.rates)
                    self.rates_came.append(time.monotonic())
                    self._reporter.stride = command.stride
                case m.CloseStream() if channel := self.sending.pop(command.stream, None):
                    self._tell(m.Report((self._report_on(channel, last=True),)))

    def _pace(self):
        """By the clock, as a real sender does, however late this thread runs."""
        passed, self._paced = (now := time.monotonic()) - self._paced, now
        for stream in self.sending:
            self._sent[stream] += int(self.rates.get(stream, 0) * passed / 8)

    def _report(self, slot):
        asyncio.get_running_loop().call_later(slot, self._report, slot)
        self.slots += 1
        if self.sending:
            self._pace()
            full, steady = self._reporter.shorten(map(self._report_on, self.sending.values()))
            self._tell(m.Report(full, steady=steady))

    def _report_on(self, channel, last=False):
        news = m.ReceiverReport(self.size - self.slots * 10**6, 1e7, None, self.slots * 1000, 0)
        sent, receivers = self._sent[channel.stream], (news,) * channel.receivers
        return m.StreamReport(channel.stream, sent, 0, receivers, last, news.lacking, 0.0)


class ModelNetwork:
    """A model switch and an agent for each site, on a thread of their own."""

    def __init__(self, process, port, token):
        self.process, self.port, self.url = process, port, f"http://127.0.0.1:{port}"
        self.client = Client(self.url, timeout=60, token=token)
        self._switches, self._agents, self._transports = {}, {}, {}

    def set_link(self, a, b, up):
        self._loop.call_soon_threadsafe(self._switches[a].set_port, b, up)
        self._loop.call_soon_threadsafe(self._switches[b].set_port, a, up)

    def stop_agent(self, site):
        self._loop.call_soon_threadsafe(self._transports[self._agents[site]].close)

    def stop_switch(self, site):
        self._loop.call_soon_threadsafe(self._transports[self._switches[site]].close)

    def add_unknown_switch(self, datapath_id):
        switch = Switch(SiteWiring(datapath_id, "", 1, {}))
        asyncio.run_coroutine_threadsafe(self._connect(switch, self._openflow_port), self._loop).result()

    async def _connect(self, part, port):
        self._transports[part], _ = await self._loop.create_connection(lambda: part, "127.0.0.1", port)

    async def run(self, topology, openflow_port, agent_port, stopped):
        self._loop, self._openflow_port = asyncio.get_running_loop(), openflow_port
        wiring = conventional_wiring(topology)
        self._switches = {site: Switch(wired) for site, wired in wiring.items()}
        with self._running_agents(wiring) as self._agents:
            for site, wired in wiring.items():
                await self._connect(self._switches[site], openflow_port)
                for host in wired.hosts:
                    await self._connect(self._agents[host], agent_port)
            await asyncio.to_thread(stopped.wait)
            for transport in self._transports.values():
                transport.abort()

    @contextlib.contextmanager
    def _running_agents(self, wiring):
        """Gives each site's end of its connection to the controller."""
        counting = asyncio.create_task(self._count_each_second())
        yield {host: Agent(host) for wired in wiring.values() for host in wired.hosts}
        counting.cancel()

    async def _count_each_second(self):
        """So that the links look used."""
        while True:
            await asyncio.sleep(1)
            sent = Counter()
            for agent in self._agents.values():
                for stream, channel in agent.sending.items():
                    sent[channel.address] = int(agent.rates.get(stream, 0) / 8)
            for switch in self._switches.values():
                switch.count(sent)

    def wait_for(self, condition):
        deadline = time.monotonic() + 200
        while self.process.poll() is None and time.monotonic() < deadline:
            with contextlib.suppress(Unreachable):
                if condition(self.client.health()):
                    return
            time.sleep(0.05)
        raise RuntimeError("the controller did not become ready; see controller.log")


@contextlib.contextmanager
def modelled(folder, topology_name, *options, token=None, kind=ModelNetwork):
    """Runs `quickcast serve` with these options on a ModelNetwork. Its log and database go in `folder`."""
    with contextlib.ExitStack() as stack:
        probes = [stack.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(3)]
        port, openflow_port, agent_port = (probe.getsockname()[1] for probe in probes)
    command = [sys.executable, "-m", "quickcast_app", "serve", f"--topology={topology_name}", *options]
    command += [f"--port={port}", f"--openflow-port={openflow_port}", f"--agent-listen={agent_port}"]
    command += [f"--database={folder}/controller.db"]
    environment = os.environ | ({"QUICKCAST_TOKEN": token} if token else {})
    with contextlib.ExitStack() as stack:
        log = stack.enter_context(Path(folder, "controller.log").open("ab"))
        process = stack.enter_context(subprocess.Popen(command, stdout=log, stderr=log, env=environment))
        stack.callback(process.kill)
        network, stopped = kind(process, port, token), threading.Event()
        network.wait_for(lambda health: True)
        running = network.run(load_topology(str(topology_name)), openflow_port, agent_port, stopped)
        thread = threading.Thread(target=asyncio.run, args=[running])
        thread.start()
        stack.callback(thread.join)
        stack.callback(stopped.set)
        network.wait_for(lambda health: (health.switches, health.agents) == (health.sites, health.hosts))
        yield network
