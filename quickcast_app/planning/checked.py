"""Calls a scheme and checks its answers. The controller and the simulator both plan through here."""

import operator
from collections import Counter

import numpy as np

from quickcast_app.errors import QuickCastError
from quickcast_app.planning.kernel import Floats
from quickcast_app.planning.network import AGENT, Network, NetworkState, Transfer, Tree
from quickcast_app.planning.plugins import describe_exception
from quickcast_app.planning.schemes import Scheme
from quickcast_app.planning.streams import one_each

_OVERLOAD_TOLERANCE = 1e-6


class SchemeError(QuickCastError):
    """A scheme raised an exception, or gave an invalid tree or rates that do not fit."""


class _InvalidAnswer(Exception):
    pass


def scheme_error(scheme: Scheme, problem: str) -> SchemeError:
    return SchemeError(f"scheme {scheme.name or type(scheme).__name__!r} {problem}")


def place(state: NetworkState, scheme: Scheme, transfer: Transfer) -> dict[int, Tree]:
    """Starts a stream on each of the scheme's trees, and returns them by key, with parents' arcs first."""
    network = state.view
    try:
        trees = _valid_plan(network, transfer, scheme.place(network, transfer))
    except _InvalidAnswer as error:
        raise scheme_error(scheme, f"gave an invalid plan: {error}") from None
    except Exception as error:
        raise scheme_error(scheme, f"failed to place a transfer: {describe_exception(error)}") from error
    placed = {}
    for tree in trees:
        arcs = network.crossed(transfer.source, tree)
        key = state.table.add(arcs, transfer.volume, transfer.arrival, transfer.priority, len(tree.receivers))
        placed[key] = tree
    return placed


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


def _valid_plan(network: Network, transfer: Transfer, answer: object) -> list[Tree]:
    if not isinstance(answer, list | tuple) or not all(isinstance(tree, Tree) for tree in answer):
        raise _InvalidAnswer("place() must return a list of Tree objects")
    served = [operator.index(receiver) for tree in answer for receiver in tree.receivers]
    if sorted(served) != sorted(transfer.receivers):
        times = Counter(served)
        for receiver in transfer.receivers:
            if times[receiver] != 1:
                raise _InvalidAnswer(f"{network.sites[receiver]!r} is in {times[receiver]} partitions, not 1")
        raise _InvalidAnswer("a partition holds a site that is not a receiver")
    return [_valid_tree(network, transfer.source, tree) for tree in answer]


def _valid_tree(network: Network, source: int, tree: Tree) -> Tree:
    arcs = np.asarray(tree.arcs)
    if arcs.ndim != 1 or not len(arcs) or arcs.dtype.kind not in "iu":
        raise _InvalidAnswer("a tree's arcs must be a list of one or more arc numbers")
    numbers = arcs.tolist()
    if not 0 <= min(numbers) <= max(numbers) < network.uplink(0):
        raise _InvalidAnswer("a tree holds an arc that does not join two sites")
    if not (up := network.up[arcs]).all():
        raise _InvalidAnswer(f"{_describe(network, arcs[up.argmin()])} is down")
    leaving: dict[int, list[tuple[int, int]]] = {}
    for arc, tail, head in zip(
        numbers, network.tail[arcs].tolist(), network.head[arcs].tolist(), strict=True
    ):
        leaving.setdefault(tail, []).append((arc, head))
    receivers, reached, frontier, ordered = set(tree.receivers), {source}, [source], []
    for site in frontier:
        if site not in leaving and site not in receivers and site != source:
            raise _InvalidAnswer(f"a branch ends at {network.sites[site]!r}, which is not in its partition")
        for arc, head in leaving.pop(site, ()):
            if head in reached:
                raise _InvalidAnswer(f"a tree reaches {network.sites[head]!r} twice")
            reached.add(head)
            frontier.append(head)
            ordered.append(arc)
    if missed := receivers - reached:
        raise _InvalidAnswer(f"a tree does not reach {network.sites[min(missed)]!r}")
    if leaving:
        raise _InvalidAnswer(f"a tree has arcs from {network.sites[min(leaving)]!r}, which it does not reach")
    return Tree(tuple(map(int, tree.receivers)), np.array(ordered))


def _describe(network: Network, arc: int) -> str:
    tail, head = network.tail[arc], network.head[arc]
    if tail == AGENT:
        return f"the uplink of {network.sites[head]!r}"
    if head == AGENT:
        return f"the downlink of {network.sites[tail]!r}"
    return f"the link from {network.sites[tail]!r} to {network.sites[head]!r}"
