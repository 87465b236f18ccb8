"""A mean completion time that no scheme can beat, even one that relays, reroutes or knows the future.

All that a site receives comes over its own links. Taken as one server, they finish their transfers soonest,
on average, by serving the shortest remaining first (Schrage, 1968). Nor can a transfer end sooner than its
source's and its receiver's links allow it alone. For each site, the greater of those two sums holds.
"""

import heapq
import math
from collections import defaultdict

from quickcast_app.network.topology import Topology
from quickcast_app.planning.network import AGENT, NetworkState
from quickcast_app.simulation.workload import Request, Workload


def least_mean(topology: Topology, workload: Workload) -> float:
    network = NetworkState(topology.scaled_to(1.0)).view
    capacity, tail, head = network.capacity, network.tail, network.head
    sends, takes = {}, {}
    for site, name in enumerate(network.sites):
        sends[name] = min(capacity[(tail == site) & (head != AGENT)].sum(), capacity[network.uplink(site)])
        takes[name] = min(capacity[(head == site) & (tail != AGENT)].sum(), capacity[network.downlink(site)])
    bound_for: dict[str, list[Request]] = defaultdict(list)
    for request in sorted(workload, key=lambda request: request.arrival):
        for receiver in request.receivers:
            bound_for[receiver].append(request)
    total = 0.0
    for name, requests in bound_for.items():
        alone = sum(math.ceil(it.arrival) + it.volume / min(sends[it.source], takes[name]) for it in requests)
        queued = _sum_of_ends([(math.ceil(it.arrival), it.volume / takes[name]) for it in requests])
        total += max(alone, queued) - sum(it.arrival for it in requests)
    return float(total / sum(map(len, bound_for.values())))


def _sum_of_ends(jobs: list[tuple[float, float]]) -> float:
    """Under shortest remaining first. Each job is its release and its length, in order of release."""
    left: list[float] = []
    now = total = 0.0
    for release, length in [*jobs, (math.inf, 0.0)]:
        while left and now + left[0] <= release:
            now += heapq.heappop(left)
            total += now
        if left:
            left[0] -= release - now
        now = release
        heapq.heappush(left, length)
    return total
