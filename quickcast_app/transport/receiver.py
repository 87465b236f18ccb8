"""The receiving end of a stream. What it has received belongs to the sink, which outlives any one stream."""

import math
from typing import Protocol

from quickcast_app.packets import Train
from quickcast_app.transport import coding, wire
from quickcast_app.transport.arrivals import Arrivals
from quickcast_app.transport.parcels import LOG, MAX_PLAIN_BYTES, Inbox
from quickcast_app.transport.ranges import Range, RangeSet
from quickcast_app.transport.wire import Kind, Phase

MIN_STATUS_INTERVAL, MAX_STATUS_INTERVAL = 0.05, 2.0
MAX_STATUS_DATAGRAMS = 16


class Sink(Protocol):
    @property
    def phase(self) -> Phase: ...

    @property
    def missing(self) -> RangeSet: ...

    @property
    def requests(self) -> int:
        """Rises whenever more goes missing."""

    @property
    def lacking(self) -> int: ...

    @property
    def room(self) -> int:
        """How many more bytes it could take at once, up to MAX_ROOM."""

    def write(self, offset: int, data: bytes) -> bool:
        """Returns False if it is too far behind to take the data, which then stays missing."""

    def withdraw(self, start: int, end: int) -> None: ...

    def abandon(self, reason: str) -> None: ...


class Receiver:
    """`feedback_share` is the part of the stream's rate that this receiver may spend on statuses.

    With `memory`, it can take coded repairs.
    """

    def __init__(
        self,
        sealer: wire.Sealer,
        sink: Sink,
        datagram_size: int,
        feedback_share: float,
        drops: wire.Drops,
        memory: coding.Memory | None = None,
    ) -> None:
        self._sealer = sealer
        self._sink = sink
        self._drops = drops
        self._datagram_size = datagram_size
        self._stream_size = self._largest = datagram_size  # of its data's datagrams, and of any
        self._passed = 0  # bytes that have arrived or been lost
        self._feedback_share = feedback_share
        self._recent = coding.Recent(memory) if memory else None
        self._ranges_per_status = wire.ranges_per_status(datagram_size)
        self._max_credit = MAX_STATUS_DATAGRAMS * datagram_size
        self._arrivals = Arrivals()
        self._inbox = Inbox()
        self._accepted = 0
        self._reported_requests = sink.requests
        self._all_told = False  # every missing range has been in a status since data last came
        self._credit = 0.0
        self._cursor = 0  # where the next status resumes, when the missing ranges do not all fit in one
        self._answer_at = math.inf
        self._reported_at = -math.inf
        self._phase_seen_at = -math.inf  # when datagrams last came in the phase that was reported
        self._reported_phase = sink.phase
        self._reported_highest = 0
        self._reported_limit = self._limit()

    def receive(self, trains: list[Train], now: float) -> None:
        arrivals, highest_before = self._arrivals, self._arrivals.highest
        if self._sink.phase == self._reported_phase:
            self._phase_seen_at = now
        for kind, origin, number, offset, body, size in self._sealer.open(trains):
            count = math.ceil(len(body) / size) if size else 1
            if origin != wire.SOURCE:
                self._drops["stray"] += count
            elif number > arrivals.highest:
                arrivals.admit(number, now, count)
                self._take(kind, offset, body, count, now)
            else:
                for index in range(count):
                    if arrivals.admit(number + index, now):
                        self._take(kind, offset + index * size, body[index * size :][:size], 1, now)
                    else:
                        self._drops["replayed"] += 1
            if kind == Kind.DATA and size > self._stream_size - wire.OVERHEAD:
                self._stream_size = size + wire.OVERHEAD
        self._unpack()
        arrivals.mark(now)
        passed = (arrivals.highest - highest_before) * self._stream_size
        self._passed += passed
        self._credit = min(self._max_credit, self._credit + passed * self._feedback_share)

    def close(self) -> None:
        if self._recent:
            self._recent.clear()

    def _take(self, kind: int, offset: int, body: bytes, count: int, now: float) -> None:
        if kind == Kind.DATA:
            self._deliver(offset, body, count)
        elif kind == Kind.CODED and self._recent:
            if found := coding.recover(self._recent, offset, body):
                self._deliver(*found, 1)
            else:
                self._accepted += 1
        elif kind == Kind.PROBE:
            if len(body) == 8 and int.from_bytes(body) <= offset < 2 * LOG:
                self._inbox.expect(int.from_bytes(body), offset)
            self._largest = max(self._largest, len(body) + wire.OVERHEAD)
            self._answer_at = min(self._answer_at, now + self._arrivals.patience)
        elif kind == Kind.WITHDRAWN and len(body) == 8:
            self._accepted += 1
            self._sink.withdraw(offset, int.from_bytes(body))
        else:
            self._drops["stray"] += 1

    def deadline(self) -> float:
        """When to call `datagrams` next, unless a datagram arrives or the sink changes first."""
        if not self._arrivals.highest:
            return math.inf  # the path back may not exist yet
        if not self._sealer.left:
            return math.inf
        if self._can_unpack() or (self._sink.requests != self._reported_requests and self._sink.missing):
            return -math.inf
        if self._sink.phase != self._reported_phase:
            # These ask for nothing, and for a small transfer they are over before word of them could be of use.
            passing = self._sink.phase in (Phase.SURVEY, Phase.FINISHING)
            return min(self._answer_at, self._phase_seen_at + MIN_STATUS_INTERVAL) if passing else -math.inf
        if self._limit() - self._reported_limit > wire.MAX_ROOM / 4:
            return -math.inf  # before the sender has to stop for it
        if self._arrivals.highest == self._reported_highest:
            return self._answer_at
        may_spend = self._credit > 0 and self._sink.phase != Phase.ENDED
        interval = MIN_STATUS_INTERVAL if may_spend else MAX_STATUS_INTERVAL
        return min(self._answer_at, self._reported_at + interval)

    def datagrams(self, now: float) -> list[Train]:
        """The statuses that are due now."""
        self._unpack()
        if now < self.deadline():
            return []
        sink, settled, statuses = self._sink, self._arrivals.settled(now), list[Train]()
        asked = now >= self._answer_at or sink.phase != self._reported_phase
        if sink.requests != self._reported_requests:
            asked, self._all_told, self._reported_requests = True, False, sink.requests
        for _ in range(min(MAX_STATUS_DATAGRAMS, self._sealer.left)):
            statuses.append(self._sealer.seal(Kind.STATUS, self._status(settled, first=not statuses)))
            self._credit -= statuses[-1][1] + wire.FRAME_OVERHEAD
            self._all_told |= not self._cursor
            if not self._cursor or (self._credit <= 0 and (not asked or self._all_told)):
                break
        self._credit = max(self._credit, -self._max_credit)
        self._reported_at, self._reported_phase = now, sink.phase
        self._reported_highest, self._reported_limit = self._arrivals.highest, self._limit()
        if now >= self._answer_at:
            self._answer_at = math.inf
        return statuses

    def _status(self, settled: int, first: bool) -> bytes:
        """Names as many missing ranges as fit, and moves the cursor past them."""
        sink, few = self._sink, self._ranges_per_status
        counts = settled, self._accepted, self._arrivals.lost, sink.lacking, sink.room
        packed: list[Range] = (
            self._inbox.missing.after(0, few // 2) if first and sink.phase < Phase.FINISHING else []
        )
        unpacked = self._inbox.unpacked if self._inbox.unpacked > LOG else 0
        offers = self._recent.capacity >> 10 if self._recent else 0, self._largest
        for most in (3 * few, 2 * few, few):  # most numbers are short
            plain = sink.missing.after(self._cursor, most - len(packed))
            steps, full = wire.to_steps(plain + packed), len(plain + packed) == most
            body = wire.encode_status(
                wire.Status(sink.phase, *counts, steps, unpacked, *offers, full, self._cursor)
            )
            if len(body) + wire.OVERHEAD <= self._datagram_size:
                break
        self._cursor = plain[-1][1] if full else 0
        return body

    def _can_unpack(self) -> bool:
        return self._inbox.ready and self._sink.room > MAX_PLAIN_BYTES

    def _unpack(self) -> None:
        while self._can_unpack():
            try:
                for offset, data in self._inbox.unpack_next():
                    self._sink.write(offset, data)
            except ValueError as error:
                self._sink.abandon(f"the source sent a malformed parcel of compressed data: {error}")

    def _limit(self) -> int:
        return self._passed + self._sink.room

    def _deliver(self, offset: int, data: bytes, packets: int) -> None:
        if offset >= LOG:
            self._inbox.add(offset, data)
        elif not self._sink.write(offset, data):
            return
        if self._recent and self._arrivals.lost:
            self._recent.add(offset, data)
        self._accepted += packets
        self._all_told = False
