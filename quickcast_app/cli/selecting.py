"""The options by which `send` and `verify` choose files and receivers."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, Literal, TypeVar

import click

from quickcast_app.api.schemas import MAX_BODY_BYTES
from quickcast_app.cli.options import parse_receivers
from quickcast_app.errors import InputError
from quickcast_app.text.files import read_text

_Command = TypeVar("_Command", bound=Callable[..., Any])

_OPTIONS = (
    click.option(
        "--exclude", multiple=True, metavar="PATTERN", help="Leave out what this gitignore pattern matches."
    ),
    click.option("--exclude-from", multiple=True, metavar="FILE", help="Patterns, one on each line."),
    click.option(
        "--files-from", metavar="FILE", help="Only these paths within PATH, one on each line. - is stdin."
    ),
    click.option("--follow-links", is_flag=True, help="Take what symbolic links inside the root lead to."),
    click.option(
        "--skip-absent", is_flag=True, help="Let `all` mean only the sites whose agents are connected."
    ),
)


def selection_options(command: _Command) -> _Command:
    for option in reversed(_OPTIONS):
        command = option(command)
    return command


def take_selection(options: dict[str, Any]) -> dict[str, Any]:
    """Removes those options, and gives the request's keys for them. The command line's patterns win."""
    patterns = [
        line for name in options.pop("exclude_from") for line in _lines(name) if not line.startswith("#")
    ]
    listed = options.pop("files_from")
    return {
        "exclude": [*patterns, *options.pop("exclude")],
        "files": None if listed is None else _lines(listed),
        "follow_links": options.pop("follow_links"),
    }


def choose_receivers(
    named: tuple[str, ...], skip_absent: bool, source: str, sites: Mapping[str, str]
) -> list[str] | Literal["all"]:
    if not skip_absent:
        return [site for listed in named for site in parse_receivers(listed, source, sites)]
    if named != ("all",):
        raise InputError("--skip-absent goes with `all`, and not with a list of sites")
    return "all"


def _lines(name: str) -> list[str]:
    text = read_text(Path("/dev/stdin" if name == "-" else name), MAX_BODY_BYTES)
    return [line for line in text.split("\n") if line.strip()]
