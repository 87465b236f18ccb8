"""quickcast-plus and quickcast-relay, each with one ingredient left out."""

import math
from dataclasses import replace

from quickcast_app.planning import Network, Scheme, Transfer, Tree
from quickcast_app.planning.kernel import Floats
from quickcast_app.planning.prices import Bidding, urgency
from quickcast_app.planning.relays import Recipe
from quickcast_app.planning.schemes import QuickCastPlus, QuickCastRelay
from quickcast_app.planning.stripes import plan_trees, work_ahead


class SizeBlindTrees(QuickCastPlus):
    """An arc's whole load counts against it, as in the paper."""

    def place(self, network: Network, transfer: Transfer) -> list[Tree]:
        return plan_trees(network, transfer, network.load / transfer.volume)


class OneStripe(QuickCastPlus):
    def place(self, network: Network, transfer: Transfer) -> list[Tree]:
        return plan_trees(network, transfer, work_ahead(network, transfer), stripe=False)


class OnePartition(QuickCastPlus):
    def place(self, network: Network, transfer: Transfer) -> list[Tree]:
        return plan_trees(network, transfer, work_ahead(network, transfer), split=False)


class FairRates(QuickCastPlus):
    rates = Scheme.rates


class NoAgeing(QuickCastPlus):
    def bids(self, network: Network) -> Floats:
        return urgency(network)


class NoRelays(QuickCastRelay):
    def place(self, network: Network, transfer: Transfer) -> list[Tree]:
        return super().place(network, replace(transfer, relays=()))


class OneCascade(QuickCastRelay):
    recipe = Recipe(cascades=1, margin=math.inf)


class OneTurn(QuickCastRelay):
    recipe = Recipe(turns=1)


class NoPooling(QuickCastRelay):
    bidding = Bidding(reach=0.0)


class GentleBids(QuickCastRelay):
    bidding = Bidding(steepness=0.5)


ABLATIONS: dict[str, dict[str, type[Scheme]]] = {
    "quickcast-plus": {
        "size-aware trees": SizeBlindTrees,
        "stripes": OneStripe,
        "partitions": OnePartition,
        "priced rates": FairRates,
        "ageing": NoAgeing,
    },
    "quickcast-relay": {
        "relays": NoRelays,
        "second cascade": OneCascade,
        "turns": OneTurn,
        "pooled bids": NoPooling,
        "steeper bids": GentleBids,
    },
}
