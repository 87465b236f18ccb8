"""What a sender knows about one of its receivers."""

import math

from quickcast_app.transport.ranges import Range
from quickcast_app.transport.wire import MAX_ROOM, Phase, Status

# Intake is judged over windows long enough to even out bursts and chance loss.
_WINDOW_SECONDS = 0.5
_WINDOW_PACKETS = 100
_PACE_SECONDS = 0.03
_SHORT_QUEUE = 0.01  # seconds; a receiver with a longer one gets all that it can take
_TRIAL_FRAMES = 50  # fewer cannot tell a dead path from an unlucky one


class Peer:
    def __init__(self, datagram_size: int, now: float) -> None:
        self.phase = Phase.MANIFEST
        self.lacking: int | None = None  # unknown until it has surveyed what it holds
        self.asked: list[Range] = []  # in its last status
        self.unpacked = self.keeps = self.largest = 0
        self.told_to = 0  # the packet up to which it has named all its losses
        self.last_number = 0
        self.settled = self.lost = 0
        self.heard_at: float | None = None
        self.restart_clock(now)
        self.round_trip = math.inf  # the shortest seen, so without the time spent in queues
        self._room_ends = MAX_ROOM // datagram_size  # at this packet number
        self.intake = 0.0  # data packets a second, over the last window
        self.share = 1.0  # of the data packets sent in that window
        self.windows_behind = 0
        self.datagram_size = datagram_size
        self._accepted = 0
        # The packets a second that it gets through, counting those lost on the way. Unbounded while it keeps up.
        self._pace = math.inf
        self._pace_from: tuple[float, int] | None = None  # a time, and that count then
        self._window: tuple[float, int, Status] | None = None  # when it began, and both ends' counts then

    def restart_clock(self, now: float) -> None:
        """A stall counts from now."""
        self.progressed_at = self._trial_from = now
        self._trial_frames = float(_TRIAL_FRAMES)

    def trial_end(self, frame_seconds: float) -> float:
        """When the stream's rate has allowed enough packets, since its last progress, to call it stalled."""
        return self._trial_from + self._trial_frames * frame_seconds

    def count_trial(self, frame_seconds: float, now: float) -> None:
        """Call before the rate changes, with a frame's time at the old one."""
        end = self.trial_end(frame_seconds)
        self._trial_from, self._trial_frames = min(end, now), max(0.0, end - now) / frame_seconds

    def limit(self, frame_seconds: float) -> int:
        """The last packet number that would not overrun it.

        What the path holds needs no room at the receiver. So the window starts at the rate times the round
        trip, which the manifest's exchange has measured, and a long path needs no slow start.
        """
        if self.heard_at is None:
            return self._room_ends
        return self._room_ends + int(min(self._pace, 1 / frame_seconds) * self.round_trip)

    def update(self, status: Status, settled_sent_at: float, packets_sent: int, now: float) -> bool:
        """Returns whether this status closed a window."""
        # It waits for its own disk, and not for the network, if it has no room or needs no more.
        writing = status.room < self.datagram_size or (status.phase == Phase.CONTENT and not status.lacking)
        if writing or status.phase in (Phase.SURVEY, Phase.FINISHING) or status.accepted > self._accepted:
            self.restart_clock(now)
        self.phase, self._accepted, self.heard_at = status.phase, status.accepted, now
        self.settled, self.lost = status.settled, status.lost
        self.asked, self.unpacked = status.missing(), status.unpacked
        self.keeps, self.largest = status.keeps << 10, status.largest
        self.told_to = self.told_to if status.partial else status.settled
        if status.phase >= Phase.CONTENT or self.lacking is not None:
            self.lacking = status.lacking
        self.round_trip = min(self.round_trip, now - settled_sent_at)
        self._room_ends = status.settled + status.room // self.datagram_size
        if status.phase != Phase.CONTENT:
            return False
        self._follow_pace(status, now - settled_sent_at - self.round_trip, now)
        return self._close_window(status, packets_sent, now)

    def _follow_pace(self, status: Status, queued_for: float, now: float) -> None:
        passed = status.accepted + status.lost  # not what it refused, or an overrun would keep itself going
        began, before = self._pace_from = self._pace_from or (now, passed)
        if now - began >= _PACE_SECONDS:
            keeps_up = status.room >= MAX_ROOM and queued_for < _SHORT_QUEUE
            self._pace = math.inf if keeps_up else max(0, passed - before) / (now - began)
            self._pace_from = now, passed

    def _close_window(self, status: Status, packets_sent: int, now: float) -> bool:
        if self._window is None:
            self._window = (now, packets_sent, status)
        began, sent_before, before = self._window
        if now - began < _WINDOW_SECONDS or packets_sent - sent_before < _WINDOW_PACKETS:
            return False
        accepted = status.accepted - before.accepted
        self.intake = max(0.0, accepted / (now - began))
        self.share = min(1.0, accepted / (packets_sent - sent_before))
        self._window = (now, packets_sent, status)
        return True
