"""A sender and its receivers, joined in memory on a simulated clock."""

import heapq
import itertools
import math
import random
from collections import Counter
from dataclasses import dataclass

from quickcast_app.transport import coding, wire
from quickcast_app.transport.ranges import RangeSet
from quickcast_app.transport.receiver import Receiver
from quickcast_app.transport.sender import Sender
from quickcast_app.transport.wire import Phase

DATAGRAM = 1472
MANIFEST = 100


def split(trains):
    return [bytes(data[at : at + size]) for data, size in trains for at in range(0, len(data), size)]


def as_trains(datagrams):
    return [(datagram, len(datagram) or 1) for datagram in datagrams]


class MemorySource:
    def __init__(self, content_size, seed=0, manifest=MANIFEST):
        self.stages = [manifest]
        self.size = manifest + content_size
        self.data = random.Random(seed).randbytes(self.size)

    def held(self, wanted):
        return list(wanted)

    def at_hand(self, wanted, packet):
        return wanted.first()

    def read(self, offset, length):
        return self.data[offset : offset + length]


class MemorySink:
    room = wire.MAX_ROOM
    requests = 0

    def __init__(self, size, wanted=None, manifest=MANIFEST):
        self.data = bytearray(size)
        self.phase = Phase.MANIFEST
        self.missing = RangeSet([(0, manifest)])
        self._wanted = [(manifest, size)] if wanted is None else wanted

    @property
    def lacking(self):
        return self.missing.size

    def write(self, offset, data):
        for start, end in self.missing.within(offset, offset + len(data)):
            self.data[start:end] = data[start - offset : end - offset]
        self.missing.remove(offset, offset + len(data))
        if not self.missing and self.phase == Phase.MANIFEST:
            self.phase, self.missing = Phase.CONTENT, RangeSet(self._wanted)
        if not self.missing:
            self.phase = Phase.ENDED
        return True


@dataclass
class Path:
    """What happens to datagrams between the sender and one receiver, each way."""

    delay: float = 0.001
    loss: float = 0.0
    jitter: float = 0.0
    duplicates: float = 0.0
    corruption: float = 0.0
    mtu: int = 1500
    intake: float = math.inf  # bit/s that the receiver can read
    buffer: int = 5000  # bytes that can wait for that


class Session:
    """One stream. `lose` sees each of the sender's datagrams once, and can drop it for all receivers."""

    _ids = itertools.count(1)

    def __init__(
        self,
        source,
        sinks,
        paths,
        rate=10e6,
        seed=0,
        lose=lambda datagram: False,
        beside=None,
        memory=coding.KEPT_BYTES,
        lane=None,
    ):
        self.now = 0.0
        self.drops = Counter()
        self.sinks = sinks
        self.paths = paths
        self.sent = []  # time and datagram
        self.feedback_bytes = 0
        self.ended_at = {}
        self._random = random.Random(seed)
        self._lose = lose
        self._flying = []
        self._order = itertools.count()
        self._busy_until = [0.0] * len(sinks)
        stream = next(self._ids)
        key = stream.to_bytes(32)
        sealers = [wire.Sealer(stream, key, origin, self.drops) for origin in range(len(sinks) + 1)]
        self.memories = [coding.Memory(memory) for _ in sealers]
        self.sender = Sender(
            sealers[0], source, len(sinks), DATAGRAM, self.drops, self.now, beside, self.memories[0], lane
        )
        self.sender.set_rate(rate, self.now)
        self.receivers = [
            Receiver(sealer, sink, DATAGRAM, 0.015 / len(sinks), self.drops, own)
            for sealer, sink, own in zip(sealers[1:], sinks, self.memories[1:], strict=True)
        ]

    def run(self, seconds=600.0, until=lambda: False):
        end = self.now + seconds
        while not self.sender.finished and not until():
            self.now = min(self.deadline(), end)
            if self.now >= end:
                break
            self.step()
        return self

    def deadline(self):
        due = [self.sender.deadline(), *(receiver.deadline() for receiver in self.receivers)]
        return max(self.now, min(*due, self._flying[0][0] if self._flying else math.inf))

    def step(self):
        while self._flying and self._flying[0][0] <= self.now:
            _, _, machine, datagram = heapq.heappop(self._flying)
            machine.receive(as_trains([datagram]), self.now)
        self._transmit()

    def _transmit(self):
        if self.sender.deadline() <= self.now:
            for datagram in split(self.sender.datagrams(self.now)):
                self.sent.append((self.now, datagram))
                if not self._lose(datagram):
                    for index in range(len(self.receivers)):
                        self._queue_at(index, datagram)
        for index, receiver in enumerate(self.receivers):
            if self.sinks[index].phase == Phase.ENDED:
                self.ended_at.setdefault(index, self.now)
            for datagram in split(receiver.datagrams(self.now)):
                self.feedback_bytes += len(datagram) + wire.FRAME_OVERHEAD
                self._carry(self.paths[index], self.sender, datagram)

    def _queue_at(self, index, datagram):
        path = self.paths[index]
        wait = max(0.0, self._busy_until[index] - self.now)
        if not wait or wait * path.intake / 8 < path.buffer:
            self._busy_until[index] = self.now + wait + len(datagram) * 8 / path.intake
            self._carry(path, self.receivers[index], datagram, wait)

    def _carry(self, path, machine, datagram, wait=0.0):
        chance = self._random.random
        if chance() < path.loss or len(datagram) + wire.IP_UDP_OVERHEAD > path.mtu:
            return
        for _ in range(1 + (chance() < path.duplicates)):
            copy = bytearray(datagram)
            if chance() < path.corruption:
                copy[self._random.randrange(len(copy))] ^= 1 << self._random.randrange(8)
            arrival = self.now + wait + path.delay + chance() * path.jitter
            heapq.heappush(self._flying, (arrival, next(self._order), machine, bytes(copy)))
