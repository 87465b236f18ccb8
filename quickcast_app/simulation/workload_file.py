"""Workloads in CSV and JSON Lines."""

import json
import math
import re
import reprlib
import unicodedata
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from quickcast_app.errors import InputError, unknown
from quickcast_app.network.topology import Topology
from quickcast_app.simulation.workload import LARGEST_VOLUME, LATEST_ARRIVAL, Request, Workload
from quickcast_app.text.csv_output import write_csv
from quickcast_app.text.files import read_text
from quickcast_app.text.json_syntax import without_repeats
from quickcast_app.text.numbers import NUMBER
from quickcast_app.text.table import FOR_PEOPLE, read_table, restore_text
from quickcast_app.text.units import parse_size

MAX_FILE_BYTES = 500_000_000

_REQUIRED = ("id", "arrival", "source", "receivers")
_OPTIONAL = ("volume", "size", "priority", "pause", "resume")
_JSON_SUFFIXES = (".jsonl", ".ndjson", ".json")
_JSON_START = re.compile(r"\s*+(\[\s*+)?\{")
_ARRAY_START, _ARRAY_END, _NEXT_VALUE = re.compile(r"\s*\["), re.compile(r"\]\s*\Z"), re.compile(r"[^\s,]")
_IN_SLOTS = {f"{field}_{unit}": field for field in ("arrival", "volume") for unit in ("slots", "(slots)")}
_SEPARATORS = r"""\s,;|\[\]"'"""  # brackets and quotes too, which is how pandas writes a list

Record = dict[str, Any]


def read_workload(path: Path, topology: Topology, slot_seconds: float = 1.0) -> Workload:
    """`slot_seconds` turns a size in bytes into a volume."""
    text = read_text(path, MAX_FILE_BYTES).replace("\N{NO-BREAK SPACE}", " ")
    if path.suffix.lower() in _JSON_SUFFIXES or _JSON_START.match(text):
        records = _json_records(text, str(path))
    else:
        records = _csv_records(text, str(path))
    reader = _RequestReader(topology, slot_seconds)
    requests: dict[str, Request] = {}
    for where, record in records:
        try:
            request = reader.read(record)
            if requests.setdefault(str(request.id), request) is not request:
                raise InputError(f"id {request.id!r} is used twice")
        except InputError as error:
            raise InputError(f"{where}: {error}") from None
    if not requests:
        raise InputError(f"{path} has no transfers")
    return tuple(requests.values())


def write_workload(path: Path, workload: Workload) -> None:
    """JSON Lines if the name ends that way, and otherwise CSV. Reading it back gives the same numbers."""
    fields = [*_REQUIRED, "volume"]
    if any(request.priority != 1 for request in workload):
        fields.append("priority")
    pauses = ["pause", "resume"] if any(request.paused for request in workload) else []
    records: Iterator[Record] = (
        {field: getattr(request, field) for field in fields}
        | dict(zip(pauses, request.paused or (None, None), strict=False))
        for request in workload
    )
    if path.suffix.lower() in _JSON_SUFFIXES:
        path.write_text("".join(json.dumps(record) + "\n" for record in records))
    else:
        rows = ((it | {"receivers": ";".join(it["receivers"])}).values() for it in records)
        write_csv(path, fields + pauses, rows)


def _csv_records(text: str, name: str) -> Iterator[tuple[str, Record]]:
    for row in read_table(text, name, _REQUIRED, _OPTIONAL, _IN_SLOTS):
        numbers = {column: row.number(column) for column in ("arrival", *_OPTIONAL)}
        yield row.where, {column: restore_text(cell) for column, cell in row.cells.items()} | numbers


def _json_records(text: str, name: str) -> Iterator[tuple[str, Record]]:
    """Objects one after another, as in JSON Lines or from jq, or all in one array, as pandas writes them."""
    decoder = json.JSONDecoder(object_pairs_hook=_record)
    opening = _ARRAY_START.match(text)
    end, counted, line = opening.end() if opening else 0, 0, 1
    while following := _NEXT_VALUE.search(text, end):
        start = following.start()
        if opening and _ARRAY_END.match(text, start):
            return
        line, counted = line + text.count("\n", counted, start), start
        where = f"{name}, line {line}"
        try:
            record, end = decoder.raw_decode(text, start)
        except json.JSONDecodeError as error:
            cause = f"{error.msg.removesuffix(' at')} at line {error.lineno}, column {error.colno}"
            raise InputError(f"{where}: this is not one whole JSON object: {cause}") from None
        except RecursionError:
            raise InputError(f"{where}: this is nested too deeply; only `receivers` may be a list") from None
        except ValueError as error:
            raise InputError(f"{where}: {error}") from None
        if not isinstance(record, dict):
            raise InputError(f"{where}: each transfer must be one JSON object, in {{ }}")
        for field in record:
            if field not in _REQUIRED + _OPTIONAL and field not in FOR_PEOPLE:
                raise InputError(f"{where}: {unknown('field', field, _REQUIRED + _OPTIONAL)}")
        yield where, record
    if opening:
        raise InputError(f"{name}, line {line}: the file ends before its closing ]; was it cut short?")


def _record(pairs: list[tuple[str, Any]]) -> Record:
    return without_repeats((field.strip().lower(), value) for field, value in pairs)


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

    def read(self, record: Record) -> Request:
        given = {field: value for field, value in record.items() if value not in ("", None)}
        for field in _REQUIRED:
            if field not in given:
                raise InputError(f"the field {field!r} is empty or missing")
        arrival = _number(given["arrival"], "arrival")
        if not 0 <= arrival <= LATEST_ARRIVAL:
            raise InputError(f"the arrival must be from 0 to {LATEST_ARRIVAL:.0e} slots, not {arrival:g}")
        source = _name(given["source"], "source")
        receivers = self._receivers(given["receivers"], source)
        self._topology.check_transfer(source, receivers)
        _name(given["id"], "id")
        volume, priority = self._volume(given), _priority(given)
        return Request(given["id"], arrival, source, receivers, volume, priority, _paused(given, arrival))

    def _receivers(self, value: object, source: str) -> tuple[str, ...]:
        if str(value).lower() == "all" and value not in self._topology.sites:
            return tuple(site for site in self._topology.sites if site != source)
        if isinstance(value, list):
            return tuple(_name(site, "receiver") for site in value)
        return tuple(self._names.findall(_name(value, "receiver")))

    def _volume(self, given: Record) -> float:
        if ("volume" in given) == ("size" in given):
            which = "not both" if "size" in given else "but neither is here"
            raise InputError(f"a transfer needs a volume (in slots) or a size (in bytes), {which}")
        if "volume" in given:
            field, volume = "volume", _number(given["volume"], "volume")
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


def _paused(given: Record, arrival: float) -> tuple[float, float] | None:
    if "pause" not in given and "resume" not in given:
        return None
    if "pause" not in given or "resume" not in given:
        raise InputError("'pause' and 'resume' go together, and one is empty or missing")
    pause, resume = _number(given["pause"], "pause"), _number(given["resume"], "resume")
    if not arrival <= pause < resume <= LATEST_ARRIVAL:
        raise InputError(
            f"the arrival ({arrival:g}), the pause ({pause:g}) and the resume ({resume:g}) must come in that "
            f"order, by slot {LATEST_ARRIVAL:.0e}"
        )
    return pause, resume


def _name(value: object, what: str) -> str:
    if isinstance(value, bool) or not isinstance(value, str | int):
        raise InputError(f"the {what} must be text or a whole number, not {reprlib.repr(value)}")
    if re.search("[\ud800-\udfff]", str(value)):
        raise InputError(f"the {what} {value!a} is not valid Unicode")
    return unicodedata.normalize("NFC", str(value)).strip()


def _number(value: object, what: str) -> float:
    text = str(value).strip()
    if not NUMBER.fullmatch(text) or not math.isfinite(float(text)):
        raise InputError(f"the {what} must be a number of slots, not {text[:60]!r}")
    return float(text)
