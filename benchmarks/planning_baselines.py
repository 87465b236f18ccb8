"""What the planner is measured against: Submit on networkx, and progressive filling in plain Python."""

from itertools import combinations

import networkx as nx
from networkx.algorithms.approximation import steiner_tree
from scipy.cluster.hierarchy import linkage, to_tree


class NetworkxSubmit:
    """Submit with n = 2, on networkx's faster method. That is undirected, so a link has one load."""

    def __init__(self, links: list[tuple[str, str]]) -> None:
        self.graph = nx.Graph(links)
        nx.set_edge_attributes(self.graph, 0.0, "load")
        self.hops = dict(nx.all_pairs_shortest_path_length(self.graph))

    def submit(self, source: str, receivers: list[str], volume: float, pf: float = 1.1) -> list[nx.Graph]:
        for _, _, link in self.graph.edges(data=True):
            link["weight"] = link["load"] + volume
        single = self._tree(source, receivers)
        top = to_tree(linkage([self.hops[a][b] for a, b in combinations(receivers, 2)], "average"))
        partitions = [[receivers[index] for index in half.pre_order()] for half in (top.left, top.right)]
        split = sum(self._tree(source, partition).size("weight") for partition in partitions)
        if split <= pf * single.size("weight"):
            return [self._loaded(self._tree(source, partition), volume) for partition in partitions]
        return [self._loaded(single, volume)]

    def _tree(self, source: str, receivers: list[str]) -> nx.Graph:
        return steiner_tree(self.graph, [source, *receivers], method="mehlhorn")

    def _loaded(self, tree: nx.Graph, volume: float) -> nx.Graph:
        for a, b in tree.edges:
            self.graph[a][b]["load"] += volume
            self.graph[a][b]["weight"] += volume
        return tree


def textbook_filling(trees: list[list[int]], capacity: list[float]) -> list[float]:
    """Each round counts the trees still rising on each arc, raises them all, and stops those on a full one."""
    rates, left = [0.0] * len(trees), list(capacity)
    rising = list(range(len(trees)))
    while rising:
        count = [0] * len(left)
        for tree in rising:
            for arc in trees[tree]:
                count[arc] += 1
        used = [arc for arc, users in enumerate(count) if users]
        step = min(left[arc] / count[arc] for arc in used)
        for arc in used:
            left[arc] -= step * count[arc]
        full = {arc for arc in used if left[arc] <= 1e-12 * capacity[arc]}
        for tree in rising:
            rates[tree] += step
        rising = [tree for tree in rising if full.isdisjoint(trees[tree])]
    return rates


def indexed_filling(trees: list[list[int]], capacity: list[float]) -> list[float]:
    """The same rates, from an index of the trees on each arc and counts that are kept up to date."""
    crossing: list[list[int]] = [[] for _ in capacity]
    for tree, arcs in enumerate(trees):
        for arc in arcs:
            crossing[arc].append(tree)
    rates, left, count = [0.0] * len(trees), list(capacity), list(map(len, crossing))
    used = list(range(len(capacity)))
    while used := [arc for arc in used if count[arc]]:
        share, full = min((left[arc] / count[arc], arc) for arc in used)
        for tree in crossing[full]:
            if not rates[tree]:
                rates[tree] = share
                for arc in trees[tree]:
                    left[arc] -= share
                    count[arc] -= 1
    return rates
