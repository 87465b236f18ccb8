"""quickcast-plus with one ingredient left out."""

from quickcast_app.planning import Network, Scheme, Transfer, Tree
from quickcast_app.planning.kernel import Floats
from quickcast_app.planning.prices import urgency
from quickcast_app.planning.schemes import QuickCastPlus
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


ABLATIONS = {
    "size-aware trees": SizeBlindTrees,
    "stripes": OneStripe,
    "partitions": OnePartition,
    "priced rates": FairRates,
    "ageing": NoAgeing,
}
