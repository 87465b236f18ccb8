"""Transfer requests, and generating them as the paper does."""

import math
from collections import Counter
from dataclasses import dataclass, field, replace

import numpy as np

from quickcast_app.errors import InputError, unknown
from quickcast_app.network.topology import Topology
from quickcast_app.simulation.sizes import DISTRIBUTIONS
from quickcast_app.text.extras import Extra

MOST_TRANSFERS = 1_000_000
LATEST_ARRIVAL = 1e12  # slots; beyond these two, a float no longer counts single slots precisely
LARGEST_VOLUME = 1e9


@dataclass(frozen=True, slots=True)
class Request:
    id: str | int
    arrival: float  # slots
    source: str
    receivers: tuple[str, ...]
    volume: float  # 1 is what the fastest link carries in one slot
    priority: float = 1.0
    paused: tuple[float, float] | None = None  # from when, until when
    extra: Extra = field(default_factory=dict, hash=False)  # the workload's other columns, for the scheme
    deadline: float | None = None  # the slot by which it must end, or else be refused


Workload = tuple[Request, ...]


@dataclass(frozen=True)
class Traffic:
    """Poisson arrivals at `load` transfers a slot, for `slots` slots, between uniformly drawn sites."""

    sizes: str
    load: float
    slots: int
    receivers: int
    slack: float | None = None  # the mean time that deadlines leave beyond the volume, if there are any

    def __post_init__(self) -> None:
        if self.sizes not in DISTRIBUTIONS:
            raise unknown("size distribution", self.sizes, DISTRIBUTIONS)
        if self.slots > LATEST_ARRIVAL:
            raise InputError(f"a workload can last at most {LATEST_ARRIVAL:.0e} slots")
        if self.load * self.slots > MOST_TRANSFERS:
            raise InputError(
                f"a load of {self.load:g} for {self.slots:,} slots is more than {MOST_TRANSFERS:,} transfers"
            )

    def draw(self, topology: Topology, seed: int) -> Workload:
        sites = largest_part(topology)
        if self.receivers >= len(sites):
            raise InputError(
                f"{topology.name} has {len(sites)} connected sites, "
                f"so a transfer can have at most {len(sites) - 1} receivers, not {self.receivers}"
            )
        random = np.random.default_rng([seed, *b"workload"])
        count = int(random.poisson(self.load * self.slots))
        if not count:
            raise InputError(
                f"with seed {seed}, no transfer arrives in {self.slots:,} slots at a load of {self.load:g}; "
                "give more slots or a higher load"
            )
        arrivals = np.sort(random.uniform(0, self.slots, count)).tolist()
        volumes = DISTRIBUTIONS[self.sizes](random, count).tolist()
        requests = []
        for number, (arrival, volume) in enumerate(zip(arrivals, volumes, strict=True)):
            ends = random.choice(len(sites), self.receivers + 1, replace=False).tolist()
            source, *receivers = (sites[end] for end in ends)
            requests.append(Request(str(number), arrival, source, tuple(receivers), volume))
        if self.slack is None:
            return tuple(requests)
        slacks = random.exponential(self.slack, count).tolist()
        return tuple(
            replace(it, deadline=float(math.ceil(it.arrival) + math.ceil(it.volume + slack)))
            for it, slack in zip(requests, slacks, strict=True)
        )


def largest_part(topology: Topology) -> list[str]:
    """The sites that generated transfers use, since the rest cannot be reached from them."""
    ((part, _),) = Counter(topology.components.values()).most_common(1)
    return [site for site in topology.sites if topology.components[site] == part]
