"""Reads a switch's group table, with its counters and the flows that lead to each group."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import zip_longest
from typing import Any

from quickcast_app.openflow.connection import Batch
from quickcast_app.openflow.rules import (
    COUNT_GROUPS,
    LIST_GROUPS,
    list_flows,
    read_counter,
    read_flow,
    read_target,
)
from quickcast_app.openflow.switch import Switch

_TYPES = {0: "all", 1: "select", 2: "indirect", 3: "fast_failover"}


@dataclass(frozen=True)
class HeldBucket:
    port: int | None
    group: int | None
    packets: int | None
    bytes: int | None


@dataclass(frozen=True)
class HeldGroup:
    group_id: int
    type: str
    packets: int | None
    bytes: int | None
    buckets: list[HeldBucket]
    # From our flow that leads to the group, if there is one.
    stream: int | None
    address: str | None
    in_port: int | None


def read_groups(switch: Switch, deliver: Callable[[list[HeldGroup] | None], None]) -> None:
    """Delivers None if the switch leaves or refuses."""
    assert switch.connection
    flow_listing = list_flows()

    def answered(batch: Batch) -> None:
        if batch.lost or LIST_GROUPS in batch.errors:
            deliver(None)
            return
        counters = {counter.group_id: counter for counter in batch.answer(COUNT_GROUPS)}
        flows = {
            target[1]: (stream, flow)
            for stream, listed in switch.ours(batch.answer(flow_listing)).items()
            for flow in listed
            if (target := read_flow(flow).target)[0] == "group"
        }
        buckets = {group.group_id: group.buckets for group in batch.answer(LIST_GROUPS)}
        heads = list(flows)
        for head in heads:
            if (following := _chained_to(buckets.get(head, []))) is not None and following not in flows:
                flows[following] = flows[head]
                heads.append(following)
        groups = sorted(batch.answer(LIST_GROUPS), key=lambda group: group.group_id)
        deliver(
            [_held(it, counters.get(it.group_id), *flows.get(it.group_id, (None, None))) for it in groups]
        )

    switch.connection.request([LIST_GROUPS, COUNT_GROUPS, flow_listing], answered)


def _held(group: Any, counter: Any, stream: int | None, flow: Any) -> HeldGroup:
    bucket_counters = counter.bucket_stats[: len(group.buckets)] if counter else []
    buckets = [
        HeldBucket(
            next((action.port for action in bucket.actions if hasattr(action, "port")), None),
            _chained_to([bucket]),
            *_counts(stats),
        )
        for bucket, stats in zip_longest(group.buckets, bucket_counters)
    ]
    return HeldGroup(
        group.group_id,
        _TYPES.get(group.type, str(group.type)),
        *_counts(counter),
        buckets,
        stream=stream,
        address=flow.match.get("ipv4_dst") if flow else None,
        in_port=flow.match.get("in_port") if flow else None,
    )


def _chained_to(buckets: list[Any]) -> int | None:
    targets = (read_target(bucket.actions) for bucket in buckets)
    return next((number for kind, number in targets if kind == "group"), None)


def _counts(counter: Any) -> tuple[int | None, int | None]:
    return (read_counter(counter.packet_count), read_counter(counter.byte_count)) if counter else (None, None)
