"""A receiver as a sender, and a receiver that is fed by one. Neither trusts anything but the source's manifest."""

from collections.abc import Callable

from quickcast_app import messages as m
from quickcast_app.agent.incoming import Incoming
from quickcast_app.agent.jobs import Jobs
from quickcast_app.agent.replica import Replica
from quickcast_app.agent.sources import Offer
from quickcast_app.manifest import sketches
from quickcast_app.transport.parcels import LOG
from quickcast_app.transport.ranges import Range, RangeSet
from quickcast_app.transport.wire import Phase

_MOST_GAPS = 1000  # in an answer to the controller
_MOST_HOLES, _WIDEST_HOLE = 64, 1 << 15  # that lost packets leave, and that a relay forwards past


class Relay(Offer):
    """What a receiver has verified, as streams send it. `held` is only a guide: each read checks the hashes."""

    def __init__(self, incoming: Incoming, jobs: Jobs) -> None:
        assert incoming.content and incoming.backend
        replica, stages = Replica(incoming.backend, jobs), [incoming.content.manifest_size]
        super().__init__(replica, jobs, b"", stages, incoming.content, (), b"")
        self._incoming, self._backend = incoming, incoming.backend
        self.refresh()

    @property
    def complete(self) -> bool:
        return self._incoming.outcome is not None

    def refresh(self) -> None:
        self.root = self._incoming.root
        self.stages = self._backend.stages or self.stages

    def held(self, wanted: RangeSet, direction: m.Direction | None) -> list[Range]:
        if self.complete:
            return list(wanted)
        if not self._backend.stages:
            return wanted.within(0, len(self.root))
        incoming, base = self._incoming, self.stages[-1]
        sketched = self.stages[-2] if len(self.stages) > 1 else base
        held = wanted.within(0, sketched)
        if incoming.planned_to < base:
            return held
        held += [
            it for it in wanted.within(sketched, base) if self._can_sketch(it[0] - sketched, it[1] - sketched)
        ]
        # From its own end only. The other stream brings the rest to the same receivers at about the same time.
        low, high = base, incoming.planned_to
        if direction == "forwards" and incoming.missing:
            high = min(high, _front(incoming.missing.after(0, _MOST_HOLES))[0])
        elif direction == "backwards" and incoming.missing:
            low = max(low, _front(incoming.missing.top(_MOST_HOLES))[1])
        return held + [gap for part in wanted.within(low, high) for gap in incoming.unverified.gaps(*part)]

    def gaps(self) -> tuple[Range, ...]:
        """The parts of the content that it may lack."""
        base, size, incoming = self.stages[-1], self.content.size, self._incoming
        if self.complete:
            return ()
        if incoming.planned_to < base:
            return ((0, size),)
        lacking = RangeSet(incoming.unverified.within(base, LOG))
        lacking.add(incoming.planned_to, base + size)
        gaps = [(start - base, end - base) for start, end in lacking]
        return (
            (*gaps[:_MOST_GAPS], (gaps[_MOST_GAPS][0], gaps[-1][1]))
            if len(gaps) > _MOST_GAPS
            else tuple(gaps)
        )

    def _can_sketch(self, start: int, end: int) -> bool:
        base, incoming = self.stages[-1], self._incoming
        low = max(0, start * sketches.RATIO - sketches.CELL)
        high = min(self.content.size, end * sketches.RATIO + sketches.CELL)
        return base + high <= incoming.planned_to and not incoming.unverified.within(base + low, base + high)


def _front(missing: list[Range]) -> Range:
    """The first of these that its stream has yet to reach."""
    return next((it for it in missing if it[1] - it[0] > _WIDEST_HOLE), missing[-1])


class Feed:
    """A transport Sink for a stream from any host but the source. It knows which unverified bytes came by it."""

    def __init__(self, incoming: Incoming, blamed: Callable[[], None]) -> None:
        self.brought = RangeSet()
        self._incoming, self._blamed, self._is_trusted = incoming, blamed, True

    @property
    def phase(self) -> Phase:
        return self._incoming.phase

    @property
    def missing(self) -> RangeSet:
        return self._incoming.missing

    @property
    def requests(self) -> int:
        return self._incoming.requests

    @property
    def lacking(self) -> int:
        return self._incoming.lacking

    @property
    def room(self) -> int:
        return self._incoming.room

    def write(self, offset: int, data: bytes) -> bool:
        if not self._is_trusted:
            return True
        for part in self.missing.within(offset, offset + len(data)):
            self.brought.add(*part)
        return self._incoming.write(offset, data)

    def withdraw(self, start: int, end: int) -> None:
        self.blame()  # only the source can say that bytes are gone

    def abandon(self, reason: str) -> None:
        self.blame()

    def blame(self) -> None:
        if self._is_trusted:
            self._is_trusted = False
            self._blamed()
