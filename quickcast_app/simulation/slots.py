"""The slot loop. Slot t is [t, t + 1); a transfer is planned at the first boundary at or after it arrives."""

import math
from dataclasses import dataclass

import numpy as np

from quickcast_app.network.topology import Topology
from quickcast_app.planning import checked
from quickcast_app.planning.kernel import Flags, Floats
from quickcast_app.planning.network import Network, NetworkState, Transfer, Tree, most_stripes
from quickcast_app.planning.schemes import Scheme, has_steady_rates
from quickcast_app.simulation.workload import Workload

_ROUNDING = 1e-9  # a residual this small is an error of floating point, and must not cost a slot
_MAX_IDLE_SLOTS = 100_000  # slots in a row in which nothing is sent, before a scheme counts as stuck


@dataclass(slots=True)
class Delivery:
    """One tree's work: it was active in the slots from `start` up to, but not including, `end`."""

    request: int  # the position in the workload
    tree: Tree
    start: int
    end: int = 0
    volume: float = 0.0  # what it carried, which is less than the request's for a stripe or after a pause


@dataclass(frozen=True)
class History:
    network: Network
    workload: Workload
    deliveries: list[Delivery]


def simulate(topology: Topology, scheme: Scheme, workload: Workload, smallest_stripe: float = 0.0) -> History:
    """Runs every transfer to its end. `smallest_stripe` is a volume, and means what it does to a Planner."""
    simulation = _Simulation(topology, scheme, workload, smallest_stripe)
    happenings = [(request.arrival, simulation.arrive, index) for index, request in enumerate(workload)]
    for index, request in enumerate(workload):
        if request.paused:
            pause, resume = request.paused
            happenings += [(pause, simulation.pause, index), (resume, simulation.resume, index)]
    for time, happen, index in sorted(happenings, key=lambda happening: happening[0]):
        simulation.run_until(math.ceil(time))
        happen(index)
    simulation.run_until(math.inf)
    return History(simulation.state.view, workload, list(simulation.deliveries.values()))


class _Simulation:
    def __init__(
        self, topology: Topology, scheme: Scheme, workload: Workload, smallest_stripe: float
    ) -> None:
        self.state = NetworkState(topology.scaled_to(1.0))
        self.deliveries: dict[int, Delivery] = {}
        self._scheme, self._workload, self._smallest_stripe = scheme, workload, smallest_stripe
        self._table, self._streams = self.state.table, self.state.view.streams
        self._carried = np.zeros(0)  # by each active stream
        self._unfinished: dict[int, tuple[list[int], float]] = {}  # a paused request's receivers and residual
        self._steady = has_steady_rates(scheme)
        self._idle = 0

    def arrive(self, index: int) -> None:
        request = self._workload[index]
        self._place(index, [self.state.number[site] for site in request.receivers], request.volume)

    def pause(self, index: int) -> None:
        """As on the controller, it gives up its trees, and its receivers keep what they have."""
        active = [self.deliveries[key] for key in self._streams.key.tolist()]
        its_own = np.array([each.request == index for each in active], np.bool_)
        if its_own.any():
            receivers = {site for each in active if each.request == index for site in each.tree.receivers}
            self._unfinished[index] = sorted(receivers), float(self._streams.residual[its_own].max())
            self._end(its_own)

    def resume(self, index: int) -> None:
        if index in self._unfinished:
            self._place(index, *self._unfinished.pop(index))

    def run_until(self, slot: float) -> None:
        while self._table.count and self.state.now < slot:
            self._send(slot - self.state.now)
        if slot < math.inf:
            self.state.now = slot

    def _place(self, index: int, receivers: list[int], volume: float) -> None:
        request, state = self._workload[index], self.state
        source, most = state.number[request.source], most_stripes(volume, self._smallest_stripe)
        transfer = Transfer(source, tuple(receivers), volume, request.arrival, request.priority, most)
        for stripes in checked.place(state, self._scheme, transfer):
            self.deliveries |= {key: Delivery(index, tree, int(state.now)) for key, tree in stripes.items()}
        self._carried = np.concatenate((self._carried, np.zeros(self._table.count - len(self._carried))))

    def _send(self, most_slots: float) -> None:
        table, residual = self._table, self._streams.residual
        table.set_cap(slice(None), residual)
        rates = checked.rates(self.state, self._scheme)
        self._idle = 0 if rates.any() else self._idle + 1
        if self._idle > _MAX_IDLE_SLOTS:
            raise checked.scheme_error(
                self._scheme, f"gave every stream a rate of 0 for {_MAX_IDLE_SLOTS:,} slots"
            )

        # The same rates would come out again, so go straight to the next slot in which something happens.
        together = table.sum_per_partition(rates)
        slots = min(_slots_at_full_rate(residual, together), most_slots) if self._steady else 1
        self.state.now += slots
        # In their last slot, stripes may together be given more than is left.
        self._carried += rates * slots * (residual / np.maximum(together, residual))
        left = residual - together * slots
        done = (left <= _ROUNDING) & (together > 0)
        table.set_residual(slice(None), np.where(done, 0, left))
        if done.any():
            self._end(done)

    def _end(self, ended: Flags) -> None:
        streams, carried = self._streams, self._carried
        together = self._table.sum_per_partition(carried)[ended]
        # As parts of what the partition was sent, so that a lone tree's volume is free of rounding errors.
        volumes = (
            carried[ended] / np.where(together, together, 1) * (streams.volume - streams.residual)[ended]
        )
        for key, volume in zip(streams.key[ended].tolist(), volumes.tolist(), strict=True):
            self.deliveries[key].end, self.deliveries[key].volume = int(self.state.now), volume
        self._carried = carried[~ended]
        self._table.remove(ended)


def _slots_at_full_rate(residual: Floats, rates: Floats) -> int:
    return max(int(1 / np.max(rates / residual)), 1)
