"""Reads the rows of a workload or of events: from CSV, from JSON, or from a caller's dicts or DataFrame."""

import json
import math
import re
import reprlib
import unicodedata
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

from quickcast_app.errors import InputError
from quickcast_app.text.extras import extra_value
from quickcast_app.text.files import read_text
from quickcast_app.text.json_syntax import without_repeats
from quickcast_app.text.numbers import NUMBER, decimal_point
from quickcast_app.text.table import FOR_PEOPLE, Row, check_column, read_table, restore_text

MAX_FILE_BYTES = 500_000_000
JSON_SUFFIXES = (".jsonl", ".ndjson", ".json")

_JSON_START = re.compile(r"\s*+(\[\s*+)?\{")
_ARRAY_START, _ARRAY_END, _NEXT_VALUE = re.compile(r"\s*\["), re.compile(r"\]\s*\Z"), re.compile(r"[^\s,]")

Record = dict[str, Any]
Source = str | PathLike[str] | Iterable[Any]  # a file's name, dicts, or a DataFrame


@dataclass(frozen=True)
class Layout:
    noun: str  # what a row is
    required: tuple[str, ...]
    optional: tuple[str, ...]
    numbers: tuple[str, ...]
    synonyms: Mapping[str, str]  # of CSV headings
    takes_extras: bool = False
    times: bool = False  # whether a heading may give a unit of time

    @property
    def known(self) -> tuple[str, ...]:
        return self.required + self.optional


def read_records(source: Source, layout: Layout) -> Iterator[tuple[str, Record]]:
    """Each record without its empty fields, and where it stands."""
    if not isinstance(source, str | PathLike):
        records = _given_records(source, layout)
    else:
        path = Path(source)
        text = read_text(path, MAX_FILE_BYTES).replace("\N{NO-BREAK SPACE}", " ")
        is_json = path.suffix.lower() in JSON_SUFFIXES or _JSON_START.match(text)
        records = _json_records(text, str(path), layout) if is_json else _csv_records(text, str(path), layout)
    fields = {*layout.known, *FOR_PEOPLE}
    for where, record in records:
        try:
            for field in [field for field in record if field not in fields]:
                check_column(field, layout.known, layout.takes_extras, "field")
                fields.add(field)
            given = {
                k: value for k, value in record.items() if value not in ("", None) and k not in FOR_PEOPLE
            }
            for field in layout.required:
                if field not in given:
                    raise InputError(f"the field {field!r} is empty or missing")
        except InputError as error:
            raise InputError(f"{where}: {error}") from None
        yield where, given


def _csv_records(text: str, name: str, layout: Layout) -> Iterator[tuple[str, Record]]:
    columns = layout.required, layout.optional, layout.synonyms
    for row in read_table(text, name, *columns, times=layout.times, extras=layout.takes_extras):
        record: Record = {column: restore_text(cell) for column, cell in row.cells.items()}
        record |= {column: row.number(column) for column in layout.numbers}
        if len(record) > len(known := layout.known):
            record |= {it: _extra(row, it) for it in record if it not in known and it not in FOR_PEOPLE}
        yield row.where, record


def _extra(row: Row, column: str) -> float | str:
    cell = restore_text(row.cells[column])
    if not NUMBER.fullmatch(cell.replace(",", ".")):
        return cell
    try:
        return extra_value(decimal_point(cell, row.ambiguous))
    except InputError as error:
        raise InputError(f"{row.where}: {error} (in {column})") from None


def _json_records(text: str, name: str, layout: Layout) -> Iterator[tuple[str, Record]]:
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
            raise InputError(f"{where}: this is nested too deeply for one {layout.noun}") from None
        except ValueError as error:
            raise InputError(f"{where}: {error}") from None
        if not isinstance(record, dict):
            raise InputError(f"{where}: each {layout.noun} must be one JSON object, in {{ }}")
        yield where, record
    if opening:
        raise InputError(f"{name}, line {line}: the file ends before its closing ]; was it cut short?")


def _given_records(given: Any, layout: Layout) -> Iterator[tuple[str, Record]]:
    if hasattr(given, "columns") and hasattr(given, "to_dict"):
        given = given.to_dict("records")
    if not isinstance(given, Iterable) or isinstance(given, Mapping):
        raise InputError(
            f"give {layout.noun}s as a file, a list of dicts or a DataFrame, not {reprlib.repr(given)}"
        )
    for index, record in enumerate(given):
        where = f"the {layout.noun} at index {index}"
        if not isinstance(record, Mapping):
            raise InputError(f"{where} must be a dict, not {reprlib.repr(record)}")
        yield where, _record([(str(field), _plain(value)) for field, value in record.items()])


def _plain(value: Any) -> Any:
    """As JSON would have it. pandas marks an empty cell with NaN."""
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, float) and math.isnan(value):
        return None
    return list(map(_plain, value)) if isinstance(value, list | tuple) else value


def _record(pairs: list[tuple[str, Any]]) -> Record:
    return without_repeats((field.strip().lower(), value) for field, value in pairs)


def name_of(value: object, what: str) -> str:
    if isinstance(value, bool) or not isinstance(value, str | int):
        raise InputError(f"the {what} must be text or a whole number, not {reprlib.repr(value)}")
    if re.search("[\ud800-\udfff]", str(value)):
        raise InputError(f"the {what} {value!a} is not valid Unicode")
    return unicodedata.normalize("NFC", str(value)).strip()


def slots_of(value: object, what: str) -> float:
    text = str(value).strip()
    if not NUMBER.fullmatch(text) or not math.isfinite(float(text)):
        raise InputError(f"the {what} must be a number of slots, not {text[:60]!r}")
    return float(text)
