"""One simulation, described fully enough to run it in another process or to find it in a cache."""

from dataclasses import dataclass

from quickcast_app.network.topology import Topology
from quickcast_app.planning.partition import load_partitioner
from quickcast_app.planning.schemes import Scheme, load_scheme
from quickcast_app.simulation import metrics
from quickcast_app.simulation.random_topology import RandomTopology
from quickcast_app.simulation.slots import simulate
from quickcast_app.simulation.workload import Traffic, Workload


@dataclass(frozen=True)
class Contender:
    """A scheme with its options."""

    scheme: str
    n: int = 2
    pf: float = 1.1
    partitioner: str = "proximity"

    def load(self, seed: int = 0) -> Scheme:
        scheme = load_scheme(self.scheme, self.n, self.pf)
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

    def draw(self) -> tuple[Topology, Workload]:
        topology, traffic = draw_topology(self.topology, self.seed), self.traffic
        return topology, traffic.draw(topology, self.seed) if isinstance(traffic, Traffic) else traffic


@dataclass(frozen=True)
class TransferResult:
    id: str | int
    arrival: float
    source: str
    volume: float
    completion: dict[str, float]


@dataclass(frozen=True)
class Result:
    metrics: dict[str, float]
    transfer_count: int
    group_entries: dict[str, int]  # each switch's peak
    transfers: list[TransferResult]  # empty unless the run asks to keep them


def draw_topology(topology: Topology | RandomTopology, seed: int) -> Topology:
    return topology if isinstance(topology, Topology) else topology.draw(seed)


def execute(run: Run) -> Result:
    topology, workload = run.draw()
    history = simulate(topology, run.contender.load(run.seed), workload)
    times = metrics.completion_times(history)
    measured = metrics.time_statistics(times) | {"bandwidth": metrics.bandwidth(history)}
    measured |= metrics.statistics_by_rank(times)
    groups, copying = metrics.peak_group_entries(history)
    for kind, peaks in (("groups", groups), ("copying", copying)):
        measured |= {f"{kind}_max": float(peaks.max()), f"{kind}_mean": float(peaks.mean())}
    transfers = [
        TransferResult(request.id, request.arrival, request.source, request.volume, completion)
        for request, completion in zip(workload, times, strict=True)
        if run.keep_transfers
    ]
    return Result(measured, len(workload), dict(zip(topology.sites, groups.tolist(), strict=True)), transfers)
