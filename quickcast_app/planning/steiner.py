"""Light directed Steiner trees: grow one by shortest paths, then improve it by local search.

The growth is Takahashi and Matsuyama's heuristic. The moves are key-path exchange and key-vertex elimination
(see Uchoa and Werneck, "Fast local search for Steiner trees in graphs"), here on arcs whose two directions
weigh differently. A key site is the source, a receiver or a fork, and a key path joins two of them.

A tree is held as `entry`: for each site, the arc that enters it.
"""

from typing import NamedTuple

import numpy as np

from quickcast_app.planning.graph import Graph
from quickcast_app.planning.heap import Heap, clear, least_key, new_heap, pop, push
from quickcast_app.planning.kernel import Flags, Floats, Indices, Ints, inner_kernel, kernel

_NO_ARC = -1
_OUTSIDE, _ATTACHED, _ORPHANED = 0, 1, 2


class _Layout(NamedTuple):
    """A tree in depth-first order, where a site's subtree is order[position[site] :][: size[site]]."""

    entry: Ints
    order: Ints
    position: Ints
    size: Ints
    is_key: Flags
    role: Ints


class _Scratch(NamedTuple):
    """Working space that a move borrows, so that its cost follows what it touches and not the network."""

    heap: Heap
    distance: Floats
    onward: Ints  # the next arc on a site's best path to an orphan
    touched: Ints
    turning_cost: Floats
    orphans: Ints  # the top site of each subtree that is cut off
    changed: Ints  # sites whose entry the move would set ...
    new_entry: Ints  # ... and what to


@kernel
def steiner_arcs(
    head: Indices, first: Indices, leaving: Indices, up: Flags, weight: Floats, source: int, receivers: Ints
) -> Ints:
    """The tree's arcs, parents first; none if a receiver is cut off. Makes down arcs' `weight` infinite."""
    for arc in range(len(head)):
        if not up[arc]:
            weight[arc] = np.inf
        elif not weight[arc] >= 0:
            raise ValueError("an arc's weight is negative or not a number")
    graph = Graph(head, first, leaving)
    sites = len(first) - 1
    wanted = np.zeros(sites, np.bool_)
    for receiver in receivers:
        wanted[receiver] = True
    wanted[source] = True
    entry = _grow(graph, weight, source, wanted)
    for receiver in receivers:
        if entry[receiver] == _NO_ARC:
            return np.empty(0, np.int64)
    tree = _Layout(entry, _ints(sites), _ints(sites), _ints(sites), wanted.copy(), _ints(sites))
    _lay_out(graph, tree, source, wanted)
    if len(receivers) > 1:  # a shortest path cannot be improved
        _improve(graph, weight, tree, source, wanted)
    arcs = _ints(tree.size[source] - 1)
    for at in range(len(arcs)):
        arcs[at] = entry[tree.order[at + 1]]
    return arcs


@kernel
def _ints(count: int) -> Ints:
    return np.zeros(count, np.int64)


@kernel
def _grow(graph: Graph, weight: Floats, source: int, wanted: Flags) -> Ints:
    """Joins the nearest receiver again and again, in one run of Dijkstra that restarts from each new path."""
    head, first, leaving = graph
    entry = np.full(len(wanted), _NO_ARC, np.int64)
    via = _ints(len(wanted))
    distance = np.full(len(wanted), np.inf)
    distance[source] = 0
    heap = new_heap(len(wanted))
    push(heap, source, 0.0)
    missing = np.count_nonzero(wanted) - 1
    while missing and heap.length[0]:
        site = pop(heap)
        if wanted[site] and site != source and entry[site] == _NO_ARC:
            while site != source and entry[site] == _NO_ARC:
                missing -= wanted[site]
                entry[site], distance[site] = via[site], 0
                push(heap, site, 0.0)
                site = head[via[site] ^ 1]
            continue
        for at in range(first[site], first[site + 1]):
            arc, through = leaving[at], distance[site]
            while through + weight[arc] < distance[head[arc]]:
                through += weight[arc]
                after = head[arc]
                distance[after], via[after] = through, arc
                if wanted[after] or _degree(graph, after) != 2:
                    push(heap, after, through)
                    break
                arc = _other_way_out(graph, after, arc ^ 1)
    return entry


@inner_kernel
def _degree(graph: Graph, site: int) -> int:
    return int(graph.first[site + 1] - graph.first[site])


@inner_kernel
def _other_way_out(graph: Graph, site: int, arc: int) -> int:
    """Most of a WAN's sites have two links. A search runs straight through those, and spares the heap."""
    return int(graph.leaving[graph.first[site]] ^ graph.leaving[graph.first[site] + 1] ^ arc)


@inner_kernel
def _lay_out(graph: Graph, tree: _Layout, source: int, wanted: Flags) -> None:
    """Fills in the rest of `tree` from its `entry`."""
    head, first, leaving = graph
    entry, order, position, size, is_key, role = tree
    # The stack of sites to visit grows down from the end of `order`, which never meets those visited.
    count, top = 0, len(order) - 1
    order[top] = source
    while top < len(order):
        site = order[top]
        top += 1
        order[count], position[site], size[site], role[site] = site, count, 1, _ATTACHED
        count += 1
        children = 0
        for at in range(first[site], first[site + 1]):
            if entry[head[leaving[at]]] == leaving[at]:
                children += 1
                order[top - children] = head[leaving[at]]
        top -= children
        is_key[site] = wanted[site] or children > 1
    for at in range(count - 1, 0, -1):
        size[head[entry[order[at]] ^ 1]] += size[order[at]]


@kernel
def _improve(graph: Graph, weight: Floats, tree: _Layout, source: int, wanted: Flags) -> None:
    """Tries each key site once, from the leaves up."""
    sites = len(wanted)
    scratch = _Scratch(
        new_heap(sites),
        np.full(sites, np.inf),
        _ints(sites),
        _ints(sites),
        np.zeros(sites),
        _ints(sites),
        _ints(2 * sites),
        _ints(2 * sites),
    )
    for site in tree.order[tree.size[source] - 1 : 0 : -1].copy():
        for without_site in range(1 if wanted[site] else 2):
            if tree.entry[site] == _NO_ARC or not tree.is_key[site]:
                break
            if _move(graph, weight, tree, scratch, site, without_site == 1):
                _lay_out(graph, tree, source, wanted)


@inner_kernel
def _move(
    graph: Graph, weight: Floats, tree: _Layout, scratch: _Scratch, site: int, without_site: bool
) -> bool:
    """Cuts the key path above `site`, or all those around it, and rejoins the pieces if that is lighter."""
    head = graph.head
    entry, order, position, size, is_key, role = tree
    orphans, changed, new_entry = scratch.orphans, scratch.changed, scratch.new_entry

    # What is cut and what is orphaned are together one run of the depth-first order.
    top = site
    while not is_key[head[entry[top] ^ 1]]:
        top = head[entry[top] ^ 1]
    start, end = position[top], position[top] + size[top]
    saved, changes, adrift = 0.0, 0, 0
    at = start
    while at < end:
        here = order[at]
        saved += weight[entry[here]]
        if is_key[here] and not (without_site and here == site):
            orphans[adrift] = here
            adrift += 1
            for inside in range(at, at + size[here]):
                role[order[inside]] = _ORPHANED
            at += size[here]
        else:
            role[here], changed[changes], new_entry[changes] = _OUTSIDE, here, _NO_ARC
            changes += 1
            at += 1

    budget = saved * (1 - 1e-9)  # so that rounding never passes for a gain
    while adrift:
        here, cost = _nearest_attached(graph, weight, tree, scratch, adrift, budget)
        if here < 0:
            break
        budget -= cost
        while role[here] != _ORPHANED:
            role[here] = _ATTACHED
            arc = scratch.onward[here]
            here = head[arc]
            changed[changes], new_entry[changes] = here, arc
            changes += 1
        # The orphan is entered at `here`, so the arcs from its old top down to there turn round.
        while role[head[entry[here] ^ 1]] == _ORPHANED:
            arc = entry[here] ^ 1
            here = head[arc]
            changed[changes], new_entry[changes] = here, arc
            changes += 1
        for inside in range(position[here], position[here] + size[here]):
            role[order[inside]] = _ATTACHED
        adrift -= 1
        for at in range(adrift):
            if orphans[at] == here:
                orphans[at] = orphans[adrift]

    for at in range(changes):
        role[changed[at]] = _OUTSIDE
        if not adrift:
            entry[changed[at]] = new_entry[at]
    if adrift:
        for at in range(start, end):
            role[order[at]] = _ATTACHED
    return not adrift


@inner_kernel
def _nearest_attached(
    graph: Graph, weight: Floats, tree: _Layout, scratch: _Scratch, adrift: int, budget: float
) -> tuple[int, float]:
    """Searches backwards from the orphans for the attached site that reaches one most cheaply, or -1."""
    head, first, leaving = graph
    entry, order, position, size, _, role = tree
    heap, distance, onward, touched, turning_cost, orphans, _, _ = scratch
    nearest, seen = -1, 0
    orphan, at, end = 0, 0, 0
    while True:
        # First every orphaned site, at the cost of turning its subtree to hang from it; then Dijkstra.
        if at < end:
            site = order[at]
            at += 1
            arc = entry[site]
            cost = turning_cost[site] = turning_cost[head[arc ^ 1]] + weight[arc ^ 1] - weight[arc]
        elif orphan < adrift:
            site = orphans[orphan]
            orphan += 1
            at, end = position[site] + 1, position[site] + size[site]
            cost = turning_cost[site] = 0.0
        elif least_key(heap) < budget:
            site = pop(heap)
            cost = distance[site]
        else:
            break
        for index in range(first[site], first[site + 1]):
            back, through = leaving[index], cost
            while role[head[back]] != _ORPHANED:
                before = head[back]
                through += weight[back ^ 1]
                if through >= min(budget, distance[before]):
                    break
                onward[before] = back ^ 1
                if role[before] == _ATTACHED:
                    nearest, budget = before, through
                    break
                if distance[before] == np.inf:
                    touched[seen] = before
                    seen += 1
                distance[before] = through
                if _degree(graph, before) != 2:
                    push(heap, before, through)
                    break
                back = _other_way_out(graph, before, back ^ 1)
    clear(heap)
    for index in range(seen):
        distance[touched[index]] = np.inf
    return nearest, budget
