"""One switch's connection. Requests go in batches, and a barrier confirms each batch."""

import random
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

from quickcast_app.openflow.rules import BARRIER, Request

Datapath = Any
Message = Any


@dataclass(eq=False, slots=True)
class Batch:
    requests: list[Request]
    finished: Callable[["Batch"], None]
    lost: bool = False  # the switch left before it had answered
    errors: dict[Request, str] = field(default_factory=dict)
    answers: dict[Request, list[Any]] = field(default_factory=dict)

    def answer(self, request: Request) -> list[Any]:
        return self.answers.get(request, [])


class Connection:
    def __init__(self, datapath: Datapath, filled: Callable[["Connection"], None]) -> None:
        """It calls `filled` when there is something to `take`."""
        self.datapath = datapath
        self._filled = filled
        self._outbox = bytearray()
        self._gathered: list[Batch] = []
        self._sent: dict[int, tuple[Sequence[Batch], Request]] = {}  # by xid
        self._counts: dict[int, int] = {}  # of the messages that a last barrier confirms, by its xid
        # Our own counter, since the datapath's has no lock under os-ken.
        self._xid = random.getrandbits(32)

    def request(self, requests: list[Request], finished: Callable[[Batch], None]) -> None:
        """The switch carries them out after all earlier ones, and before all later ones."""
        self._pack_gathered()
        self.gather(requests, finished)
        self._pack_gathered()

    def gather(self, requests: list[Request], finished: Callable[[Batch], None]) -> None:
        """For batches that are independent of each other. They share barriers, whose replies cost the most."""
        self._gathered.append(Batch(requests, finished))
        self._filled(self)

    def take(self) -> bytes:
        self._pack_gathered()
        data = bytes(self._outbox)
        self._outbox.clear()
        return data

    def receive(self, reply: Message) -> None:
        if reply.xid not in self._sent:
            return  # another app's
        batches, request = self._sent[reply.xid]
        ofp = self.datapath.ofproto
        if reply.msg_type == ofp.OFPT_ERROR:
            # A barrier is answered even after errors, so they have to be collected on the way.
            vendors = reply.type == ofp.OFPET_EXPERIMENTER
            for batch in batches:
                batch.errors[request] = (
                    "a vendor's error" if vendors else ofp.ofp_error_code_to_str(reply.type, reply.code)
                )
        elif reply.msg_type == ofp.OFPT_MULTIPART_REPLY:
            batches[0].answers.setdefault(request, []).extend(
                reply.body if isinstance(reply.body, list) else [reply.body]
            )
        if count := self._counts.pop(reply.xid, 0):
            for back in range(count):
                del self._sent[(reply.xid - back) % 2**32]
            for batch in batches:
                batch.finished(batch)

    def close(self) -> None:
        unanswered = [batch for xid in self._counts for batch in self._sent[xid][0]] + self._gathered
        self._outbox, self._gathered, self._sent, self._counts = bytearray(), [], {}, {}
        for batch in unanswered:
            batch.lost = True
            batch.finished(batch)

    def _pack_gathered(self) -> None:
        """What each batch has before its first barrier goes first, then what each has before its second."""
        if not (batches := self._gathered):
            return
        self._gathered, earlier = [], len(self._sent)
        rounds = defaultdict[int, list[tuple[Sequence[Batch], Request]]](list)
        for batch in batches:
            barriers, own = 0, (batch,)
            for request in batch.requests:
                if request is BARRIER:
                    barriers += 1
                else:
                    rounds[barriers].append((own, request))
        for number in sorted(rounds) or [0]:
            for entry in (*rounds[number], (batches, BARRIER)):
                self._xid = (self._xid + 1) % 2**32
                self._sent[self._xid] = entry
                self._outbox += entry[1].packed(self._xid)
        self._counts[self._xid] = len(self._sent) - earlier
