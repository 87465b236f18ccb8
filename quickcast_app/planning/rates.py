"""The paper's DispatchRates, and the strict priorities that it is compared with."""

import numpy as np
from numpy.typing import ArrayLike

from quickcast_app.planning.bits import count_common, flip, has, list_common
from quickcast_app.planning.heap import least_key, new_heap, pop, push
from quickcast_app.planning.kernel import Bits, Floats, Indices, Ints, kernel
from quickcast_app.planning.network import Network
from quickcast_app.planning.streams import one_each


def max_min_rates(network: Network, weights: ArrayLike = 1.0) -> Floats:
    """Max-min fair rates, in proportion to one positive weight per stream. No stream exceeds its cap."""
    streams = network.streams
    weight = one_each(weights, len(streams), "stream")
    table = streams._table
    return _dispatch_rates(*table.trees, *table.crossings, network.capacity, streams.cap, weight)


def rates_in_order(network: Network, rank: ArrayLike) -> Floats:
    """Streams take all that is left in turn, lowest `rank` first and, on a tie, oldest first."""
    streams = network.streams
    order = one_each(rank, len(streams), "stream").argsort(kind="stable")
    return _take_in_turn(*streams._table.trees, network.capacity, streams.cap, order)


@kernel
def _dispatch_rates(
    starts: Ints, arcs: Indices, seats: Ints, crossing: Bits, capacity: Floats, cap: Floats, weight: Floats
) -> Floats:
    """Progressive filling: all rates rise together, and each stops when an arc fills or it meets its cap.

    `left` and `count` are the paper's CAP and COUNT. Its loop picks the tree with the least SHARE, which is
    not max-min fair once caps apply; this one picks whichever arc or cap is met first.
    """
    arc_count, unstopped = len(capacity), len(cap)
    rising, stream_in, equal_weights = _seat_streams(seats, weight)
    rate, found = np.zeros(len(cap)), np.empty(len(cap), np.int64)
    left, count = capacity.copy(), np.zeros(arc_count)
    counted = np.zeros(arc_count)  # `count` when it was last summed afresh

    def recount(arc: int) -> None:
        if equal_weights:
            count[arc] = count_common(crossing[arc], rising) * weight[0]
        else:
            count[arc] = 0
            for seat in found[: list_common(crossing[arc], rising, found)]:
                count[arc] += weight[stream_in[seat]]
        counted[arc] = count[arc]

    # Keyed by the share at which each limit is met. An arc's share only rises, so it is updated lazily.
    limits = new_heap(arc_count + len(cap))
    for arc in range(arc_count):
        if capacity[arc] < np.inf:
            recount(arc)
            if count[arc]:
                push(limits, arc, left[arc] / count[arc])
    for stream in range(len(cap)):
        if cap[stream] < np.inf:
            push(limits, arc_count + stream, cap[stream] / weight[stream])

    bulk = 1 + limits.length[0] * (len(rising) / 8 + 4) * len(cap) / max(starts[-1], 1)
    while unstopped:
        limit = pop(limits)
        if limit >= arc_count:
            found[0] = seats[limit - arc_count]
            stopped, share = found[: int(has(rising, found[0]))], np.inf
        else:
            if count[limit] < 1e-4 * counted[limit]:  # subtraction may have lost the small weights
                recount(limit)
            if count[limit] == 0:
                continue
            share = max(left[limit], 0.0) / count[limit]
            if share > least_key(limits):
                push(limits, limit, share)
                continue
            stopped = found[: list_common(crossing[limit], rising, found)]
        unstopped -= len(stopped)
        # When many stop at one rate, counting those left, 64 at a time, beats a walk along each tree.
        in_bulk = equal_weights and len(stopped) > bulk
        for seat in stopped:
            stream = stream_in[seat]
            flip(rising, seat)
            taken, its_weight = min(share * weight[stream], cap[stream]), weight[stream]
            rate[stream] = taken
            if not in_bulk:
                for arc in arcs[starts[stream] : starts[stream + 1]]:
                    left[arc] -= taken
                    count[arc] -= its_weight
        if in_bulk:
            for arc in range(arc_count):
                if count[arc] > 0:
                    before = count[arc]
                    recount(arc)
                    left[arc] -= share * (before - count[arc])
    return rate


@kernel
def _seat_streams(seats: Ints, weight: Floats) -> tuple[Bits, Ints, bool]:
    """The set of the taken seats, the stream in each, and whether all streams weigh the same."""
    room, equal_weights = 0, True
    for stream in range(len(seats)):
        if not 0 < weight[stream] < np.inf:
            raise ValueError("a stream's weight must be finite and above zero")
        room = max(room, seats[stream] + 1)
        equal_weights &= weight[stream] == weight[0]
    taken, stream_in = np.zeros((room + 63) // 64, np.uint64), np.empty(room, np.int64)
    for stream in range(len(seats)):
        flip(taken, seats[stream])
        stream_in[seats[stream]] = stream
    return taken, stream_in, equal_weights


@kernel
def _take_in_turn(starts: Ints, arcs: Indices, capacity: Floats, cap: Floats, order: Ints) -> Floats:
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
