"""Holds the switches' connections for a controller of a pair, as their master or their slave.

The epoch is the generation id of OFPT_ROLE_REQUEST. A switch refuses an older one, and a slave can change nothing.
A new connection could change anything, so it is passed on only once the switch has granted the role.
"""

import logging
from collections.abc import Callable

from quickcast_app.openflow import rules
from quickcast_app.openflow.connection import Datapath, Message

log = logging.getLogger("quickcast")

Told = Callable[[Datapath, bool], None]  # that the switch may be used, or no longer


class Roles:
    def __init__(self) -> None:
        self.outranked_at: set[Datapath] = set()  # the switches that have seen a later epoch
        self._epoch = 0
        self._tell: Told | None = None  # while it leads
        self._granted: dict[Datapath, bool] = {}  # by each that is connected
        self._to_ask: dict[Datapath, None] = {}

    @property
    def count(self) -> int:
        return len({datapath.id for datapath in self._granted})

    def lead(self, epoch: int, tell: Told) -> None:
        self._begin(epoch, tell)

    def follow(self, epoch: int) -> None:
        if self._tell or epoch != self._epoch:
            self._begin(epoch, None)

    def ask_again(self) -> None:
        """OpenFlow 1.3 does not tell a master that it has been replaced."""
        self._to_ask = dict.fromkeys(self._granted)

    def connected(self, datapath: Datapath) -> None:
        self._granted[datapath], self._to_ask[datapath] = False, None

    def disconnected(self, datapath: Datapath) -> None:
        self._granted.pop(datapath, None)
        self._to_ask.pop(datapath, None)
        self.outranked_at.discard(datapath)

    def outgoing(self, can_take: Callable[[Datapath], bool] = lambda _: True) -> list[tuple[Datapath, bytes]]:
        asked = list(filter(can_take, self._to_ask)) if self._epoch else []
        for datapath in asked:
            del self._to_ask[datapath]
        request = rules.ask_for_role(bool(self._tell), self._epoch)
        return [(datapath, request.packed(self._xid) + rules.BARRIER.packed(0)) for datapath in asked]

    def takes(self, reply: Message) -> bool:
        """Whether the reply was about roles, and so is for nobody else."""
        datapath, ofp = reply.datapath, reply.datapath.ofproto
        error = (reply.type, getattr(reply, "code", None)) if reply.msg_type == ofp.OFPT_ERROR else None
        if error == (ofp.OFPET_BAD_REQUEST, ofp.OFPBRC_IS_SLAVE):
            if self._granted.get(datapath):
                self._set(datapath, False)
                self._to_ask[datapath] = None
            return True
        refused = error and error[0] in (ofp.OFPET_ROLE_REQUEST_FAILED, ofp.OFPET_BAD_REQUEST)
        if not (reply.msg_type == ofp.OFPT_ROLE_REPLY or (refused and reply.xid == self._xid)):
            return False
        if not (self._tell and reply.xid == self._xid and datapath in self._granted):
            return True
        if error == (ofp.OFPET_ROLE_REQUEST_FAILED, ofp.OFPRRFC_STALE):
            self.outranked_at.add(datapath)
            self._set(datapath, False)
            return True
        if error and not self._granted[datapath]:
            log.warning("the switch %#x has no roles, so it cannot refuse a deposed controller", datapath.id)
        self.outranked_at.discard(datapath)
        self._set(datapath, True)
        return True

    @property
    def _xid(self) -> int:
        """So that the answer to an earlier request is not taken for that to this one."""
        return (2 * self._epoch + bool(self._tell)) % 2**32

    def _begin(self, epoch: int, tell: Told | None) -> None:
        self._epoch, self._tell, self.outranked_at = epoch, tell, set()
        self._granted = dict.fromkeys(self._granted, False)
        self.ask_again()

    def _set(self, datapath: Datapath, granted: bool) -> None:
        if self._tell and self._granted[datapath] != granted:
            self._granted[datapath] = granted
            self._tell(datapath, granted)
