"""The rates of quickcast-plus and quickcast-relay: streams bid for arcs, whose prices rise until all fits."""

from typing import NamedTuple

import numpy as np

from quickcast_app.planning.kernel import Floats, Indices, Ints, inner_kernel, kernel
from quickcast_app.planning.network import Network
from quickcast_app.planning.streams import Streams, StreamTable

_ROUNDS = 16
_TOP_UPS = 12  # several, as a stream that rises lets its children rise
_AGEING = 2.0  # the oldest stream's bid grows by up to this multiple
_MIN_RESIDUAL = 0.01  # of its volume: a stream that only has repairs left must not outbid everything


class Bidding(NamedTuple):
    """The constants of quickcast-relay's rates. None has a unit."""

    steepness: float = 0.85  # a bid is inverse to this power of what is left
    ageing: float = _AGEING
    reach: float = (
        0.5  # a child helps its parent to pay while its backlog is below this share of its residual
    )
    rounds: int = _ROUNDS


def urgency(network: Network, steepness: float = 0.5) -> Floats:
    """Many receivers and little left make a stream bid more."""
    streams = network.streams
    left = np.maximum(streams.residual, _MIN_RESIDUAL * streams.volume)
    most = left.max() or 1
    bids: Floats = streams.receiver_count / np.maximum(left / most, 1e-12) ** steepness
    if cascades := streams._table.cascades:  # in those, a stream's receivers lack different amounts
        rows, lacking = streams._table.cascade_rows, cascades.lacking
        least = _MIN_RESIDUAL * streams.volume[rows[cascades.streams.max(axis=1)]]
        each = (lacking > 0) / np.maximum(np.maximum(lacking, least) / most, 1e-12) ** steepness
        bids[rows] = np.maximum(bids[rows] / streams.receiver_count[rows], cascades.sum_per_stream(each))
    return bids


def ageing(network: Network, most: float = _AGEING) -> Floats:
    """A factor that grows with age. Its yardstick is the longest that a transfer under way must take."""
    streams, capacity = network.streams, network.capacity
    age = np.maximum(network.now - streams.arrival, 0)
    longest = (age + streams.residual / capacity[capacity < np.inf].max()).max()
    factors: Floats = 1 + most * (age / (longest or 1)) ** 2
    return factors


def rate_limits(network: Network) -> Floats:
    """The caps, but for the simulator's, which say only that a stream cannot send more than it has left."""
    cap = network.streams.cap
    return np.where((cap == network.streams.residual) & (cap > 0), np.inf, cap)


def demands(
    network: Network, bids: Floats, limits: Floats, reach: float = 0.0, rounds: int = _ROUNDS
) -> Floats:
    """The rate that each stream buys, which is its priority times (its bid / its tree's price) ** 4."""
    streams = network.streams
    weights = bids**4 * streams.priority / streams.stripe_count
    with np.errstate(over="ignore"):
        ties = np.clip(1 - streams.backlog / np.maximum(reach * streams.residual, 1e-300), 0, 1)
    return _demands(*streams._table.trees, network.capacity, limits, weights, *_feeds(network), ties, rounds)


def relayed_rates(network: Network, bids: Floats, bidding: Bidding) -> Floats:
    """What each stream buys, cut to fit. The rest goes to the highest bids, as far as their roots can feed them."""
    streams = network.streams
    bought = demands(network, bids, streams.cap.copy(), bidding.reach, bidding.rounds)
    order = np.argsort(-bids * streams.priority**0.25, kind="stable")
    table, feeds, limits = streams._table, _feeds(network), streams.cap.copy()
    rates = _fit(*table.trees, network.capacity, limits, bought, order, *feeds)
    # In the simulator a cap is what is left to send, but two streams to one receiver need only that together.
    if (last := (limits == streams.residual) & (limits > 0)).any():
        needed = rates * _needed_shares(table, rates)
        if (spare := last & (needed < rates)).any():
            limits[spare] = needed[spare]
            rates = _fit(*table.trees, network.capacity, limits, rates, order, *feeds)
    # A root may have its first chunk sooner than expected, so its stream gets what nobody else wants.
    parent, lead = feeds
    if network._state.keeps_alive and (lead < 0).any():
        rates = _fit(*table.trees, network.capacity, limits, rates, order, parent, np.maximum(lead, 0))
    return rates


def _needed_shares(table: StreamTable, rates: Floats) -> Floats:
    """Of its rate, what each stream needs for its receivers to be done in one unit of time."""
    cascades, rows = table.cascades, table.cascade_rows
    together = table.sum_per_partition(rates)
    shares = np.minimum(Streams(table).residual / np.maximum(together, 1e-300), 1.0)
    shares[rows] = _member_shares(cascades.streams, cascades.head_start, cascades.lacking, rates[rows])
    return shares


@kernel
def _member_shares(streams: Ints, head_start: Floats, lacking: Floats, rates: Floats) -> Floats:
    shares = np.zeros(len(rates))
    for member in range(len(lacking)):
        intake, needs = 1e-300, lacking[member] + head_start[member, 0] + head_start[member, 1]
        for stream in streams[member]:
            intake += rates[stream] if stream >= 0 else 0.0
        for stream in streams[member]:
            if stream >= 0 and lacking[member] > 0:
                shares[stream] = max(shares[stream], min(needs / intake, 1.0))
    return shares


def _feeds(network: Network) -> tuple[Ints, Floats]:
    """Each stream's parent, and how much faster than that it can send for a slot."""
    return network.streams.parent, network.streams.backlog / network.slot


@inner_kernel
def _fed(stream: int, rates: Floats, parent: Ints, lead: Floats) -> float:
    return np.inf if parent[stream] < 0 else max(rates[parent[stream]] + lead[stream], 0.0)


@kernel
def _demands(
    starts: Ints,
    arcs: Indices,
    capacity: Floats,
    limit: Floats,
    weight: Floats,
    parent: Ints,
    lead: Floats,
    ties: Floats,
    rounds: int,
) -> Floats:
    price, demand, bought = np.ones(len(capacity)), weight.copy(), np.zeros(len(weight))
    bid, offer, cost = np.sqrt(np.sqrt(weight)), np.zeros(len(weight)), np.zeros(len(weight))
    for turn in range(rounds):
        used = np.zeros(len(capacity))
        for stream in range(len(weight)):
            bought[stream] = demand[stream] if limit[stream] else 0.0
            if turn:  # before that a demand is not yet a rate, so it cannot be compared with a limit
                bought[stream] = min(demand[stream], limit[stream], _fed(stream, bought, parent, lead))
            for arc in arcs[starts[stream] : starts[stream + 1]]:
                used[arc] += bought[stream]
        # The fourth root would just fill an arc whose streams pay for no other. Steps that are twice as long
        # settle sooner, so long as a short one follows each.
        long_step = 0 < turn < rounds - 2 and turn % 2 == 0
        for arc in range(len(capacity)):
            step = np.sqrt(used[arc] / capacity[arc])
            price[arc] *= step if long_step else np.sqrt(step)
        for stream in range(len(weight)):
            total = 0.0
            for arc in arcs[starts[stream] : starts[stream + 1]]:
                total += price[arc]
            offer[stream], cost[stream] = bid[stream], total
        # A child that would buy more than its parent feeds it pools its bid and its price with the parent's.
        for stream in range(len(weight) - 1, -1, -1):
            above = parent[stream]
            if above >= 0 and offer[stream] * cost[above] > offer[above] * cost[stream]:
                offer[above] += ties[stream] * offer[stream]
                cost[above] += ties[stream] * cost[stream]
            demand[stream] = min(max((offer[stream] / cost[stream]) ** 4, 1e-100), 1e100)
    return demand


@kernel
def _fit(
    starts: Ints,
    arcs: Indices,
    capacity: Floats,
    limit: Floats,
    demand: Floats,
    order: Ints,
    parent: Ints,
    lead: Floats,
) -> Floats:
    rates, used = np.zeros(len(demand)), np.zeros(len(capacity))
    for stream in range(len(rates)):
        rates[stream] = min(demand[stream], limit[stream], _fed(stream, rates, parent, lead))
        for arc in arcs[starts[stream] : starts[stream + 1]]:
            rates[stream] = min(rates[stream], 2 * capacity[arc])
        for arc in arcs[starts[stream] : starts[stream + 1]]:
            used[arc] += rates[stream]
    left = capacity.copy()
    for stream in range(len(rates)):
        overload = 1.0
        for arc in arcs[starts[stream] : starts[stream + 1]]:
            overload = max(overload, used[arc] / capacity[arc])
        rates[stream] = min(rates[stream] / overload, _fed(stream, rates, parent, lead))
        for arc in arcs[starts[stream] : starts[stream + 1]]:
            left[arc] -= rates[stream]
    for _ in range(_TOP_UPS):
        rose = False
        for stream in order:
            more = min(limit[stream], _fed(stream, rates, parent, lead)) - rates[stream]
            for arc in arcs[starts[stream] : starts[stream + 1]]:
                more = min(more, left[arc])
            if more > 1e-9 * rates[stream]:
                rates[stream] += more
                rose = True
                for arc in arcs[starts[stream] : starts[stream + 1]]:
                    left[arc] -= more
        if not rose:
            break
    return rates
