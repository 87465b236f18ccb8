"""What a route asks of each switch on its tree, in a form that can be compared with what a switch holds."""

from itertools import pairwise
from typing import Literal, NamedTuple

from quickcast_app.control.model import Hop, Route
from quickcast_app.control.tables import groups_for
from quickcast_app.settings import Settings

Target = tuple[Literal["port", "group", "other"], int]
Buckets = tuple[Target, ...]


class Flow(NamedTuple):
    table: int
    priority: int
    address: str
    udp_port: int
    in_port: int | None
    target: Target


def groups(route: Route, hop: Hop, settings: Settings) -> dict[int, Buckets]:
    """The switch's OFPGT_ALL groups, first to last in their chain."""
    ids = route.group_ids[: groups_for(len(hop.down), settings)]
    outputs: list[Target] = [("port", port) for port in hop.down]
    chain: dict[int, Buckets] = {}
    for group_id, following in pairwise(ids):
        width = (settings.max_buckets or 0) - 1
        chain[group_id], outputs = (*outputs[:width], ("group", following)), outputs[width:]
    return chain | {last: tuple(outputs) for last in ids[-1:]}


def flows(route: Route, hop: Hop, settings: Settings) -> list[Flow]:
    """Data goes down. Feedback goes to the same address, so hosts need no ARP, but up one path and never copied."""
    plain = not groups_for(len(hop.down), settings)
    onward: Target = ("port", hop.down[0]) if plain else ("group", route.group_ids[0])
    common = settings.table, settings.priority, route.address
    return [
        Flow(*common, settings.data_port, hop.up, onward),
        Flow(*common, settings.feedback_port, None, ("port", hop.up)),
    ]
