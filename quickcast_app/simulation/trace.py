"""Records a simulation's history of rates, in the controller's units: seconds and bit/s."""

import numpy as np

from quickcast_app.history.format import VERSION, RateHistory
from quickcast_app.history.recording import Label, Recorder, Track, TransferHistory
from quickcast_app.planning.kernel import Floats, Ints
from quickcast_app.simulation.workload import Request

MOST_TRACED = 20_000  # transfers
_SAMPLES = 1_000_000


class Tracer:
    """A sample lasts until the stream's rates change, so a step costs little for the streams that it leaves alone."""

    def __init__(self, fastest: float, slot_seconds: float) -> None:
        self._fastest, self._slot_seconds = fastest, slot_seconds
        self._recorder = Recorder(running=_SAMPLES)
        self._histories: dict[str, TransferHistory] = {}
        self._tracks: dict[int, Track] = {}  # by key, of the active streams
        self._rates = np.zeros((16, 2))  # by key: allotted and delivered, since the track's last sample

    def start(
        self,
        request: Request,
        sender: str,
        receivers: list[str],
        trees: dict[int, list[tuple[str, str]]],
        now: float,
    ) -> None:
        name, beside = str(request.id), None
        if name not in self._histories:
            self._histories[name] = self._recorder.begin(len(request.receivers))
        for key, tree in trees.items():
            label = Label(sender, receivers, tree)
            beside = self._tracks[key] = self._histories[name].begin(label, now * self._slot_seconds, beside)
        if max(trees) >= len(self._rates):
            self._rates = np.concatenate((self._rates, np.zeros((max(trees), 2))))

    def note(self, keys: Ints, allotted: Floats, delivered: Floats, now: float) -> None:
        rates = np.column_stack((allotted, delivered))
        changed = ~np.isclose(rates, self._rates[keys], rtol=1e-9, atol=0).all(axis=1)
        for key in keys[changed].tolist():
            self._sample(key, now)
        self._rates[keys] = rates

    def end(self, key: int, now: float) -> None:
        self._sample(key, now)
        self._tracks.pop(key).stopped = True

    def history(self) -> RateHistory:
        streams = [stream for name, history in self._histories.items() for stream in history.shown(name, 0.0)]
        omitted = sum(history.omitted for history in self._histories.values())
        return RateHistory(VERSION, None, self._slot_seconds, 0.0, omitted, streams)

    def _sample(self, key: int, now: float) -> None:
        track, end = self._tracks[key], now * self._slot_seconds
        if bits := (end - track.end) * self._fastest:
            allotted, delivered = self._rates[key].tolist()
            track.add(end, allotted * bits, delivered * bits)
