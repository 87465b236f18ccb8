"""The links as arrays that kernels can walk, and hop counts over them."""

from typing import NamedTuple

import numpy as np

from quickcast_app.planning.kernel import Flags, Floats, Indices, Ints, kernel


class Graph(NamedTuple):
    """Link i is the arcs 2i and 2i + 1, so `arc ^ 1` is the way back and `head[arc ^ 1]` is an arc's tail."""

    head: Indices
    first: Indices  # the arcs that leave a site are leaving[first[site] : first[site + 1]]
    leaving: Indices


def build_graph(sites: int, ends: Ints) -> Graph:
    """`ends` has one row per link, with its two sites."""
    tail = ends.ravel()
    first = np.concatenate(([0], np.cumsum(np.bincount(tail, minlength=sites))))
    arrays = ends[:, ::-1].ravel(), first, np.argsort(tail, kind="stable")
    return Graph(*(array.astype(np.uint32) for array in arrays))


@kernel
def count_hops(head: Indices, first: Indices, leaving: Indices, up: Flags, start: int) -> Floats:
    """The fewest hops from `start` to each site, infinite where no path is up."""
    hops = np.full(len(first) - 1, np.inf)
    hops[start] = 0
    queue = np.full(len(hops), start)
    done, queued = 0, 1
    while done < queued:
        site = queue[done]
        done += 1
        for at in range(first[site], first[site + 1]):
            arc = leaving[at]
            if hops[head[arc]] == np.inf and up[arc]:
                hops[head[arc]] = hops[site] + 1
                queue[queued] = head[arc]
                queued += 1
    return hops
