"""Writes a history of rates as CSV, JSON or a plot."""

from pathlib import Path

import msgspec

from quickcast_app.errors import InputError
from quickcast_app.history.format import COLUMNS, RateHistory
from quickcast_app.text.csv_output import write_csv

SUFFIXES = (".csv", ".json", ".png", ".svg", ".pdf")


def history_path(text: str | Path) -> Path:
    if (path := Path(text)).suffix.lower() not in SUFFIXES:
        raise InputError(
            f"a history of rates is written as one of {', '.join(SUFFIXES)}, not as {path.name!r}"
        )
    return path


def write_history(history: RateHistory, path: str | Path) -> None:
    """The end of the name chooses the form."""
    path = history_path(path)
    try:
        if path.suffix.lower() == ".csv":
            write_csv(path, COLUMNS, (row.values() for row in history.rows))
        elif path.suffix.lower() == ".json":
            path.write_bytes(msgspec.json.encode(history) + b"\n")
        else:
            from quickcast_app.history.plot import draw  # matplotlib is slow to import

            draw(history).savefig(path, dpi=110)
    except (FileNotFoundError, NotADirectoryError, IsADirectoryError, PermissionError) as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None
