"""The trees of quickcast-plus."""

import numpy as np

from quickcast_app.planning.network import Network, Transfer, Tree

_ROUNDS = 8


def striped_trees(network: Network, transfer: Transfer) -> list[Tree]:
    """Two trees that take turns to move away from each other, if they would be faster than one."""
    source, receivers, volume = transfer.source, transfer.receivers, transfer.volume or 1.0
    streams = network.streams
    ahead = streams.sum_per_arc(np.minimum(streams.residual, volume) / streams.stripe_count) / volume
    weights = ((1 + ahead) / network.capacity) ** 2
    single = network.steiner_tree(source, receivers, weights)
    if transfer.most_stripes < 2 or not transfer.volume:
        return [single]

    def time_of(trees: list[Tree]) -> float:
        crossed = np.concatenate([network.crossed(source, tree) for tree in trees])
        part = np.bincount(crossed, minlength=len(ahead)) / len(trees)
        return float(((ahead + part) / network.capacity)[crossed].max())

    best, last = [single], single
    for turn in range(_ROUNDS):
        avoiding = weights.copy()
        avoiding[last.arcs] *= 3 + turn
        other = network.steiner_tree(source, receivers, avoiding)
        if time_of([last, other]) < 0.99 * time_of(best):
            best = [last, other]
        if not len(shared := np.intersect1d(last.arcs, other.arcs)):
            break
        weights[shared] *= 1.5
        last = other
    return best
