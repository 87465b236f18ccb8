"""What other traffic leaves of a link for transfers. The controller and the simulator share this rule."""

import numpy as np
from numpy.typing import ArrayLike

from quickcast_app.planning.kernel import Floats

HEADROOM = 0.1  # of the other traffic, which needs free capacity to show that it wants more
FLOOR = 0.05  # of the capacity, so that transfers stay alive


def left_for_transfers(capacity: Floats | float, share: Floats | float, other: ArrayLike) -> Floats:
    left = np.maximum(FLOOR * capacity, capacity - (1 + HEADROOM) * np.asarray(other))
    return np.asarray(np.minimum(share * capacity, left))
