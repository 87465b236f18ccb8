"""The --plot option of `topology` and `plan`, and the --trace option of `status` and `simulate`."""

import warnings
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

import click

from quickcast_app.cli.options import Parsed
from quickcast_app.errors import InputError
from quickcast_app.history.files import history_path

if TYPE_CHECKING:
    from quickcast_app.drawing.sheet import Sheet

PICTURE_SUFFIXES = (".png", ".svg")


def _picture_path(text: str) -> Path:
    if (path := Path(text)).suffix.lower() not in PICTURE_SUFFIXES:
        raise InputError(
            f"the name of a picture must end in {' or '.join(PICTURE_SUFFIXES)}, unlike {text!r}"
        )
    return path


plot_option = click.option("--plot", type=Parsed("file", _picture_path), help="Draw it, as PNG or SVG.")
trace_option = click.option(
    "--trace",
    "traces",
    type=Parsed("file", history_path),
    multiple=True,
    help="Write each stream's rates over time, as .csv or .json, or plot them as .png, .svg or .pdf.",
)


def write_file(path: Path, content: bytes) -> None:
    try:
        path.write_bytes(content)
    except (FileNotFoundError, NotADirectoryError, IsADirectoryError, PermissionError) as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None
    click.echo(f"Wrote {path}", err=True)


def write_picture(path: Path, draw: "Callable[[], Sheet]") -> None:
    # matplotlib warns of every letter that its font lacks, each time that it meets it.
    with warnings.catch_warnings(record=True) as complaints:
        warnings.simplefilter("always")
        content = draw().render(path)
    if path.suffix.lower() == ".png" and any("Glyph" in str(each.message) for each in complaints):
        click.echo("Note: the font lacks some letters of the names; an SVG picture has them all", err=True)
    write_file(path, content)
