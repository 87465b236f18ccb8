"""Options and value types that several commands share."""

from collections.abc import Callable, Collection
from typing import Any

import click

from quickcast_app.errors import InputError, unknown
from quickcast_app.network import units
from quickcast_app.network.load import load_topology
from quickcast_app.network.topology import Topology


class Parsed(click.ParamType):  # type: ignore[type-arg]
    """A value read by one of our parsers, whose error then names the option."""

    def __init__(self, name: str, parse: Callable[[str], Any]) -> None:
        self.name = name
        self._parse = parse

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        try:
            return self._parse(value) if isinstance(value, str) else value
        except InputError as error:
            self.fail(str(error), param, ctx)


RATE = Parsed("rate", units.parse_rate)
SIZE = Parsed("size", units.parse_size)
DURATION = Parsed("time", units.parse_duration)

json_option = click.option("--json", "as_json", is_flag=True, help="Print one JSON document.")


def open_topology(name_or_path: str) -> Topology:
    """Loads a topology, and says on standard error what its reader assumed."""
    topology = load_topology(name_or_path)
    for note in topology.notes:
        click.echo(f"Note: {note}", err=True)
    return topology


def parse_receivers(text: str, source: str, sites: Collection[str]) -> list[str]:
    """The sites in `A,B,C` or `all`. A site's name may itself hold commas."""
    if text == "all" and text not in sites:
        return [site for site in sites if site != source]
    parts = text.split(",")
    receivers = []
    while parts:
        for count in range(len(parts), 0, -1):
            if (name := ",".join(parts[:count]).strip()) in sites:
                receivers.append(name)
                break
        else:
            if name:
                raise unknown("site", name, sites)
        del parts[:count]
    return receivers
