"""Records each stream's allotted and delivered rate: a sample for each of its sender's reports."""

from quickcast_app import messages as m
from quickcast_app.control.model import Meter, Stream, Transfer
from quickcast_app.history.format import VERSION, RateHistory
from quickcast_app.history.recording import Label, Recorder
from quickcast_app.settings import Settings
from quickcast_app.transport.wire import FRAME_OVERHEAD, IP_UDP_OVERHEAD


class History:
    def __init__(self, settings: Settings, now: float) -> None:
        self._slot, self._began = settings.slot, now
        self._frame = settings.mtu - IP_UDP_OVERHEAD + FRAME_OVERHEAD
        self._recorder = Recorder()

    def take_over(self, transfer: Transfer) -> None:
        for stream in transfer.streams:
            self._begin(stream).sent = None

    def allot(self, stream: Stream, rate: float, now: float) -> None:
        meter = stream.meter or self._begin(stream)
        meter.allotted += meter.rate * (now - meter.since)
        meter.earlier_rate, meter.rate, meter.since = meter.rate, rate, now

    def sample(self, stream: Stream, report: m.StreamReport, time: float) -> None:
        """`time` is when the report came, which may be before the latest rate. It runs for every stream and slot.

        Receivers' statuses are too far apart to count a slot's packets by. So what was sent counts as delivered,
        until a receiver says that it was lost or falls silent.
        """
        meter, sent, frame = stream.meter or self._begin(stream), report.sent, report.frame or self._frame
        stride = self._recorder.stride
        if stride > 1 and time - meter.sampled < (stride - 0.5) * self._slot and not report.last:
            return
        missing = 0
        for said in report.receivers:
            if said.trouble and said.trouble != "lagging":
                missing += max(0, sent // frame - said.packets)
            missing += said.lost
        arrived = sent - missing * frame / len(report.receivers)
        if time < meter.since:
            later = min(meter.allotted, meter.earlier_rate * (meter.since - time))
            allotted, meter.allotted = meter.allotted - later, later
        else:
            allotted = meter.allotted + meter.rate * (time - meter.since)
            meter.allotted, meter.since = 0.0, time
        track, delivered = meter.track, arrived - meter.arrived
        if meter.sent is None:
            track.start = time
        else:
            if delivered < 0:
                track.take_back(-8 * delivered)
                delivered = 0
            elif delivered > sent - meter.sent:
                delivered = max(0, sent - meter.sent)
            # A last report may come at any moment, and a few packets tell no rate.
            if time - meter.sampled < self._slot / 4 and track.samples:
                track.lengthen(max(time, track.end), allotted, 8 * delivered)
            elif time > meter.sampled:
                track.add(time, allotted, 8 * delivered)
        meter.sent, meter.arrived, meter.sampled = sent, arrived, time

    def end(self, transfer: Transfer) -> None:
        if transfer.history:
            self._recorder.end(transfer.history)

    def of(self, transfer: Transfer, limit: int) -> RateHistory:
        kept, origin = transfer.history, transfer.submitted
        streams = kept.shown(transfer.id, origin, limit) if kept else []
        recorded_from = round(max(0.0, self._began - origin), 6)
        return RateHistory(VERSION, origin, self._slot, recorded_from, kept.omitted if kept else 0, streams)

    def _begin(self, stream: Stream) -> Meter:
        transfer, route = stream.partition.transfer, stream.route
        history = transfer.history = transfer.history or self._recorder.begin(len(transfer.receivers))
        running = {each.meter.track for each in transfer.streams if each.meter}
        for track in history.tracks:
            track.stopped = track not in running
        beside = next((each.meter.track for each in stream.partition.streams if each.meter), None)
        track = history.begin(Label(route.sender, route.receivers, route.tree), stream.since, beside)
        stream.meter = Meter(track, stream.since, stream.since)
        return stream.meter
