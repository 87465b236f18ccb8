"""The paper's optimisation model (its Fig. 3), made linear and solved by HiGHS.

The names i, j, v, e, t, f, theta, nu and gamma are the paper's. docs/paper.md lists what differs and why.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NamedTuple

import highspy
import networkx as nx

from quickcast_app.errors import InputError, QuickCastError
from quickcast_app.network.topology import Topology
from quickcast_app.planning.schemes import BUILT_IN, QuickCastPlus, load_scheme
from quickcast_app.simulation.slots import simulate
from quickcast_app.simulation.workload import Request, Workload

MOST_TRANSFERS = 8
MOST_VARIABLES = 50_000
SMALLEST_VOLUME = 1e-3  # well above the solver's tolerances
COMPARABLE = [
    scheme for scheme in BUILT_IN if not issubclass(BUILT_IN[scheme], QuickCastPlus)
]  # the model has no stripes or relays


@dataclass(frozen=True)
class Partition:
    id: str | int  # the transfer's
    receivers: list[str]
    tree: list[tuple[str, str]]
    rates: dict[int, float]  # by slot
    completion: float


@dataclass(frozen=True)
class Optimum:
    mean: float
    lower_bound: float  # no schedule has a lower mean; equal to `mean` once that is proved optimal
    bandwidth: float
    finished: bool  # False if time ran out, when a schedule with the same mean may use less bandwidth
    partitions: list[Partition]


class _Model(NamedTuple):
    highs: Any
    topology: Topology
    capacity: dict[tuple[str, str], float]  # by arc


def solve(topology: Topology, workload: Workload, n: int = 2, time_limit: float = 60) -> Optimum:
    """The least mean completion time with up to `n` partitions a transfer, and then the least bandwidth."""
    if paused := [request.id for request in workload if request.paused]:
        raise InputError(f"transfer {paused[0]!r} is paused, and the paper's model has no pauses")
    topology = topology.scaled_to(1.0)
    _check_size(topology, workload, n, [math.ceil(request.volume) for request in workload])
    horizons = _horizons(topology, workload, n)
    _check_size(topology, workload, n, horizons)

    highs = highspy.Highs()
    highs.silent()
    for option, value in (("time_limit", float(time_limit)), ("mip_rel_gap", 0.0), ("mip_abs_gap", 1e-7)):
        highs.setOptionValue(option, value)
    capacity = _usable_capacities(topology)
    transfers = [
        _Transfer(_Model(highs, topology, capacity), request, n, horizon)
        for request, horizon in zip(workload, horizons, strict=True)
    ]
    # (3) Capacity.
    for t in sorted({t for transfer in transfers for t in transfer.slots}):
        for e in capacity:
            on_arc = [tree.on_arc[e][t] for i in transfers if t in i.slots for tree in i.trees]
            highs.addConstr(highs.qsum(on_arc) <= capacity[e])
        _limit_hosts(highs, topology, [i for i in transfers if t in i.slots], t)
    # Slots are whole and the second term is below 1, so bandwidth only breaks ties.
    bandwidth = highs.qsum(i.bandwidth for i in transfers)
    most_bandwidth = n * len(capacity) * sum(request.volume for request in workload)
    highs.HandleKeyboardInterrupt = True
    highs.minimize(highs.qsum(i.slots_waited for i in transfers) + bandwidth * (1 / most_bandwidth))
    if highs.getModelStatus() == highspy.HighsModelStatus.kInterrupt:
        raise KeyboardInterrupt
    if highs.getInfo().primal_solution_status != highspy.SolutionStatus.kSolutionStatusFeasible:
        raise QuickCastError(
            f"HiGHS found no schedule in {time_limit:g} s; give it more time, or fewer or smaller transfers"
        )
    return _read_optimum(highs, transfers)


def _usable_capacities(topology: Topology) -> dict[tuple[str, str], float]:
    return {
        (tail, head): link.capacity_from(tail) * link.share
        for link in topology.links
        for tail, head in ((link.source, link.target), (link.target, link.source))
    }


def _limit_hosts(highs: Any, topology: Topology, transfers: list["_Transfer"], t: int) -> None:
    """Every tree takes its own copy from its source, and gives one to each of its receivers."""
    for site, details in topology.details.items():
        sent = [j.f[t] for i in transfers if i.request.source == site for j in i.trees]
        received = [j.to_host[site][t] for i in transfers for j in i.trees if site in j.to_host]
        for limit, rates in ((details.uplink, sent), (details.downlink, received)):
            if limit and rates:
                highs.addConstr(highs.qsum(rates) <= limit)


class _Transfer:
    """The variables and constraints of request i."""

    def __init__(self, model: _Model, request: Request, n: int, horizon: int) -> None:
        highs = model.highs
        self.request = request
        start = math.ceil(request.arrival)
        self.slots = range(start, start + horizon)  # (5) and (10): nothing is sent before the arrival
        count = min(n, len(request.receivers))
        self.trees = [_Tree(model, request, self.slots) for _ in range(count)]
        self.bandwidth = request.volume * highs.qsum(x for j in self.trees for x in j.theta.values())  # (1)
        waiting = []
        for position, v in enumerate(request.receivers):
            highs.addConstr(highs.qsum(j.nu[v] for j in self.trees) == 1)  # left out of the paper's model
            for j in self.trees[position + 1 :]:  # or each solution would come in n! orders
                highs.addConstr(j.nu[v] == 0)
            # A receiver waits in every slot up to its partition's last, and at least as long as if alone.
            for t in self.slots:
                waiting.append(highs.addVariable(int(t - start < request.volume), 1))
                for j in self.trees:
                    highs.addConstr(waiting[-1] >= j.gamma[t] + j.nu[v] - 1)
        self.slots_waited = highs.qsum(waiting)


class _Tree:
    """The variables and constraints of partition j of a request. A partition with no receiver is unused."""

    def __init__(self, model: _Model, request: Request, slots: range) -> None:
        highs, topology, capacity = model
        volume = request.volume
        self.nu = {v: highs.addBinary() for v in request.receivers}
        self.theta = {e: highs.addBinary() for e in capacity}
        self.f = {t: highs.addVariable(0, 1) for t in slots}
        self.gamma = {t: highs.addBinary() for t in slots}  # here: whether it sends in t or later
        self.on_arc = {e: {t: highs.addVariable(0, capacity[e]) for t in slots} for e in capacity}
        limited = [v for v in request.receivers if topology.detail(v).downlink]
        self.to_host = {v: {t: highs.addVariable(0, 1) for t in slots} for v in limited}
        used = self.gamma[slots[0]]

        # (2) Demand.
        highs.addConstr(highs.qsum(self.f.values()) == volume * used)
        for t in slots:
            highs.addConstr(self.f[t] <= min(1, volume) * self.gamma[t])
            highs.addConstr(
                highs.qsum(self.f[later] for later in range(t, slots.stop)) <= volume * self.gamma[t]
            )
            if t + 1 in slots:
                highs.addConstr(self.gamma[t + 1] <= self.gamma[t])
        # The product theta * f: never above f, and adding up to the whole volume on an arc of the tree.
        products = [(self.theta[e], by_slot) for e, by_slot in self.on_arc.items()]
        products += [(self.nu[v], by_slot) for v, by_slot in self.to_host.items()]  # and likewise nu * f
        for chosen, by_slot in products:
            highs.addConstr(highs.qsum(by_slot.values()) == volume * chosen)
            for t in slots:
                highs.addConstr(by_slot[t] <= self.f[t])
        # (4) One unit can flow to each receiver, which says the same as the paper's cuts in far fewer rows.
        for v, member in self.nu.items():
            flow = {e: highs.addVariable(0, 1) for e in capacity}
            for e in capacity:
                highs.addConstr(flow[e] <= self.theta[e])
            for site, neighbours in topology.neighbours.items():
                if neighbours and site != request.source:
                    gained = highs.qsum(flow[other, site] - flow[site, other] for other in neighbours)
                    highs.addConstr(gained == (member if site == v else 0))


def _horizons(topology: Topology, workload: Workload, n: int) -> list[int]:
    """For each request, a number of slots within which some optimal schedule finishes it."""
    alone = [math.ceil(request.volume) for request in workload]
    # No receiver is delayed by more than all of them together are under a heuristic.
    delay = min(
        sum(
            len(each.tree.receivers) * (each.end - each.start - alone[each.request])
            for each in simulate(topology, load_scheme(scheme, n), workload).deliveries
        )
        for scheme in ("quickcast", "dccast", "srpt", *(["dccast-2cl"] if n > 1 else []))
    )
    # Nor need any slot be wasted: while a tree has work, some arc is full.
    work = sum(min(n, len(request.receivers)) * request.volume for request in workload)
    hosts = [limit for each in topology.details.values() for limit in (each.uplink, each.downlink) if limit]
    busy = math.ceil(work / min(*_usable_capacities(topology).values(), *hosts))
    return [min(slots + delay, max(slots, busy)) for slots in alone]


def _check_size(topology: Topology, workload: Workload, n: int, horizons: Sequence[int]) -> None:
    if len(workload) > MOST_TRANSFERS:
        raise InputError(
            f"{len(workload):,} transfers are too many to solve exactly; the limit is {MOST_TRANSFERS}"
        )
    variables = sum(
        min(n, len(request.receivers)) * 2 * len(topology.links) * (1 + len(request.receivers) + horizon)
        for request, horizon in zip(workload, horizons, strict=True)
    )
    if variables > MOST_VARIABLES:
        raise InputError(
            f"this is too large to solve exactly: it needs over {variables:,} variables, and the limit is "
            f"{MOST_VARIABLES:,}; use smaller volumes, fewer receivers or a smaller topology"
        )
    for request in workload:
        if request.volume < SMALLEST_VOLUME:
            raise InputError(
                f"transfer {request.id!r} has a volume of {request.volume:g}, "
                f"and the solver cannot tell less than {SMALLEST_VOLUME:g} from nothing"
            )


def _read_optimum(highs: Any, transfers: list[_Transfer]) -> Optimum:
    values = highs.getSolution().col_value
    partitions, bandwidth = [], 0.0
    for transfer in transfers:
        request = transfer.request
        for tree in transfer.trees:
            if receivers := [v for v, nu in tree.nu.items() if values[nu.index] > 0.5]:
                arcs = [e for e, theta in tree.theta.items() if values[theta.index] > 0.5]
                arcs = _tree_within(arcs, request.source, receivers)
                rates = {t: values[f.index] for t, f in tree.f.items() if values[f.index] > 1e-5}
                partitions.append(
                    Partition(request.id, receivers, arcs, rates, max(rates) + 1 - request.arrival)
                )
                bandwidth += request.volume * len(arcs)
    count = sum(len(partition.receivers) for partition in partitions)
    mean = sum(len(partition.receivers) * partition.completion for partition in partitions) / count
    requests = [transfer.request for transfer in transfers]
    alone = sum(len(it.receivers) * math.ceil(it.volume) for it in requests)
    to_first_slot = sum(len(it.receivers) * (math.ceil(it.arrival) - it.arrival) for it in requests)
    bound = (math.floor(max(highs.getInfo().mip_dual_bound, alone)) + to_first_slot) / count
    finished = highs.getModelStatus() == highspy.HighsModelStatus.kOptimal
    return Optimum(mean, mean if bound > mean - 1e-9 else bound, bandwidth, finished, partitions)


def _tree_within(arcs: list[tuple[str, str]], source: str, receivers: list[str]) -> list[tuple[str, str]]:
    """Parents first, and without the stray arcs that a solution may have when time runs out."""
    paths = nx.single_source_shortest_path(nx.DiGraph(arcs), source)
    return list(dict.fromkeys(arc for receiver in receivers for arc in pairwise(paths[receiver])))
