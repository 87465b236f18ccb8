"""The rates of quickcast-plus: streams bid for arcs, and an arc's price rises until what they buy fits."""

import numpy as np

from quickcast_app.planning.kernel import Floats, Indices, Ints, kernel
from quickcast_app.planning.network import Network

_ROUNDS = 16
_AGEING = 2.0  # the oldest stream's bid grows by up to this multiple
_MIN_RESIDUAL = 0.01  # of its volume: a stream that only has repairs left must not outbid everything


def urgency(network: Network) -> Floats:
    """Many receivers and little left make a stream bid more."""
    streams = network.streams
    left = np.maximum(streams.residual, _MIN_RESIDUAL * streams.volume)
    bids: Floats = streams.receiver_count / np.sqrt(np.maximum(left / (left.max() or 1), 1e-12))
    return bids


def ageing(network: Network) -> Floats:
    """A factor that grows with age. Its yardstick is the longest that a transfer under way must take."""
    streams, capacity = network.streams, network.capacity
    age = np.maximum(network.now - streams.arrival, 0)
    longest = (age + streams.residual / capacity[capacity < np.inf].max()).max()
    factors: Floats = 1 + _AGEING * (age / (longest or 1)) ** 2
    return factors


def rate_limits(network: Network) -> Floats:
    """The caps, but for the simulator's, which say only that a stream cannot send more than it has left."""
    cap = network.streams.cap
    return np.where((cap == network.streams.residual) & (cap > 0), np.inf, cap)


def demands(network: Network, bids: Floats, limits: Floats) -> Floats:
    """The rate that each stream buys, which is its priority times (its bid / its tree's price) ** 4."""
    streams = network.streams
    weights = bids**4 * streams.priority / streams.stripe_count
    return _demands(*streams._table.trees, network.capacity, limits, weights)


@kernel
def _demands(starts: Ints, arcs: Indices, capacity: Floats, limit: Floats, weight: Floats) -> Floats:
    price, demand = np.ones(len(capacity)), weight.copy()
    for turn in range(_ROUNDS):
        used = np.zeros(len(capacity))
        for stream in range(len(weight)):
            # In the first turn a demand is not yet a rate, so it cannot be compared with a limit.
            bought = min(demand[stream], limit[stream]) if turn or not limit[stream] else demand[stream]
            for arc in arcs[starts[stream] : starts[stream + 1]]:
                used[arc] += bought
        # The fourth root would just fill an arc whose streams pay for no other. Steps that are twice as long
        # settle sooner, so long as a short one follows each.
        long_step = 0 < turn < _ROUNDS - 2 and turn % 2 == 0
        for arc in range(len(capacity)):
            step = np.sqrt(used[arc] / capacity[arc])
            price[arc] *= step if long_step else np.sqrt(step)
        for stream in range(len(weight)):
            total = 0.0
            for arc in arcs[starts[stream] : starts[stream + 1]]:
                total += price[arc]
            demand[stream] = min(max(weight[stream] / total**4, 1e-100), 1e100)
    return demand
