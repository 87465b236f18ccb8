"""Compares what a switch holds with what it should, and gives the requests that close the gap."""

from collections import defaultdict
from collections.abc import Container, Iterable
from typing import Any

from quickcast_app.control.model import Hop, Route
from quickcast_app.openflow import entries, rules
from quickcast_app.openflow.entries import Buckets, Flow
from quickcast_app.openflow.rules import Request
from quickcast_app.settings import Settings


def buckets_of(group: Any) -> Buckets:
    """None, if it is not of the type that copies a packet to each."""
    return tuple(
        rules.read_target(bucket.actions) for bucket in group.buckets if group.type == rules.OFPGT_ALL
    )


class Holdings:
    """What one switch has listed. Groups are ours by their range of ids, and flows by their cookie."""

    def __init__(self, settings: Settings, groups: list[Any] | None, flows: list[Any]) -> None:
        self._settings = settings
        self._groups_listed = groups is not None
        self._groups = {group.group_id: buckets_of(group) for group in groups or ()}
        self._flows: dict[int, set[Flow]] = defaultdict(set)
        for flow in flows:
            self._flows[rules.stream_of(flow)].add(rules.read_flow(flow))
        self.others_groups = sum(group_id not in settings.group_ids for group_id in self._groups)

    def repairs(self, route: Route, hop: Hop, flows_listed: bool) -> list[Request]:
        """Nothing, if the route is whole here. What is right is never touched, so its packets flow on."""
        held = self._flows.get(route.stream, set())
        flows = entries.flows(route, hop, self._settings) if flows_listed else []
        groups = entries.groups(route, hop, self._settings) if self._groups_listed else {}
        first = [
            rules.set_group(group_id, buckets, exists=group_id in self._groups)
            for group_id, buckets in reversed(groups.items())
            if self._groups.get(group_id) != buckets
        ]
        if not held.issubset(flows):
            first.append(rules.delete_flows(route.stream))
            held = set()
        return rules.in_order(first) + [
            rules.add_flow(route.stream, flow) for flow in flows if flow not in held
        ]

    def removals(self, streams: Container[int], group_ids: Iterable[int]) -> list[Request]:
        """Deletes every listed entry of ours but those of these streams and with these ids."""
        kept = set(group_ids) if self._groups else set()
        orphans = [
            number for number in self._groups if number in self._settings.group_ids and number not in kept
        ]
        # A switch may refuse to delete a group that another leads to. Any that is left goes at the next audit.
        chained = {number for orphan in orphans for kind, number in self._groups[orphan] if kind == "group"}
        flows = [rules.delete_flows(stream) for stream in self._flows if stream not in streams]
        heads = [rules.delete_group(number) for number in orphans if number not in chained]
        tails = [rules.delete_group(number) for number in sorted(orphans) if number in chained]
        return flows + heads + ([rules.BARRIER, *rules.in_order(tails)] if tails else [])
