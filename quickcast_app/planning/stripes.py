"""The trees of quickcast-plus: a few ways to partition a transfer, each with two stripes, and the best of them."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from quickcast_app.planning.kernel import Floats
from quickcast_app.planning.network import Network, Transfer, Tree

_OTHER_STRIPE_PENALTY = 3.0  # the weight of an arc that the other stripe crosses, as a multiple
_SHARED_ARC_PENALTY = 1.5  # the same for an arc that both crossed in an earlier turn
_MOST_TURNS = 8
_WEIGHT_EXPONENT = 1.0  # a plan that weighs 1% more must be this many percent faster
_SLACK = 1 - 1e-6  # so that rounding never passes for a gain

Groups = list[list[int]]


class _Partition(NamedTuple):
    stripes: list[Tree]
    load: Floats  # on each arc, in volumes of this transfer
    times: Floats  # until each arc that it crosses has carried that and what goes first; 0 on the others


def work_ahead(network: Network, transfer: Transfer) -> Floats:
    """The delay that a transfer would suffer or cause on each arc, as a load in its own volumes.

    Of two streams that meet, the smaller goes first, so the other waits for the smaller one's residual.
    """
    streams, volume = network.streams, transfer.volume or 1.0
    shares = 1 / streams.stripe_count
    if cascades := streams._table.cascades:
        rows = streams._table.cascade_rows
        shares[rows] = 1 / (1 + (cascades.sum_per_stream(1.0 * (cascades.streams.min(axis=1) >= 0)) > 0))
    return streams.sum_per_arc(np.minimum(streams.residual / volume, 1) * shares)


def plan_trees(
    network: Network, transfer: Transfer, ahead: Floats, stripe: bool = True, split: bool = True
) -> list[Tree]:
    return judged_trees(network, transfer, ahead, stripe, split)[0]


def judged_trees(
    network: Network, transfer: Transfer, ahead: Floats, stripe: bool = True, split: bool = True
) -> tuple[list[Tree], float, float]:
    """The trees, the sum of the receivers' times, and the trees' weight."""
    search = _Search(network, transfer, ahead, stripe and transfer.most_stripes > 1 and transfer.volume > 0)
    best = search.plan([list(transfer.receivers)])
    if split:
        for groups in search.splits(best[0]):
            plan = search.plan(groups)
            if search.cost(plan) < _SLACK * search.cost(best):
                best = plan
    return [tree for partition in best for tree in partition.stripes], *search.judge(best)


class _Search:
    def __init__(self, network: Network, transfer: Transfer, ahead: Floats, stripe: bool) -> None:
        self._network, self._transfer, self._ahead, self._stripe = network, transfer, ahead, stripe
        self._slowness = network.capacity.min() / network.capacity  # free of units
        self._weights = self._weights_behind(ahead)
        self._lightest = self._tree(transfer.receivers, self._weights)

    def splits(self, whole: _Partition) -> Iterator[Groups]:
        for groups in (self._by_branch(), self._at_bottleneck(whole)):
            if len(groups) > 1:
                yield groups

    def plan(self, groups: Groups) -> list[_Partition]:
        """The group with most receivers will go first, and each later one waits for those before it."""
        plan, ahead = [], self._ahead
        for receivers in sorted(groups, key=len, reverse=True):
            weights = self._weights_behind(ahead)
            first = self._lightest if len(groups) == 1 else self._tree(receivers, weights)
            plan.append(
                self._striped(first, weights, ahead) if self._stripe else self._partition_on([first], ahead)
            )
            ahead = ahead + plan[-1].load
        return plan

    def judge(self, plan: list[_Partition]) -> tuple[float, float]:
        waiting = sum(len(each.stripes[0].receivers) * each.times.max() for each in plan)
        return float(waiting), float(sum(each.load @ self._weights for each in plan))

    def cost(self, plan: list[_Partition]) -> float:
        waiting, weight = self.judge(plan)
        return waiting * math.pow(weight, _WEIGHT_EXPONENT)

    def _striped(self, first: Tree, weights: Floats, ahead: Floats) -> _Partition:
        """Two trees take turns to move away from each other, for as long as an arc of both holds them back."""
        best, last, contested = None, first, None
        for turn in range(_MOST_TURNS):
            avoiding = weights.copy()
            avoiding[last.arcs] *= _OTHER_STRIPE_PENALTY + turn
            other = self._tree(first.receivers, avoiding)
            pair = self._partition_on([last, other], ahead)
            if best is None or pair.times.max() < _SLACK * best.times.max():
                best = pair
            shared = last.arcs[pair.load[last.arcs] == 1]
            if not (best.load[best.times == best.times.max()] == 1).all() or set(shared) == contested:
                break
            weights[shared] *= _SHARED_ARC_PENALTY
            last, contested = other, set(shared)
        assert best
        one, other = best.stripes
        return best._replace(stripes=[one]) if set(one.arcs) == set(other.arcs) else best

    def _by_branch(self) -> Groups:
        """The lightest tree's branches at the source share no link, so parting them costs no bandwidth."""
        source, branch = self._transfer.source, dict[int, int]()
        for _, tail, head in self._walk(self._lightest):
            branch[head] = head if tail == source else branch[tail]
        groups: dict[int, list[int]] = {}
        for receiver in self._transfer.receivers:
            groups.setdefault(branch[receiver], []).append(receiver)
        return list(groups.values())

    def _at_bottleneck(self, whole: _Partition) -> Groups:
        """Parts the receivers behind the slowest arcs from those that would gain most by not waiting for them."""
        network, receivers = self._network, self._transfer.receivers
        times = whole.times.tolist()
        alone = np.array([times[network.downlink(receiver)] for receiver in receivers])
        for tree in whole.stripes:
            slowest = {self._transfer.source: times[network.uplink(self._transfer.source)]}
            for arc, tail, head in self._walk(tree):
                slowest[head] = max(slowest[tail], times[arc])
            alone = np.maximum(alone, [slowest[receiver] for receiver in receivers])
        ranked = np.sort(alone)
        gains = np.arange(1, len(ranked) + 1) * (_SLACK * ranked[-1] - ranked)
        is_fast = alone <= ranked[gains.argmax()] / _SLACK
        sites = np.array(receivers)
        return [group.tolist() for group in (sites[is_fast], sites[~is_fast]) if len(group)]

    def _partition_on(self, stripes: list[Tree], ahead: Floats) -> _Partition:
        crossed = np.concatenate([self._network.crossed(self._transfer.source, tree) for tree in stripes])
        load = np.bincount(crossed, minlength=len(ahead)) / len(stripes)
        return _Partition(stripes, load, np.where(load > 0, (ahead + load) * self._slowness, 0.0))

    def _weights_behind(self, ahead: Floats) -> Floats:
        """Squared, since a tree is as slow as its worst arc."""
        weights: Floats = ((1 + ahead) * self._slowness) ** 2
        return weights

    def _tree(self, receivers: Sequence[int], weights: Floats) -> Tree:
        return self._network.steiner_tree(self._transfer.source, receivers, weights)

    def _walk(self, tree: Tree) -> Iterator[tuple[int, int, int]]:
        """Each arc with its tail and head, parents first."""
        network, arcs = self._network, tree.arcs
        return zip(arcs.tolist(), network.tail[arcs].tolist(), network.head[arcs].tolist(), strict=True)
