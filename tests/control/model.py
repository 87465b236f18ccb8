"""A network of model switches that read our real OpenFlow bytes, around a real engineer."""

import random
import struct
from collections import Counter, defaultdict
from types import SimpleNamespace

from os_ken.ofproto import ofproto_v1_3 as ofp
from os_ken.ofproto import ofproto_v1_3_parser as parser

from quickcast_app import messages as m
from quickcast_app.control.engineer import TrafficEngineer
from quickcast_app.control.model import Order, Tell
from quickcast_app.control.settings import Settings
from quickcast_app.network.load import load_topology
from quickcast_app.network.wiring import conventional_wiring
from quickcast_app.openflow.switches import Switches
from quickcast_app.planning.planner import Planner
from quickcast_app.planning.schemes import load_scheme


class ModelSwitch:
    """Doubles as its own datapath. It applies the messages between two barriers in a random order."""

    ofproto, ofproto_parser = ofp, parser

    def __init__(self, datapath_id, pick):
        self.id = datapath_id
        self.groups = {}  # id: (type, ports)
        self.flows = []
        self.inbox = []
        self.stalled = False
        self.max_groups = 10**9
        self._pick = pick

    def take(self, data):
        while data:
            length = int.from_bytes(data[2:4])
            self.inbox.append(data[:length])
            data = data[length:]

    def replies(self):
        while not self.stalled and (
            barriers := [raw for raw in self.inbox if raw[1] == ofp.OFPT_BARRIER_REQUEST]
        ):
            count = self.inbox.index(barriers[0])
            unordered, self.inbox = self.inbox[:count], self.inbox[count + 1 :]
            self._pick.shuffle(unordered)
            for raw in [*unordered, barriers[0]]:
                if reply := self._apply(raw):
                    yield SimpleNamespace(datapath=self, xid=int.from_bytes(raw[4:8]), **reply)

    def forward(self, **packet):
        """The ports that a packet leaves by."""
        packet |= {"eth_type": 0x0800, "ip_proto": 17}
        matching = [
            flow for flow in self.flows if all(packet[key] == value for key, value in flow.match.items())
        ]
        assert len(matching) <= 1
        ports = []
        for flow in matching:
            (action,) = flow.instructions[0].actions
            if hasattr(action, "group_id"):
                kind, outputs = self.groups[action.group_id]
                assert kind == ofp.OFPGT_ALL
                ports += outputs
            else:
                ports.append(action.port)
        return [port for port in ports if port != packet["in_port"]]

    def _apply(self, raw):
        if raw[1] == ofp.OFPT_BARRIER_REQUEST:
            return {"msg_type": ofp.OFPT_BARRIER_REPLY}
        if raw[1] == ofp.OFPT_GROUP_MOD:
            return self._modify_group(raw)
        if raw[1] == ofp.OFPT_FLOW_MOD:
            return self._modify_flow(parser.OFPFlowMod.parser(self, raw[0], raw[1], len(raw), 0, raw))
        assert (raw[1], int.from_bytes(raw[8:10])) == (ofp.OFPT_MULTIPART_REQUEST, ofp.OFPMP_GROUP_DESC)
        return {
            "msg_type": ofp.OFPT_MULTIPART_REPLY,
            "body": [SimpleNamespace(group_id=n) for n in self.groups],
        }

    def _modify_group(self, raw):
        command, kind, group_id = struct.unpack_from("!HBxI", raw, 8)
        if command == ofp.OFPGC_DELETE:
            self.groups.pop(group_id, None)
            self.flows = [flow for flow in self.flows if _group_of(flow) != group_id]
            return None
        assert command == ofp.OFPGC_ADD
        if group_id in self.groups:
            return _error(ofp.OFPET_GROUP_MOD_FAILED, ofp.OFPGMFC_GROUP_EXISTS)
        if len(self.groups) >= self.max_groups:
            return _error(ofp.OFPET_GROUP_MOD_FAILED, ofp.OFPGMFC_OUT_OF_GROUPS)
        ports, offset = [], 16
        while offset < len(raw):
            bucket = parser.OFPBucket.parser(raw, offset)
            (action,) = bucket.actions
            ports.append(action.port)
            offset += bucket.len
        self.groups[group_id] = (kind, ports)
        return None

    def _modify_flow(self, change):
        if change.command == ofp.OFPFC_DELETE:
            if (change.out_port, change.out_group) == (ofp.OFPP_ANY, ofp.OFPG_ANY):
                self.flows = [
                    flow for flow in self.flows if (flow.cookie ^ change.cookie) & change.cookie_mask
                ]
            return None
        if _group_of(change) not in (None, *self.groups):
            return _error(ofp.OFPET_BAD_ACTION, ofp.OFPBAC_BAD_OUT_GROUP)
        self.flows.append(change)
        return None


def _group_of(flow):
    return getattr(flow.instructions[0].actions[0], "group_id", None)


def _error(kind, code):
    return {"msg_type": ofp.OFPT_ERROR, "type": kind, "code": code}


class World:
    """Its agents answer Prepare and Receive by themselves. The test says when they have the data."""

    def __init__(self, topology="gscale", seed=0, connect=True, scheme=None, **settings):
        self.topology = load_topology(topology).scaled_to(10e6) if isinstance(topology, str) else topology
        self.settings = Settings(**settings)
        self.wiring = conventional_wiring(self.topology)
        scheme = scheme or load_scheme(self.settings.scheme)
        planner = Planner(self.topology, scheme, 1 - self.settings.feedback_share)
        self.engineer = TrafficEngineer(
            self.settings, self.topology, self.wiring, planner, lambda f, *a: f(*a)
        )
        self.switches = Switches(self.engineer)
        self.pick = random.Random(seed)
        self.models = {site: ModelSwitch(wired.datapath_id, self.pick) for site, wired in self.wiring.items()}
        self.told = defaultdict(list)
        self.rates = {}  # as the senders have them, by stream
        self.deaf_agents = set()
        self.now = 1000.0
        self.engineer.set_time(self.now)
        for site in self.topology.sites if connect else ():
            self.connect_switch(site)
            self.connect_agent(site)

    def connect_switch(self, site, down=()):
        numbers = [1, *self.wiring[site].ports.values()]
        self.switches.connected(self.models[site], [_port(number, number not in down) for number in numbers])
        self.settle()

    def disconnect_switch(self, site):
        self.switches.disconnected(self.models[site])
        self.models[site].inbox.clear()
        self.settle()

    def connect_agent(self, site, **hello):
        self.engineer.agent_joined(m.Hello(m.VERSION, site, **hello))
        self.settle()

    def disconnect_agent(self, site):
        self.rates = {stream: rate for stream, rate in self.rates.items() if self._source_of(stream) != site}
        self.engineer.agent_left(site)
        self.settle()

    def set_link(self, a, b, up):
        for near, far in ((a, b), (b, a)):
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
        self.engineer.agent_said(site, message)
        self.settle()

    def report(self, stream, **news):
        """By site, a ReceiverReport or just the bytes that it lacks."""
        given = [news.get(site) for site in stream.route.receivers]
        reports = tuple(
            each if isinstance(each, m.ReceiverReport) else m.ReceiverReport(each) for each in given
        )
        self.say(stream.route.source, m.Report((m.StreamReport(stream.route.stream, 0, 0, reports),)))

    def finish(self, transfer):
        for site in transfer.receivers:
            self.say(site, m.Received(transfer.id))

    def wait(self, seconds):
        end = self.now + seconds
        while self.now < end:
            self.now = min(end, self.engineer.deadline())
            self.engineer.set_time(self.now)
            self.settle()

    def settle(self):
        busy = True
        while busy:
            commands = self.engineer.commands()
            for command in commands:
                self._tell(command) if isinstance(command, Tell) else self.switches.obey(command)
            for model, data in self.switches.outgoing():
                model.take(data)
            replies = [reply for model in self.models.values() if model.inbox for reply in model.replies()]
            for reply in replies:
                self.switches.replied(reply)
            busy = bool(commands or replies)

    def _tell(self, command):
        site, message = command.site, command.message
        self.told[site].append(message)
        match message:
            case m.Prepare() if site not in self.deaf_agents:
                self.engineer.agent_said(
                    site, m.Prepared(message.transfer, m.Content(message.size, 50, b"digest"))
                )
            case m.Receive() if site not in self.deaf_agents:
                self.engineer.agent_said(site, m.Listening(message.channel.stream))
            case m.Send() if stream := self.engineer.streams.open.get(message.channel.stream):
                # The first datagram may leave now.
                assert self.walk(site, stream.route.address)[0] == Counter(stream.route.receivers)
            case m.Rates():
                self.rates |= message.rates
            case m.CloseStream() if site == self._source_of(message.stream):
                self.rates.pop(message.stream, None)

    def _source_of(self, stream):
        sends = (
            (site, each) for site, told in self.told.items() for each in told if isinstance(each, m.Send)
        )
        return next((site for site, send in sends if send.channel.stream == stream), None)

    def walk(self, site, address, port=None):
        """Sends a packet from a site's host. Returns the copies that reach each host, and cross each link."""
        hosts, links = Counter(), Counter()
        packets = [(site, 1)]
        while packets:
            site, in_port = packets.pop()
            udp_dst = port or self.settings.data_port
            for out in self.models[site].forward(in_port=in_port, ipv4_dst=address, udp_dst=udp_dst):
                if out == 1:
                    hosts[site] += 1
                    continue
                (neighbour,) = (name for name, number in self.wiring[site].ports.items() if number == out)
                links[site, neighbour] += 1
                assert links[site, neighbour] == 1, "the packet loops"
                packets.append((neighbour, self.wiring[neighbour].ports[site]))
        return hosts, links

    def entries(self):
        return sum(len(model.groups) + len(model.flows) for model in self.models.values())


def _port(number, up):
    return SimpleNamespace(port_no=number, config=0, state=0 if up else ofp.OFPPS_LINK_DOWN)
