"""A real engineer and its OpenFlow side, among model switches and model agents."""

import operator
import random
from collections import Counter, defaultdict
from dataclasses import dataclass, field
from types import SimpleNamespace

from os_ken.lib.packet import ethernet, ipv4, packet, udp

from quickcast_app import messages as m
from quickcast_app.control.engineer import TrafficEngineer
from quickcast_app.control.model import Order, Tell
from quickcast_app.control.store import Store
from quickcast_app.network.load import load_topology
from quickcast_app.network.wiring import conventional_wiring
from quickcast_app.openflow.switches import Switches
from quickcast_app.planning.planner import SMALLEST_STRIPE, Planner
from quickcast_app.planning.schemes import load_scheme
from quickcast_app.settings import Settings
from tests.control.model_switch import ModelSwitch, ofp


@dataclass
class ModelAgent:
    """What an agent's process holds. It outlives a controller, and is lost when the agent is killed."""

    transfers: set = field(default_factory=set)
    listening: set = field(default_factory=set)
    sending: dict = field(default_factory=dict)  # the route of each stream
    rates: dict = field(default_factory=dict)
    outcomes: dict = field(default_factory=dict)
    deaf: bool = False


class World:
    """Its agents answer Prepare and Receive by themselves. The test says when they have the data."""

    def __init__(
        self, topology="gscale", seed=0, connect=True, scheme=None, store=None, filed=None, **settings
    ):
        """With `filed`, the controller is told only that, and discovers the rest."""
        self.filed = filed
        self.topology = load_topology(topology).scaled_to(10e6) if isinstance(topology, str) else topology
        self.settings = Settings(**settings)
        self.wiring = conventional_wiring(self.topology)
        self.pick = random.Random(seed)
        self.models = {site: ModelSwitch(wired.datapath_id, self.pick) for site, wired in self.wiring.items()}
        self.agents = defaultdict(ModelAgent)
        self.plugged_into = {}  # for an agent that is not on its own site's host
        self.told = defaultdict(list)
        self.cut = set()  # directed links with no carrier
        self.black_holes = set()  # and those that drop all silently
        self.store = store or Store(":memory:")
        self.now = 1000.0
        self.strict = True  # whether a stream must be able to reach every receiver when it starts
        self._scheme = scheme
        self.restart(connect)

    @property
    def rates(self):
        return {stream: rate for agent in self.agents.values() for stream, rate in agent.rates.items()}

    def restart(self, connect=True):
        """Starts a new controller on the same database, as after SIGKILL."""
        parts = self.settings, self.filed or self.topology, self._new_planner, self.store, operator.call
        self.engineer = TrafficEngineer(*parts, lambda: self.now, discover=self.filed is not None)
        self.switches = Switches(self.engineer)
        for model in self.models.values():
            model.inbox.clear()
        self.settle()
        for site in self.topology.sites if connect else ():
            self.connect_switch(site)
            self.connect_agent(site)

    def _new_planner(self, topology):
        scheme = self._scheme or load_scheme(self.settings.scheme)
        return Planner(topology, scheme, 1 - self.settings.feedback_share, SMALLEST_STRIPE)

    def find(self, transfer):
        return self.engineer.ledger.transfers[transfer.id]

    def connect_switch(self, site):
        wired, model = self.wiring[site], self.models[site]
        ports = [_port(number, (site, other) not in self.cut) for other, number in wired.ports.items()]
        ports += [_port(wired.host_port, True), _port(ofp.OFPP_LOCAL, True, model.name)]
        self.switches.connected(model, ports)
        self.settle()

    def disconnect_switch(self, site):
        self.switches.disconnected(self.models[site])
        self.models[site].inbox.clear()
        self.settle()

    def connect_agent(self, site, features=m.FEATURES, **limits):
        agent = self.agents[site]
        held = {"transfers": tuple(agent.transfers), "streams": (*agent.listening, *agent.sending)}
        self.engineer.agent_joined(m.Hello(m.VERSION, site, features=features, **held, **limits))
        self.settle()

    def kill_agent(self, site):
        del self.agents[site]
        if site in self.engineer.fabric.agents:
            self.engineer.agent_left(site)
        self.settle()

    def set_link(self, a, b, up):
        for near, far in ((a, b), (b, a)):
            (self.cut.discard if up else self.cut.add)((near, far))
            port = _port(self.wiring[near].ports[far], up)
            self.switches.port_changed(
                SimpleNamespace(datapath=self.models[near], desc=port, reason=ofp.OFPPR_MODIFY)
            )
        self.settle()

    def submit(self, source, receivers, size=10**8, **order):
        transfer = self.engineer.submit(Order(source, tuple(receivers.split()), size=size, **order))
        self.settle()
        return transfer

    def say(self, site, message):
        if isinstance(message, m.Received):
            self.agents[site].outcomes[message.transfer] = message
        if site in self.engineer.fabric.agents:
            self.engineer.agent_said(site, message)
        self.settle()

    def report(self, stream, **news):
        """By site, a ReceiverReport or just the bytes that it lacks."""
        given = [news.get(site) for site in stream.route.receivers]
        reports = tuple(
            each if isinstance(each, m.ReceiverReport) else m.ReceiverReport(each) for each in given
        )
        self.say(stream.route.source, m.Report((m.StreamReport(stream.route.stream, 0, 0, reports),)))

    def exchange(self, stream):
        """Sends a probe down the stream's tree and the answers back up, and reports who was heard."""
        route, news = stream.route, {}
        reached = self.walk(route.source, route.address)[0]
        for site in route.receivers:
            heard = site in reached and self.walk(site, route.address, self.settings.feedback_port)[0]
            news[site] = m.ReceiverReport(10**7, 0, None if heard else "quiet", packets=1)
        self.report(stream, **news)
        return [site for site in route.receivers if not news[site].trouble]

    def finish(self, transfer):
        for site in transfer.receivers:
            self.say(site, m.Received(transfer.id))

    def wait(self, seconds, step=None):
        end = self.now + seconds
        while self.now < end:
            self.now = min(end, self.now + step if step else max(self.now, self.engineer.deadline()))
            self.engineer.set_time(self.now)
            self.switches.set_time(self.now)
            self.settle()

    def settle(self):
        busy = True
        while busy:
            commands = self.engineer.commands()
            for command in commands:
                self._tell(command.site, command.message) if isinstance(
                    command, Tell
                ) else self.switches.obey(command)
            for model, data in self.switches.outgoing():
                model.take(data)
            replies = [reply for model in self.models.values() if model.inbox for reply in model.replies()]
            for reply in replies:
                self.switches.replied(reply)
            busy = bool(commands or replies)
            for site, model in self.models.items():
                while model.sent_out:
                    self._carry(site, *model.sent_out.pop())

    def _carry(self, site, port, frame):
        for other, number in self.wiring[site].ports.items():
            if number == port and (site, other) not in self.cut | self.black_holes:
                self.enter(other, self.wiring[other].ports[site], frame, eth_type=0x88CC)

    def enter(self, site, port, frame, **fields):
        """A frame reaches a switch, which may hand it to the controller."""
        if ofp.OFPP_CONTROLLER in self.models[site].forward(in_port=port, **fields):
            self.switches.packet_in(
                SimpleNamespace(datapath=self.models[site], match={"in_port": port}, data=frame)
            )

    def _tell(self, site, message):
        self.told[site].append(message)
        agent = self.agents[site]
        match message:
            case m.Welcome():
                for outcome in agent.outcomes.values():
                    self.engineer.agent_said(site, outcome)
            case m.Announce() if not agent.deaf:
                wired = self.wiring[self.plugged_into.get(site, site)]
                beacon = _beacon(wired.host_address, message)
                self.enter(
                    self.plugged_into.get(site, site),
                    wired.host_port,
                    beacon,
                    ipv4_dst=message.group,
                    udp_dst=message.port,
                )
            case m.Prepare() if not agent.deaf:
                agent.transfers.add(message.transfer)
                self.engineer.agent_said(
                    site, m.Prepared(message.transfer, m.Content(message.size, 50, b"digest"))
                )
            case m.Receive() if not agent.deaf:
                agent.transfers.add(message.transfer)
                agent.listening.add(message.channel.stream)
                self.engineer.agent_said(site, m.Listening(message.channel.stream))
            case m.Send() if stream := self.engineer.streams.open.get(message.channel.stream):
                route = agent.sending[message.channel.stream] = stream.route
                # The first datagram may leave now.
                assert not self.strict or self.walk(site, route.address)[0] == Counter(route.receivers)
            case m.Rates():
                agent.rates |= {
                    stream: rate for stream, rate in message.rates.items() if stream in agent.sending
                }
            case m.CloseStream():
                agent.listening.discard(message.stream)
                agent.sending.pop(message.stream, None)
                agent.rates.pop(message.stream, None)
            case m.Forget():
                agent.transfers.discard(message.transfer)
                agent.outcomes.pop(message.transfer, None)

    def walk(self, site, address, port=None):
        """Sends a packet from a site's host. Returns the copies that reach each host, and cross each link."""
        hosts, links = Counter(), Counter()
        packets = [(site, self.wiring[site].host_port)]
        while packets:
            site, in_port = packets.pop()
            udp_dst = port or self.settings.data_port
            for out in self.models[site].forward(in_port=in_port, ipv4_dst=address, udp_dst=udp_dst):
                if out == self.wiring[site].host_port:
                    hosts[site] += 1
                    continue
                (neighbour,) = (name for name, number in self.wiring[site].ports.items() if number == out)
                links[site, neighbour] += 1
                assert links[site, neighbour] == 1, "the packet loops"
                if (site, neighbour) not in self.cut | self.black_holes:
                    packets.append((neighbour, self.wiring[neighbour].ports[site]))
        return hosts, links

    def entries(self):
        """Those of streams. Discovery's own flows expire by themselves."""
        flows = [flow for model in self.models.values() for flow in model.flows if not _expires(flow)]
        return len(flows) + sum(len(model.groups) for model in self.models.values())


def _expires(flow):
    return getattr(flow, "hard_timeout", 0)


def _beacon(address, order):
    frame = packet.Packet()
    for layer in (
        ethernet.ethernet(),
        ipv4.ipv4(src=address, dst=order.group, proto=17),
        udp.udp(1234, order.port),
        order.token,
    ):
        frame.add_protocol(layer)
    frame.serialize()
    return bytes(frame.data)


def _port(number, up, name=""):
    return SimpleNamespace(
        port_no=number, name=name.encode(), config=0, state=0 if up else ofp.OFPPS_LINK_DOWN
    )


def arcs(transfer):
    return {arc for stream in transfer.streams for arc in stream.route.tree}
