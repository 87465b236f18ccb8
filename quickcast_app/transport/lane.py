"""A stream that sends from one end of the content, while a stream from another host sends from the other."""

from quickcast_app.transport.parcels import LOG
from quickcast_app.transport.ranges import Range, RangeSet
from quickcast_app.transport.wire import Status

_LEAST_BLOCK, _BLOCK_SECONDS = 1 << 16, 0.02


class Lane:
    def __init__(self, receivers: int, backwards: bool) -> None:
        self.backwards = backwards
        self._lacks = [RangeSet() for _ in range(receivers)]
        self._block = RangeSet()

    def no_longer_wanted(self, receiver: int, status: Status) -> list[Range]:
        """What this status shows that every receiver has now, whichever stream has brought it."""
        lacks, missing = self._lacks[receiver], RangeSet(it for it in status.missing() if it[0] < LOG)
        end = missing.last()[1] if status.partial and missing else LOG
        gained = [part for gap in missing.gaps(status.since, end) for part in lacks.within(*gap)]
        for part in gained:
            lacks.remove(*part)
        for part in missing:
            lacks.add(*part)
        for other in self._lacks:
            gained = [gap for part in gained for gap in other.gaps(*part)]
        return gained

    def next_block(self, queue: RangeSet, content: int, packet: int, rate: float) -> RangeSet:
        """Backwards, blocks go from the top down, and each from its start so that packets still form trains."""
        if not self.backwards:
            return queue
        if queue.first()[0] < content:
            return RangeSet(queue.within(0, content))
        self._block.trim_to(queue)
        if not self._block:
            packets = int(max(_LEAST_BLOCK, rate / 8 * _BLOCK_SECONDS)) // packet
            self._block = RangeSet(queue.highest(packets * packet))
        return self._block
