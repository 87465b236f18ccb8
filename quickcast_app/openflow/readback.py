"""Reads a switch's group table, with its counters and the flows that lead to each group."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import zip_longest
from typing import Any

from quickcast_app.openflow.connection import Batch, Connection
from quickcast_app.openflow.rules import PREFIX_MASK

_TYPES = {0: "all", 1: "select", 2: "indirect", 3: "fast_failover"}


@dataclass(frozen=True)
class HeldBucket:
    port: int | None
    packets: int
    bytes: int


@dataclass(frozen=True)
class HeldGroup:
    group_id: int
    type: str
    packets: int
    bytes: int
    buckets: list[HeldBucket]
    # From our flow that leads to the group, if there is one.
    stream: int | None
    address: str | None
    in_port: int | None


def read_groups(connection: Connection, deliver: Callable[[list[HeldGroup] | None], None]) -> None:
    """Delivers None if the switch leaves or refuses."""
    rules = connection.rules
    listing, counting, flow_listing = rules.list_groups(), rules.count_groups(), rules.list_flows()

    def answered(batch: Batch) -> None:
        if batch.lost or batch.error(listing):
            deliver(None)
            return
        counters = {counter.group_id: counter for counter in batch.answer(counting)}
        flows = {
            action.group_id: flow
            for flow in batch.answer(flow_listing)
            for instruction in flow.instructions
            for action in getattr(instruction, "actions", ())
            if hasattr(action, "group_id")
        }
        groups = sorted(batch.answer(listing), key=lambda group: group.group_id)
        deliver([_held(group, counters.get(group.group_id), flows.get(group.group_id)) for group in groups])

    connection.request([listing, counting, flow_listing], answered)


def _held(group: Any, counter: Any, flow: Any) -> HeldGroup:
    bucket_counters = counter.bucket_stats[: len(group.buckets)] if counter else []
    buckets = [
        HeldBucket(
            next((action.port for action in bucket.actions if hasattr(action, "port")), None), *_counts(stats)
        )
        for bucket, stats in zip_longest(group.buckets, bucket_counters)
    ]
    return HeldGroup(
        group.group_id,
        _TYPES.get(group.type, str(group.type)),
        *_counts(counter),
        buckets,
        stream=flow.cookie & ~PREFIX_MASK if flow else None,
        address=flow.match.get("ipv4_dst") if flow else None,
        in_port=flow.match.get("in_port") if flow else None,
    )


def _counts(counter: Any) -> tuple[int, int]:
    return (counter.packet_count, counter.byte_count) if counter else (0, 0)
