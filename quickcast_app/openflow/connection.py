"""One switch's connection. Messages go in batches, and a barrier confirms each batch."""

import random
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from quickcast_app.control.settings import Settings
from quickcast_app.openflow.rules import Datapath, Message, Rules


@dataclass(eq=False)
class Batch:
    messages: list[Message]
    finished: Callable[["Batch"], None]
    lost: bool = False  # the switch left before it had answered
    errors: dict[int, str] = field(default_factory=dict)  # by xid
    bodies: dict[int, list[Any]] = field(default_factory=dict)

    def error(self, message: Message) -> str | None:
        return self.errors.get(message.xid)

    def answer(self, message: Message) -> list[Any]:
        return self.bodies.get(message.xid, [])


class Connection:
    def __init__(self, datapath: Datapath, settings: Settings) -> None:
        self.datapath = datapath
        self.rules = Rules(datapath, settings)
        self.outbox = bytearray()
        self.closed = False
        self._batches: dict[int, Batch] = {}  # by the xid of each of their messages
        # Our own counter, since the datapath's has no lock under os-ken.
        self._xid = random.getrandbits(32)

    def request(self, messages: list[Message], finished: Callable[[Batch], None]) -> None:
        batch = Batch([*messages, self.rules.barrier()], finished, lost=self.closed)
        if self.closed:
            finished(batch)
            return
        for message in batch.messages:
            self._xid = (self._xid + 1) % 2**32
            self._batches[self._xid] = batch
            message.set_xid(self._xid)
            message.serialize()
            self.outbox += message.buf

    def receive(self, reply: Message) -> None:
        if not (batch := self._batches.get(reply.xid)):
            return  # another app's
        ofp = self.datapath.ofproto
        if reply.msg_type == ofp.OFPT_ERROR:
            # A barrier is answered even after errors, so they have to be collected on the way.
            experimenter = reply.type == ofp.OFPET_EXPERIMENTER
            cause = "a vendor's error" if experimenter else ofp.ofp_error_code_to_str(reply.type, reply.code)
            batch.errors[reply.xid] = cause
        elif reply.msg_type == ofp.OFPT_MULTIPART_REPLY:
            batch.bodies.setdefault(reply.xid, []).extend(reply.body)
        if reply.xid == batch.messages[-1].xid:
            for message in batch.messages:
                del self._batches[message.xid]
            batch.finished(batch)

    def close(self) -> None:
        self.closed = True
        unanswered, self._batches = dict.fromkeys(self._batches.values()), {}
        for batch in unanswered:
            batch.lost = True
            batch.finished(batch)
