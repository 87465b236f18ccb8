"""The switches' side of discovery: probes every port, and tells the survey what comes back."""

from functools import partial

from quickcast_app.control.discovery.sightings import Host, Port
from quickcast_app.control.discovery.survey import BEACON_PORT, PROBE_INTERVAL, Survey
from quickcast_app.openflow import rules
from quickcast_app.openflow.connection import Batch
from quickcast_app.openflow.probes import LLDP_TYPE, Probes, read_beacon
from quickcast_app.openflow.switch import Switch
from quickcast_app.settings import Settings

_FIRST_PAUSE = 0.25  # after a change; it doubles up to the interval
_FLOW_LIFETIME = 60  # seconds, so that they leave the switch when the controller has gone for good


class Scout:
    def __init__(self, survey: Survey, settings: Settings) -> None:
        self._survey = survey
        self._probes = Probes()
        self._schedule: dict[Switch, tuple[float, float]] = {}  # when each is probed next, and the pause then
        matches = rules.match_type(LLDP_TYPE), rules.match_udp(str(settings.multicast_prefix[0]), BEACON_PORT)
        self._flows = [
            rules.catch(each, settings.table, settings.priority, _FLOW_LIFETIME) for each in matches
        ]

    def switch_changed(self, switch: Switch) -> None:
        ports = frozenset(switch.live_ports) if switch.connection else None
        self._survey.switch_changed(switch.datapath_id, switch.name, ports)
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
            self._survey.cable_seen(origin, port)
        elif beacon := read_beacon(frame):
            self._survey.beacon_seen(beacon[0], Host(port, beacon[1]))

    def _probe(self, switch: Switch, next_at: float, next_pause: float) -> None:
        assert switch.connection
        self._schedule[switch] = (next_at, next_pause)
        ports = [Port(switch.datapath_id, number) for number in switch.live_ports if number <= rules.MAX_PORT]
        frames = [rules.send_out(port.number, self._probes.frame(port)) for port in ports]
        switch.send_unless_behind(self._flows + frames, partial(self._sent, switch))

    def _sent(self, switch: Switch, batch: Batch) -> None:
        if not batch.lost:
            self._survey.probes_sent(switch.datapath_id)
