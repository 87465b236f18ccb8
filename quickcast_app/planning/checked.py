"""Calls a scheme and checks its answers. The controller and the simulator both plan through here."""

import operator
from collections import Counter, defaultdict
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from quickcast_app.errors import QuickCastError
from quickcast_app.planning.cascades import Held, Piece, parents_first
from quickcast_app.planning.floors import booked_rates
from quickcast_app.planning.kernel import Flags, Floats, Indices, Ints, kernel
from quickcast_app.planning.network import AGENT, Network, NetworkState, Transfer, Tree, relay_lag
from quickcast_app.planning.plugins import describe_exception
from quickcast_app.planning.schemes import Scheme
from quickcast_app.planning.streams import one_each
from quickcast_app.planning.within_sites import Sited, by_sender

_OVERLOAD_TOLERANCE = 1e-6
_NEARLY_NONE = 1e-10  # of a capacity, by which schemes divide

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


class Entered(NamedTuple):
    """Streams that start and stop together: one partition's stripes, or all of a transfer's cascades."""

    trees: dict[int, Tree]  # by key, each with its root, and with parents first
    members: dict[int, int]  # in cascades, each receiver's number


def place(
    state: NetworkState, scheme: Scheme, transfer: Transfer, held: Mapping[int, Held] | None = None
) -> list[Entered]:
    """Starts a stream on each of the scheme's trees. `held` is for receivers that have some of the content."""
    entered = []
    for part in parts(state, transfer):
        sited, plan = Sited(state, part, held), []
        if sited.transfer.receivers:
            with _blaming(scheme):
                plan = _valid_plan(state, sited.transfer, scheme.place(sited.network, sited.transfer))
        entered += [enter(state, part, trees, held) for trees in sited.to_hosts(plan)]
    return entered


def plans_for_deadline(
    state: NetworkState, scheme: Scheme, transfer: Transfer, unreserved: Floats
) -> Iterator[list[list[Tree]]]:
    """No host follows a neighbour that is still receiving, since a booking could not count on it."""
    if not (sited := Sited(state, transfer, None)).transfer.receivers:
        yield sited.to_hosts([])
        return
    with _blaming(scheme):
        for answer in scheme.plans_for_deadline(sited.network, sited.transfer, sited.for_sites(unreserved)):
            plan = _valid_plan(state, sited.transfer, answer)
            distinct = [trees if is_cascade(trees) else _distinct_stripes(trees) for trees in plan]
            yield sited.to_hosts(distinct, whole_sites=True)


def _distinct_stripes(trees: list[Tree]) -> list[Tree]:
    """Where there is no other way, a second comes out the same as the first."""
    return list({it.arcs.tobytes(): replace(it, receivers=trees[0].receivers) for it in trees}.values())


@contextmanager
def _blaming(scheme: Scheme) -> Iterator[None]:
    try:
        yield
    except _InvalidAnswer as error:
        raise scheme_error(scheme, f"gave an invalid plan: {error}") from None
    except Exception as error:
        raise scheme_error(scheme, f"failed to place a transfer: {describe_exception(error)}") from error


def parts(state: NetworkState, transfer: Transfer) -> list[Transfer]:
    """One for each holder that is to send, as its source."""
    if not (transfer.holders or transfer.receiving):
        return [transfer]
    return [_part_of(transfer, *pair) for pair in by_sender(state, transfer).items()]


def _part_of(transfer: Transfer, holder: int, receivers: tuple[int, ...]) -> Transfer:
    others = tuple(site for site in (transfer.source, *transfer.holders) if site != holder)
    relays = tuple(filter(set(receivers).__contains__, transfer.relays))
    return replace(transfer, source=holder, receivers=receivers, holders=others, relays=relays)


def is_cascade(trees: Collection[Tree]) -> bool:
    receivers = {receiver for tree in trees for receiver in tree.receivers}
    return any(tree.backwards or tree.root in receivers for tree in trees)


def enter(
    state: NetworkState, transfer: Transfer, trees: list[Tree], held: Mapping[int, Held] | None = None
) -> Entered:
    """Starts a partition's stripes, or cascades, on trees that are known to be valid."""
    table, cascade, entered = state.table, is_cascade(trees), dict[int, Tree]()
    for tree in trees:
        volume = max(held[site].lacking for site in tree.receivers) if held else transfer.volume
        facts = volume, transfer.arrival, transfer.priority, len(tree.receivers)
        beside = None if cascade else next(iter(entered), None)
        entered[table.add(state.view.crossed(transfer.source, tree), *facts, beside, transfer.extra)] = tree
    if not cascade:
        return Entered(entered, {})
    pieces = [Piece(key, tree.root or 0, tree.receivers, tree.backwards) for key, tree in entered.items()]
    held = held or defaultdict(lambda: Held(0.0, transfer.volume))
    members = table.cascades.add(pieces, held, relay_lag(transfer) * transfer.volume)
    table.follow_cascades()
    return Entered(entered, members)


def rates(state: NetworkState, scheme: Scheme) -> Floats:
    """What is booked for each stream, and the scheme's share of the rest."""
    if not state.table.count:
        return np.zeros(0)
    if not state.calendar:
        return _scheme_rates(state, scheme)
    capacity, caps, floors = state.capacity.copy(), state.view.streams.cap.copy(), booked_rates(state)
    try:
        state.capacity[:] = np.maximum(capacity - state.table.sum_per_arc(floors), _NEARLY_NONE * capacity)
        state.table.set_cap(slice(None), np.maximum(caps - floors, 0))
        return floors + _scheme_rates(state, scheme)
    finally:
        state.capacity[:] = capacity
        state.table.set_cap(slice(None), caps)


def _scheme_rates(state: NetworkState, scheme: Scheme) -> Floats:
    """Lowered to each stream's cap if need be."""
    network = state.view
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
    """The stripes of each partition, less any that the transfer is too small for; or its cascades, as one."""
    if not isinstance(answer, list | tuple) or not all(isinstance(tree, Tree) for tree in answer):
        raise _InvalidAnswer("place() must return a list of Tree objects")
    partitions: dict[tuple[bool, object, tuple[int, ...]], list[Tree]] = {}
    roots = {transfer.source, *transfer.holders, *transfer.relays}
    for tree in answer:
        root = _root_of(state, tree, roots, transfer.source)
        receivers = tuple(sorted(map(operator.index, tree.receivers)))
        stripes = partitions.setdefault((bool(tree.backwards), root, receivers), [])
        if len(stripes) < transfer.most_stripes:
            stripes.append(Tree(tree.receivers, tree.arcs, root, bool(tree.backwards)))
    _check_served(
        state, transfer, [it for backwards, _, group in partitions if not backwards for it in group]
    )
    if from_the_end := [it for backwards, _, group in partitions if backwards for it in group]:
        _check_served(state, transfer, from_the_end, " backwards")
    plan = [[_valid_tree(state, tree) for tree in stripes] for stripes in partitions.values()]
    trees = [tree for stripes in plan for tree in stripes]
    return [_valid_cascades(transfer, trees, len(plan))] if is_cascade(trees) else plan


def _root_of(state: NetworkState, tree: Tree, roots: set[int], source: int) -> int:
    if tree.root is not None:
        if tree.root not in roots:
            raise _InvalidAnswer(
                "a tree's root must be the source, or one of the transfer's holders or relays"
            )
        return operator.index(tree.root)
    if len(roots) == 1:
        return source
    view, arcs = state.view, _arcs_of(tree).clip(0, len(state.graph.head) - 1)
    return min(
        roots.intersection(view.tail[arcs].tolist()).difference(view.head[arcs].tolist()), default=source
    )


def _arcs_of(tree: Tree) -> Ints:
    arcs = np.asarray(tree.arcs)
    if arcs.ndim != 1 or not len(arcs) or arcs.dtype.kind not in "iu":
        raise _InvalidAnswer("a tree's arcs must be a list of one or more arc numbers")
    return arcs.astype(np.int64)


def _check_served(state: NetworkState, transfer: Transfer, served: list[int], how: str = "") -> None:
    if sorted(served) != sorted(transfer.receivers):
        times = Counter(served)
        for receiver in transfer.receivers:
            if times[receiver] != 1:
                raise _InvalidAnswer(
                    f"{state.sites[receiver]!r} is in {times[receiver]} partitions{how}, not 1"
                )
        raise _InvalidAnswer("a partition holds a site that is not a receiver")


def _valid_cascades(transfer: Transfer, trees: list[Tree], partitions: int) -> list[Tree]:
    if not transfer.relays:
        raise _InvalidAnswer("a transfer with no relays cannot be sent backwards")
    if partitions < len(trees):
        raise _InvalidAnswer("a partition of a cascade has one tree, and no stripes")
    ordered = parents_first([Piece(at, it.root, it.receivers, it.backwards) for at, it in enumerate(trees)])
    if len(ordered) < len(trees):
        raise _InvalidAnswer("its relays feed each other in a circle")
    return [trees[piece.key] for piece in ordered]


def _valid_tree(state: NetworkState, tree: Tree) -> Tree:
    arcs, receivers = _arcs_of(tree), np.array(tree.receivers, np.int64)
    assert tree.root is not None
    fault, site = _order_tree(*state.graph, state.up, tree.root, receivers, arcs)
    if fault != _SOUND:
        raise _InvalidAnswer(_FAULTS[fault].format(repr(state.sites[site])))
    return Tree(tuple(receivers.tolist()), arcs, tree.root, tree.backwards)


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
    whose = "of" if arc < network.uplink(len(network.sites)) else "of a host at"
    if tail == AGENT:
        return f"the uplink {whose} {network.sites[head]!r}"
    if head == AGENT:
        return f"the downlink {whose} {network.sites[tail]!r}"
    return f"the link from {network.sites[tail]!r} to {network.sites[head]!r}"
