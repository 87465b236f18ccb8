"""Reads CSV as spreadsheets save it: any common delimiter, a title above the header, blank rows."""

import csv
import difflib
import io
import re
import unicodedata
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import islice

from quickcast_app.errors import InputError, unknown
from quickcast_app.text.numbers import decimal_point, with_unit

_DELIMITERS = ",;\t|"
_HEADER_WITHIN_ROWS = 30
_MISTYPED = 0.81  # difflib's ratio: `priorty` is above it, and `source_id` is not
# Any other unknown column may be a mistyped one that matters, so it is an error.
FOR_PEOPLE = {"note", "notes", "remark", "remarks", "comment", "comments", "description"}
_UNIT = r"[kmgt]i?(?:b|bits?|bytes?)(?:/s|ps)?|bytes|bits?/s|bps|%"
_HEADING_WITH_UNIT = re.compile(rf"(.+?)(?:[ _]in)?(?:[ _/]+| ?[(\[])({_UNIT})[)\]]?", re.IGNORECASE)
_HEADING_WITH_TIME = re.compile(r"(.+?)(?:[ _]in)?(?:[ _/]+| ?[(\[])([muμn]?s(?:ec)?)[)\]]?", re.IGNORECASE)
_FORMULA = re.compile(r"'*[-=+@\t\r]")


@dataclass(frozen=True)
class Row:
    file: str
    line: int
    cells: dict[str, str]  # every required and optional column; "" where empty or absent
    delimiter: str
    units: Mapping[str, str]  # of the columns whose heading gives one

    @property
    def where(self) -> str:
        return f"{self.file}, line {self.line}"

    @property
    def ambiguous(self) -> str:
        """Only countries that write decimal commas separate with semicolons, and there 1.500 is 1500."""
        return "." if self.delimiter == ";" else ","

    def number(self, column: str) -> str:
        """The cell with a decimal point, and its heading's unit. Refuses one that could be read two ways."""
        try:
            text = decimal_point(self.cells[column], self.ambiguous)
        except InputError as error:
            raise InputError(f"{self.where}: {error} (in {column})") from None
        return with_unit(text, self.units.get(column, ""))


@lru_cache(maxsize=256)
def read_heading(heading: str, times: bool = False) -> tuple[str, str]:
    """The name and the unit in a heading such as `Capacity (Gbit/s)`, `Source port` or, with `times`, `delay_ms`."""
    name, unit = unicodedata.normalize("NFKC", heading[:200]).strip(), ""
    if match := _HEADING_WITH_UNIT.fullmatch(name) or (times and _HEADING_WITH_TIME.fullmatch(name)):
        name, unit = match.groups()
    if name.isupper() and unit.endswith("BPS"):  # in a heading that is all capitals, the B tells nothing
        unit = unit.replace("BPS", "bps")
    return re.sub(r"[\s-]+", "_", name.casefold()), unit


def defuse(text: str) -> str:
    """Keeps a spreadsheet from running text that looks like a formula."""
    return f"'{text}" if _FORMULA.match(text) else text


def restore_text(cell: str) -> str:
    """Undoes `defuse`."""
    return cell[1:] if cell.startswith("'") and _FORMULA.match(cell) else cell


def check_column(column: str, known: Sequence[str], extras: bool, kind: str = "column") -> None:
    """With `extras`, a name of the user's own is welcome, unless it looks like a slip for one of ours."""
    if column in known or column in FOR_PEOPLE:
        return
    if not extras or difflib.get_close_matches(column[:200], known, n=1, cutoff=_MISTYPED):
        raise unknown(kind, column, known)


def read_table(
    text: str,
    name: str,
    required: Sequence[str],
    optional: Sequence[str] = (),
    synonyms: Mapping[str, str] | None = None,
    times: bool = False,
    extras: bool = False,
) -> Iterator[Row]:
    """The rows under the header, which is the first row that has every `required` column."""
    known = [*required, *optional]
    delimiter, header_line, headings, columns = _find_header(
        text, name, required, known, synonyms or {}, times
    )
    for column in filter(None, columns):
        try:
            check_column(column, known, extras)
        except InputError as error:
            raise InputError(f"{name}, line {header_line}: {error}") from None
        if columns.count(column) > 1:
            raise InputError(f"{name}, line {header_line}: column {column!r} appears twice")
    units = {
        column: read_heading(heading, times)[1] for column, heading in zip(columns, headings, strict=True)
    }
    repeated = [heading.casefold() for heading in headings]
    for line, cells in _records(text, name, delimiter, after=header_line):
        if [cell.casefold() for cell in cells] == repeated:
            continue
        values = dict.fromkeys(known, "")
        for index, cell in enumerate(cells):
            if index < len(columns) and columns[index]:
                values[columns[index]] = cell
            elif cell and (index or not cell.isdecimal()):  # pandas numbers its rows under no heading
                hint = "; is that a decimal comma?" if delimiter == "," and cell[0].isdigit() else ""
                raise InputError(f"{name}, line {line}: {cell[:60]!r} is under no column of the header{hint}")
        yield Row(name, line, values, delimiter, units)


def _find_header(
    text: str,
    name: str,
    required: Sequence[str],
    known: Sequence[str],
    synonyms: Mapping[str, str],
    times: bool,
) -> tuple[str, int, list[str], list[str]]:
    """The delimiter, the header's line, its headings as they are written, and the columns that they name."""
    candidates = []
    for delimiter in _DELIMITERS:
        for line, headings in _first_rows(text, delimiter):
            columns = [read_heading(heading.lstrip("# "), times)[0] for heading in headings]
            columns = [synonyms.get(column, column) for column in columns]
            if set(required) <= set(columns):
                return delimiter, line, headings, columns
            candidates.append((len(set(required) & set(columns)), line, columns))
    problem = f"has no header row with the columns {','.join(required)}"
    found, line, columns = max(candidates, key=lambda each: each[0], default=(0, 0, []))
    if not found:
        raise InputError(f"{name} {problem}")
    missing = next(column for column in required if column not in columns)
    for typed in difflib.get_close_matches(missing, [it for it in columns[:100] if it not in known], n=1):
        raise InputError(f"{name}, line {line}: {unknown('column', typed, [missing])}")
    raise InputError(f"{name}, line {line}: the header has no column {missing!r}")


def _first_rows(text: str, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    """Line by line, so that a stray quote in a title hides nothing."""
    for filled in islice(re.finditer(rf'[^\s"{delimiter}].*', text), _HEADER_WITHIN_ROWS):
        start = text.rfind("\n", 0, filled.start()) + 1
        cells = csv.reader([text[start : filled.end()][:100_000]], delimiter=delimiter, skipinitialspace=True)
        yield text.count("\n", 0, start) + 1, _cleaned(next(cells))


def _records(text: str, name: str, delimiter: str, after: int) -> Iterator[tuple[int, list[str]]]:
    """Each row below line `after` that is neither blank nor a comment, with its line number."""
    lines = ("\n" if line.startswith("# ") else line for line in islice(io.StringIO(text), after, None))
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    line = after + 1
    try:
        for record in reader:
            cells = _cleaned(record)
            if any("\n" in cell for cell in cells):
                raise csv.Error("a cell spans several lines; is a closing quote missing?")
            if any(cells):
                yield line, cells
            line = after + reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"{name}, line {line}: {error}") from None


def _cleaned(record: list[str]) -> list[str]:
    return [unicodedata.normalize("NFC", cell).strip() for cell in record]
