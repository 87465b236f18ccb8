"""Between our entries and OpenFlow 1.3 messages. The framework parses the replies.

Requests are packed here: the framework's classes take 20 ms for one tree on Cogent, and hold up the loop.
"""

import struct
from collections.abc import Iterable
from functools import lru_cache
from ipaddress import IPv4Address
from typing import Any, NamedTuple

from quickcast_app.openflow.entries import Buckets, Flow, Target

# "QCST" in a cookie's upper half marks a flow as ours. The lower half is the stream's id.
_COOKIE_PREFIX = 0x51435354 << 32
_PREFIX_MASK = 0xFFFFFFFF << 32
WHOLE_ID = 0xFFFFFFFF
_DISCOVERY_COOKIE = 0x51434453 << 32  # "QCDS": they belong to no stream, so audits must not see them

# The numbers are from the OpenFlow 1.3.5 specification, section 7.
_PACKET_OUT, _FLOW_MOD, _GROUP_MOD, _MULTIPART, _BARRIER = 13, 14, 15, 18, 20
_ROLE_REQUEST, _MASTER, _SLAVE = 24, 2, 3
_ADD, _MODIFY_GROUP, _DELETE_GROUP, _DELETE_ONE_FLOW = 0, 1, 2, 4
_FLOWS, _FLOW_TOTALS, _PORT_COUNTERS, _GROUP_COUNTERS, _GROUPS, _GROUP_FEATURES = 1, 2, 4, 6, 7, 8
_DESCRIPTION, _NOT_COUNTED = 0, 2**64 - 1
_IN_PORT, _ETH_TYPE, _IP_PROTO, _IPV4_DST, _UDP_DST = 0, 5, 10, 12, 16
_ANY, _ALL_GROUPS, _ALL_TABLES = 0xFFFFFFFF, 0xFFFFFFFC, 0xFF
MAX_PORT, _CONTROLLER, LOCAL_PORT = 0xFFFFFF00, 0xFFFFFFFD, 0xFFFFFFFE
WRITE_ACTIONS, APPLY_ACTIONS, _WHOLE_PACKET = 3, 4, 0xFFFF
OFPGT_ALL = 0


class Request(NamedTuple):
    kind: int
    body: bytes = b""
    group_id: int | None = None  # the group that it adds or changes

    def packed(self, xid: int) -> bytes:
        return struct.pack("!BBHI", 4, self.kind, 8 + len(self.body), xid) + self.body


def ask_for_role(master: bool, generation: int) -> Request:
    return Request(_ROLE_REQUEST, struct.pack("!I4xQ", _MASTER if master else _SLAVE, generation))


def _field(number: int, value: bytes) -> bytes:
    return struct.pack("!HBB", 0x8000, number << 1, len(value)) + value


def _match(fields: bytes = b"") -> bytes:
    length = 4 + len(fields)
    return struct.pack("!HH", 1, length) + fields + bytes(-length % 8)


def _action(target: Target) -> bytes:
    kind, number = target
    if kind == "group":
        return struct.pack("!HHI", 22, 8, number)
    return struct.pack("!HHIH6x", 0, 16, number, _WHOLE_PACKET if number == _CONTROLLER else 0)


def _instruction(kind: int, target: Target) -> bytes:
    action = _action(target)
    return struct.pack("!HH4x", kind, 8 + len(action)) + action


def _multipart(kind: int, body: bytes = b"") -> Request:
    return Request(_MULTIPART, struct.pack("!H6x", kind) + body)


def _flow_query(kind: int, stream: int, mask: int) -> Request:
    cookies = _COOKIE_PREFIX | stream, _PREFIX_MASK | mask
    return _multipart(kind, struct.pack("!B3xII4xQQ", _ALL_TABLES, _ANY, _ANY, *cookies) + _match())


def _flow_mod(
    cookie: int, table: int, command: int, priority: int, rest: bytes, lifetime: int = 0
) -> Request:
    mask = 0 if command == _ADD else _PREFIX_MASK | WHOLE_ID
    head = struct.pack("!QQBB2xHHIII4x", cookie, mask, table, command, lifetime, priority, _ANY, _ANY, _ANY)
    return Request(_FLOW_MOD, head + rest)


def match_type(ethernet_type: int) -> bytes:
    return _field(_ETH_TYPE, ethernet_type.to_bytes(2))


@lru_cache(64)  # every switch of a tree asks for the same two
def match_udp(address: str, port: int) -> bytes:
    ip = match_type(0x0800) + _field(_IP_PROTO, b"\x11") + _field(_IPV4_DST, IPv4Address(address).packed)
    return ip + _field(_UDP_DST, port.to_bytes(2))


BARRIER = Request(_BARRIER)
DESCRIBE_SWITCH = _multipart(_DESCRIPTION)
DESCRIBE_GROUPS = _multipart(_GROUP_FEATURES)
LIST_GROUPS = _multipart(_GROUPS)
COUNT_GROUPS = _multipart(_GROUP_COUNTERS, struct.pack("!I4x", _ALL_GROUPS))
COUNT_PORTS = _multipart(_PORT_COUNTERS, struct.pack("!I4x", _ANY))
COUNT_FLOWS = _flow_query(_FLOW_TOTALS, 0, 0)


def list_flows(stream: int = 0, mask: int = 0) -> Request:
    """The flows of our streams whose ids agree with `stream` in the bits of `mask`. Some switches list all."""
    return _flow_query(_FLOWS, stream, mask)


def set_group(group_id: int, buckets: Buckets, exists: bool = False) -> Request:
    body = struct.pack("!HBxI", _MODIFY_GROUP if exists else _ADD, OFPGT_ALL, group_id)
    for action in map(_action, buckets):
        body += struct.pack("!HHII4x", 16 + len(action), 0, _ANY, _ANY) + action
    return Request(_GROUP_MOD, body, group_id)


def delete_group(group_id: int) -> Request:
    return Request(_GROUP_MOD, struct.pack("!HBxI", _DELETE_GROUP, OFPGT_ALL, group_id))


def _match_of(flow: Flow) -> bytes:
    entering = b"" if flow.in_port is None else _field(_IN_PORT, flow.in_port.to_bytes(4))
    return _match(entering + match_udp(flow.address, flow.udp_port))


def add_flow(stream: int, flow: Flow, instruction: int) -> Request:
    rest = _match_of(flow) + _instruction(instruction, flow.target)
    return _flow_mod(_COOKIE_PREFIX | stream, flow.table, _ADD, flow.priority, rest)


def catch(fields: bytes, table: int, priority: int, lifetime: int, instruction: int) -> Request:
    """A flow that hands the matching packets to the controller."""
    rest = _match(fields) + _instruction(instruction, ("port", _CONTROLLER))
    return _flow_mod(_DISCOVERY_COOKIE, table, _ADD, priority, rest, lifetime)


def send_out(port: int, frame: bytes) -> Request:
    action = _action(("port", port))
    return Request(_PACKET_OUT, struct.pack("!IIH6x", _ANY, _CONTROLLER, len(action)) + action + frame)


def delete_flow(stream: int, flow: Flow) -> Request:
    """By its table, priority and exact match. Some switches ignore the cookie, so it must not matter."""
    return _flow_mod(_COOKIE_PREFIX | stream, flow.table, _DELETE_ONE_FLOW, flow.priority, _match_of(flow))


def delete_listed(listed: Any, parser: Any) -> Request:
    """The same for a flow as the switch has listed it, whose match may be anything."""
    match = bytearray()
    parser.OFPMatch(**dict(listed.match.items())).serialize(match, 0)
    return _flow_mod(listed.cookie, listed.table_id, _DELETE_ONE_FLOW, listed.priority, bytes(match))


def in_order(requests: Iterable[Request]) -> list[Request]:
    """A switch may reorder messages between barriers, so each of these gets one after it."""
    return [each for request in requests for each in (request, BARRIER)]


def stream_of(listed_flow: Any) -> int | None:
    """None, if its cookie is not one of ours."""
    return int(listed_flow.cookie & WHOLE_ID) if listed_flow.cookie & _PREFIX_MASK == _COOKIE_PREFIX else None


def read_counter(value: int) -> int | None:
    """None, if the switch does not keep this counter."""
    return None if value == _NOT_COUNTED else value


def read_flow(listed: Any) -> Flow:
    actions = [
        action for instruction in listed.instructions for action in getattr(instruction, "actions", [None])
    ]
    field = listed.match.get
    fields = field("ipv4_dst"), field("udp_dst"), field("in_port")
    return Flow(listed.table_id, listed.priority, *fields, read_target(actions))


def read_target(actions: list[Any]) -> Target:
    if len(actions) == 1 and hasattr(actions[0], "group_id"):
        return "group", actions[0].group_id
    if len(actions) == 1 and hasattr(actions[0], "port"):
        return "port", actions[0].port
    return "other", 0
