"""The yardstick of the paper's Fig. 6."""

from quickcast_app.planning import Network, Transfer, Tree
from quickcast_app.planning.schemes import FirstComeFirstServed


class FewestEdges(FirstComeFirstServed):
    """One tree of as few edges as can be found, whatever the load. Rates do not affect its bandwidth."""

    def place(self, network: Network, transfer: Transfer) -> list[Tree]:
        return [network.steiner_tree(transfer.source, transfer.receivers, 1)]
