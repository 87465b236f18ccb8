"""What the links' delays add to a partition's time. See "Sender" in docs/protocol.md."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from quickcast_app.network.topology import Topology


class Leg(NamedTuple):
    tree: Sequence[tuple[str, str]]  # parents first
    receivers: Sequence[str]  # by their sites
    backwards: bool = False


@dataclass(frozen=True)
class Latency:
    """In seconds."""

    round_trips: list[float]  # each stripe's start: its content waits until every receiver has answered
    one_way: dict[str, float]  # the last byte's way to each receiver, by the slowest stripe

    def added(self, rates: Sequence[float], receiver: str | None = None) -> float:
        """To the time of the receiver, or of the farthest, if the stripes have these rates."""
        weights = rates if any(rates) else [1.0] * len(rates)
        start = sum(trip * weight for trip, weight in zip(self.round_trips, weights, strict=True)) / sum(
            weights
        )
        return start + (max(self.one_way.values()) if receiver is None else self.one_way[receiver])


def latency_of(topology: Topology, legs: Iterable[Leg]) -> Latency:
    """Takes a partition's stripes, or cascades with parents first. A relay starts after the stream that feeds it."""
    round_trips = []
    fed: dict[tuple[str, bool], tuple[float, float]] = {}  # its stream's start, and the way to it
    for tree, receivers, backwards in legs:
        reached: dict[str, float] = {}
        for arc in tree:
            reached[arc[1]] = reached.get(arc[0], 0.0) + topology.links_by_ends[arc].delay
        start, way = fed.get((tree[0][0], backwards), (0.0, 0.0)) if tree else (0.0, 0.0)
        round_trips.append(start + 2 * max(reached.get(site, 0.0) for site in receivers))
        for site in receivers:
            slowest = max(way + reached.get(site, 0.0), fed.get((site, backwards), (0.0, 0.0))[1])
            fed[site, backwards] = round_trips[-1], slowest
    ways: dict[str, list[float]] = {}
    for (site, _), (_, way) in fed.items():
        ways.setdefault(site, []).append(way)
    return Latency(round_trips, {site: sum(each) / len(each) for site, each in ways.items()})
