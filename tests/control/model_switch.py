"""A switch that reads our real OpenFlow bytes, and is as awkward as the specification allows."""

import struct
from types import SimpleNamespace

from os_ken.ofproto import ofproto_v1_3 as ofp
from os_ken.ofproto import ofproto_v1_3_parser as parser


class ModelSwitch:
    """Doubles as its own datapath. It applies the messages between two barriers in a random order."""

    ofproto, ofproto_parser = ofp, parser

    def __init__(self, datapath_id, pick):
        self.id = datapath_id
        self.name = ""
        self.sent_out = []  # the port and frame of each packet-out
        self.sent_bytes = {}  # by port
        self.groups = {}
        self.flows = []
        self.inbox = []
        self.changes = 0
        self.stalled = False
        self.max_groups = self.claimed_groups = self.max_buckets = 10**9
        self.chains = True
        self._pick = pick

    def add_group(self, group_id, kind, ports):
        buckets = [parser.OFPBucket(actions=[parser.OFPActionOutput(port)]) for port in ports]
        self.groups[group_id] = SimpleNamespace(group_id=group_id, type=kind, buckets=buckets)

    def delete_group(self, group_id):
        self.groups.pop(group_id, None)
        self.flows = [flow for flow in self.flows if _group_of(flow.instructions[0]) != group_id]

    def take(self, data):
        while data:
            length = int.from_bytes(data[2:4])
            self.inbox.append(data[:length])
            data = data[length:]

    def replies(self):
        unordered = []
        for raw in [] if self.stalled else self.inbox:
            unordered.append(raw)
            if raw[1] == ofp.OFPT_BARRIER_REQUEST:
                for each in [*self._pick.sample(unordered[:-1], len(unordered) - 1), raw]:
                    if reply := self._apply(each):
                        yield SimpleNamespace(datapath=self, xid=int.from_bytes(each[4:8]), **reply)
                unordered = []
        self.inbox = self.inbox if self.stalled else unordered

    def forward(self, **packet):
        """The ports that a packet leaves by."""
        packet = {"eth_type": 0x0800, "ip_proto": 17} | packet
        matching = [
            flow for flow in self.flows if all(packet.get(key) == value for key, value in flow.match.items())
        ]
        assert len(matching) <= 1
        ports, actions = [], [action for flow in matching for action in flow.instructions[0].actions]
        for flow in matching:
            flow.packet_count += 1
        for action in actions:
            if not hasattr(action, "group_id"):
                ports.append(action.port)
            elif group := self.groups.get(action.group_id):
                assert group.type == ofp.OFPGT_ALL
                actions += [action for bucket in group.buckets for action in bucket.actions]
        return [port for port in ports if port != packet["in_port"]]

    def _apply(self, raw):
        if raw[1] == ofp.OFPT_BARRIER_REQUEST:
            return {"msg_type": ofp.OFPT_BARRIER_REPLY}
        if raw[1] == ofp.OFPT_MULTIPART_REQUEST:
            return {"msg_type": ofp.OFPT_MULTIPART_REPLY, "body": self._statistics(raw)}
        if raw[1] == ofp.OFPT_PACKET_OUT:
            return self.sent_out.append((parser.OFPAction.parser(raw, 24).port, raw[40:]))
        if raw[1] == ofp.OFPT_GROUP_MOD:
            self.changes += 1
            return self._modify_group(raw)
        change = parser.OFPFlowMod.parser(self, raw[0], raw[1], len(raw), 0, raw)
        self.changes += not change.hard_timeout  # discovery's flows are renewed all the time
        return self._modify_flow(change)

    def _statistics(self, raw):
        kind = int.from_bytes(raw[8:10])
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
                SimpleNamespace(port_no=port, tx_bytes=sent, duration_sec=0, duration_nsec=0)
                for port, sent in counted
            ]
        cookie, mask = struct.unpack_from("!QQ", raw, 32)
        flows = [flow for flow in self.flows if not (flow.cookie ^ cookie) & mask]
        return flows if kind == ofp.OFPMP_FLOW else SimpleNamespace(flow_count=len(flows))

    def _modify_group(self, raw):
        command, kind, group_id = struct.unpack_from("!HBxI", raw, 8)
        buckets, offset = [], 16
        while offset < len(raw):
            buckets.append(parser.OFPBucket.parser(raw, offset))
            offset += buckets[-1].len
        chained = {_group_of(bucket) for bucket in buckets} - {None}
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
        self.groups[group_id] = SimpleNamespace(group_id=group_id, type=kind, buckets=buckets)
        return None

    def _modify_flow(self, change):
        if change.command == ofp.OFPFC_DELETE:
            if (change.out_port, change.out_group) == (ofp.OFPP_ANY, ofp.OFPG_ANY):
                self.flows = [
                    flow for flow in self.flows if (flow.cookie ^ change.cookie) & change.cookie_mask
                ]
            return None
        if _group_of(change.instructions[0]) not in (None, *self.groups):
            return _error(ofp.OFPET_BAD_ACTION, ofp.OFPBAC_BAD_OUT_GROUP)
        change.packet_count = 0
        self.flows = [flow for flow in self.flows if flow.match.items() != change.match.items()] + [change]
        return None


def _group_of(holder):
    (action,) = holder.actions
    return getattr(action, "group_id", None)


def _error(kind, code):
    return {"msg_type": ofp.OFPT_ERROR, "type": kind, "code": code}
