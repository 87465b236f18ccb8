"""Options and value types that several commands share."""

import contextlib
import time
from collections.abc import Callable, Mapping
from datetime import datetime
from typing import Any

import click

from quickcast_app.api.schemas import MAX_PRIORITY, MIN_PRIORITY
from quickcast_app.errors import InputError, unknown
from quickcast_app.network.delays import Delays, parse_delays, with_delays
from quickcast_app.network.load import load_topology
from quickcast_app.network.topology import Topology
from quickcast_app.text import units
from quickcast_app.text.times import parse_coming_time


class Parsed(click.ParamType):  # type: ignore[type-arg]
    """A value read by one of our parsers, whose error then names the option."""

    def __init__(self, name: str, parse: Callable[[str], Any]) -> None:
        self.name = name
        self.parse = parse

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        try:
            return self.parse(value) if isinstance(value, str) else value
        except InputError as error:
            self.fail(str(error), param, ctx)


def or_none(kind: Parsed) -> Parsed:
    """Gives False for `none`, as None is an option that was left out."""
    return Parsed(kind.name, lambda text: text != "none" and kind.parse(text))


def _parse_priority(text: str) -> float:
    with contextlib.suppress(ValueError):
        if MIN_PRIORITY <= (priority := float(text)) <= MAX_PRIORITY:
            return priority
    raise InputError(f"{text[:60]!r} is not a number from {MIN_PRIORITY:g} to {MAX_PRIORITY:g}")


def _parse_time(text: str) -> float:
    """A date, with or without a time, or how long ago."""
    with contextlib.suppress(ValueError, OverflowError):
        return max(0.0, datetime.fromisoformat(text).timestamp())
    with contextlib.suppress(InputError):
        return max(0.0, time.time() - units.parse_duration(text))
    raise InputError(f"{text[:60]!r} is neither a time like 2026-03-01T18:00 nor an age like 2h")


RATE = Parsed("rate", units.parse_rate)
SIZE = Parsed("size", units.parse_size)
DURATION = Parsed("time", units.parse_duration)
SHARE = Parsed("share", units.parse_share)
PRIORITY = Parsed("weight", _parse_priority)
TIME = Parsed("when", _parse_time)
DEADLINE = Parsed("when", lambda text: parse_coming_time(text, time.time()))

json_option = click.option("--json", "as_json", is_flag=True, help="Print one JSON document.")
delay_option = click.option(
    "--delay",
    type=Parsed("geo|TIME", parse_delays),
    metavar="geo|TIME",
    help="Every link's one-way delay, such as 20ms; geo takes it from the sites' coordinates.  "
    "[default: the topology's own]",
)


def open_topology(name_or_path: str, allow_empty: bool = False, delay: Delays = None) -> Topology:
    """Loads a topology, with the value of `delay_option`, and says on standard error what was assumed."""
    topology = with_delays(load_topology(name_or_path, allow_empty), delay)
    for note in topology.notes:
        click.echo(f"Note: {note}", err=True)
    return topology


def parse_receivers(text: str, source: str, sites: Mapping[str, str]) -> list[str]:
    """The names in `A,B,C`, which may themselves hold commas, or the other hosts for `all`.

    `sites` has every site's name and every host's, with its site.
    """
    if text == "all" and text not in sites:
        with_hosts = {site for name, site in sites.items() if name != site}
        return [name for name, site in sites.items() if name not in with_hosts and source not in (name, site)]
    parts = text.split(",")
    receivers = []
    while parts:
        for count in range(len(parts), 0, -1):
            if (name := ",".join(parts[:count]).strip()) in sites:
                receivers.append(name)
                break
        else:
            if name:
                raise unknown(_kind(sites), name, sites)
        del parts[:count]
    return receivers


def split_source(what: str, sites: Mapping[str, str]) -> tuple[str, str | None]:
    """Either part may hold colons, so the site is the longest known name that fits."""
    for site in sorted(sites, key=len, reverse=True):
        if what == site or what.startswith(f"{site}:"):
            return site, what[len(site) + 1 :] or None
    raise unknown(_kind(sites), what.partition(":")[0], sites)


def _kind(sites: Mapping[str, str]) -> str:
    return "site" if all(name == site for name, site in sites.items()) else "site or host"
