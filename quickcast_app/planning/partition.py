"""The three ways to divide a transfer's receivers into at most k groups."""

from collections.abc import Callable, Sequence

import numpy as np

from quickcast_app.errors import unknown
from quickcast_app.planning.kernel import Floats, Ints, kernel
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
    clusters: dict[int, list[int]] = {}
    for receiver, label in zip(receivers, _average_linkage(distance.copy(), k).tolist(), strict=True):
        clusters.setdefault(label, []).append(receiver)
    return sorted(sorted(cluster) for cluster in clusters.values())


@kernel
def _average_linkage(distance: Floats, k: int) -> Ints:
    """Labels each point with its cluster, by a chain of nearest neighbours. It overwrites `distance`.

    Ties fall as in SciPy's `linkage`, whose checks of its arguments would take a fifth of a Submit.
    """
    count = len(distance)
    size, chain, length = np.ones(count), np.zeros(count + 1, np.int64), 0
    merges, heights = np.zeros((count - 1, 2), np.int64), np.zeros(count - 1)
    for merge in range(count - 1):
        if not length:
            chain[0], length = np.flatnonzero(size)[0], 1
        while True:
            last = chain[length - 1]
            nearest = before = chain[length - 2] if length > 1 else -1
            for other in range(count):
                if (
                    size[other]
                    and other != last
                    and (nearest < 0 or distance[last, other] < distance[last, nearest])
                ):
                    nearest = other
            if nearest == before:
                break
            chain[length], length = nearest, length + 1
        gone, kept, length = min(last, nearest), max(last, nearest), length - 2
        merges[merge, 0], merges[merge, 1], heights[merge] = gone, kept, distance[gone, kept]
        for other in range(count):
            weighted = size[gone] * distance[other, gone] + size[kept] * distance[other, kept]
            distance[other, kept] = distance[kept, other] = weighted / (size[gone] + size[kept])
        size[gone], size[kept] = 0, size[gone] + size[kept]
    labels = np.arange(count)
    for merge in np.argsort(heights, kind="mergesort")[: max(0, count - k)]:
        gone, kept = labels[merges[merge, 0]], labels[merges[merge, 1]]
        for point in range(count):
            if labels[point] == gone:
                labels[point] = kept
    return labels
