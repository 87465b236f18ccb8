"""The trees of quickcast-relay: two cascades, grown receiver by receiver, that take turns to avoid each other."""

from typing import NamedTuple

import numpy as np

from quickcast_app.planning.graph import Graph
from quickcast_app.planning.heap import clear, new_heap, pop, push
from quickcast_app.planning.kernel import Flags, Floats, Indices, Ints, kernel
from quickcast_app.planning.network import Network, Transfer, Tree, relay_lag

_LINKS_PER_PLAN = 10.0  # roughly; it turns the time that a relay adds into weight
_LEAST_FREE_GROUPS = 0.5  # the rest of a table is kept for plans with fewer trees


class Recipe(NamedTuple):
    """The constants of quickcast-relay's trees. None has a unit."""

    cascades: int = 2
    turns: int = 24
    tree_cost: float = 0.1  # of one more stream, as a multiple of the weight of an idle link
    waiting: float = 1.0  # how much of a stream's heaviest arc a receiver pays for joining it
    slowing: float = 2.0  # and of its path's excess over that, for each member that it slows down
    shared_penalty: float = 1.2  # for an arc that the transfer crossed twice in an earlier turn
    margin: float = 1.2  # cascades are taken if they cost at most this times what plus's trees do


class _Sites(NamedTuple):
    wanted: Flags
    holds: Flags
    relays: Flags


class _Cascade(NamedTuple):
    """Its streams are numbered as they are made, and so parents first."""

    owner: Ints  # by site, the stream that delivers to it
    root: Ints  # by stream
    arcs: Ints
    carrier: Ints  # for each of `arcs`, its stream


def plan_cascades(
    network: Network, transfer: Transfer, ahead: Floats, recipe: Recipe
) -> tuple[list[Tree], float, float]:
    """The trees, the sum of the receivers' times, and the trees' weight. See `_judge` for the units."""
    count, links, slowest = len(network.sites), network.uplink(0), network.capacity.min()
    sites = _Sites(*(np.zeros(count, np.bool_) for _ in range(3)))
    sites.wanted[list(transfer.receivers)] = True
    sites.holds[[transfer.source, *transfer.holders]] = True
    sites.relays[list(transfer.relays)] = True
    slowness = np.where(network.up, slowest / network.capacity, np.inf)
    # A relay waits for a whole chunk, and for a round trip to its receivers.
    usual = slowest / network.capacity[:links].mean()
    lag = relay_lag(transfer) * usual + 2 * network.delay[:links].mean() * slowest / (transfer.volume or 1)
    tree_cost = (recipe.tree_cost + _LINKS_PER_PLAN * lag / usual) * usual**2
    of_sites = slice(links + 2 * count)  # the arcs of single hosts follow these
    *cascades, waiting, weight = _search(
        *network._state.graph, sites, ahead[of_sites], slowness[of_sites], lag, tree_cost, recipe
    )
    crossed = network.head[np.concatenate([cascade.arcs for cascade in cascades])]
    if network.free_groups[crossed].min() < _LEAST_FREE_GROUPS:
        waiting = np.inf
    trees = []
    for lane, (owner, roots, arcs, carrier) in enumerate(cascades[: recipe.cascades]):
        members: list[list[int]] = [[] for _ in roots]
        for receiver, stream in zip(
            transfer.receivers, owner[list(transfer.receivers)].tolist(), strict=True
        ):
            members[stream].append(receiver)
        for stream, root in enumerate(roots.tolist()):
            trees.append(Tree(members[stream], arcs[carrier == stream], root, bool(lane)))
    return trees, waiting, weight


@kernel
def _search(
    head: Indices,
    first: Indices,
    leaving: Indices,
    sites: _Sites,
    ahead: Floats,
    slowness: Floats,
    lag: float,
    tree_cost: float,
    recipe: Recipe,
) -> tuple[_Cascade, _Cascade, float, float]:
    graph = Graph(head, first, leaving)
    plain = ((1 + ahead) * slowness) ** 2
    weights, nothing = plain.copy(), np.zeros(len(plain))
    last = _grow(graph, sites, weights, nothing, 1.0, tree_cost, recipe)
    best, least = (last, last, np.inf, np.inf), np.inf
    for turn in range(recipe.turns):
        before = _crossings(graph, last) if recipe.cascades > 1 else nothing
        other = _grow(graph, sites, weights, before, 1.0 + turn, tree_cost, recipe)
        last = last if recipe.cascades > 1 else other
        crossings = _crossings(graph, last) + _crossings(graph, other)
        waiting, weight = _judge(graph, last, other, crossings / 2, ahead, slowness, plain, lag)
        if waiting * weight < least:
            best, least = (last, other, waiting, weight), waiting * weight
        shared = crossings[: len(head)] > 1
        if not shared.any():
            break
        weights[: len(head)] *= np.where(shared, recipe.shared_penalty, 1.0)
        last = other
    return best


@kernel
def _crossings(graph: Graph, cascade: _Cascade) -> Floats:
    """How many of its streams cross each link, uplink and downlink."""
    links, count = len(graph.head), len(cascade.owner)
    crossings = np.zeros(links + 2 * count)
    for arc in cascade.arcs:
        crossings[arc] += 1
    for root in cascade.root:
        crossings[links + root] += 1
    crossings[links + count :] = cascade.owner >= 0
    return crossings


@kernel
def _judge(
    graph: Graph,
    one: _Cascade,
    other: _Cascade,
    load: Floats,
    ahead: Floats,
    slowness: Floats,
    plain: Floats,
    lag: float,
) -> tuple[float, float]:
    """Times are multiples of what the transfer would take alone on the slowest arc. Each relay adds `lag`."""
    count = len(one.owner)
    times, speed, late = np.zeros(len(load)), np.zeros(count), np.zeros(count)
    waiting, weight = 0.0, 0.0
    for arc in range(len(load)):
        if load[arc]:
            times[arc] = (ahead[arc] + load[arc]) * slowness[arc]
            weight += load[arc] * plain[arc]
    _add_speeds(len(graph.head), one, times, speed, late)
    _add_speeds(len(graph.head), other, times, speed, late)
    for site in range(count):
        if speed[site]:
            waiting += 2 / speed[site] + lag * late[site] / 2
    return waiting, weight


@kernel
def _add_speeds(links: int, cascade: _Cascade, times: Floats, speed: Floats, relays: Floats) -> None:
    """A receiver is as slow as the slowest arc of any stream on the way to it."""
    owner, root, arcs, carrier = cascade
    slowest, depth = np.zeros(len(root)), np.zeros(len(root))
    for at in range(len(arcs)):
        slowest[carrier[at]] = max(slowest[carrier[at]], times[arcs[at]])
    for site in range(len(owner)):
        if owner[site] >= 0:
            slowest[owner[site]] = max(slowest[owner[site]], times[links + len(owner) + site])
    for stream in range(len(root)):
        parent = owner[root[stream]]
        slowest[stream] = max(slowest[stream], times[links + root[stream]])
        if parent >= 0:
            slowest[stream], depth[stream] = max(slowest[stream], slowest[parent]), depth[parent] + 1
    for site in range(len(owner)):
        if owner[site] >= 0:
            speed[site] += 1 / slowest[owner[site]]
            relays[site] += depth[owner[site]]


@kernel
def _grow(
    graph: Graph,
    sites: _Sites,
    plain: Floats,
    before: Floats,
    aversion: float,
    tree_cost: float,
    recipe: Recipe,
) -> _Cascade:
    """Attaches the cheapest receiver again and again: by a new stream, or by a branch of one that it has."""
    head, first, leaving = graph
    links, count, wanted = len(head), len(sites.wanted), np.count_nonzero(sites.wanted)
    weight = plain * (1 + aversion * before)
    owner, root, members = np.full(count, -1), np.zeros(wanted, np.int64), np.zeros(wanted)
    heaviest = np.zeros(wanted)  # of each stream's arcs, and of those above it
    arcs, carrier, streams = [0][:0], [0][:0], 0
    # Each site's best path so far: its cost, weight, heaviest arc, last arc, and stream, or -1 for a new one.
    cost, length, peak = np.zeros(count), np.zeros(count), np.zeros(count)
    via, origin, heap = np.zeros(count, np.int64), np.zeros(count, np.int64), new_heap(count)

    def start(site: int, price: float, stream: int) -> None:
        if price < cost[site]:
            cost[site], length[site], peak[site], via[site], origin[site] = price, price, 0.0, -1, stream
            push(heap, site, price)

    for _ in range(wanted):
        clear(heap)
        cost[:] = np.inf
        for stream in range(streams):
            if owner[root[stream]] >= 0:
                heaviest[stream] = max(heaviest[stream], heaviest[owner[root[stream]]])
            start(root[stream], recipe.waiting * heaviest[stream], stream)
        for at in range(len(arcs)):
            start(int(head[arcs[at]]), recipe.waiting * heaviest[carrier[at]], carrier[at])
        for site in range(count):
            if sites.holds[site] or (sites.relays[site] and owner[site] >= 0):
                start(site, weight[links + site] + tree_cost, -1)
        while True:
            if not heap.length[0]:
                raise ValueError("no path that is up leads to every receiver")
            site = pop(heap)
            if sites.wanted[site] and owner[site] < 0:
                break
            stream = origin[site]
            for at in range(first[site], first[site + 1]):
                arc = leaving[at]
                further, highest = length[site] + weight[arc], max(peak[site], weight[arc])
                price = further
                if stream >= 0:
                    price += recipe.slowing * members[stream] * max(0.0, highest - heaviest[stream])
                after = int(head[arc])
                if price < cost[after]:
                    cost[after], length[after], peak[after] = price, further, highest
                    via[after], origin[after] = arc, stream
                    push(heap, after, price)
        stream = origin[site] if origin[site] >= 0 else streams
        owner[site], heaviest[stream] = stream, max(heaviest[stream], peak[site], plain[links + count + site])
        members[stream] += 1
        while via[site] >= 0:
            arcs.append(via[site])
            carrier.append(stream)
            weight[via[site]] += aversion * plain[via[site]]
            site = int(head[via[site] ^ 1])
        if stream == streams:
            root[stream], streams = site, streams + 1
            heaviest[stream] = max(heaviest[stream], weight[links + site])
            weight[links + site] += aversion * plain[links + site]
    return _Cascade(owner, root[:streams], np.array(arcs), np.array(carrier))
