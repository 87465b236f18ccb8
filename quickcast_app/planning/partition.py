"""The three ways to divide a transfer's receivers into at most k groups."""

from collections.abc import Callable, Sequence

import numpy as np
from scipy.cluster.hierarchy import linkage

from quickcast_app.errors import unknown
from quickcast_app.planning.kernel import Floats
from quickcast_app.planning.network import Network, Transfer

Partitioner = Callable[[Network, Transfer, int], list[list[int]]]


def by_proximity(network: Network, transfer: Transfer, k: int) -> list[list[int]]:
    """Groups receivers that are few hops from each other."""
    return _cluster(transfer.receivers, network.hops(transfer.receivers, transfer.receivers), k)


def by_source_distance(network: Network, transfer: Transfer, k: int) -> list[list[int]]:
    """Groups receivers that are about equally far from the source."""
    hops = network.hops([transfer.source], transfer.receivers)
    return _cluster(transfer.receivers, np.abs(hops - hops.T), k)


class AtRandom:
    """Puts each receiver in any of the k groups with equal chance, so a group may stay empty."""

    def __init__(self, seed: int) -> None:
        self._random = np.random.default_rng(seed)

    def __call__(self, network: Network, transfer: Transfer, k: int) -> list[list[int]]:
        groups: dict[int, list[int]] = {}
        for receiver in transfer.receivers:
            groups.setdefault(int(self._random.integers(k)), []).append(receiver)
        return list(groups.values())


def load_partitioner(name: str, seed: int) -> Partitioner:
    known: dict[str, Partitioner] = {
        "proximity": by_proximity,
        "source-distance": by_source_distance,
        "random": AtRandom(seed),
    }
    if name not in known:
        raise unknown("partitioner", name, known)
    return known[name]


def _cluster(receivers: Sequence[int], distance: Floats, k: int) -> list[list[int]]:
    """Agglomerates by average linkage until k clusters are left."""
    count = len(receivers)
    clusters = {index: [receiver] for index, receiver in enumerate(receivers)}
    if count > k:
        index = np.arange(count)
        merges = linkage(distance[index[:, None] < index], "average")
        # SciPy's own cuts are slow, or give fewer than k clusters when distances tie, as hop counts do.
        for merged, (one, other) in enumerate(merges[: count - k, :2].tolist(), start=count):
            clusters[merged] = clusters.pop(int(one)) + clusters.pop(int(other))
    return sorted(sorted(cluster) for cluster in clusters.values())
