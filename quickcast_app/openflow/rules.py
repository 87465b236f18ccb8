"""What a route asks of each switch on its tree, and the OpenFlow 1.3 messages that say it.

A datapath brings its framework's message classes, so this works alike on Ryu and on os-ken.
"""

from dataclasses import dataclass
from typing import Any

from quickcast_app.control.model import Route
from quickcast_app.control.settings import Settings
from quickcast_app.network.wiring import Wiring

Datapath = Any
Message = Any

# "QCST" in a cookie's upper half marks a flow as ours. The lower half is the stream's id.
COOKIE_PREFIX = 0x51435354 << 32
PREFIX_MASK = 0xFFFFFFFF << 32
_EXACT_MASK = (1 << 64) - 1


@dataclass(frozen=True)
class Hop:
    up: int  # the port toward the source: data comes in by it, and feedback goes out
    down: list[int]


def hops(route: Route, wiring: Wiring) -> dict[str, Hop]:
    found = {route.source: Hop(wiring[route.source].host_port, [])}
    for parent, child in route.tree:
        found[parent].down.append(wiring[parent].ports[child])
        found[child] = Hop(wiring[child].ports[parent], [])
    for receiver in route.receivers:
        found[receiver].down.append(wiring[receiver].host_port)
    return found


class Rules:
    def __init__(self, datapath: Datapath, settings: Settings) -> None:
        self._datapath = datapath
        self._settings = settings
        self._ofp = datapath.ofproto
        self._parser = datapath.ofproto_parser

    def add_group(self, route: Route, hop: Hop) -> Message:
        parser, ofp = self._parser, self._ofp
        buckets = [parser.OFPBucket(actions=[parser.OFPActionOutput(port)]) for port in hop.down]
        return parser.OFPGroupMod(self._datapath, ofp.OFPGC_ADD, ofp.OFPGT_ALL, route.group_id, buckets)

    def add_data_flow(self, route: Route, hop: Hop) -> Message:
        action = self._parser.OFPActionGroup(route.group_id)
        return self._add_flow(route, action, in_port=hop.up, udp_dst=self._settings.data_port)

    def add_feedback_flow(self, route: Route, hop: Hop) -> Message:
        """Feedback goes to the stream's own address, so hosts need no ARP, but takes one path, never copied."""
        return self._add_flow(
            route, self._parser.OFPActionOutput(hop.up), udp_dst=self._settings.feedback_port
        )

    def delete_flows(self, route: Route | None) -> Message:
        """A route's flows, or all of ours."""
        ofp = self._ofp
        return self._parser.OFPFlowMod(
            self._datapath,
            cookie=COOKIE_PREFIX | (route.stream if route else 0),
            cookie_mask=_EXACT_MASK if route else PREFIX_MASK,
            table_id=ofp.OFPTT_ALL,
            command=ofp.OFPFC_DELETE,
            out_port=ofp.OFPP_ANY,
            out_group=ofp.OFPG_ANY,
        )

    def delete_group(self, group_id: int) -> Message:
        return self._parser.OFPGroupMod(self._datapath, self._ofp.OFPGC_DELETE, group_id=group_id)

    def barrier(self) -> Message:
        return self._parser.OFPBarrierRequest(self._datapath)

    def list_groups(self) -> Message:
        return self._parser.OFPGroupDescStatsRequest(self._datapath)

    def count_groups(self) -> Message:
        return self._parser.OFPGroupStatsRequest(self._datapath)

    def list_flows(self) -> Message:
        return self._parser.OFPFlowStatsRequest(self._datapath, cookie=COOKIE_PREFIX, cookie_mask=PREFIX_MASK)

    def _add_flow(self, route: Route, action: Any, **fields: int) -> Message:
        parser = self._parser
        return parser.OFPFlowMod(
            self._datapath,
            cookie=COOKIE_PREFIX | route.stream,
            table_id=self._settings.table,
            priority=self._settings.priority,
            match=parser.OFPMatch(eth_type=0x0800, ip_proto=17, ipv4_dst=route.address, **fields),
            instructions=[parser.OFPInstructionActions(self._ofp.OFPIT_APPLY_ACTIONS, [action])],
        )
