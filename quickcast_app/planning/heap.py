"""A binary min-heap of the integers below a bound, whose keys can be lowered. For use inside kernels."""

from typing import NamedTuple

import numpy as np

from quickcast_app.planning.kernel import Floats, Ints, inner_kernel, kernel


class Heap(NamedTuple):
    items: Ints
    keys: Floats
    position: Ints  # of each item in `items`, or -1
    length: Ints  # one number, in an array so that it can change


@kernel
def new_heap(bound: int) -> Heap:
    return Heap(np.zeros(bound, np.int64), np.zeros(bound), np.full(bound, -1), np.zeros(1, np.int64))


@inner_kernel
def push(heap: Heap, item: int, key: float) -> None:
    """Adds `item`, or lowers its key."""
    items, keys, position, length = heap
    at = position[item]
    if at < 0:
        at = length[0]
        length[0] += 1
    while at > 0 and keys[(at - 1) >> 1] > key:
        above = (at - 1) >> 1
        items[at], keys[at], position[items[above]] = items[above], keys[above], at
        at = above
    items[at], keys[at], position[item] = item, key, at


@inner_kernel
def least_key(heap: Heap) -> float:
    return heap.keys[0] if heap.length[0] else np.inf


@inner_kernel
def pop(heap: Heap) -> int:
    """Removes and returns the item with the least key."""
    items, keys, position, length = heap
    least: int = items[0]
    length[0] -= 1
    last = length[0]
    item, key = items[last], keys[last]
    at = 0
    while 2 * at + 1 < last:
        below = 2 * at + 1
        if below + 1 < last and keys[below + 1] < keys[below]:
            below += 1
        if keys[below] >= key:
            break
        items[at], keys[at], position[items[below]] = items[below], keys[below], at
        at = below
    items[at], keys[at], position[item] = item, key, at
    position[least] = -1
    return least


@inner_kernel
def clear(heap: Heap) -> None:
    for at in range(heap.length[0]):
        heap.position[heap.items[at]] = -1
    heap.length[0] = 0
