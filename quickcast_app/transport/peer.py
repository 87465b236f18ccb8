"""What a sender knows about one of its receivers."""

from quickcast_app.transport.wire import Phase, Status

# Intake is judged over windows long enough to even out bursts and chance loss.
_WINDOW_SECONDS = 0.5
_WINDOW_PACKETS = 100


class Peer:
    def __init__(self, now: float) -> None:
        self.phase = Phase.MANIFEST
        self.lacking: int | None = None  # unknown until it has surveyed what it holds
        self.last_number = 0
        self.heard_at: float | None = None
        self.progressed_at = now
        self.intake = 0.0  # data packets a second, over the last window
        self.share = 1.0  # of the data packets sent in that window
        self.windows_behind = 0
        self._accepted = 0
        self._window: tuple[float, int, int] | None = None  # when it began, and both ends' counts then

    def update(self, status: Status, packets_sent: int, now: float) -> bool:
        """Returns whether this status closed a window."""
        if status.accepted > self._accepted or status.phase in (Phase.SURVEY, Phase.FINISHING):
            self.progressed_at = now
        self.phase, self._accepted, self.heard_at = status.phase, status.accepted, now
        if status.phase >= Phase.CONTENT:
            self.lacking = status.lacking
        if status.phase != Phase.CONTENT:
            return False
        if self._window is None or not status.accepted:
            self._window = (now, packets_sent, status.accepted)
        began, sent_before, accepted_before = self._window
        if now - began < _WINDOW_SECONDS or packets_sent - sent_before < _WINDOW_PACKETS:
            return False
        self.intake = (status.accepted - accepted_before) / (now - began)
        self.share = min(1.0, (status.accepted - accepted_before) / (packets_sent - sent_before))
        self._window = (now, packets_sent, status.accepted)
        return True
