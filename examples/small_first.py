"""A scheme of your own. Try it with:

quickcast simulate --scheme quickcast,examples/small_first.py:SmallFirst --seed 1-5
"""

import numpy as np
from numpy.typing import ArrayLike

from quickcast_app.planning import Network, Scheme, max_min_rates


class SmallFirst(Scheme):
    """QuickCast's trees, with a larger share for streams that have little left and many receivers."""

    def rates(self, network: Network) -> ArrayLike:
        streams = network.streams
        # On the controller a stream may have nothing left but repairs, so keep the divisor above zero.
        left = np.maximum(streams.residual, 1e-9)
        return max_min_rates(network, weights=streams.priority * streams.receiver_count / left)
