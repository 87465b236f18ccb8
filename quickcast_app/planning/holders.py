"""Which of the hosts that hold a transfer's bytes should send them to which receivers."""

import numpy as np

from quickcast_app.planning.heap import new_heap, pop, push
from quickcast_app.planning.kernel import Flags, Floats, Indices, Ints, kernel
from quickcast_app.planning.network import Network, Transfer
from quickcast_app.planning.submit import arc_weights


def by_holder(network: Network, transfer: Transfer) -> dict[int, tuple[int, ...]]:
    """The receivers under each root of a light forest. One that no holder reaches stays with the source."""
    if not transfer.holders:
        return {transfer.source: transfer.receivers}
    weights = np.where(network.up, arc_weights(network, network.load, transfer), np.inf)
    holders, wanted = np.array([transfer.source, *transfer.holders]), np.zeros(len(network.sites), np.bool_)
    wanted[list(transfer.receivers)] = True
    roots = _forest(*network._state.graph, weights, holders, wanted)
    groups: dict[int, list[int]] = {}
    for receiver in transfer.receivers:
        groups.setdefault(int(roots[receiver]), []).append(receiver)
    return {holder: tuple(receivers) for holder, receivers in groups.items()}


@kernel
def _forest(
    head: Indices, first: Indices, leaving: Indices, weight: Floats, holders: Ints, wanted: Flags
) -> Ints:
    """Joins the nearest receiver again and again. A holder's uplink counts until it has a tree."""
    count = len(wanted)
    roots, via = np.full(count, holders[0]), np.full(count, -1)
    distance, joined, heap = np.full(count, np.inf), np.zeros(count, np.bool_), new_heap(count)
    for holder in holders:
        roots[holder], distance[holder] = holder, weight[len(head) + holder]
        push(heap, holder, distance[holder])
    is_holder = distance < np.inf
    while heap.length[0]:
        site = pop(heap)
        if wanted[site] and not joined[site]:
            while site >= 0 and not joined[site]:
                joined[site], distance[site] = True, 0.0
                push(heap, site, 0.0)
                site = int(head[via[site] ^ 1]) if via[site] >= 0 else -1
            continue
        for at in range(first[site], first[site + 1]):
            arc = leaving[at]
            after = int(head[arc])
            if distance[site] + weight[arc] < distance[after] and not is_holder[after]:
                distance[after], via[after], roots[after] = distance[site] + weight[arc], arc, roots[site]
                push(heap, after, distance[after])
    return roots
