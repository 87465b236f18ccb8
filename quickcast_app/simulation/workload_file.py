"""Workloads in CSV and JSON Lines."""

import json
import re
from collections.abc import Iterator
from os import PathLike
from pathlib import Path

from quickcast_app.errors import InputError
from quickcast_app.network.topology import Topology
from quickcast_app.simulation.records import (
    JSON_SUFFIXES,
    Layout,
    Record,
    Source,
    name_of,
    read_records,
    slots_of,
)
from quickcast_app.simulation.workload import LARGEST_VOLUME, LATEST_ARRIVAL, Request, Workload
from quickcast_app.text.csv_output import write_csv
from quickcast_app.text.extras import checked_extra
from quickcast_app.text.numbers import NUMBER
from quickcast_app.text.units import parse_size

_REQUIRED = ("id", "arrival", "source", "receivers")
_OPTIONAL = ("volume", "size", "priority", "pause", "resume", "deadline")
_KNOWN = frozenset(_REQUIRED + _OPTIONAL)
_IN_SLOTS = {f"{field}_{unit}": field for field in ("arrival", "volume") for unit in ("slots", "(slots)")}
_LAYOUT = Layout("transfer", _REQUIRED, _OPTIONAL, ("arrival", *_OPTIONAL), _IN_SLOTS, takes_extras=True)
_SEPARATORS = r"""\s,;|\[\]"'"""  # brackets and quotes too, which is how pandas writes a list


def read_workload(source: Source, topology: Topology, slot_seconds: float = 1.0) -> Workload:
    """`slot_seconds` turns a size in bytes into a volume."""
    if isinstance(source, list | tuple):
        source = [_record_of(each) if isinstance(each, Request) else each for each in source]
    reader = _RequestReader(topology, slot_seconds)
    requests: dict[str, Request] = {}
    for where, record in read_records(source, _LAYOUT):
        try:
            request = reader.read(record)
            if requests.setdefault(str(request.id), request) is not request:
                raise InputError(f"id {request.id!r} is used twice")
        except InputError as error:
            raise InputError(f"{where}: {error}") from None
    if not requests:
        raise InputError(
            f"{source if isinstance(source, str | PathLike) else 'the workload'} has no transfers"
        )
    return tuple(requests.values())


def note_of_extras(workload: Workload) -> list[str]:
    """So that a column which was meant for the simulator does not pass unseen."""
    names = ", ".join(_extra_names(workload))
    return [f"only a scheme of your own reads the workload's extra columns: {names}"] if names else []


def write_workload(path: Path, workload: Workload) -> None:
    """JSON Lines if the name ends that way, and otherwise CSV. Reading it back gives the same numbers."""
    fields = [*_REQUIRED, "volume"]
    if any(request.priority != 1 for request in workload):
        fields.append("priority")
    if any(request.paused for request in workload):
        fields += ["pause", "resume"]
    if any(request.deadline is not None for request in workload):
        fields.append("deadline")
    fields += _extra_names(workload)
    records: Iterator[Record] = (
        {field: it.get(field) for field in fields} for it in map(_record_of, workload)
    )
    if path.suffix.lower() in JSON_SUFFIXES:
        path.write_text("".join(json.dumps(record) + "\n" for record in records))
    else:
        write_csv(path, fields, ((it | {"receivers": ";".join(it["receivers"])}).values() for it in records))


def _extra_names(workload: Workload) -> list[str]:
    return list(dict.fromkeys(name for request in workload for name in request.extra))


def _record_of(request: Request) -> Record:
    record = {field: getattr(request, field) for field in (*_REQUIRED, "volume", "priority", "deadline")}
    return record | dict(zip(("pause", "resume"), request.paused or (), strict=False)) | request.extra


class _RequestReader:
    def __init__(self, topology: Topology, slot_seconds: float) -> None:
        self._topology = topology
        self._bytes_per_slot = topology.fastest * slot_seconds / 8
        # A name such as "New York" holds a separator, so those are tried first, the longest before the rest.
        spaced = [site for site in topology.sites if re.search(f"[{_SEPARATORS}]", site)]
        whole = "".join(
            f"{re.escape(site)}(?![^{_SEPARATORS}])|" for site in sorted(spaced, key=len, reverse=True)
        )
        self._names = re.compile(f"{whole}[^{_SEPARATORS}]+")

    def read(self, given: Record) -> Request:
        arrival = slots_of(given["arrival"], "arrival")
        if not 0 <= arrival <= LATEST_ARRIVAL:
            raise InputError(f"the arrival must be from 0 to {LATEST_ARRIVAL:.0e} slots, not {arrival:g}")
        source = name_of(given["source"], "source")
        receivers = self._receivers(given["receivers"], source)
        self._topology.check_transfer(source, receivers)
        name_of(given["id"], "id")
        volume, priority = self._volume(given), _priority(given)
        extra = checked_extra({field: value for field, value in given.items() if field not in _KNOWN})
        return Request(
            given["id"],
            arrival,
            source,
            receivers,
            volume,
            priority,
            _paused(given, arrival),
            extra,
            _deadline(given, arrival),
        )

    def _receivers(self, value: object, source: str) -> tuple[str, ...]:
        if str(value).lower() == "all" and value not in self._topology.sites:
            return tuple(site for site in self._topology.sites if site != source)
        if isinstance(value, list):
            return tuple(name_of(site, "receiver") for site in value)
        return tuple(self._names.findall(name_of(value, "receiver")))

    def _volume(self, given: Record) -> float:
        if ("volume" in given) == ("size" in given):
            which = "not both" if "size" in given else "but neither is here"
            raise InputError(f"a transfer needs a volume (in slots) or a size (in bytes), {which}")
        if "volume" in given:
            field, volume = "volume", slots_of(given["volume"], "volume")
        else:
            field, volume = "size", parse_size(str(given["size"])) / self._bytes_per_slot
        if volume <= 0:
            raise InputError(f"the {field} must be above zero, not {given[field]}")
        if volume > LARGEST_VOLUME:
            raise InputError(
                f"the {field} {given[field]} would fill the fastest link for over {LARGEST_VOLUME:.0e} slots"
                + ("; for bytes, name the field 'size'" if field == "volume" else "")
            )
        return volume


def _priority(given: Record) -> float:
    text = str(given.get("priority", 1)).strip()
    if not NUMBER.fullmatch(text) or not 0.001 <= float(text) <= 1000:
        raise InputError(f"the priority must be a number from 0.001 to 1000, not {text[:60]!r}")
    return float(text)


def _deadline(given: Record, arrival: float) -> float | None:
    if "deadline" not in given:
        return None
    if not arrival < (deadline := slots_of(given["deadline"], "deadline")) <= LATEST_ARRIVAL:
        raise InputError(
            f"the deadline ({deadline:g}) is a slot, and must be after the arrival ({arrival:g})"
        )
    return deadline


def _paused(given: Record, arrival: float) -> tuple[float, float] | None:
    if "pause" not in given and "resume" not in given:
        return None
    if "pause" not in given or "resume" not in given:
        raise InputError("'pause' and 'resume' go together, and one is empty or missing")
    pause, resume = slots_of(given["pause"], "pause"), slots_of(given["resume"], "resume")
    if not arrival <= pause < resume <= LATEST_ARRIVAL:
        raise InputError(
            f"the arrival ({arrival:g}), the pause ({pause:g}) and the resume ({resume:g}) must come in that "
            f"order, by slot {LATEST_ARRIVAL:.0e}"
        )
    return pause, resume
