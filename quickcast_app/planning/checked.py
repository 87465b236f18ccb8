"""Calls a scheme and checks its answers. The controller and the simulator both plan through here."""

import operator
from collections import Counter

import numpy as np

from quickcast_app.errors import QuickCastError
from quickcast_app.planning.kernel import Flags, Floats, Indices, Ints, kernel
from quickcast_app.planning.network import AGENT, Network, NetworkState, Transfer, Tree
from quickcast_app.planning.plugins import describe_exception
from quickcast_app.planning.schemes import Scheme
from quickcast_app.planning.streams import one_each

_OVERLOAD_TOLERANCE = 1e-6

_SOUND, _NOT_A_LINK, _DOWN, _TWICE, _MISSED, _DEAD_END = range(6)
_FAULTS = {
    _NOT_A_LINK: "a tree from {} holds an arc that does not join two sites",
    _DOWN: "a tree enters {} by a link that is down",
    _TWICE: "a tree reaches {} twice",
    _MISSED: "a tree does not lead from the source to {}",
    _DEAD_END: "a branch ends at {}, which is not in its partition",
}


class SchemeError(QuickCastError):
    """A scheme raised an exception, or gave an invalid tree or rates that do not fit."""


class _InvalidAnswer(Exception):
    pass


def scheme_error(scheme: Scheme, problem: str) -> SchemeError:
    return SchemeError(f"scheme {scheme.name or type(scheme).__name__!r} {problem}")


def place(state: NetworkState, scheme: Scheme, transfer: Transfer) -> list[dict[int, Tree]]:
    """Starts a stream on each of the scheme's trees. Returns each partition's by key, with parents' arcs first."""
    network = state.view
    try:
        partitions = _valid_plan(state, transfer, scheme.place(network, transfer))
    except _InvalidAnswer as error:
        raise scheme_error(scheme, f"gave an invalid plan: {error}") from None
    except Exception as error:
        raise scheme_error(scheme, f"failed to place a transfer: {describe_exception(error)}") from error
    return [enter(state, transfer, stripes, transfer.volume) for stripes in partitions]


def enter(state: NetworkState, transfer: Transfer, stripes: list[Tree], volume: float) -> dict[int, Tree]:
    """Starts one partition's streams on trees that are known to be valid."""
    entered, key = {}, None
    for tree in stripes:
        arcs, count = state.view.crossed(transfer.source, tree), len(tree.receivers)
        key = state.table.add(arcs, volume, transfer.arrival, transfer.priority, count, key, transfer.extra)
        entered[key] = tree
    return entered


def rates(state: NetworkState, scheme: Scheme) -> Floats:
    """The scheme's rate for each stream, lowered to the stream's cap if need be."""
    network = state.view
    if not len(network.streams):
        return np.zeros(0)
    try:
        given = one_each(scheme.rates(network), len(network.streams), "stream")
    except Exception as error:
        raise scheme_error(scheme, f"failed to give rates: {describe_exception(error)}") from error
    if not given.min() >= 0:
        raise scheme_error(scheme, "gave a rate that is negative or not a number")
    np.minimum(given, network.streams.cap, out=given)
    used = state.table.sum_per_arc(given)
    overloaded = used > state.capacity * (1 + _OVERLOAD_TOLERANCE)
    if overloaded.any():
        arc = int(overloaded.argmax())
        share = used[arc] / state.capacity[arc]
        raise scheme_error(scheme, f"overloaded {_describe(network, arc)}: {share:.2%} of its capacity")
    return given


def _valid_plan(state: NetworkState, transfer: Transfer, answer: object) -> list[list[Tree]]:
    """The stripes of each partition, less any that the transfer is too small for."""
    if not isinstance(answer, list | tuple) or not all(isinstance(tree, Tree) for tree in answer):
        raise _InvalidAnswer("place() must return a list of Tree objects")
    partitions: dict[tuple[int, ...], list[Tree]] = {}
    for tree in answer:
        stripes = partitions.setdefault(tuple(sorted(map(operator.index, tree.receivers))), [])
        if len(stripes) < transfer.most_stripes:
            stripes.append(tree)
    served = [receiver for partition in partitions for receiver in partition]
    if sorted(served) != sorted(transfer.receivers):
        times = Counter(served)
        for receiver in transfer.receivers:
            if times[receiver] != 1:
                raise _InvalidAnswer(f"{state.sites[receiver]!r} is in {times[receiver]} partitions, not 1")
        raise _InvalidAnswer("a partition holds a site that is not a receiver")
    return [
        [_valid_tree(state, transfer.source, tree) for tree in stripes] for stripes in partitions.values()
    ]


def _valid_tree(state: NetworkState, source: int, tree: Tree) -> Tree:
    arcs = np.asarray(tree.arcs)
    if arcs.ndim != 1 or not len(arcs) or arcs.dtype.kind not in "iu":
        raise _InvalidAnswer("a tree's arcs must be a list of one or more arc numbers")
    arcs, receivers = arcs.astype(np.int64), np.array(tree.receivers, np.int64)
    fault, site = _order_tree(*state.graph, state.up, source, receivers, arcs)
    if fault != _SOUND:
        raise _InvalidAnswer(_FAULTS[fault].format(repr(state.sites[site])))
    return Tree(tuple(receivers.tolist()), arcs)


@kernel
def _order_tree(
    head: Indices, first: Indices, leaving: Indices, up: Flags, source: int, receivers: Ints, arcs: Ints
) -> tuple[int, int]:
    """Sorts `arcs` with parents first, or returns a fault and the site that it concerns."""
    entry = np.full(len(first) - 1, -1)  # the arc into each site that the walk has yet to take
    for arc in arcs:
        if not 0 <= arc < len(head):
            return _NOT_A_LINK, source
        if not up[arc]:
            return _DOWN, head[arc]
        if entry[head[arc]] >= 0 or head[arc] == source:
            return _TWICE, head[arc]
        entry[head[arc]] = arc
    wanted = np.zeros(len(entry), np.bool_)
    for receiver in receivers:
        if entry[receiver] < 0:
            return _MISSED, receiver
        wanted[receiver] = True
    site, walked, found = source, 0, 0
    while True:
        is_leaf = True
        for at in range(first[site], first[site + 1]):
            if entry[head[leaving[at]]] == leaving[at]:
                entry[head[leaving[at]]], arcs[found], is_leaf = -1, leaving[at], False
                found += 1
        if is_leaf and not wanted[site] and site != source:
            return _DEAD_END, site
        if walked == found:
            break
        site = head[arcs[walked]]
        walked += 1
    for site in range(len(entry)):
        if entry[site] >= 0:
            return _MISSED, site
    return _SOUND, source


def _describe(network: Network, arc: int) -> str:
    tail, head = network.tail[arc], network.head[arc]
    if tail == AGENT:
        return f"the uplink of {network.sites[head]!r}"
    if head == AGENT:
        return f"the downlink of {network.sites[tail]!r}"
    return f"the link from {network.sites[tail]!r} to {network.sites[head]!r}"
