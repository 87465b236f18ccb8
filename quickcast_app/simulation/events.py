"""Timed link failures, repairs, capacities and other traffic, for the simulator and `lab replay` alike."""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Literal

from quickcast_app.errors import InputError, unknown
from quickcast_app.network import routes
from quickcast_app.network.topology import Topology
from quickcast_app.simulation.records import Layout, Record, Source, name_of, read_records
from quickcast_app.simulation.workload import LATEST_ARRIVAL
from quickcast_app.text.numbers import NUMBER
from quickcast_app.text.units import format_rate, is_negative, parse_duration, parse_rate

VERSION = 1
MOST_EVENTS = 100_000
_LOWEST_RATE, _MOST_TIMES_THE_FASTEST = 1000.0, 1000

Kind = Literal["down", "up", "capacity", "traffic"]
_KINDS: dict[str, Kind] = {"down": "down", "up": "up", "capacity": "capacity", "traffic": "traffic"}
_KINDS |= {"fail": "down", "failure": "down", "repair": "up"}
_SYNONYMS = {"time_slots": "time", "time_(slots)": "time", "from": "source", "to": "target"}
_LAYOUT = Layout(
    "event",
    ("time", "event", "source", "target"),
    ("rate", "version"),
    ("time", "rate"),
    _SYNONYMS,
    times=True,
)


@dataclass(frozen=True, slots=True)
class Event:
    """As with volumes, a rate of 1 is that of the fastest link before any event."""

    time: float  # slots
    kind: Kind
    source: str
    target: str
    rate: float = 0.0
    rate_back: float = 0.0  # a link's new capacity from `target` to `source`


Events = tuple[Event, ...]


def read_events(source: Source, topology: Topology, slot_seconds: float = 1.0) -> Events:
    """In the order of their times. `slot_seconds` turns a time with a unit into slots."""
    reader, events = _EventReader(topology, slot_seconds), list[Event]()
    for where, record in read_records(source, _LAYOUT):
        try:
            if len(events) == MOST_EVENTS:
                raise InputError(f"there are more than the limit of {MOST_EVENTS:,} events")
            events.append(reader.read(record))
        except InputError as error:
            raise InputError(f"{where}: {error}") from None
    return tuple(sorted(events, key=lambda event: event.time))


class _EventReader:
    def __init__(self, topology: Topology, slot_seconds: float) -> None:
        self._topology, self._fastest, self._slot_seconds = topology, topology.fastest, slot_seconds

    @cached_property
    def _routes(self) -> routes.NextHops:
        return routes.next_hops(self._topology.neighbours)

    def read(self, given: Record) -> Event:
        if str(given.get("version", VERSION)).removesuffix(".0") != str(VERSION):
            raise InputError(
                f"this release reads events of version {VERSION}, not {str(given['version'])[:60]!r}"
            )
        if not (kind := _KINDS.get(word := name_of(given["event"], "event").lower())):
            raise unknown("event", word, _KINDS)
        time, a, b = (
            self._time(given["time"]),
            name_of(given["source"], "source"),
            name_of(given["target"], "target"),
        )
        rate = str(given.get("rate", "")).strip()
        if bool(rate) != (kind in ("capacity", "traffic")):
            raise InputError(
                f"the event {word!r} {'takes no rate' if rate else 'needs a rate, like 4G or 40%'}"
            )
        if kind == "traffic":
            return Event(time, kind, a, b, self._traffic(a, b, rate))
        self._check_link(a, b)
        if kind != "capacity":
            return Event(time, kind, a, b)
        link = self._topology.links_by_ends[a, b]
        forward, back = (self._rate(rate, link.capacity_from(end)) for end in (a, b))
        if not forward:
            raise InputError("a capacity must be above zero; for a failure, use the event 'down'")
        if forward > _MOST_TIMES_THE_FASTEST:
            raise InputError(f"{rate} is over {_MOST_TIMES_THE_FASTEST:,} times the fastest link's rate")
        return Event(time, kind, a, b, forward, back)

    def _check_link(self, a: str, b: str) -> None:
        try:
            for site in (a, b):
                self._topology.check_site(site)
            if b not in (neighbours := self._topology.neighbours[a]):
                raise InputError(f"{a} has links to {', '.join(neighbours[:12]) or 'no site'}")
        except InputError as error:
            raise InputError(f"no link joins {a[:200]!r} and {b[:200]!r}: {error}") from None

    def _time(self, value: object) -> float:
        text = str(value).strip()
        if is_negative(text):
            raise InputError(f"the time cannot be negative, as {text[:60]!r} is")
        try:
            time = (
                float(text)
                if NUMBER.fullmatch(text)
                else parse_duration(text, zero=True) / self._slot_seconds
            )
        except InputError:
            raise InputError(
                f"the time must be a number of slots, or a time like 30s, not {text[:60]!r}"
            ) from None
        if time > LATEST_ARRIVAL:
            raise InputError(f"the time must be from 0 to {LATEST_ARRIVAL:.0e} slots, not {time:g}")
        return round(time, 9)  # 0.3 s is three slots of 0.1 s, and not a hair more

    def _traffic(self, a: str, b: str, text: str) -> float:
        if a == b:
            raise InputError(f"traffic needs two sites, but both are {a!r}")
        self._topology.check_transfer(a, [b])
        path, links = routes.path(self._routes, a, b), self._topology.links_by_ends
        rate = self._rate(text, min(links[arc].capacity_from(arc[0]) for arc in pairwise(path)))
        if rate > 1:
            raise InputError(
                f"traffic of {text} is more than the fastest link's {format_rate(self._fastest)}; "
                "a percentage suits any link rate"
            )
        return rate

    def _rate(self, text: str, whole: float) -> float:
        if is_negative(text):
            raise InputError(f"a rate cannot be negative, as {text[:60]!r} is")
        if (number := NUMBER.match(text)) and not float(number[0]):
            return 0.0
        percent = float(number[0]) if number and text[number.end() :].strip() == "%" else None
        rate = parse_rate(text) if percent is None else percent / 100 * whole
        if rate < min(_LOWEST_RATE, whole / 1000):
            raise InputError(f"the rate {text!r} is only {format_rate(rate)}; write it like 4G or 40%")
        return rate / self._fastest
