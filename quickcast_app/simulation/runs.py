"""One simulation, described fully enough to run it in another process or to find it in a cache."""

import math
from dataclasses import dataclass, field

from quickcast_app.errors import InputError, QuickCastError
from quickcast_app.history.format import RateHistory
from quickcast_app.network.topology import Topology
from quickcast_app.planning.partition import load_partitioner
from quickcast_app.planning.schemes import Scheme, load_scheme
from quickcast_app.simulation import metrics
from quickcast_app.simulation.events import Events
from quickcast_app.simulation.random_topology import RandomTopology
from quickcast_app.simulation.slots import simulate
from quickcast_app.simulation.trace import MOST_TRACED, Tracer
from quickcast_app.simulation.workload import Traffic, Workload


@dataclass(frozen=True)
class Contender:
    """A scheme with its options."""

    scheme: str
    n: int = 2
    pf: float = 1.1
    partitioner: str = "proximity"
    given: object = field(default=None, compare=False, repr=False)  # a class or object that `scheme` names

    def load(self, seed: int = 0) -> Scheme:
        scheme = load_scheme(self.scheme, self.n, self.pf, self.given)
        if self.partitioner != "proximity":  # otherwise a scheme keeps a partitioner of its own
            scheme.partitioner = load_partitioner(self.partitioner, seed)
        return scheme


@dataclass(frozen=True)
class Run:
    """The topology and the workload depend on the seed and never on the contender, so runs can be paired."""

    topology: Topology | RandomTopology
    traffic: Traffic | Workload
    contender: Contender
    seed: int
    keep_transfers: bool = False
    events: Events = ()
    slot_seconds: float = 1.0
    trace: bool = False
    max_groups: float = math.inf

    def draw(self) -> tuple[Topology, Workload]:
        topology, traffic = draw_topology(self.topology, self.seed), self.traffic
        return topology, traffic.draw(topology, self.seed) if isinstance(traffic, Traffic) else traffic


@dataclass(frozen=True)
class TransferResult:
    id: str | int
    arrival: float
    source: str
    volume: float
    completion: dict[str, float | None]  # None for a receiver that was never reached, or was refused


@dataclass(frozen=True)
class Result:
    metrics: dict[str, float]
    transfer_count: int
    group_entries: dict[str, int]  # each switch's peak
    transfers: list[TransferResult]  # empty unless the run asks to keep them
    unreached: int = 0  # receivers
    rates: RateHistory | None = None


def draw_topology(topology: Topology | RandomTopology, seed: int) -> Topology:
    return topology if isinstance(topology, Topology) else topology.draw(seed)


def execute(run: Run) -> Result:
    topology, workload = run.draw()
    if run.trace and len(workload) > MOST_TRACED:
        raise InputError(f"--trace records at most {MOST_TRACED:,} transfers, not {len(workload):,}")
    scheme, tracer = (
        run.contender.load(run.seed),
        Tracer(topology.fastest, run.slot_seconds) if run.trace else None,
    )
    history = simulate(
        topology,
        scheme,
        workload,
        events=run.events,
        slot_seconds=run.slot_seconds,
        tracer=tracer,
        max_groups=run.max_groups,
    )
    times = metrics.completion_times(history)
    if len(history.refused) == len(workload):
        raise QuickCastError("no transfer's deadline could be met, so none was sent")
    if not any(times):
        raise QuickCastError("the events cut every receiver off for good, so none has a completion time")
    measured = metrics.time_statistics(times) | {"bandwidth": metrics.bandwidth(history)}
    measured |= metrics.statistics_by_rank(times) | metrics.deadline_statistics(history)
    groups, copying = metrics.peak_group_entries(history)
    for kind, peaks in (("groups", groups), ("copying", copying)):
        measured |= {f"{kind}_max": float(peaks.max()), f"{kind}_mean": float(peaks.mean())}
    transfers = [
        TransferResult(
            request.id,
            request.arrival,
            request.source,
            request.volume,
            {site: completion.get(site) for site in request.receivers},
        )
        for request, completion in zip(workload, times, strict=True)
        if run.keep_transfers
    ]
    entries, unreached = (
        dict(zip(topology.sites, groups.tolist(), strict=True)),
        sum(map(len, history.unreached.values())),
    )
    return Result(
        measured, len(workload), entries, transfers, unreached, tracer.history() if tracer else None
    )
