"""The networks and the traffic that a scheme is measured on. Every transfer has 10 receivers."""

import math
import random
from dataclasses import dataclass, replace
from functools import cache

from quickcast_app.network.load import load_topology
from quickcast_app.network.topology import Topology
from quickcast_app.simulation.runs import Contender, Run
from quickcast_app.simulation.workload import Traffic

_MIXED_SPEEDS = (0.1, 0.4, 1.0)  # as 10, 40 and 100 Gbit/s are
_NEARLY_FULL = {"GScale": 0.11, "Cogent": 0.13}


@dataclass(frozen=True)
class Case:
    network: str
    sizes: str
    load: float
    slots: int
    mixed: bool = False
    uplink: float | None = None  # each host's, in links' worth
    max_groups: float = math.inf

    def __str__(self) -> str:
        return f"{self.network}, {self.sizes}, λ = {self.load:g}"

    def run(self, scheme: str, seed: int) -> Run:
        topology = _with_mixed_speeds(self.network, seed) if self.mixed else _topology(self.network)
        if self.uplink:
            topology = _with_uplinks(self.network, self.uplink)
        traffic = Traffic(self.sizes, self.load, self.slots, 10)
        return Run(topology, traffic, Contender(scheme), seed, max_groups=self.max_groups)


_topology = cache(load_topology)


@cache
def _with_mixed_speeds(network: str, seed: int) -> Topology:
    topology, choose = _topology(network), random.Random(seed)
    links = (replace(link, capacity=link.capacity * choose.choice(_MIXED_SPEEDS)) for link in topology.links)
    return replace(topology, links=tuple(links))


@cache
def _with_uplinks(network: str, links: float) -> Topology:
    topology = _topology(network)
    uplink = links * topology.fastest
    return replace(
        topology, details={site: replace(topology.detail(site), uplink=uplink) for site in topology.sites}
    )


SUITES = {
    "standard": [
        Case(network, sizes, load, slots)
        for network, nearly_full in _NEARLY_FULL.items()
        for sizes in ("exponential", "pareto")
        for load, slots in ((0.01, 50_000), (0.1, 10_000), (nearly_full, 15_000), (1, 500))
    ],
    "facebook": [
        Case(network, sizes, load, slots)
        for network, sizes in (("GScale", "hadoop"), ("Cogent", "cache-follower"))
        for load, slots in ((0.01, 50_000), (0.1, 10_000), (1, 500))
    ],
    "mixed": [
        Case(network, sizes, load, slots, mixed=True)
        for network in _NEARLY_FULL
        for sizes in ("exponential", "pareto")
        for load, slots in ((0.002, 150_000), (0.02, 20_000))
    ],
}
SUITES |= {
    f"uplink-{links}": [replace(case, uplink=links) for case in SUITES["standard"]] for links in (1, 2)
}
# At the other loads, no switch ever holds so many.
SUITES["groups"] = [replace(case, max_groups=512) for case in SUITES["standard"] if case.load == 1]
