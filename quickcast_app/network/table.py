"""Reads CSV as spreadsheets save it: any common delimiter, a title above the header, blank rows."""

import csv
import io
import re
import unicodedata
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice

from quickcast_app.errors import InputError, unknown

_DELIMITERS = ",;\t|"
_HEADER_WITHIN_ROWS = 30
# Any other unknown column may be a mistyped one that matters, so it is an error.
FOR_PEOPLE = {"note", "notes", "remark", "remarks", "comment", "comments", "description"}


@dataclass(frozen=True)
class Row:
    file: str
    line: int
    cells: dict[str, str]  # every required and optional column; "" where empty or absent
    delimiter: str

    @property
    def where(self) -> str:
        return f"{self.file}, line {self.line}"

    def number(self, column: str) -> str:
        """The cell with a decimal comma made a point. Refuses a number that could be read two ways."""
        text = self.cells[column]
        # Only countries that write decimal commas separate with semicolons, and there 1.500 is 1500.
        ambiguous = "." if self.delimiter == ";" else ","
        if re.match(rf"[1-9][0-9]{{0,2}}(\{ambiguous}[0-9]{{3}})+(?![0-9])", text):
            raise InputError(
                f"{self.where}: in {column} {text!r}, '{ambiguous}' could mark decimals or thousands; "
                "write the number without a thousands separator"
            )
        return text.replace(",", ".")


def read_table(text: str, name: str, required: Sequence[str], optional: Sequence[str] = ()) -> Iterator[Row]:
    """The rows under the header, which is the first row that has every `required` column."""
    delimiter, header_line, columns = _find_header(text, name, required)
    known = [*required, *optional]
    for column in filter(None, columns):
        if column not in known and column not in FOR_PEOPLE:
            raise InputError(f"{name}, line {header_line}: {unknown('column', column, known)}")
        if columns.count(column) > 1:
            raise InputError(f"{name}, line {header_line}: column {column!r} appears twice")
    for line, cells in _records(text, name, delimiter):
        if line <= header_line or [cell.casefold() for cell in cells] == columns:
            continue
        where = f"{name}, line {line}"
        values = dict.fromkeys(known, "")
        for index, cell in enumerate(cells):
            if index < len(columns) and columns[index]:
                values[columns[index]] = cell
            elif cell:
                raise InputError(f"{where}: {cell[:60]!r} is under no column of the header")
        yield Row(name, line, values, delimiter)


def _find_header(text: str, name: str, required: Sequence[str]) -> tuple[str, int, list[str]]:
    for delimiter in _DELIMITERS:
        for line, cells in islice(_records(text, name, delimiter, strict=False), _HEADER_WITHIN_ROWS):
            columns = [cell.casefold() for cell in cells]
            if set(required) <= set(columns):
                return delimiter, line, columns
    raise InputError(f"{name} has no header row with the columns {','.join(required)}")


def _records(text: str, name: str, delimiter: str, strict: bool = True) -> Iterator[tuple[int, list[str]]]:
    """Each row that is not blank, with its line number."""
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    try:
        for record in reader:
            cells = [unicodedata.normalize("NFC", cell).strip() for cell in record]
            if strict and any("\n" in cell for cell in cells):
                raise csv.Error("a cell spans several lines; is a closing quote missing?")
            if any(cells):
                yield reader.line_num, cells
    except csv.Error as error:
        raise InputError(f"{name}, line {reader.line_num}: {error}") from None
