"""The paper's DispatchRates, and the strict priorities that it is compared with."""

import numpy as np
from numpy.typing import ArrayLike

from quickcast_app.planning.heap import least_key, new_heap, pop, push
from quickcast_app.planning.kernel import Floats, Ints, kernel
from quickcast_app.planning.network import Network
from quickcast_app.planning.streams import Arcs, one_each


def max_min_rates(network: Network, weights: ArrayLike = 1.0) -> Floats:
    """Max-min fair rates, in proportion to one positive weight per stream. No stream exceeds its cap."""
    streams = network.streams
    weight = one_each(weights, len(streams), "stream")
    if len(weight) and not 0 < weight.min() <= weight.max() < np.inf:
        raise ValueError("a stream's weight must be finite and above zero")
    return _dispatch_rates(*streams._table.trees, network.capacity, streams.cap, weight)


def rates_in_order(network: Network, rank: ArrayLike) -> Floats:
    """Streams take all that is left in turn, lowest `rank` first and, on a tie, oldest first."""
    streams = network.streams
    order = one_each(rank, len(streams), "stream").argsort(kind="stable")
    return _take_in_turn(*streams._table.trees, network.capacity, streams.cap, order)


@kernel
def _dispatch_rates(starts: Ints, arcs: Arcs, capacity: Floats, cap: Floats, weight: Floats) -> Floats:
    """Progressive filling: all rates rise together, and each stops when an arc fills or it meets its cap.

    `left` and `count` are the paper's CAP and COUNT. Its loop picks the tree with the least SHARE, which is
    not max-min fair once caps apply; this one picks whichever arc or cap is met first.
    """
    arc_count = len(capacity)
    first, crossing = _streams_by_arc(starts, arcs, arc_count)
    left, count = capacity.copy(), np.zeros(arc_count)
    counted = np.full(arc_count, np.inf)  # `count` when it was last summed afresh
    rate = np.full(len(cap), -1.0)  # negative while still rising

    # Keyed by the share at which each limit is met. An arc's share only ever rises, so it is updated lazily.
    limits = new_heap(arc_count + len(cap))
    for arc in range(arc_count):
        if first[arc] < first[arc + 1] and capacity[arc] < np.inf:
            push(limits, arc, 0.0)
    for index in range(len(cap)):
        if cap[index] < np.inf:
            push(limits, arc_count + index, cap[index] / weight[index])

    rising = len(cap)
    capped = np.empty(1, np.uint32)
    while rising:
        limit = pop(limits)
        if limit >= arc_count:
            capped[0] = limit - arc_count
            stopped, share = capped, np.inf
        else:
            stopped = crossing[first[limit] : first[limit + 1]]
            if count[limit] < 1e-4 * counted[limit]:  # or subtraction would have lost the small weights
                total = 0.0
                for stream in stopped:
                    total += weight[stream] * (rate[stream] < 0)
                count[limit] = counted[limit] = total
            if count[limit] == 0:
                continue
            share = max(left[limit], 0.0) / count[limit]
            if share > least_key(limits):
                push(limits, limit, share)
                continue
        for stream in stopped:
            if rate[stream] < 0:
                taken, its_weight = min(share * weight[stream], cap[stream]), weight[stream]
                rate[stream] = taken
                rising -= 1
                for arc in arcs[starts[stream] : starts[stream + 1]]:
                    left[arc] -= taken
                    count[arc] -= its_weight
    return rate


@kernel
def _streams_by_arc(starts: Ints, arcs: Arcs, arc_count: int) -> tuple[Ints, Arcs]:
    """The streams that cross an arc are crossing[first[arc] : first[arc + 1]]."""
    first = np.zeros(arc_count + 1, np.int64)
    for arc in arcs[: starts[-1]]:
        first[arc] += 1
    for arc in range(arc_count):
        first[arc + 1] += first[arc]
    crossing = np.empty(starts[-1], np.uint32)
    for stream in range(len(starts) - 1):
        for arc in arcs[starts[stream] : starts[stream + 1]]:
            first[arc] -= 1
            crossing[np.uint64(first[arc])] = stream
    return first, crossing


@kernel
def _take_in_turn(starts: Ints, arcs: Arcs, capacity: Floats, cap: Floats, order: Ints) -> Floats:
    left, rate = capacity.copy(), np.zeros(len(cap))
    for stream in order:
        taken = cap[stream]
        for at in range(starts[stream], starts[stream + 1]):
            taken = min(taken, left[arcs[at]])
            if taken == 0:
                break
        else:
            rate[stream] = taken
            for at in range(starts[stream], starts[stream + 1]):
                left[arcs[at]] -= taken
    return rate
