"""The rates of quickcast-plus: streams bid for arcs, and those with little left bid most."""

import numpy as np

from quickcast_app.planning.kernel import Floats, Indices, Ints, kernel
from quickcast_app.planning.network import Network
from quickcast_app.planning.rates import max_min_rates

_ROUNDS = 12


def urgency(network: Network) -> Floats:
    streams = network.streams
    left = np.maximum(streams.residual, 0.01 * streams.volume)
    left = np.maximum(left / (left.max() or 1), 1e-12)
    bids: Floats = streams.receiver_count / np.sqrt(left)
    return bids


def priced_rates(network: Network, bids: Floats) -> Floats:
    streams = network.streams
    weights = bids**4 * streams.priority / streams.stripe_count
    return max_min_rates(network, _demands(*streams._table.trees, network.capacity, streams.cap, weights))


@kernel
def _demands(starts: Ints, arcs: Indices, capacity: Floats, cap: Floats, weight: Floats) -> Floats:
    price, demand = np.ones(len(capacity)), weight.copy()
    for round_ in range(_ROUNDS):
        used = np.zeros(len(capacity))
        for stream in range(len(cap)):
            wanted = min(demand[stream], cap[stream]) if round_ or not cap[stream] else demand[stream]
            for arc in arcs[starts[stream] : starts[stream + 1]]:
                used[arc] += wanted
        for arc in range(len(capacity)):
            price[arc] *= np.sqrt(np.sqrt(used[arc] / capacity[arc]))
        for stream in range(len(cap)):
            total = 0.0
            for arc in arcs[starts[stream] : starts[stream + 1]]:
                total += price[arc]
            demand[stream] = min(max(weight[stream] / total**4, 1e-100), 1e100)
    return demand
