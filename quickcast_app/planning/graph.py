"""The links as arrays that kernels can walk, and hop counts over them."""

from typing import NamedTuple

import numpy as np

from quickcast_app.planning.kernel import Flags, Floats, Ints, kernel


class Graph(NamedTuple):
    """Link i is the arcs 2i and 2i + 1, so `arc ^ 1` is the way back and `head[arc ^ 1]` is an arc's tail."""

    head: Ints
    first: Ints  # the arcs that leave a site are leaving[first[site] : first[site + 1]]
    leaving: Ints


def build_graph(sites: int, ends: Ints) -> Graph:
    """`ends` has one row per link, with its two sites."""
    tail = ends.ravel()
    first = np.concatenate(([0], np.cumsum(np.bincount(tail, minlength=sites))))
    return Graph(ends[:, ::-1].flatten(), first, np.argsort(tail, kind="stable"))


@kernel
def count_hops(head: Ints, first: Ints, leaving: Ints, up: Flags, starts: Ints, ends: Ints) -> Floats:
    """The fewest hops from each start to each end, infinite where no path is up."""
    table = np.empty((len(starts), len(ends)))
    hops = np.empty(len(first) - 1)
    queue = np.empty(len(hops), np.int64)
    for row in range(len(starts)):
        hops[:] = np.inf
        hops[starts[row]] = 0
        queue[0] = starts[row]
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
        for column in range(len(ends)):
            table[row, column] = hops[ends[column]]
    return table
