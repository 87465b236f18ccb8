"""What the links' delays add to a partition's time. See "Sender" in docs/protocol.md."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from quickcast_app.network.topology import Topology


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


def latency_of(
    topology: Topology, receivers: Sequence[str], trees: Iterable[Iterable[tuple[str, str]]]
) -> Latency:
    """Each tree has parents before children."""
    round_trips, one_way = [], dict.fromkeys(receivers, 0.0)
    for tree in trees:
        reached: dict[str, float] = {}
        for arc in tree:
            reached[arc[1]] = reached.get(arc[0], 0.0) + topology.links_by_ends[arc].delay
        round_trips.append(2 * max(reached[site] for site in receivers))
        one_way = {site: max(delay, reached[site]) for site, delay in one_way.items()}
    return Latency(round_trips, one_way)
