"""The sending end of a stream.

Receivers say which ranges they lack, and the sender sends their union, lowest first, at its allotted rate.
First copies, repairs and resumption are therefore one mechanism.
"""

import math
from bisect import bisect_left
from collections import deque
from typing import Literal, Protocol

from quickcast_app.messages import UNASKED_MANIFEST_BYTES
from quickcast_app.packets import Bytes, Train
from quickcast_app.transport import coding, parcels, wire
from quickcast_app.transport.gate import Gate
from quickcast_app.transport.jumbo import Jumbo
from quickcast_app.transport.lane import Lane
from quickcast_app.transport.own_rate import OwnRate
from quickcast_app.transport.pacer import Pacer
from quickcast_app.transport.parcels import LOG, Outbox, Parcel
from quickcast_app.transport.peer import Peer
from quickcast_app.transport.ranges import Range, RangeSet
from quickcast_app.transport.stripes import Stripe
from quickcast_app.transport.wire import Kind, Phase

MIN_PROBE_INTERVAL, MAX_PROBE_INTERVAL = 0.02, 1.0
ASSUMED_ROUND_TRIP = 0.05
LAGGING_SHARE, LAGGING_WINDOWS = 0.7, 3

_MOST_DEFERRED = 100_000  # ranges; the rest will be asked for again

QUIET_SECONDS, _ANSWER_SECONDS = 2.5, 0.5  # two probes unanswered
_QUEUEING_SECONDS = 0.25  # allowed for on top of the round trip, before another stripe takes over

# No status has come for a moment, or for the stall limit; it answers probes but gets no data; it takes in far
# less than the others.
Trouble = Literal["quiet", "silent", "starved", "lagging"]


class Withdrawn(Exception):
    """The source no longer has the bytes from the offset that was asked for up to `end`."""

    def __init__(self, end: int) -> None:
        self.end = end


class NotYet(Withdrawn):
    """A relay has yet to verify them."""


class Source(Protocol):
    """The manifest followed by the content, as one run of `size` bytes."""

    @property
    def size(self) -> int: ...

    @property
    def stages(self) -> list[int]:
        """Where each part after the manifest's root starts. The last is the content."""

    def held(self, wanted: RangeSet) -> list[Range]:
        """The parts that it can send now. When a relay's have grown, call `Sender.source_grew`."""

    def at_hand(self, wanted: RangeSet, packet: int) -> Range | Parcel | None:
        """The lowest part of `wanted` that can be read without waiting. After None, call `Sender.source_ready`.

        `packet` is the payload of a full datagram.
        """

    def read(self, offset: int, length: int) -> Bytes:
        """The start of the range that `at_hand` has just given. Raises Withdrawn if those bytes are gone."""


class Sender:
    def __init__(
        self,
        sealer: wire.Sealer,
        source: Source,
        receivers: int,
        datagram_size: int,
        drops: wire.Drops,
        now: float,
        beside: "Sender | None" = None,
        memory: coding.Memory | None = None,
        lane: Lane | None = None,
        forwarded: bool = False,
    ) -> None:
        """With `beside`, it shares the work with a sender that has the same receivers on another tree.

        With `memory`, it codes its repairs if every receiver can take that. If `forwarded`, it hurries them.
        """
        self.peers = [Peer(datagram_size, now) for _ in range(receivers)]
        self.sent = 0  # bytes on the wire
        self.repaired = 0  # payload bytes that this stream had sent before
        self.frame = datagram_size + wire.FRAME_OVERHEAD
        self._sealer = sealer
        self._source = source
        self._drops = drops
        self._payload = datagram_size - wire.OVERHEAD
        self.jumbo = Jumbo(datagram_size)
        self._memory, self._forwarded = memory, forwarded
        self._repairs: coding.Repairs | None = None  # from the first loss on
        self._reach = 0  # how many packets every receiver keeps for those
        self._pacer = Pacer(self.frame)
        self._rate = 0.0
        self._sending_since = now
        self._own_rate: OwnRate | None = None
        self._stripe: Stripe = Stripe(beside._stripe if beside else None)
        self._lane = lane
        self._deferred = RangeSet()  # asked for, and not queued, as a relay does not hold it yet
        self._deferred.add(0, min(source.stages[0], UNASKED_MANIFEST_BYTES))
        self._striped_peers: list[list[Peer]] = beside._striped_peers if beside else []
        self._striped_peers.append(self.peers)
        self._data_packets = 0
        self._awaits_source = False
        # Recent runs of packets: first number, last number, start, end, and the payload of each.
        self._log: deque[tuple[int, int, int, int, int]] = deque(maxlen=8192)
        self._gate = Gate(source.stages, receivers, now)
        self._outbox = Outbox()
        self._urgent = RangeSet()  # a part of the queue, for the receivers that lack least
        self._limit = self.peers[0].limit(math.inf)
        self._send_times: deque[tuple[int, float]] = deque([(0, now)], maxlen=1024)  # last number, time
        self._round_trip = ASSUMED_ROUND_TRIP  # to the farthest receiver, as of the last probe
        self._probes = deque([-math.inf], maxlen=16)  # when the last ones went
        self._probe_interval = MIN_PROBE_INTERVAL
        self.source_grew(now)

    @property
    def finished(self) -> bool:
        return all(peer.phase == Phase.ENDED for peer in self.peers)

    @property
    def unsent(self) -> int:
        """Asked for and not yet sent by any stripe. Unlike `lacking`, it does not wait for the next status."""
        return self.backlog + self._deferred.size

    @property
    def backlog(self) -> int:
        """The part of that which it holds."""
        repairs = self._repairs.size if self._repairs else 0
        return self._stripe.queued_in_all + repairs + int(self._outbox.wanted.size / self.shrunk_to)

    @property
    def shrunk_to(self) -> float:
        return self._outbox.shrunk_to

    def lacking(self, index: int) -> int | None:
        """What a receiver still needs. A stripe with no rate hears nothing, so the others' statuses count too."""
        heard = (peers[index].lacking for peers in self._striped_peers)
        return min((count for count in heard if count is not None), default=None)

    def set_rate(self, bits_per_second: float, now: float) -> None:
        self._own_rate = None
        self._pace(bits_per_second, now)

    def go_alone(self, ceiling: float, now: float) -> None:
        """Finds a rate of its own from the losses that it sees, until `set_rate` gives it one again."""
        if not self._own_rate:
            self._own_rate = OwnRate(self._rate, ceiling, now)
            self._pace(self._own_rate.rate, now)

    def source_ready(self) -> None:
        self._awaits_source = False

    def source_grew(self, now: float) -> None:
        held = self._source.held(self._deferred)
        if self._source.stages != self._gate.stages:
            self._gate.set_stages(self._source.stages, now)
        for start, end in held:
            self._deferred.remove(start, end)
            self._stripe.want(start, min(end, self._source.size))

    def close(self) -> None:
        if self._repairs:
            self._repairs.recent.clear()

    def _pace(self, bits_per_second: float, now: float) -> None:
        if not self._rate:
            self._sending_since = now
            for peer in self.peers:
                peer.restart_clock(now)
        elif bits_per_second != self._rate:
            for peer in self.peers:
                peer.count_trial(self._frame_seconds(), now)
        self._rate = self._stripe.rate = bits_per_second
        self._pacer.set_rate(bits_per_second, now)

    def _frame_seconds(self) -> float:
        return self.frame * 8 / max(self._rate, 1e-9)

    def trouble(self, peer: Peer, stall_limit: float, now: float) -> Trouble | None:
        if not self._rate or peer.phase == Phase.ENDED:
            return None
        # At a tiny rate the trial outlasts the limit. After it, an answer needs time to come back.
        trial = peer.trial_end(self._frame_seconds()) - peer.progressed_at
        limit = max(stall_limit, trial + min(stall_limit, QUIET_SECONDS))
        if now - peer.progressed_at > limit:
            answers = peer.heard_at is not None and now - peer.heard_at < limit / 2
            return "starved" if answers else "silent"
        if self._is_quiet(max(peer.heard_at or 0, self._sending_since), now):
            return "quiet"
        return "lagging" if peer.windows_behind >= LAGGING_WINDOWS else None

    def _is_quiet(self, since: float, now: float) -> bool:
        """At a tiny rate, even the probes may not have gone out yet."""
        return (
            now - since > QUIET_SECONDS
            and sum(since < it < now - _ANSWER_SECONDS for it in self._probes) >= 2
        )

    def receive(self, trains: list[Train], now: float) -> None:
        for kind, origin, number, _, body, _ in self._sealer.open(trains):
            self._take_status(kind, origin, number, body, now)

    def _take_status(self, kind: int, origin: int, number: int, body: bytes, now: float) -> None:
        status = wire.decode_status(body) if kind == Kind.STATUS else None
        if status is None or not 1 <= origin <= len(self.peers):
            self._drops["stray"] += 1
            return
        peer = self.peers[origin - 1]
        if number <= peer.last_number:
            self._drops["replayed"] += 1
            return
        peer.last_number = number
        wanted = self._stripe.wanted
        if self._awaits_source or (
            self._gate.opens_at(wanted.first()[0]) > now if wanted else self._deferred
        ):
            peer.restart_clock(now)  # it is not the path that keeps data from it
        burst = min(len(self._send_times) - 1, bisect_left(self._send_times, (status.settled,)))
        if peer.update(status, self._send_times[burst][1], self._data_packets, now):
            best = max(other.share for other in self.peers if other.phase == Phase.CONTENT)
            peer.windows_behind = peer.windows_behind + 1 if peer.share < LAGGING_SHARE * best else 0
        if self._own_rate and status.phase == Phase.CONTENT and peer.windows_behind < LAGGING_WINDOWS:
            self._own_rate.observe(peer, self._sealer.last_number, self._next_data_at() <= now, now)
            self._pace(self._own_rate.rate, now)
        self.jumbo.review(self.peers, peer, now)
        self._fit_datagrams(peer, now)
        # The fastest receiver sets the pace. A slower one loses packets, and is given its own stream.
        taking = [other for other in self.peers if other.phase == Phase.CONTENT]
        self._limit = max(other.limit(self._frame_seconds()) for other in taking or self.peers)
        if status.phase >= Phase.CONTENT:
            self._gate.asked(origin - 1, math.inf, now)
        elif plain := [end for _, end in peer.asked if end <= LOG]:
            self._gate.asked(origin - 1, plain[-1] - 1, now)
        if self._outbox.end > self._outbox.start:
            self._outbox.drop(min(self._unpacked(), default=self._outbox.end))
        for part in self._lane.no_longer_wanted(origin - 1, status) if self._lane else ():
            wanted.remove(*part)
            self._deferred.remove(*part)
        # Until a slow receiver has a stream of its own, it is served only when no other needs anything.
        if not (peer.windows_behind and self._stripe.wanted):
            if self._rate:
                self._stripe.relieve_stalled(now)
            self._take_request(origin - 1, now)
        self._favour_least(taking)
        self._help_other_stripes(now)

    def _fit_datagrams(self, heard: Peer, now: float) -> None:
        """Data makes room for coding only once something has been lost."""
        size, peers, memory = self.jumbo.size, self.peers, self._memory
        keeps = min(peer.keeps for peer in peers) if heard.lost or self._repairs else 0
        coded = memory is not None and keeps > 0
        payload = size - wire.OVERHEAD - (coding.room_for_members(len(peers)) if coded else 0)
        if payload != self._payload:
            self.close()
            self._repairs = coding.Repairs(memory, payload, self._forwarded) if memory and coded else None
            if size > heard.datagram_size:
                self._sealer.enlarge(max(1472, heard.datagram_size), max(1472, size))
            for peer in peers:
                peer.datagram_size = size
            self._payload, self.frame = payload, payload + wire.OVERHEAD + wire.FRAME_OVERHEAD
            self._pacer.set_frame(self.frame, now)
        if self._repairs:
            self._reach = min(keeps, self._repairs.recent.capacity) // size

    def datagrams(self, now: float) -> list[Train]:
        """The burst that is due now."""
        burst: list[Train] = []
        allowed = min(self._pacer.frames_allowed(now), self._sealer.left - 1)  # one is kept for a probe
        if self.finished or allowed <= 0:
            return burst
        before = self._sealer.last_number
        while (frames := allowed + before - self._sealer.last_number) > 0 and self._next_data_at() <= now:
            if self._repairs and self._next_repair_at() <= now:
                burst += self._send_repair(self._repairs, now)
            else:
                burst += self._send_lowest(min(frames, self._limit - self._sealer.last_number), now)
            self._help_other_stripes(now)
        if burst:
            self._stripe.busy_until = now + _QUEUEING_SECONDS + 2 * self._round_trip
        busy = self._next_data_at() <= now
        if burst and not busy:
            self._probe_interval = MIN_PROBE_INTERVAL
        if now >= self._probes[-1] + (MAX_PROBE_INTERVAL if busy else self._probe_interval):
            burst.append(self._probe(now))
        elif self.jumbo.try_now(self.peers, self._rate, self._stripe.wanted.size, now):
            burst.append(self._sealer.seal(Kind.PROBE, bytes(self.jumbo.largest - wire.OVERHEAD)))
        wire_bytes = (
            sum([len(data) for data, _ in burst]) + (self._sealer.last_number - before) * wire.FRAME_OVERHEAD
        )
        self._pacer.spend(wire_bytes)
        if burst:
            began = self._send_times.pop()[1] if now - self._send_times[-1][1] < 0.002 else now
            self._send_times.append((self._sealer.last_number, began))
        self.sent += wire_bytes
        return burst

    def deadline(self) -> float:
        """When to call `datagrams` next, unless a status or a new rate comes first."""
        if self.finished or self._sealer.left <= 1:
            return math.inf
        return max(self._pacer.ready_at(), min(self._next_data_at(), self._probes[-1] + self._probe_interval))

    def _next_data_at(self) -> float:
        fresh = self._next_fresh_at()
        return min(fresh, self._next_repair_at()) if self._repairs else fresh

    def _next_repair_at(self) -> float:
        assert self._repairs
        if self._sealer.last_number >= self._limit:
            return math.inf
        if self._repairs.ready:
            return -math.inf
        return self._repairs.due(self._sealer.last_number, self._reach, self._idle_until())

    def _next_fresh_at(self) -> float:
        if self._sealer.last_number >= self._limit:
            return math.inf
        at = self._idle_until()  # minus infinity only for parcels and the root, which need no read
        return math.inf if self._awaits_source and at > -math.inf else at

    def _idle_until(self) -> float:
        """When the receivers let it send fresh data. What holds that back may be a repair, which must not wait."""
        wanted, outbox = self._stripe.wanted, self._outbox
        if not (wanted or outbox.wanted):
            return math.inf
        if outbox.wanted or (first := wanted.first()[0]) < self._source.stages[0]:
            return -math.inf
        if (
            outbox.end > outbox.start
            and outbox.end - max(self._unpacked(), default=LOG) > parcels.WINDOW * 3 // 4
        ):
            return math.inf
        return self._gate.opens_at(first)

    def _unpacked(self) -> list[int]:
        return [max(LOG, peer.unpacked) for peer in self.peers if peer.phase < Phase.FINISHING]

    def _help_other_stripes(self, now: float) -> None:
        if self._stripe.wanted or len(self._striped_peers) == 1 or self._gate.open_until(now) < math.inf:
            return
        # What a dead tree took would only have to be sent again.
        if all(
            peer.phase == Phase.ENDED or now - (peer.heard_at or 0) <= QUIET_SECONDS for peer in self.peers
        ):
            self._stripe.take_share(self._payload)
            if self._stripe.wanted:
                self._stripe.busy_until = now + _QUEUEING_SECONDS + 2 * self._round_trip

    def _take_request(self, receiver: int, now: float) -> None:
        """Queues what the receiver lacks, except what was sent after the last packet that it can have seen.

        That needs no timer, whatever the round trip, and makes many NAKs for one loss cost one repair.
        """
        if not (peer := self.peers[receiver]).asked:
            return
        in_flight, packed = RangeSet(), self._outbox.under_way(peer.unpacked)
        for first, last, start, end, payload in reversed(self._log):
            if last <= peer.settled:
                break
            in_flight.add(start + max(0, peer.settled + 1 - first) * payload, end)
        lacking = [gap for asked in peer.asked for gap in in_flight.gaps(*asked)]
        if repairs := self._repairs:
            lacking = [
                rest for gap in lacking for rest in repairs.take_losses(receiver, *gap, peer.settled, now)
            ]
        for low, high in lacking:
            if high > LOG:
                self._outbox.want(low, high)
            for gap in packed.gaps(low, min(high, LOG)) if len(self._deferred) < _MOST_DEFERRED else ():
                self._deferred.add(*gap)
        self.source_grew(now)

    def _favour_least(self, taking: list[Peer]) -> None:
        """A receiver that lacks little is served first, wherever its bytes lie."""
        lacking = [peer.lacking for peer in taking if peer.lacking]
        if not lacking or (little := 2 * min(lacking)) >= max(lacking):
            return
        for peer in taking:
            if (peer.lacking or 0) <= little and not peer.windows_behind:
                for start, end in peer.asked:
                    for part in self._stripe.wanted.within(start, end):
                        self._urgent.add(*part)
                peer.asked = []

    def _queue(self) -> RangeSet:
        self._urgent.trim_to(self._stripe.wanted)  # some has been sent, or taken by another stripe
        queue = self._urgent or self._stripe.wanted
        return (
            self._lane.next_block(queue, self._source.stages[-1], self._payload, self._rate)
            if self._lane
            else queue
        )

    def _send_repair(self, repairs: coding.Repairs, now: float) -> list[Train]:
        last = self._sealer.last_number
        if not repairs.ready:
            heard = [it for it in self.peers if now - (it.heard_at or 0) <= QUIET_SECONDS]
            busy = self._idle_until() <= now
            told = [it.told_to for it in heard if it.phase < Phase.FINISHING and busy]
            repairs.combine(min(told, default=math.inf), last, self._reach, now)
        if not repairs.ready or not (repair := repairs.next(last + 1)):
            return []
        self.repaired += repairs.payload
        self._data_packets += 1
        return [
            self._sealer.seal(Kind.CODED if repair.members > 1 else Kind.DATA, repair.body, repair.offset)
        ]

    def _send_lowest(self, frames: int, now: float) -> list[Train]:
        if self._outbox.wanted:
            resent = self._outbox.wanted.first()[0] < self._outbox.sent_to
            start, packed = self._outbox.take(frames * self._payload)
            self.repaired += len(packed) if resent else 0
            return self._seal_data(start, packed)
        queue, held_from = self._queue(), self._gate.open_until(now)
        if queue.first()[0] >= held_from:
            queue = self._stripe.wanted
        ready = self._source.at_hand(queue, self._payload)
        if isinstance(ready, Parcel):
            self._outbox.add(ready)
            for part in ready.ranges:
                self._stripe.wanted.remove(*part)
                self._urgent.remove(*part)
            return []
        if not ready or ready[0] >= held_from:
            self._awaits_source = True
            return []
        start, end = ready[0], int(min(ready[1], held_from))
        first = self._sealer.last_number + 1
        try:
            data = self._source.read(start, min(end - start, frames * self._payload))
        except NotYet as absent:
            end, datagrams = min(end, absent.end), []
            self._deferred.add(start, end)
        except Withdrawn as withdrawn:
            end = withdrawn.end
            datagrams = [self._sealer.seal(Kind.WITHDRAWN, end.to_bytes(8), start)]
            self._log.append((first, first, start, end, end - start))
            self._data_packets += 1
        else:
            end, datagrams = start + len(data), self._seal_data(start, data)
            self.repaired += len(data) - self._stripe.count_sent(start, end)
            if self._outbox.end > LOG:
                self._outbox.count(len(data), len(data))
        self._stripe.wanted.remove(start, end)
        if self._urgent:
            self._urgent.remove(start, end)
        return datagrams

    def _seal_data(self, start: int, data: Bytes) -> list[Train]:
        first = self._sealer.last_number + 1
        trains = self._sealer.seal_data(data, start, self._payload)
        self._log_run(first, start, start + len(data))
        self._data_packets += self._sealer.last_number + 1 - first
        if self._repairs:
            self._repairs.recent.add(start, bytes(data), first)
        return trains

    def _log_run(self, first: int, start: int, end: int) -> None:
        if self._log:
            run_first, run_last, run_start, run_end, payload = self._log[-1]
            follows = run_last + 1 == first and payload == self._payload
            if follows and run_end == start == run_start + (first - run_first) * payload:
                self._log.pop()
                first, start = run_first, run_start
        self._log.append((first, self._sealer.last_number, start, end, self._payload))

    def _probe(self, now: float) -> Train:
        """No answer can come within a round trip, and one that does not come is asked for ever more rarely."""
        measured = [
            peer.round_trip for peer in self.peers if peer.heard_at is not None and peer.phase != Phase.ENDED
        ]
        self._round_trip = max(measured, default=ASSUMED_ROUND_TRIP)
        self._probe_interval = min(MAX_PROBE_INTERVAL, max(self._round_trip, self._probe_interval) * 1.25)
        self._probes.append(now)
        if self._outbox.end == LOG:
            return self._sealer.seal(Kind.PROBE)
        return self._sealer.seal(Kind.PROBE, self._outbox.start.to_bytes(8), self._outbox.sent_to)
