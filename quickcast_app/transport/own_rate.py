"""Congestion control for a sender without a controller: add while nothing is lost, and cut when something is."""

from quickcast_app.transport.peer import Peer

# Times, not round trips, so that long and short paths get the same.
_PERIOD, _BETWEEN_CUTS = 0.25, 0.4
_SAMPLE_PACKETS = 20
_TOLERATED_LOSS = 0.02
_CUT = 0.8
_LOWEST_RATE = 100e3


class OwnRate:
    def __init__(self, allotted: float, ceiling: float, now: float) -> None:
        self._ceiling = ceiling
        # A link that always loses must not stop it.
        self._floor = min(ceiling, max(_LOWEST_RATE, allotted / 20))
        self.rate = max(self._floor, min(allotted, ceiling))
        self._changed_at = now
        self._cut_at_packet, self._cut_at = 0, now - _BETWEEN_CUTS
        self._samples: dict[Peer, tuple[int, int]] = {}

    def observe(self, peer: Peer, last_packet: int, wants_more: bool, now: float) -> None:
        """Call after each status."""
        settled_before, lost_before = self._samples.setdefault(peer, (peer.settled, peer.lost))
        packets = peer.settled - settled_before
        # Losses among packets from before the last cut have been paid for already.
        stale = settled_before < self._cut_at_packet or now - self._cut_at < _BETWEEN_CUTS
        if not stale and packets < _SAMPLE_PACKETS:
            return
        self._samples[peer] = (peer.settled, peer.lost)
        if stale:
            return
        if peer.lost - lost_before > _TOLERATED_LOSS * packets:
            self.rate = max(self._floor, self.rate * _CUT)
            self._cut_at_packet, self._cut_at, self._changed_at = last_packet, now, now
        elif wants_more:
            # The step grows far more slowly than the rate, so senders that share a link converge.
            periods = min(4.0, (now - self._changed_at) / _PERIOD)
            self.rate = min(self._ceiling, self.rate + periods * 6000 * self.rate**0.25)
            self._changed_at = now
