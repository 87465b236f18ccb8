"""Asks the planner whether a transfer fits before its deadline, with all that real streams need beside the content."""

import math
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from quickcast_app.control.allocator import Allocator, Offload
from quickcast_app.control.fabric import Fabric
from quickcast_app.control.model import Order, Partition, Receiver, Stream, Transfer, together
from quickcast_app.control.senders import Senders
from quickcast_app.control.statistics import Statistics
from quickcast_app.control.yielding import Yielding
from quickcast_app.errors import DeadlineRefused
from quickcast_app.planning.floors import BOOKABLE
from quickcast_app.planning.planner import Booking, Course, Load, Need, Supply, Terms
from quickcast_app.settings import Settings
from quickcast_app.text.times import format_time
from quickcast_app.transport.wire import payload_share

_REPAIRS = 0.04  # of the content, beside the loss that has been measured
_MOST_USUAL_REPAIRS, _SAMPLE, _MEMORY = 0.15, 1e6, 0.98  # the last is for each slot in which anything is sent
# Before the first byte, and again to repair the last. Where packets are lost, so are some of those exchanges.
_ROUND_TRIPS, _LEAN_ROUND_TRIPS, _LOSSY_ROUND_TRIPS, _LOSSY = 1.5, 1.0, 3.0, 0.005
_SETUP, _ENDING = 0.2, 0.2  # seconds, to install the trees and to hear of the end
_SECONDS_PER_ENTRY = 0.3e-3  # that a receiver takes to make a small file
_FLUSH_RATE, _MOST_UNFLUSHED = 250e6, 1e9  # bytes a second, and bytes
_GRAIN = 1 / 8
_TIME_TO_ASK_AGAIN = 2.0  # seconds, for which a refusal's `earliest` still fits

Bookings = list[list[Booking]]  # grouped as their streams start and stop


class Question(NamedTuple):
    needs: list[Need]
    terms: Terms
    own: list[int]  # the tickets that the answer would replace


class RecentRepairs:
    """How much has lately been sent again, over the whole network."""

    def __init__(self) -> None:
        self._totals, self._sent, self._repaired = (0, 0), 0.0, 0.0

    def follow(self, statistics: Statistics) -> None:
        (sent, repaired), self._totals = self._totals, (statistics.sent, statistics.repaired)
        if statistics.sent > sent:
            self._sent = _MEMORY * self._sent + statistics.sent - sent
            self._repaired = _MEMORY * self._repaired + statistics.repaired - repaired

    @property
    def share(self) -> float:
        return min(self._repaired / max(self._sent - self._repaired, _SAMPLE), _MOST_USUAL_REPAIRS)


@dataclass
class Booker:
    """It changes nothing."""

    settings: Settings
    fabric: Fabric
    allocator: Allocator
    senders: Senders
    yielding: Yielding
    offload: Offload
    repairs: RecentRepairs = field(default_factory=RecentRepairs)

    def book_order(self, order: Order, lacking: Mapping[str, int]) -> Bookings:
        """For one that is not a transfer yet. Raises DeadlineRefused."""
        assert order.deadline
        for host in order.receivers:
            if obstacle := self.fabric.obstacle(order.source, host):
                raise unreachable(order.deadline, obstacle)
        load = Load(
            {it: 8.0 * size for it, size in lacking.items()}, self.fabric.now, order.priority, order.extra
        )
        supply = Supply([order.source], self.senders.able_to_relay(order.receivers))
        flushing = _flushing(max(lacking.values())) if order.path else 0.0
        question = Question([Need(load, supply)], self._terms(order.deadline, order.max_rate, flushing), [])
        if (bookings := self.book(question)) is None:
            raise self.refusal(question)
        return bookings

    def about_transfer(
        self,
        transfer: Transfer,
        deadline: float,
        max_rate: float | None,
        ready: list[Receiver],
        moving: bool = False,
        lean: bool = False,
    ) -> Question:
        """For its running trees, unless it is `moving` off them, and for receivers that are `ready` for new ones."""
        needs = []
        for group in together(transfer.partitions):
            unfinished = list(dict.fromkeys(it for partition in group for it in partition.unfinished))
            if moving:
                ready = ready + unfinished
            elif unfinished:
                streams = [stream for partition in group for stream in partition.streams]
                courses = [course for partition in group for course in partition.courses]
                load = self._load(transfer, (it for each in group for it in each.receivers), staying=True)
                needs.append(Need(load, Supply([]), courses, list(map(self.limit, streams))))
        for receivers in apart(ready):
            supply, limit = self.senders.supply(transfer, receivers), receivers[0].peak_intake or math.inf
            needs.append(Need(self._load(transfer, receivers), supply, (), limit))
        lacking = max((max(need.load.lacking.values()) for need in needs), default=0.0)
        size = transfer.content.size if transfer.content else 0
        at_disks = _flushing(lacking / 8) if transfer.order.path else 0.0
        at_disks += _SECONDS_PER_ENTRY * transfer.entries * lacking / 8 / max(size, 1)
        loss = max((stream.throttle.loss for stream in transfer.streams), default=0.0)
        own = list(transfer.promise.tickets.values()) if transfer.promise else []
        return Question(needs, self._terms(deadline, max_rate, at_disks, loss, lean), own)

    def book(self, question: Question) -> Bookings | None:
        if not all(need.courses or need.supply.holders for need in question.needs):
            return None
        bookings: Bookings | None = self.offload(
            self.fabric.planner.book, *question, self._has_room, self.fabric.now
        )
        return bookings

    def earliest(self, question: Question) -> float | None:
        needs, terms, own = question
        if not needs or not all(need.courses or need.supply.holders for need in needs):
            return None
        terms = terms._replace(spare=terms.spare + _TIME_TO_ASK_AGAIN)
        time = self.offload(self.fabric.planner.earliest, needs, terms, own, self._has_room, self.fabric.now)
        return None if time is None else float(math.ceil(time))

    def refusal(self, question: Question) -> DeadlineRefused:
        deadline = format_time(question.terms.deadline)
        if (earliest := self.earliest(question)) is None:
            return DeadlineRefused(
                f"it cannot be promised for {deadline}: the switches have no room for its trees"
            )
        return DeadlineRefused(
            f"it cannot be done by {deadline}; the earliest is {format_time(earliest)}", earliest
        )

    def limit(self, stream: Stream) -> float:
        """What its hosts and the loss on its path let it send."""
        partition = stream.partition
        if not partition.sending or not partition.lacking:
            return math.inf
        # A relay is often slow only because it is fed slowly.
        sending = math.inf if partition.cascade and partition.relayed else self.yielding.top_speed(stream)
        return max(1.0, min(stream.throttle.cap, partition.receivers[0].peak_intake or math.inf, sending))

    def unreported(self, partition: Partition) -> float:
        """The bits that it should have sent since its last report."""
        if not (partition.residual and partition.lacking):
            return 0.0
        age = min(self.fabric.now - partition.residual[1], self.settings.slot)
        return payload_share(self.settings.mtu) * partition.rate * age

    def _load(self, transfer: Transfer, receivers: Iterable[Receiver], staying: bool = False) -> Load:
        """What has been sent since the last reports counts only on trees that stay, as a move may lose it."""
        lacking = {}
        for receiver in receivers:
            gone = sum(map(self.unreported, receiver.partitions)) if staying else 0.0
            left = transfer.residual([receiver]) + 8.0 * transfer.manifest_bytes * (not receiver.delivered)
            lacking[receiver.host] = 0.0 if receiver.outcome else max(left - gone, 1.0)
        return Load(lacking, transfer.submitted, transfer.wishes.priority, transfer.order.extra)

    def _terms(
        self, deadline: float, max_rate: float | None, at_disks: float, loss: float = 0.0, lean: bool = False
    ) -> Terms:
        """Lean terms leave out the margins, which a promise that is under way may use up."""
        repairs = max(self.repairs.share, 1.5 * min(loss, 0.5))
        overhead = (1 + (0 if lean else _REPAIRS) + repairs) / payload_share(self.settings.mtu)
        trips = _LOSSY_ROUND_TRIPS if repairs > _LOSSY else _ROUND_TRIPS
        times = (_LEAN_ROUND_TRIPS, 0.0, at_disks) if lean else (trips, _SETUP, _ENDING + at_disks)
        return Terms(deadline, max_rate or math.inf, overhead, *times, BOOKABLE, _GRAIN)

    def _has_room(self, courses: list[Course]) -> bool:
        stripes = Counter(course._replace(tree=()) for course in courses)
        return all(
            self.senders.can_stripe(course.sender) for course, count in stripes.items() if count > 1
        ) and self.allocator.fits([self.allocator.wired(0, course) for course in courses])


def unreachable(deadline: float, obstacle: str) -> DeadlineRefused:
    return DeadlineRefused(f"it cannot be promised for {format_time(deadline)}: it would wait for {obstacle}")


def apart(receivers: list[Receiver]) -> list[list[Receiver]]:
    """Those that can share trees, those that were late to listen, and then each slow one alone."""
    slow = [[receiver] for receiver in receivers if receiver.peak_intake]
    usual = [
        [it for it in receivers if not it.peak_intake and it.late_to_listen is late] for late in (False, True)
    ]
    return list(filter(None, [*usual, *slow]))


def _flushing(size: float) -> float:
    return min(size, _MOST_UNFLUSHED) / _FLUSH_RATE
