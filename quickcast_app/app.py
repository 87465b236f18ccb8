"""The QuickCast controller, as an app for Ryu or os-ken:

    ryu-manager quickcast_app.app

It only hands the framework's events on, and must never wait for the loop.
"""

from typing import Any
from weakref import WeakSet

from quickcast_app.service import framework
from quickcast_app.service.framework import handler, ofp_event
from quickcast_app.service.startup import start_controller

_REPLIES = [
    ofp_event.EventOFPAggregateStatsReply,
    ofp_event.EventOFPBarrierReply,
    ofp_event.EventOFPDescStatsReply,
    ofp_event.EventOFPErrorMsg,
    ofp_event.EventOFPFlowStatsReply,
    ofp_event.EventOFPGroupDescStatsReply,
    ofp_event.EventOFPGroupFeaturesStatsReply,
    ofp_event.EventOFPGroupStatsReply,
    ofp_event.EventOFPPortStatsReply,
    ofp_event.EventOFPRoleReply,
]


class QuickCast(framework.App):
    OFP_VERSIONS = (framework.OPENFLOW_1_3,)
    _CONTEXTS = framework.CONTEXTS

    def __init__(self, *args: Any, **contexts: Any) -> None:
        super().__init__(*args, **contexts)
        self._node = start_controller(contexts)
        self._auxiliary: WeakSet[Any] = WeakSet()

    @handler.set_ev_cls(ofp_event.EventOFPSwitchFeatures, handler.CONFIG_DISPATCHER)
    def on_features(self, event: Any) -> None:
        if event.msg.auxiliary_id:
            self._auxiliary.add(event.msg.datapath)

    @handler.set_ev_cls(ofp_event.EventOFPStateChange, [handler.MAIN_DISPATCHER, handler.DEAD_DISPATCHER])
    def on_connection(self, event: Any) -> None:
        datapath = event.datapath
        if event.state == handler.MAIN_DISPATCHER:
            self._node.connected(datapath, datapath in self._auxiliary)
        else:
            self._node.disconnected(datapath)

    @handler.set_ev_cls(ofp_event.EventOFPPortStatus, handler.MAIN_DISPATCHER)
    def on_port_status(self, event: Any) -> None:
        self._node.port_changed(event.msg)

    # An auxiliary connection need not answer the request for ports that ends the framework's handshake.
    @handler.set_ev_cls(ofp_event.EventOFPPacketIn, [handler.CONFIG_DISPATCHER, handler.MAIN_DISPATCHER])
    def on_packet(self, event: Any) -> None:
        self._node.packet_in(event.msg)

    @handler.set_ev_cls(_REPLIES, handler.MAIN_DISPATCHER)
    def on_reply(self, event: Any) -> None:
        self._node.replied(event.msg)
