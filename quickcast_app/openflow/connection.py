"""One switch's connection. Requests go in batches, and a barrier confirms each batch."""

import random
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from quickcast_app.openflow.rules import BARRIER, Request

Datapath = Any
Message = Any


@dataclass(eq=False, slots=True)
class Batch:
    size: int
    finished: Callable[["Batch"], None]
    lost: bool = False  # the switch left before it had answered
    errors: dict[Request, str] = field(default_factory=dict)
    answers: dict[Request, list[Any]] = field(default_factory=dict)

    def answer(self, request: Request) -> list[Any]:
        return self.answers.get(request, [])


class Connection:
    def __init__(self, datapath: Datapath, filled: Callable[["Connection"], None]) -> None:
        """It calls `filled` when there is something in its outbox."""
        self.datapath = datapath
        self._filled = filled
        self.outbox = bytearray()
        self._sent: dict[int, tuple[Batch, Request, bool]] = {}  # by xid; and whether it ends its batch
        # Our own counter, since the datapath's has no lock under os-ken.
        self._xid = random.getrandbits(32)

    def request(self, requests: list[Request], finished: Callable[[Batch], None]) -> None:
        batch = Batch(len(requests) + 1, finished)
        for number, request in enumerate([*requests, BARRIER], start=1):
            self._xid = (self._xid + 1) % 2**32
            self._sent[self._xid] = (batch, request, number == batch.size)
            self.outbox += request.packed(self._xid)
        self._filled(self)

    def receive(self, reply: Message) -> None:
        if reply.xid not in self._sent:
            return  # another app's
        batch, request, last = self._sent[reply.xid]
        ofp = self.datapath.ofproto
        if reply.msg_type == ofp.OFPT_ERROR:
            # A barrier is answered even after errors, so they have to be collected on the way.
            vendors = reply.type == ofp.OFPET_EXPERIMENTER
            batch.errors[request] = (
                "a vendor's error" if vendors else ofp.ofp_error_code_to_str(reply.type, reply.code)
            )
        elif reply.msg_type == ofp.OFPT_MULTIPART_REPLY:
            batch.answers.setdefault(request, []).extend(
                reply.body if isinstance(reply.body, list) else [reply.body]
            )
        if last:
            for back in range(batch.size):
                del self._sent[(reply.xid - back) % 2**32]
            batch.finished(batch)

    def close(self) -> None:
        self.outbox.clear()
        unanswered, self._sent = [batch for batch, _, last in self._sent.values() if last], {}
        for batch in unanswered:
            batch.lost = True
            batch.finished(batch)
