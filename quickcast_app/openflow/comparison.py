"""A transfer's entries as they were planned, beside those that the switches hold."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

from quickcast_app.control.model import Route
from quickcast_app.openflow import rules
from quickcast_app.openflow.audit import buckets_of
from quickcast_app.openflow.connection import Batch
from quickcast_app.openflow.entries import Buckets, Flow
from quickcast_app.openflow.switch import Switch


@dataclass
class Comparison:
    """One stream at one switch, which is on its tree or holds a flow of it."""

    stream: int
    site: str
    planned_groups: dict[int, Buckets]
    planned_flows: list[Flow]
    held_groups: dict[int, Buckets] | None = None  # None until the switch has answered
    held_flows: dict[Flow, int | None] | None = None  # with the packets that each has matched


Comparisons = dict[tuple[int, str], Comparison]


def compare(routes: Sequence[Route], switches: Mapping[str, Switch], done: Callable[[], None]) -> Comparisons:
    """The result is filled in as the switches answer, and `done` is called after the last."""
    found: Comparisons = {
        (route.stream, site): Comparison(route.stream, site, *switches[site].planned(route.stream))
        for route in routes
        for site in (hop.switch for hop in route.hops)
    }
    listings = {route: rules.list_flows(route.stream, rules.WHOLE_ID) for route in routes}
    connections = {site: each.connection for site, each in switches.items() if each.connection and routes}

    def answered(site: str, batch: Batch) -> None:
        groups = {group.group_id: group for group in batch.answer(rules.LIST_GROUPS)}
        for route, listing in () if batch.lost or batch.errors else listings.items():
            listed = switches[site].ours(batch.answer(listing)).get(route.stream, [])
            flows = {rules.read_flow(flow): rules.read_counter(flow.packet_count) for flow in listed}
            if flows or (route.stream, site) in found:
                entry = found.setdefault((route.stream, site), Comparison(route.stream, site, {}, []))
                entry.held_flows = flows
                entry.held_groups = {n: buckets_of(groups[n]) for n in route.group_ids if n in groups}
        del connections[site]
        if not connections:
            done()

    on_a_tree = {site for _, site in found}
    for site, connection in connections.items():
        # Groups can only be listed all at once, and one that no flow leads to does no harm.
        requests = [*listings.values(), *([rules.LIST_GROUPS] if site in on_a_tree else [])]
        connection.request(requests, partial(answered, site))
    if not connections:
        done()
    return found
