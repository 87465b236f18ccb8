"""Admits transfers with deadlines, keeps their bookings true to what runs, and says when one is at risk."""

import logging
import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from itertools import islice, product

from quickcast_app.control.bookings import Booker, Bookings, Question, unreachable
from quickcast_app.control.doubts import Doubts
from quickcast_app.control.fabric import START_GRACE, Fabric
from quickcast_app.control.ledger import Ledger
from quickcast_app.control.model import Order, Partition, Promise, Receiver, Stream, Transfer, Wishes
from quickcast_app.control.senders import Senders
from quickcast_app.control.statistics import Statistics
from quickcast_app.control.window import is_urgent
from quickcast_app.errors import DeadlineRefused, InputError, QuickCastError
from quickcast_app.planning.planner import Booking, Course
from quickcast_app.text.times import format_time
from quickcast_app.transport.wire import payload_share

log = logging.getLogger("quickcast")

FURTHEST = 366 * 86400.0
PATIENCE = 15.0  # seconds, for an agent or a path that an undecided transfer lacks
_REBOOK_AFTER, _RETRY_AFTER = 1.0, 2.0
_PER_TICK = 10  # estimates and retries; each takes trial bookings


def check_deadline(deadline: float | None, now: float) -> None:
    if deadline is not None and deadline <= now:
        raise InputError(f"the deadline {format_time(deadline)} is in the past: it is {format_time(now)} now")
    if deadline is not None and deadline > now + FURTHEST:
        raise InputError(f"the deadline {format_time(deadline)} is more than a year away")


@dataclass
class Promises:
    fabric: Fabric
    ledger: Ledger
    senders: Senders
    booker: Booker
    statistics: Statistics
    watched: dict[Transfer, None] = field(default_factory=dict)  # the unfinished ones with deadlines
    _owners: dict[int, Transfer] = field(default_factory=dict)  # by ticket
    _estimates_left: int = _PER_TICK
    _doubts: Doubts = field(default_factory=Doubts)

    # Requests. Capacity is held from here on, and `review` gives it back should the database refuse them

    def admit_order(self, order: Order) -> Bookings | None:
        """Raises DeadlineRefused. None if there is nothing to decide, or not yet."""
        if order.deadline is None or order.size is None:
            return None
        try:
            return self.booker.book_order(order, dict.fromkeys(order.receivers, order.size))
        except DeadlineRefused:
            self.statistics.deadlines["refused"] += 1
            raise

    def change(self, transfer: Transfer, wishes: Wishes) -> None:
        """Raises DeadlineRefused, and changes nothing, if the deadline would not be kept with these."""
        deadline, same = wishes.deadline, wishes.deadline == transfer.wishes.deadline
        check_deadline(None if same else deadline, self.fabric.now)
        if deadline is None or not transfer.content or (same and (transfer.at_risk or not transfer.admitted)):
            return
        ready, obstacle = self._unserved(transfer)
        if transfer.wishes.paused or obstacle:
            raise unreachable(deadline, obstacle or "the transfer to be resumed")
        if not self._book(transfer, wishes, ready):
            raise self.booker.refusal(self._question(transfer, wishes, ready))
        self._set_risk(transfer, None)

    def give(self, transfer: Transfer, wishes: Wishes, bookings: Bookings, moving: bool = False) -> None:
        assert wishes.deadline
        self.release(transfer)
        streams = _streams_by_course(transfer)
        for group in bookings:
            for at, it in enumerate(group):
                if it.target is not None and (stream := streams.get(it.course)):
                    sent = self._carried(stream) + self.booker.unreported(stream.partition)
                    group[at] = it._replace(target=it.target + sent)
        transfer.promise = Promise(bookings, wishes.deadline, wishes.max_rate, self.fabric.now, moving)
        self.statistics.deadlines["admitted"] += not transfer.admitted
        self.ledger.changed(transfer, urgent=not transfer.admitted)
        transfer.admitted = True
        self.take_over(transfer)

    def take_over(self, transfer: Transfer) -> None:
        """Enters its bookings in the planner, which may be a new one."""
        if not (promise := transfer.promise):
            return
        bookings = [booking for group in promise.bookings for booking in group]
        try:
            numbers = self.fabric.planner.reserve(bookings, promise.deadline)
        except (KeyError, ValueError):  # the topology has changed, or discovery has yet to find it
            numbers, bookings = [], []
        promise.tickets, promise.keys = dict(zip((it.course for it in bookings), numbers, strict=True)), {}
        self._owners |= dict.fromkeys(numbers, transfer)
        self.bind(transfer)

    def release(self, transfer: Transfer, courses: Iterable[Course] | None = None) -> None:
        if not (promise := transfer.promise):
            return
        unwanted = set(promise.courses if courses is None else courses)
        numbers = [promise.tickets.pop(course) for course in unwanted & promise.tickets.keys()]
        self.fabric.planner.release(numbers)
        for number in numbers:
            del self._owners[number]
        kept = ([it for it in group if it.course not in unwanted] for group in promise.bookings)
        promise.bookings = list(filter(None, kept))
        transfer.promise = promise if promise.bookings else None

    # Facts

    def lay_out(self) -> None:
        """Call when the fabric has a new planner, and its streams are entered there."""
        owners, self._owners = self._owners, {}
        for transfer in dict.fromkeys((*self.watched, *owners.values())):
            self.take_over(transfer)

    def reported(self, stream: Stream) -> None:
        if stream.partition.cascade and stream.key is not None:
            self.fabric.planner.set_carried(stream.key, self._carried(stream))

    def tick(self) -> list[Transfer]:
        """Those that need a review."""
        now, self._estimates_left = self.fabric.now, _PER_TICK
        self.booker.repairs.follow(self.statistics)
        retries = (it for it in self.watched if it.at_risk and it.retry_at <= now)
        due = list(islice(sorted(retries, key=lambda it: it.retry_at), _PER_TICK))
        due += [
            it
            for it in self.watched
            if not it.at_risk and (not it.promise or it.promise.restored or it.promise.deadline < now)
        ]
        due += [it for it in self.booker.allocator.window.line if it.promise and is_urgent(it, now)]
        if not self._owners:
            return due
        behind, overbooked = self.booker.offload(self.fabric.planner.endangered, now)
        doubted = []
        for transfer in map(self._owners.__getitem__, behind):
            if transfer.promise and not transfer.at_risk:
                transfer.promise.behind = True
                doubted.append(transfer)
        slow = (it.partition.transfer for it in self.booker.yielding.slow_streams())
        due += self._doubts.tick([*doubted, *(it for it in slow if it.promise)])
        # Bookings that were saved long ago may hold what has been given back since.
        if overbooked and not any(map(self._is_restoring, self.watched)):
            broken = set(map(self._owners.__getitem__, overbooked))
            due += broken
            for transfer in broken:
                self.release(transfer)
        return due

    def in_order(self, transfers: set[Transfer]) -> list[Transfer]:
        """For reconciling. Broken promises all let go first, and the smallest are made anew first, which keeps most."""
        for transfer in transfers if self.fabric.broken and self._owners else ():
            if promise := transfer.promise:
                broken = [it for it in promise.courses if not self.fabric.broken.isdisjoint(it.tree)]
                self.release(transfer, broken)
        return sorted(transfers, key=lambda it: (_work_left(it) if it.admitted else math.inf, it.number))

    # For `reconcile`

    def review(self, transfer: Transfer) -> list[Partition]:
        """Returns the partitions that have to give way to booked trees."""
        if transfer.changes_under_way or transfer.wishes.deadline is None or not transfer.ongoing:
            return []
        self.watched[transfer] = None
        try:
            self._keep(transfer) if transfer.admitted else self._decide(transfer)
        except DeadlineRefused as refusal:
            transfer.admitted, transfer.failure, transfer.earliest = False, str(refusal), refusal.earliest
            self.statistics.deadlines["refused"] += 1
        except QuickCastError as error:
            transfer.failure = str(error)
        if not (promise := transfer.promise) or not promise.moving:
            return []
        promise.moving, booked = False, set(promise.courses)
        return [it for it in transfer.partitions if not booked.issuperset(it.courses)]

    def settle(self, transfer: Transfer) -> None:
        """Lets go of one that has ended, or no longer has a deadline."""
        if transfer.ongoing and (transfer.wishes.deadline is not None or transfer.changes_under_way):
            return
        self.release(transfer)
        self._doubts.forget(transfer)
        if transfer in self.watched:
            del self.watched[transfer]
            self._count_end(transfer)
        if transfer.wishes.deadline is None:
            transfer.admitted, transfer.admission_saved = None, False
        transfer.at_risk, transfer.risk = False, None

    def trees_for(self, transfer: Transfer, receivers: list[Receiver]) -> list[list[Course]]:
        """Those that are booked for just these receivers, if any."""
        hosts, booked = {it.host for it in receivers}, transfer.promise.bookings if transfer.promise else ()
        groups = [[it.course for it in group] for group in booked]
        groups = [group for group in groups if all(hosts.issuperset(it.receivers) for it in group)]
        courses = [course for group in groups for course in group]
        whole = hosts == {host for course in courses for host in course.receivers}
        return groups if whole and all(self._can_start(transfer, group) for group in groups) else []

    def bind(self, transfer: Transfer) -> None:
        if not (promise := transfer.promise):
            return
        streams = _streams_by_course(transfer)
        for course, number in promise.tickets.items():
            key = streams[course].key if course in streams else None
            if key != promise.keys.get(course):
                promise.keys[course] = key
                self.fabric.planner.bind(number, key)
                self.booker.allocator.rates_stale = True
                if key is not None:
                    self.reported(streams[course])

    # Decisions

    def _decide(self, transfer: Transfer) -> None:
        now, wishes = self.fabric.now, transfer.wishes
        assert wishes.deadline
        if transfer.admitted is False:
            return
        if not transfer.content or not self.senders.holders(transfer) or wishes.paused:
            if now > wishes.deadline:
                late = "it was paused" if wishes.paused else f"{transfer.order.source} had not read the data"
                raise DeadlineRefused(f"its deadline, {format_time(wishes.deadline)}, passed while {late}")
            return
        ready, transfer.admission_awaits = self._unserved(transfer)
        if transfer.admission_awaits:
            transfer.retry_at = transfer.retry_at or now + PATIENCE
            if now > min(transfer.retry_at, wishes.deadline):
                raise unreachable(wishes.deadline, transfer.admission_awaits)
            return
        surveyed = not ready and all(it.lacking is not None for it in transfer.partitions)
        if transfer.surveying and not surveyed and now < wishes.deadline:
            return
        if self._book(transfer, wishes, ready):
            transfer.retry_at = 0.0
        elif transfer.surveying or not transfer.order.path or all(it.holds_nothing for it in ready):
            raise self.booker.refusal(self._question(transfer, wishes, ready, moving=True))
        else:
            transfer.surveying = True  # its receivers may hold so much that the rest fits

    def _keep(self, transfer: Transfer) -> None:
        now, wishes = self.fabric.now, transfer.wishes
        assert wishes.deadline
        if wishes.paused:
            self.release(transfer)
            transfer.earliest, transfer.retry_at = None, math.inf
            self._set_risk(transfer, "it is paused")
            return
        answering = not transfer.content and transfer.promise and now < _answer_due(transfer.promise)
        if now < wishes.deadline and (answering or self._is_restoring(transfer)):
            return
        if promise := transfer.promise:
            promise.restored = False
            done = [it for it in promise.courses if all(transfer.receivers[h].outcome for h in it.receivers)]
            self.release(transfer, done)
        ready, obstacle = self._unserved(transfer)
        holds = self._holds(transfer, ready)
        unchanged = holds or not (transfer.promise or ready)
        if transfer.at_risk and unchanged and now < transfer.retry_at < math.inf:
            return
        if holds and not (
            transfer.at_risk or obstacle or now > wishes.deadline or self._is_in_doubt(transfer)
        ):
            return
        transfer.retry_at = now + _RETRY_AFTER
        booked = self._book(transfer, wishes, ready, lean_too=not transfer.at_risk)
        if not booked and not holds:
            self.release(transfer)
        if obstacle:
            transfer.earliest = None
            self._set_risk(transfer, f"it waits for {obstacle}")
        elif booked:
            self._set_risk(transfer, None)
        else:
            self._estimate(transfer, ready)
            passed = now > wishes.deadline
            self._set_risk(transfer, "its deadline has passed" if passed else "what is left no longer fits")

    def _book(
        self, transfer: Transfer, wishes: Wishes, ready: list[Receiver], lean_too: bool = False
    ) -> bool:
        """On its running trees if it can, as a move costs a pause. Nothing can be promised to a follower."""
        follows = any(partition.leader for partition in transfer.partitions)
        for moving, lean in product(
            (False, True)[follows : 1 + bool(transfer.partitions)], (False, True)[: 1 + lean_too]
        ):
            question = self._question(transfer, wishes, ready, moving, lean)
            bookings = self.booker.book(question)
            # A move may end on a tree that runs already, which is then no faster than before.
            if bookings is not None and not (moving and self._outruns(transfer, bookings)):
                self.give(transfer, wishes, bookings, moving)
                return True
        return False

    def _estimate(self, transfer: Transfer, ready: list[Receiver]) -> None:
        if self._estimates_left:
            self._estimates_left -= 1
            transfer.earliest = self.booker.earliest(self._question(transfer, transfer.wishes, ready))
        else:
            transfer.retry_at = self.fabric.now

    def _count_end(self, transfer: Transfer) -> None:
        if (met := transfer.meets_deadline) is None:
            return
        if met and transfer.admitted is None:  # it was done before it had to be decided
            transfer.admitted = True
            self.statistics.deadlines["admitted"] += 1
        if transfer.admitted:
            self.statistics.deadlines["met" if met else "missed"] += 1

    def _set_risk(self, transfer: Transfer, risk: str | None) -> None:
        if bool(risk) != transfer.at_risk:
            change = f"is at risk of missing its deadline: {risk}" if risk else "is no longer at risk"
            log.log(logging.WARNING if risk else logging.INFO, "transfer %s %s", transfer.id, change)
            self.ledger.changed(transfer)
        transfer.at_risk, transfer.risk = bool(risk), risk
        transfer.earliest = transfer.earliest if risk else None

    # Questions

    def _question(
        self,
        transfer: Transfer,
        wishes: Wishes,
        ready: list[Receiver],
        moving: bool = False,
        lean: bool = False,
    ) -> Question:
        assert wishes.deadline
        return self.booker.about_transfer(transfer, wishes.deadline, wishes.max_rate, ready, moving, lean)

    def _unserved(self, transfer: Transfer) -> tuple[list[Receiver], str | None]:
        """Those that could get trees now, and what any other waits for."""
        holders, ready, first = self.senders.holders(transfer), [], None
        for receiver in transfer.unserved:
            obstacle = self.ledger.earlier_writer(transfer, receiver)
            if obstacle := obstacle or self.senders.obstacle(transfer, holders, receiver.host):
                first = first or obstacle
            else:
                ready.append(receiver)
        return ready, first

    def _holds(self, transfer: Transfer, ready: list[Receiver]) -> bool:
        """Whether its bookings are for just the trees that run, and for some that the ready receivers can have."""
        promise, wishes = transfer.promise, transfer.wishes
        if not promise or (promise.deadline, promise.max_rate) != (wishes.deadline, wishes.max_rate):
            return False
        if promise.moving:
            return True
        waiting = [course for group in self.trees_for(transfer, ready) for course in group]
        return bool(waiting) == bool(ready) and promise.tickets.keys() == {
            *waiting,
            *_streams_by_course(transfer),
        }

    def _is_in_doubt(self, transfer: Transfer) -> bool:
        promise = transfer.promise
        assert promise
        if any(partition.overrated for partition in transfer.partitions):
            return True
        behind, promise.behind = promise.behind, False
        if self.fabric.now < promise.made + _REBOOK_AFTER:
            return False
        unstarted = not _streams_by_course(transfer).keys() >= set(promise.courses)
        doubted = behind or unstarted or self._outruns(transfer, promise.bookings)
        return doubted and self._doubts.has_turn(transfer)

    def _outruns(self, transfer: Transfer, bookings: Bookings) -> bool:
        """Whether any is for more than its running stream can send."""
        streams = _streams_by_course(transfer)
        return any(
            booking.course in streams and self.booker.limit(streams[booking.course]) < 0.95 * _peak(booking)
            for group in bookings
            for booking in group
        )

    def _is_restoring(self, transfer: Transfer) -> bool:
        """After a restart, until its agents have said how far it has got."""
        if not (promise := transfer.promise) or not promise.restored:
            return False
        unheard = any(it.lacking is None for it in transfer.partitions) or self._unserved(transfer)[1]
        return bool(unheard) and self.fabric.now < promise.made + START_GRACE

    def _can_start(self, transfer: Transfer, courses: list[Course]) -> bool:
        receivers = [transfer.receivers[host] for course in courses for host in course.receivers]
        supply, fed = self.senders.supply(transfer, receivers), {(it.host, False) for it in receivers}
        lanes = {(host, it.backwards) for it in courses for host in it.receivers}
        return lanes >= fed and all(
            self.fabric.can_carry(it.sender, it.receivers, it.tree)
            and (
                it.sender in supply.holders
                or (it.sender in supply.relays and (it.sender, it.backwards) in lanes)
            )
            for it in courses
        )

    def _carried(self, stream: Stream) -> float:
        return 8.0 * max(0.0, stream.sent * payload_share(self.booker.settings.mtu) - stream.repaired)


def _streams_by_course(transfer: Transfer) -> dict[Course, Stream]:
    return {
        course: stream
        for partition in transfer.partitions
        for course, stream in zip(partition.courses, partition.streams, strict=True)
        if partition.unfinished
    }


def _answer_due(promise: Promise) -> float:
    """A source that is slow to answer puts nothing at risk before the bookings begin."""
    return max(promise.made + _RETRY_AFTER, min(promise.made + PATIENCE, promise.begins))


def _peak(booking: Booking) -> float:
    return max((rate for _, _, rate in booking.segments), default=0.0)


def _work_left(transfer: Transfer) -> float:
    return transfer.residual(list(transfer.receivers.values())) if transfer.content else 0.0
