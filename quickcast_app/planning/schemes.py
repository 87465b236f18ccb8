"""The built-in schemes, and finding a scheme by its name."""

import copy
import math
from collections.abc import Iterator
from functools import partial
from itertools import islice, pairwise

import numpy as np
from numpy.typing import ArrayLike

from quickcast_app.errors import InputError
from quickcast_app.planning.deadline_trees import cut_at_relays, roomy_trees, scarcity
from quickcast_app.planning.kernel import Floats
from quickcast_app.planning.network import Network, Transfer, Tree
from quickcast_app.planning.partition import Partitioner, by_proximity
from quickcast_app.planning.plugins import describe_exception, find_object
from quickcast_app.planning.prices import Bidding, ageing, demands, rate_limits, relayed_rates, urgency
from quickcast_app.planning.rates import max_min_rates, rates_in_order
from quickcast_app.planning.relays import Recipe, plan_cascades
from quickcast_app.planning.stripes import judged_trees, plan_trees, work_ahead
from quickcast_app.planning.submit import arc_weights, submit, trees_in_turn

_ROOMY_TREES = 5


class Scheme:
    """QuickCast. Override either method, or both, to make a scheme of your own."""

    # `load_scheme` sets these from the user's options.
    name: str = ""
    n: int = 2
    pf: float = 1.1
    partitioner: Partitioner = staticmethod(by_proximity)
    uses_relays = (
        False  # if so, a plan that was made before receivers could relay is made again once they can
    )

    def place(self, network: Network, transfer: Transfer) -> list[Tree]:
        """Trees from the source. Each receiver is in one partition; trees with the same receivers are its stripes."""
        return submit(network, transfer, self.n, self.pf, self.partitioner)

    def plans_for_deadline(
        self, network: Network, transfer: Transfer, unreserved: Floats
    ) -> Iterator[list[Tree]]:
        """Plans to try in turn, until one fits. `unreserved` is each arc's mean free rate until the deadline."""
        yield self.place(network, transfer)
        if type(self).place is Scheme.place:  # a scheme with trees of its own gets no others
            yield [next(roomy_trees(network, transfer, unreserved))]

    def rates(self, network: Network) -> ArrayLike:
        """A rate for each of `network.streams`."""
        return max_min_rates(network, network.streams.priority)


class OneTree(Scheme):
    def place(self, network: Network, transfer: Transfer) -> list[Tree]:
        return trees_in_turn(network, transfer, [transfer.receivers])


class TwoTrees(Scheme):
    def place(self, network: Network, transfer: Transfer) -> list[Tree]:
        return trees_in_turn(network, transfer, self.partitioner(network, transfer, 2))


class Unicast(Scheme):
    def place(self, network: Network, transfer: Transfer) -> list[Tree]:
        return [network.steiner_tree(transfer.source, [receiver], 1) for receiver in transfer.receivers]


class FirstComeFirstServed(Scheme):
    def rates(self, network: Network) -> ArrayLike:
        streams = network.streams
        return rates_in_order(network, np.lexsort((streams.arrival, -streams.priority)).argsort())


class DCCast(OneTree, FirstComeFirstServed):
    pass


class DCCastTwoClusters(TwoTrees, FirstComeFirstServed):
    pass


class DeadlineDCCast(DCCast):
    """DDCCast: one tree, weighed by the load before the deadline. Spare capacity pulls the nearest bookings forward."""

    def plans_for_deadline(
        self, network: Network, transfer: Transfer, unreserved: Floats
    ) -> Iterator[list[Tree]]:
        links = slice(network.uplink(0))
        load = np.zeros(len(unreserved))
        load[links] = (network.capacity[links] - unreserved[links]) * (transfer.deadline - network.now)
        yield [
            network.steiner_tree(transfer.source, transfer.receivers, arc_weights(network, load, transfer))
        ]

    def rates(self, network: Network) -> ArrayLike:
        streams = network.streams
        return rates_in_order(
            network, np.lexsort((streams.arrival, -streams.priority, streams.deadline)).argsort()
        )


class ShortestRemainingFirst(OneTree):
    def rates(self, network: Network) -> ArrayLike:
        return rates_in_order(network, network.streams.residual / network.streams.priority)


class QuickCastPlus(Scheme):
    """Size-aware trees in stripes, and rates from link prices."""

    _priced_for = b""
    _demands: Floats

    def place(self, network: Network, transfer: Transfer) -> list[Tree]:
        return plan_trees(network, transfer, work_ahead(network, transfer))

    def plans_for_deadline(
        self, network: Network, transfer: Transfer, unreserved: Floats
    ) -> Iterator[list[Tree]]:
        yield self.place(network, transfer)
        yield (trees := list(islice(roomy_trees(network, transfer, unreserved), 2)))
        yield trees[:1]  # for a sender that cannot stripe, or switches with room for no more

    def bids(self, network: Network) -> Floats:
        return urgency(network) * ageing(network)

    def rates(self, network: Network) -> ArrayLike:
        # Prices change with events and not with the clock, so the length of a slot makes no difference.
        streams, limits = network.streams, rate_limits(network)
        facts = streams.key, streams.priority, limits, network.capacity
        if (situation := b"".join(map(np.ndarray.tobytes, facts))) != self._priced_for:
            self._priced_for, self._demands = situation, demands(network, self.bids(network), limits)
        return max_min_rates(network, self._demands)


class QuickCastRelay(QuickCastPlus):
    """Two cascades of trees, in which receivers forward what they have; or plus's trees, where those are as good."""

    uses_relays = True
    recipe = Recipe()
    bidding = Bidding()

    def place(self, network: Network, transfer: Transfer) -> list[Tree]:
        ahead = work_ahead(network, transfer)
        direct, *its_cost = judged_trees(network, transfer, ahead)
        if not transfer.relays or not transfer.volume:
            return direct
        cascades, *cost = plan_cascades(network, transfer, ahead, self.recipe)
        return cascades if math.prod(cost) < self.recipe.margin * math.prod(its_cost) else direct

    def plans_for_deadline(
        self, network: Network, transfer: Transfer, unreserved: Floats
    ) -> Iterator[list[Tree]]:
        yield self.place(network, transfer)
        trees = list(islice(roomy_trees(network, transfer, unreserved), _ROOMY_TREES))
        if transfer.relays and transfer.most_stripes > 1:
            yield plan_cascades(network, transfer, scarcity(network, unreserved), self.recipe)[0]
            cut = partial(cut_at_relays, network, transfer)
            yield from (cut(one) + cut(other, backwards=True) for one, other in pairwise(trees))
        yield from (trees[:3], trees[:1])

    def bids(self, network: Network) -> Floats:
        return urgency(network, self.bidding.steepness) * ageing(network, self.bidding.ageing)

    def rates(self, network: Network) -> ArrayLike:
        if not network.streams._table.cascades:
            return super().rates(network)
        return relayed_rates(network, self.bids(network), self.bidding)


BUILT_IN: dict[str, type[Scheme]] = {
    "quickcast": Scheme,
    "quickcast-plus": QuickCastPlus,
    "quickcast-relay": QuickCastRelay,
    "quickcast-np": OneTree,
    "quickcast-two": TwoTrees,
    "dccast": DCCast,
    "dccast-2cl": DCCastTwoClusters,
    "ddccast": DeadlineDCCast,
    "srpt": ShortestRemainingFirst,
    "unicast": Unicast,
}


def has_steady_rates(scheme: Scheme) -> bool:
    """Whether, with no cascades, the rates are known to stay until a stream starts, ends or meets its cap."""
    steady = Scheme.rates, FirstComeFirstServed.rates, QuickCastPlus.rates, QuickCastRelay.rates
    return getattr(scheme.rates, "__func__", None) in steady


def load_scheme(name: str, n: int = 2, pf: float = 1.1, given: object = None) -> Scheme:
    """A fresh scheme, by built-in name, entry point, `module:object` or `file.py:object`, or from what is `given`."""
    if n < 1:
        raise InputError(f"the number of partitions must be at least 1, not {n}")
    if not pf > 0:
        raise InputError(f"the partitioning factor must be above zero, not {pf}")
    found = given or BUILT_IN.get(name) or find_object(name, BUILT_IN)
    try:
        scheme = found() if callable(found) else copy.deepcopy(found)
    except Exception as error:
        raise InputError(f"cannot create scheme {name!r}: {describe_exception(error)}") from error
    if not isinstance(scheme, Scheme):
        raise InputError(f"{name!r} is not a scheme: it must be a subclass of quickcast_app.planning.Scheme")
    scheme.name, scheme.n, scheme.pf = name, n, pf
    return scheme
