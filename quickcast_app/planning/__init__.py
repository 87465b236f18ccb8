"""Trees, partitions, rates, and the schemes that combine them. These names are the API for a scheme."""

from quickcast_app.planning.network import Network, Transfer, Tree
from quickcast_app.planning.rates import max_min_rates, rates_in_order
from quickcast_app.planning.schemes import Scheme
from quickcast_app.planning.streams import Streams
from quickcast_app.planning.submit import submit

__all__ = ["Network", "Scheme", "Streams", "Transfer", "Tree", "max_min_rates", "rates_in_order", "submit"]
