"""Compares what a switch holds with what it should, and gives the requests that close the gap."""

from collections.abc import Container, Iterable
from typing import Any

from quickcast_app.control.model import Hop, Route
from quickcast_app.openflow import entries, rules
from quickcast_app.openflow.entries import Buckets
from quickcast_app.openflow.rules import Request
from quickcast_app.settings import Settings


def buckets_of(group: Any) -> Buckets:
    """None, if it is not of the type that copies a packet to each."""
    return tuple(
        rules.read_target(bucket.actions) for bucket in group.buckets if group.type == rules.OFPGT_ALL
    )


class Holdings:
    """What one switch has listed. Groups are ours by their range of ids, and flows by their cookie."""

    def __init__(
        self, settings: Settings, groups: list[Any] | None, flows: dict[int, list[Any]], parser: Any
    ) -> None:
        """`flows` are ours, by stream."""
        self._settings, self._flows, self._parser = settings, flows, parser
        self._groups_listed = groups is not None
        self._groups = {group.group_id: buckets_of(group) for group in groups or ()}
        self.others_groups = sum(group_id not in settings.group_ids for group_id in self._groups)

    def repairs(self, route: Route, hop: Hop, flows_listed: bool, instruction: int) -> list[Request]:
        """Nothing, if the route is whole here. What is right is never touched, so its packets flow on."""
        listed = self._flows.get(route.stream, []) if flows_listed else []
        held = list(map(rules.read_flow, listed))
        flows = entries.flows(route, hop, self._settings) if flows_listed else []
        groups = entries.groups(route, hop, self._settings) if self._groups_listed else {}
        first = [
            rules.set_group(group_id, buckets, exists=group_id in self._groups)
            for group_id, buckets in reversed(groups.items())
            if self._groups.get(group_id) != buckets
        ]
        first += [
            rules.delete_listed(each, self._parser)
            for each, flow in zip(listed, held, strict=True)
            if flow not in flows
        ]
        return rules.in_order(first) + [
            rules.add_flow(route.stream, flow, instruction) for flow in flows if flow not in held
        ]

    def removals(self, streams: Container[int], group_ids: Iterable[int]) -> list[Request]:
        """Deletes every listed entry of ours but those of these streams and with these ids."""
        kept = set(group_ids) if self._groups else set()
        orphans = [
            number for number in self._groups if number in self._settings.group_ids and number not in kept
        ]
        # A switch may refuse to delete a group that another leads to. Any that is left goes at the next audit.
        chained = {number for orphan in orphans for kind, number in self._groups[orphan] if kind == "group"}
        flows = [
            rules.delete_listed(flow, self._parser)
            for stream, listed in self._flows.items()
            if stream not in streams
            for flow in listed
        ]
        heads = [rules.delete_group(number) for number in orphans if number not in chained]
        tails = [rules.delete_group(number) for number in sorted(orphans) if number in chained]
        return flows + heads + ([rules.BARRIER, *rules.in_order(tails)] if tails else [])
