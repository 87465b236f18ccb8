"""quickcast-relay, but with cascades even for the small transfers that tests can afford."""

from dataclasses import replace

from quickcast_app.planning.relays import plan_cascades
from quickcast_app.planning.schemes import QuickCastRelay
from quickcast_app.planning.stripes import work_ahead


class EagerRelay(QuickCastRelay):
    name = "eager"

    def place(self, network, transfer):
        if not transfer.relays:
            return super().place(network, transfer)
        large = replace(transfer, most_stripes=10**6)
        return plan_cascades(network, large, work_ahead(network, transfer), self.recipe)[0]
