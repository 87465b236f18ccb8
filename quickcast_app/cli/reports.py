"""Shows what a transfer did to each file, or would do."""

from collections.abc import Iterable

import click

from quickcast_app.api import schemas
from quickcast_app.cli.output import printable
from quickcast_app.text.units import format_size


def counts(receiver: schemas.Receiver) -> str:
    return ", ".join(f"{count:,} {change}" for change, count in (receiver.files or {}).items())


def print_files(files: Iterable[schemas.File], transfer: schemas.Transfer) -> int:
    """A line for each as it comes, since there may be millions. Returns their number."""
    width, count = max(len(receiver.site) for receiver in transfer.receivers), 0
    for count, file in enumerate(files, 1):  # noqa: B007
        size, detail = format_size(file.size) if file.size else "", f": {file.detail}" if file.detail else ""
        click.echo(printable(f"{file.site:{width}}  {file.change:10} {size:>8}  {file.path}{detail}"))
    return count
