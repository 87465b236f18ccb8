"""A switch that reads our real OpenFlow bytes, and is as awkward as the specification allows."""

import math
import struct
from collections import Counter
from dataclasses import dataclass, replace
from functools import lru_cache
from types import SimpleNamespace

from os_ken.ofproto import ofproto_v1_3 as ofp
from os_ken.ofproto import ofproto_v1_3_parser as parser

ALL_ONES = 2**64 - 1


@dataclass(eq=False)
class Flow:
    cookie: int
    match: dict
    instructions: list
    table_id: int = 0
    priority: int = 0
    hard_timeout: int = 0
    packet_count: int = 0


def output_to(port):
    """A flow's instructions."""
    return [parser.OFPInstructionActions(ofp.OFPIT_APPLY_ACTIONS, [parser.OFPActionOutput(port)])]


class ModelSwitch:
    """Doubles as its own datapath. It applies the messages between two barriers in a random order.

    Change its tables only through its methods, since it remembers where packets go.
    """

    ofproto, ofproto_parser = ofp, parser

    def __init__(self, datapath_id, pick, clock):
        self.id = datapath_id
        self.address = ("192.0.2.1", 40_000 + datapath_id % 1000)
        self.hardware = b"Open vSwitch"
        self.counts = True  # or else every counter is all ones
        self.reads_cookies = self.keeps_cookies = True
        self.instructions = {ofp.OFPIT_APPLY_ACTIONS, ofp.OFPIT_WRITE_ACTIONS}  # that it takes
        self.sets_live = True  # on its working ports
        self.tag = b""  # that frames have when they enter it
        self.name = ""
        self.sent_out = []  # the port and frame of each packet-out
        self.sent_bytes = Counter()  # by port
        self.groups = {}
        self.flows = []
        self.inbox = []
        self.changes = 0
        self.stalled = False
        self.max_groups = self.claimed_groups = self.max_buckets = 10**9
        self.chains = self.has_roles = True
        self.generation, self.roles = 0, {}  # by connection
        self.speaker = None  # the connection whose messages are in the inbox
        self._pick, self._clock = pick, clock
        self._known = {}
        self._refresh_period, self._refresh_at, self._refreshed = 0, math.inf, None

    def slow_counters(self, period, first_in=0):
        """From now on it is hardware that shows its counters as they were at its last refresh."""
        self.hardware, self._refresh_period, self._refresh_at = b"Slow 5400", period, self._clock() + first_in
        self._refreshed = self._counters()

    def close(self):
        """As a datapath. It has connected again by now, and is the datapath of that connection too."""

    def add_group(self, group_id, kind, ports):
        buckets = [parser.OFPBucket(actions=[parser.OFPActionOutput(port)]) for port in ports]
        self._set_group(group_id, kind, buckets)

    def delete_group(self, group_id):
        self.groups.pop(group_id, None)
        self.delete_flows(lambda flow: _group_of(flow.instructions[0]) == group_id)

    def add_flow(self, new):
        self.flows = [flow for flow in self.flows if flow.match != new.match] + [new]
        self._known.clear()

    def delete_flows(self, doomed):
        self.flows = [flow for flow in self.flows if not doomed(flow)]
        self._known.clear()

    def empty(self):
        self.groups, self.flows, self._known = {}, [], {}

    def take(self, data):
        at = 0
        while at < len(data):
            end = at + (data[at + 2] << 8 | data[at + 3])
            self.inbox.append(data[at:end])
            at = end

    def replies(self):
        if self.stalled:
            return []
        replies, unordered = [], []
        for raw in self.inbox:
            if raw[1] != ofp.OFPT_BARRIER_REQUEST:
                unordered.append(raw)
                continue
            if len(unordered) > 1:
                self._pick.shuffle(unordered)
            for each in (*unordered, raw):
                if reply := self._apply(each):
                    replies.append(SimpleNamespace(datapath=self, xid=int.from_bytes(each[4:8]), **reply))
            unordered = []
        self.inbox = unordered
        return replies

    def forward(self, in_port, address, udp_port, packets=0, size=0):
        """The ports that such packets leave by, after counting them. With no address they are LLDP frames."""
        self._refresh_counters()
        key = in_port, address, udp_port
        if not (known := self._known.get(key)):
            known = self._known[key] = self._look_up(*key)
        flow, ports = known
        if flow:
            flow.packet_count += packets
            for port in ports:
                self.sent_bytes[port] += size
        return ports

    def _counters(self):
        return {flow: flow.packet_count for flow in self.flows} | self.sent_bytes

    def _refresh_counters(self):
        if self._refresh_period and (late := self._clock() - self._refresh_at) >= 0:
            self._refresh_at += (late // self._refresh_period + 1) * self._refresh_period
            self._refreshed = self._counters()

    def _shown(self, flow_or_port, count):
        if not self.counts:
            return ALL_ONES
        return self._refreshed.get(flow_or_port, 0) if self._refresh_period else count

    def _look_up(self, in_port, address, udp_port):
        packet = {"in_port": in_port, "eth_type": 0x88CC}
        if address:
            packet |= {"eth_type": 0x0800, "ip_proto": 17, "ipv4_dst": address, "udp_dst": udp_port}
        fields = packet.items()
        matching = [flow for flow in self.flows if flow.match.items() <= fields]
        assert len(matching) <= 1, "two flows match one packet"
        if not matching:
            return None, ()
        ports, actions = [], list(matching[0].instructions[0].actions)
        for action in actions:
            if not hasattr(action, "group_id"):
                ports.append(action.port)
            elif group := self.groups.get(action.group_id):
                assert group.type == ofp.OFPGT_ALL
                actions += [action for bucket in group.buckets for action in bucket.actions]
        return matching[0], [port for port in ports if port != in_port]

    def _apply(self, raw):
        if raw[1] == ofp.OFPT_BARRIER_REQUEST:
            return {"msg_type": ofp.OFPT_BARRIER_REPLY}
        if raw[1] == ofp.OFPT_MULTIPART_REQUEST:
            return {"msg_type": ofp.OFPT_MULTIPART_REPLY, "body": self._statistics(raw)}
        if raw[1] == ofp.OFPT_ROLE_REQUEST:
            return self._set_role(*struct.unpack_from("!I4xQ", raw, 8))
        if self.roles.get(self.speaker) == ofp.OFPCR_ROLE_SLAVE:
            return _error(ofp.OFPET_BAD_REQUEST, ofp.OFPBRC_IS_SLAVE)
        if raw[1] == ofp.OFPT_PACKET_OUT:
            return self.sent_out.append((_parse_action(raw[24:40]).port, raw[40:]))
        if raw[1] == ofp.OFPT_GROUP_MOD:
            self.changes += 1
            return self._modify_group(raw)
        change, match = _parse_flow_mod(raw[:4] + bytes(12) + raw[16:])
        self.changes += not change.hard_timeout  # discovery's flows are renewed all the time
        return self._modify_flow(int.from_bytes(raw[8:16]), change, match)

    def _set_role(self, role, generation):
        if not self.has_roles or generation < self.generation:
            return _error(
                ofp.OFPET_ROLE_REQUEST_FAILED, ofp.OFPRRFC_STALE if self.has_roles else ofp.OFPRRFC_UNSUP
            )
        if role == ofp.OFPCR_ROLE_MASTER:
            self.roles = dict.fromkeys(self.roles, ofp.OFPCR_ROLE_SLAVE)
        self.generation, self.roles[self.speaker] = generation, role
        return {"msg_type": ofp.OFPT_ROLE_REPLY}

    def _statistics(self, raw):
        kind = int.from_bytes(raw[8:10])
        self._refresh_counters()
        if kind == ofp.OFPMP_DESC:
            return SimpleNamespace(hw_desc=self.hardware)
        if kind == ofp.OFPMP_GROUP_DESC:
            return list(self.groups.values())
        if kind == ofp.OFPMP_GROUP:
            return []  # its groups keep no counters
        if kind == ofp.OFPMP_GROUP_FEATURES:
            return SimpleNamespace(
                max_groups=[self.claimed_groups], capabilities=ofp.OFPGFC_CHAINING * self.chains
            )
        if kind == ofp.OFPMP_PORT_STATS:
            counted = self.sent_bytes.items()
            return [
                SimpleNamespace(
                    port_no=port, tx_bytes=self._shown(port, sent), duration_sec=0, duration_nsec=0
                )
                for port, sent in counted
            ]
        cookie, mask = struct.unpack_from("!QQ", raw, 32)
        flows = [flow for flow in self.flows if self._has_cookie(flow, cookie, mask)]
        if kind == ofp.OFPMP_FLOW:
            return [replace(flow, packet_count=self._shown(flow, flow.packet_count)) for flow in flows]
        return SimpleNamespace(flow_count=len(flows))

    def _has_cookie(self, flow, cookie, mask):
        return not (self.reads_cookies and (flow.cookie ^ cookie) & mask)

    def _modify_group(self, raw):
        command, kind, group_id = struct.unpack_from("!HBxI", raw, 8)
        buckets, chained = _parse_buckets(raw[16:])
        adding, known = command == ofp.OFPGC_ADD, group_id in self.groups
        if command == ofp.OFPGC_DELETE:
            used = {_group_of(bucket) for group in self.groups.values() for bucket in group.buckets}
            if known and group_id in used:
                return _error(ofp.OFPET_GROUP_MOD_FAILED, ofp.OFPGMFC_CHAINED_GROUP)
            return self.delete_group(group_id)
        for refused, code in [
            (adding and known, ofp.OFPGMFC_GROUP_EXISTS),
            (not adding and not known, ofp.OFPGMFC_UNKNOWN_GROUP),
            (adding and len(self.groups) >= self.max_groups, ofp.OFPGMFC_OUT_OF_GROUPS),
            (len(buckets) > self.max_buckets, ofp.OFPGMFC_OUT_OF_BUCKETS),
            (chained and not self.chains, ofp.OFPGMFC_CHAINING_UNSUPPORTED),
            (chained - self.groups.keys(), ofp.OFPGMFC_BAD_BUCKET),
        ]:
            if refused:
                return _error(ofp.OFPET_GROUP_MOD_FAILED, code)
        return self._set_group(group_id, kind, buckets)

    def _set_group(self, group_id, kind, buckets):
        self.groups[group_id] = SimpleNamespace(group_id=group_id, type=kind, buckets=buckets)
        self._known.clear()

    def _modify_flow(self, cookie, change, match):
        def doomed(flow):
            if change.command == ofp.OFPFC_DELETE_STRICT:
                matches = (flow.match, flow.priority) == (match, change.priority)
            else:
                matches = match.items() <= flow.match.items()
            in_table = change.table_id in (flow.table_id, ofp.OFPTT_ALL)
            return matches and in_table and self._has_cookie(flow, cookie, change.cookie_mask)

        if change.command in (ofp.OFPFC_DELETE, ofp.OFPFC_DELETE_STRICT):
            if (change.out_port, change.out_group) == (ofp.OFPP_ANY, ofp.OFPG_ANY):
                self.delete_flows(doomed)
            return None
        if change.instructions[0].type not in self.instructions:
            return _error(ofp.OFPET_BAD_INSTRUCTION, ofp.OFPBIC_UNSUP_INST)
        if _group_of(change.instructions[0]) not in (None, *self.groups):
            return _error(ofp.OFPET_BAD_ACTION, ofp.OFPBAC_BAD_OUT_GROUP)
        place = change.table_id, change.priority, change.hard_timeout
        return self.add_flow(Flow(cookie if self.keeps_cookies else 0, match, change.instructions, *place))


# os-ken's parser is an independent judge of our bytes, but slow, and the same messages come again and again.


@lru_cache(20_000)
def _parse_flow_mod(raw):
    change = parser.OFPFlowMod.parser(ModelSwitch, raw[0], raw[1], len(raw), 0, raw)
    return change, dict(change.match.items())


@lru_cache(20_000)
def _parse_buckets(raw):
    """Also gives the groups that they lead to."""
    buckets, offset = [], 0
    while offset < len(raw):
        buckets.append(parser.OFPBucket.parser(raw, offset))
        offset += buckets[-1].len
    return buckets, {_group_of(bucket) for bucket in buckets} - {None}


@lru_cache(1000)
def _parse_action(raw):
    return parser.OFPAction.parser(raw, 0)


def _group_of(holder):
    (action,) = holder.actions
    return getattr(action, "group_id", None)


def _error(kind, code):
    return {"msg_type": ofp.OFPT_ERROR, "type": kind, "code": code}
