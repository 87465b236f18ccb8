"""The paper's DispatchRates, and the strict priorities that it is compared with."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from quickcast_app.planning.bits import count_common, flip, has, list_common
from quickcast_app.planning.kernel import Bits, Floats, Indices, Ints, inner_kernel, kernel
from quickcast_app.planning.network import Network
from quickcast_app.planning.streams import one_each
from quickcast_app.planning.tournament import change, enter, least, new_tournament, replay, take_least


def max_min_rates(network: Network, weights: ArrayLike = 1.0) -> Floats:
    """Max-min fair rates, in proportion to one positive weight per stream. No stream exceeds its cap."""
    streams = network.streams
    weight = one_each(weights, len(streams), "stream")
    table = streams._table
    return _fill(*table.trees, *table.crossings, network.capacity, streams.cap, weight)


def rates_in_order(network: Network, rank: ArrayLike) -> Floats:
    """Streams take all that is left in turn, lowest `rank` first and, on a tie, oldest first."""
    streams = network.streams
    order = one_each(rank, len(streams), "stream").argsort(kind="stable")
    return _take_in_turn(*streams._table.trees, network.capacity, streams.cap, order)


class _Filling(NamedTuple):
    """The working state of DispatchRates."""

    rate: Floats
    rising: Bits  # the seats of the streams that have not stopped
    stream_in: Indices  # by seat
    equal_weights: bool
    left: Floats  # the paper's CAP
    counts: Floats  # the paper's COUNT, as the weight of an arc's rising streams
    counted: Floats  # `counts` when it was last summed afresh
    shares: Floats  # a tournament of arcs, by the SHARE at which they fill. That only rises, so may lag
    caps: Floats  # a tournament of streams, by the share at which they meet their cap
    found: Indices


@inner_kernel
def _dispatch_rates(
    starts: Ints, arcs: Indices, seats: Ints, crossing: Bits, cap: Floats, weight: Floats, filling: _Filling
) -> None:
    """Progressive filling: all rates rise together, and each stops when an arc fills or it meets its cap.

    The paper's loop picks the tree with the least SHARE, which is not max-min fair once caps apply. This one
    picks whichever arc or cap is met first.
    """
    rate, rising, stream_in, equal_weights, left, count, counted, shares, caps, found = filling
    for stream in range(len(cap)):
        if cap[stream] < np.inf:
            change(caps, stream, cap[stream] / weight[stream])

    def recount(arc: int) -> None:
        if equal_weights:
            count[arc] = count_common(crossing[arc], rising) * weight[0]
        else:
            count[arc] = 0
            for seat in found[: list_common(crossing[arc], rising, found)]:
                count[arc] += weight[stream_in[seat]]
        counted[arc] = count[arc]

    unstopped, share, recount_all = len(cap), 0.0, True
    while unstopped:
        if recount_all:
            recount_all = False
            for arc in range(len(left)):
                if count[arc] > 0:
                    before = count[arc]
                    recount(arc)
                    left[arc] -= share * (before - count[arc])
                    enter(shares, arc, left[arc] / count[arc] if count[arc] else np.inf)
            replay(shares)
        if least(caps) < least(shares):
            found[0] = seats[take_least(caps)]
            stopped, share = found[: int(has(rising, found[0]))], np.inf
        elif least(shares) < np.inf:
            full = take_least(shares)
            if count[full] < 1e-4 * counted[full]:  # subtraction may have lost the small weights
                recount(full)
            if count[full] == 0:
                continue
            share = max(left[full], 0.0) / count[full]
            if share > min(least(shares), least(caps)):
                change(shares, full, share)
                continue
            stopped = found[: list_common(crossing[full], rising, found)]
            # When many stop at one rate, recounting the arcs beats a walk along each of their trees.
            walks = len(stopped) * starts[-1] / len(cap)
            recount_all = equal_weights and walks > len(left) * (1 + len(rising) / 32)
        else:
            raise ValueError("nothing limits a stream's rate")
        unstopped -= len(stopped)
        for seat in stopped:
            flip(rising, seat)
            stream = stream_in[seat]
            taken, its_weight = min(share * weight[stream], cap[stream]), weight[stream]
            rate[stream] = taken
            if not recount_all:
                for arc in arcs[starts[stream] : starts[stream + 1]]:
                    left[arc] -= taken
                    count[arc] -= its_weight


@kernel
def _fill(
    starts: Ints, arcs: Indices, seats: Ints, crossing: Bits, capacity: Floats, cap: Floats, weight: Floats
) -> Floats:
    room, equal_weights = 0, True
    for stream in range(len(seats)):
        if not 0 < weight[stream] < np.inf:
            raise ValueError("a stream's weight must be finite and above zero")
        room = max(room, seats[stream] + 1)
        equal_weights &= weight[stream] == weight[0]
    filling = _Filling(
        np.zeros(len(cap)),
        np.zeros((room + 63) // 64, np.uint64),
        np.empty(room, np.uint32),
        equal_weights,
        capacity.copy(),
        np.zeros(len(capacity)),
        np.zeros(len(capacity)),
        new_tournament(len(capacity)),
        new_tournament(len(cap)),
        np.empty(len(cap), np.uint32),
    )
    for stream in range(len(seats)):
        flip(filling.rising, seats[stream])
        filling.stream_in[seats[stream]] = stream
    for arc in range(len(capacity)):
        filling.counts[arc] = capacity[arc] < np.inf  # above zero, so that the first round counts it
    _dispatch_rates(starts, arcs, seats, crossing, cap, weight, filling)
    return filling.rate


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
