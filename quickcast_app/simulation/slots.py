"""The slot loop. Slot t is [t, t + 1); a transfer is planned at the first boundary at or after it arrives."""

import math
from collections import deque
from dataclasses import dataclass

import numpy as np

from quickcast_app.network.topology import Topology
from quickcast_app.planning import checked
from quickcast_app.planning.kernel import Floats
from quickcast_app.planning.network import Network, NetworkState, Transfer, Tree, most_stripes
from quickcast_app.planning.schemes import Scheme, has_steady_rates
from quickcast_app.simulation.workload import Workload

_ROUNDING = 1e-9  # a residual this small is an error of floating point, and must not cost a slot
_PATIENCE = 100_000  # slots in a row in which nothing is sent, before a scheme counts as stuck


@dataclass(slots=True)
class Delivery:
    """One tree's work: it was active in the slots from `start` up to, but not including, `end`."""

    request: int  # the position in the workload
    tree: Tree
    start: int
    end: int = 0
    volume: float = (
        0.0  # what it carried: the request's, or a part of it if the tree is one of several stripes
    )


@dataclass(frozen=True)
class History:
    network: Network
    workload: Workload
    deliveries: list[Delivery]


def simulate(topology: Topology, scheme: Scheme, workload: Workload, smallest_stripe: float = 0.0) -> History:
    """Runs every transfer to its end. `smallest_stripe` is a volume, and means what it does to a Planner."""
    state = NetworkState(topology.scaled_to(1.0))
    table, streams = state.table, state.view.streams
    waiting = deque(sorted(range(len(workload)), key=lambda index: workload[index].arrival))
    deliveries: dict[int, Delivery] = {}
    carried = np.zeros(0)  # by each active stream
    steady = has_steady_rates(scheme)
    slot = idle = 0
    while waiting or table.count:
        if not table.count:
            slot = max(slot, math.ceil(workload[waiting[0]].arrival))
        state.now = slot
        while waiting and workload[waiting[0]].arrival <= slot:
            request = workload[index := waiting.popleft()]
            receivers = tuple(state.number[site] for site in request.receivers)
            source, most = state.number[request.source], most_stripes(request.volume, smallest_stripe)
            transfer = Transfer(source, receivers, request.volume, request.arrival, request.priority, most)
            for stripes in checked.place(state, scheme, transfer):
                deliveries |= {key: Delivery(index, tree, slot) for key, tree in stripes.items()}
            carried = np.concatenate((carried, np.zeros(table.count - len(carried))))

        table.set_cap(slice(None), streams.residual)
        rates = checked.rates(state, scheme)
        idle = 0 if rates.any() else idle + 1
        if idle > _PATIENCE:
            raise checked.scheme_error(scheme, f"gave every stream a rate of 0 for {_PATIENCE:,} slots")

        # The same rates would come out again, so go straight to the next slot in which something happens.
        residual, together = streams.residual, table.sum_per_partition(rates)
        slots = _slots_at_full_rate(residual, together) if steady else 1
        if waiting:
            slots = min(slots, math.ceil(workload[waiting[0]].arrival) - slot)
        slot += slots
        # In their last slot, stripes may together be given more than is left.
        carried += rates * slots * (residual / np.maximum(together, residual))
        left = residual - together * slots
        table.set_residual(slice(None), left)
        done = (left <= _ROUNDING) & (together > 0)
        if done.any():
            parts = carried[done] / table.sum_per_partition(carried)[done]
            for key, part in zip(streams.key[done].tolist(), parts.tolist(), strict=True):
                delivery = deliveries[key]
                delivery.end, delivery.volume = slot, part * workload[delivery.request].volume
            carried = carried[~done]
            table.remove(done)
    return History(state.view, workload, list(deliveries.values()))


def _slots_at_full_rate(residual: Floats, rates: Floats) -> int:
    return max(int(1 / np.max(rates / residual)), 1)
