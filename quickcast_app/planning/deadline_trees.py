"""Trees over the capacity that is still unreserved before a deadline."""

from collections.abc import Iterator

import numpy as np

from quickcast_app.planning.kernel import Floats
from quickcast_app.planning.network import Network, Transfer, Tree

_OTHER_TREE_PENALTY = 3.0


def roomy_trees(network: Network, transfer: Transfer, unreserved: Floats) -> Iterator[Tree]:
    """Each avoids those before it."""
    weights = 1 / np.maximum(unreserved, 1e-9 * network.capacity.min())
    while True:
        yield (tree := network.steiner_tree(transfer.source, transfer.receivers, weights))
        weights[tree.arcs] *= _OTHER_TREE_PENALTY


def cut_at_relays(network: Network, transfer: Transfer, tree: Tree, backwards: bool = False) -> list[Tree]:
    """A cascade on the tree's own arcs, in which each relay feeds what lies below it."""
    pieces: dict[int, tuple[int, list[int], list[int]]] = {}  # by first arc: root, receivers and arcs
    piece_at: dict[int, int] = {}  # by site, the piece that passes it on
    for arc, tail, head in zip(
        *(it.tolist() for it in (tree.arcs, network.tail[tree.arcs], network.head[tree.arcs])), strict=True
    ):
        _, receivers, arcs = pieces.setdefault(first := piece_at.get(tail, arc), (tail, [], []))
        arcs.append(arc)
        if head in transfer.receivers:
            receivers.append(head)
        if head not in transfer.relays:
            piece_at[head] = first
    return [Tree(receivers, np.array(arcs), root, backwards) for root, receivers, arcs in pieces.values()]


def scarcity(network: Network, unreserved: Floats) -> Floats:
    """How many times more of each arc is booked than is free."""
    limited, ahead = network.capacity < np.inf, np.zeros(len(unreserved))
    ahead[limited] = 1 / np.maximum(unreserved[limited] / network.capacity[limited], 1e-3) - 1
    return ahead
