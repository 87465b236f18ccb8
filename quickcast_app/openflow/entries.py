"""What a route asks of each switch on its tree, in a form that can be compared with what a switch holds."""

from itertools import pairwise
from typing import Literal, NamedTuple

import msgspec

from quickcast_app.control.model import Route
from quickcast_app.control.tables import groups_for
from quickcast_app.network.wiring import Wiring
from quickcast_app.settings import Settings

Target = tuple[Literal["port", "group", "other"], int]
Buckets = tuple[Target, ...]


class Hop(msgspec.Struct, frozen=True, gc=False):
    up: int  # the port toward the source: data comes in by it, and feedback goes out
    down: tuple[int, ...]


class Flow(NamedTuple):
    table: int
    priority: int
    address: str
    udp_port: int
    in_port: int | None
    target: Target


def hops(route: Route, wiring: Wiring) -> dict[str, Hop]:
    up = {route.source: wiring[route.source].host_port}
    down: dict[str, list[int]] = {site: [] for site in route.sites}
    for parent, child in route.tree:
        down[parent].append(wiring[parent].ports[child])
        up[child] = wiring[child].ports[parent]
    for receiver in route.receivers:
        down[receiver].append(wiring[receiver].host_port)
    return {site: Hop(up[site], tuple(down[site])) for site in up}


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
