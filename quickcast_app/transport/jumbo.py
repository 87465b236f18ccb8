"""Finds out whether a whole tree carries larger datagrams, by sending padded probes. OpenFlow does not tell."""

from collections.abc import Sequence

from quickcast_app.transport.peer import Peer
from quickcast_app.transport.wire import Phase

LEAST_RATE = 100e6  # below it, large frames save nothing that matters, and fill short queues
LEAST_BYTES = 1 << 22  # to send
_TRIALS, _BETWEEN_TRIALS = 3, 0.1
_STARVED_SECONDS = 1.0


class Jumbo:
    def __init__(self, usual: int) -> None:
        self.size = self.largest = usual  # of datagrams: now, and what the sender's own interface allows
        self._usual = usual
        self._trials = 0
        self._tried_at = float("-inf")

    def try_now(self, peers: Sequence[Peer], rate: float, queued: int, now: float) -> bool:
        if self.largest <= self.size or self._trials >= _TRIALS or now < self._tried_at + _BETWEEN_TRIALS:
            return False
        if rate < LEAST_RATE or queued < LEAST_BYTES or not all(peer.largest for peer in peers):
            return False
        self._trials, self._tried_at = self._trials + 1, now
        return True

    def review(self, peers: Sequence[Peer], heard: Peer, now: float) -> None:
        """Call after each status. A link that stops carrying them sends the stream back for good."""
        if self.size < self.largest:
            if self._trials and all(it.largest >= self.largest or it.phase == Phase.ENDED for it in peers):
                self.size = self.largest
        elif heard.phase == Phase.CONTENT and now - heard.progressed_at > _STARVED_SECONDS + heard.round_trip:
            self.size = self.largest = self._usual
