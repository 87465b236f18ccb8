"""Finds the least of n keys that change, for use inside kernels.

Key i is element n + i of one array, and element j below n is the lesser of elements 2j and 2j + 1. Unlike a
heap, this has no branch to mispredict, and replaying it after every key has changed costs next to nothing.
"""

import numpy as np

from quickcast_app.planning.kernel import Floats, inner_kernel, kernel


@kernel
def new_tournament(count: int) -> Floats:
    """Every key starts infinite."""
    return np.full(2 * max(count, 1), np.inf)


@inner_kernel
def enter(tournament: Floats, item: int, key: float) -> None:
    """Sets a key, which counts only after `replay`."""
    tournament[len(tournament) // 2 + item] = key


@inner_kernel
def replay(tournament: Floats) -> None:
    for at in range(len(tournament) // 2 - 1, 0, -1):
        tournament[at] = min(tournament[2 * at], tournament[2 * at + 1])


@inner_kernel
def change(tournament: Floats, item: int, key: float) -> None:
    at = len(tournament) // 2 + item
    while at:
        tournament[at] = key
        key = min(key, tournament[at ^ 1])
        at >>= 1


@inner_kernel
def least(tournament: Floats) -> float:
    return float(tournament[1])


@inner_kernel
def take_least(tournament: Floats) -> int:
    """The item with the least key, which then becomes infinite."""
    count, at = len(tournament) // 2, 1
    while at < count:
        at = 2 * at + int(tournament[2 * at + 1] < tournament[2 * at])
    change(tournament, at - count, np.inf)
    return at - count
