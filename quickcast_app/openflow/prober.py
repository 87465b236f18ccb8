"""The switches' side of discovery: probes every port, and reports what comes back."""

from collections.abc import Callable
from functools import partial

from quickcast_app.control.events import Event, Undiscoverable
from quickcast_app.discovery.sightings import Attachment, BeaconSeen, CableSeen, Port, Probed
from quickcast_app.discovery.tracker import BEACON_PORT, PROBE_INTERVAL
from quickcast_app.openflow import rules
from quickcast_app.openflow.connection import Batch
from quickcast_app.openflow.probes import LLDP_TYPE, Probes, read_beacon
from quickcast_app.openflow.rules import Request
from quickcast_app.openflow.switch import Switch, explain
from quickcast_app.settings import Settings

_FIRST_PAUSE = 0.25  # after a change; it doubles up to the interval
_FLOW_LIFETIME = 60  # seconds, so that they leave the switch when the controller has gone for good


class Prober:
    def __init__(self, settings: Settings, emit: Callable[[Event], None]) -> None:
        self._emit = emit
        self._probes = Probes()
        self._schedule: dict[Switch, tuple[float, float]] = {}  # when each is probed next, and the pause then
        self._settings = settings
        self._matches = (
            rules.match_type(LLDP_TYPE),
            rules.match_udp(str(settings.multicast_prefix[0]), BEACON_PORT),
        )

    def switch_changed(self, switch: Switch) -> None:
        if switch.connection:
            self._probe(switch, 0.0, _FIRST_PAUSE)
        else:
            self._schedule.pop(switch, None)

    def set_time(self, now: float) -> None:
        for switch, (due, pause) in list(self._schedule.items()):
            if due <= now:
                self._probe(switch, now + pause, min(PROBE_INTERVAL, 2 * pause))

    def caught(self, port: Port, frame: bytes) -> None:
        if origin := self._probes.origin(frame):
            self._emit(CableSeen(origin, port))
        elif beacon := read_beacon(frame):
            self._emit(BeaconSeen(beacon[0], Attachment(port, beacon[1])))

    def _probe(self, switch: Switch, next_at: float, next_pause: float) -> None:
        assert switch.connection
        self._schedule[switch] = (next_at, next_pause)
        numbers = switch.state.live_ports or ()
        ports = [Port(switch.datapath_id, number) for number in numbers if number <= rules.MAX_PORT]
        frames = [rules.send_out(port.number, self._probes.frame(port)) for port in ports]
        place = self._settings.table, self._settings.priority, _FLOW_LIFETIME
        flows = [rules.catch(each, *place, switch.instruction) for each in self._matches]
        switch.send_unless_behind(flows + frames, partial(self._sent, switch, flows, switch.instruction))

    def _sent(self, switch: Switch, flows: list[Request], instruction: int, batch: Batch) -> None:
        if batch.lost or switch.falls_back(instruction, batch):
            return
        if error := next(filter(None, map(batch.errors.get, flows)), None):
            self._emit(Undiscoverable(switch.datapath_id, explain(error, self._settings)))
        self._emit(Probed(switch.datapath_id))
