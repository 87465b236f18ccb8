"""When a plan that a fault has bent is looked at again, and whether a fresh one is clearly better."""

from collections.abc import Mapping
from typing import TypeVar

STEADY_AFTER = 2.0  # seconds that a link must be back before a running plan is moved on to it
# The seconds before each review. There are several, as one plan may improve only after another has moved.
PAUSES = (1.0, 2.0, 4.0, 8.0, 16.0)
# A fresh plan must save some receiver this much, or carry far fewer bytes, and be no slower for all together.
_SAVED_SHARE, _SAVED_SECONDS, _FEWER_BYTES, _NO_SLOWER = 0.06, 1.0, 0.8, 1.01

Receiver = TypeVar("Receiver")


def is_better(
    new: Mapping[Receiver, float], old: Mapping[Receiver, float], new_volume: float, old_volume: float
) -> bool:
    """Each plan has the seconds that each receiver would still take, and the volume that links would carry."""
    if max(old.values()) < 2 * _SAVED_SECONDS or sum(new.values()) > _NO_SLOWER * sum(old.values()):
        return False
    sooner = any(new[it] < min(old[it] * (1 - _SAVED_SHARE), old[it] - _SAVED_SECONDS) for it in old)
    return sooner or new_volume < _FEWER_BYTES * old_volume
