"""The paper's Submit: selective partitioning over load-weighted Steiner trees."""

import math
from collections.abc import Sequence

from quickcast_app.planning.kernel import Floats
from quickcast_app.planning.network import Network, Transfer, Tree
from quickcast_app.planning.partition import Partitioner, by_proximity


def submit(
    network: Network, transfer: Transfer, n: int = 2, pf: float = 1.1, partitioner: Partitioner = by_proximity
) -> list[Tree]:
    """Up to `n` trees, if together they weigh at most `pf` times a single tree; otherwise that tree."""
    source = transfer.source
    weights = arc_weights(network, network.load, transfer)

    def weight_of(trees: list[Tree]) -> float:
        return sum(float(weights[network.crossed(source, tree)].sum()) for tree in trees)

    single = network.steiner_tree(source, transfer.receivers, weights)
    most = min(n, len(transfer.receivers), _trees_the_uplink_feeds(network, source, single))
    for k in range(int(most), 1, -1):
        partitions = partitioner(network, transfer, k)
        trees = [network.steiner_tree(source, partition, weights) for partition in partitions]
        if weight_of(trees) <= pf * weight_of([single]) * (1 + 1e-12):  # a tie survives rounding
            # The first tree would only be found again as it is.
            return trees_in_turn(network, transfer, partitions[1:], after=trees[:1])
    return [single]


def trees_in_turn(
    network: Network, transfer: Transfer, partitions: Sequence[Sequence[int]], after: Sequence[Tree] = ()
) -> list[Tree]:
    """The trees in `after`, then one for each partition, found with the load of those before it added."""
    trees = list(after)
    for partition in partitions:
        load = network.load.copy()
        for tree in trees:
            load[tree.arcs] += transfer.volume
        trees.append(network.steiner_tree(transfer.source, partition, arc_weights(network, load, transfer)))
    return trees


def arc_weights(network: Network, load: Floats, transfer: Transfer) -> Floats:
    """The paper's W = L + V, over capacity. An empty transfer counts as 1, so that no link is free."""
    weights: Floats = (load + (transfer.volume or 1.0)) / network.capacity
    return weights


def _trees_the_uplink_feeds(network: Network, source: int, single: Tree) -> float:
    """Every tree takes its own copy from the sender: with more than this, each is slower than one alone."""
    uplink = float(network.capacity[network.uplink(source)])
    return uplink if uplink == math.inf else uplink / network.capacity[network.crossed(source, single)].min()
