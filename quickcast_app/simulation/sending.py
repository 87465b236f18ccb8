"""The simulator's active streams: they are started, sent on slot by slot, and ended."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from quickcast_app.network.latency import latency_of
from quickcast_app.network.topology import Topology
from quickcast_app.planning import checked
from quickcast_app.planning.kernel import Flags, Floats
from quickcast_app.planning.network import Network, NetworkState, Transfer, Tree, most_stripes
from quickcast_app.planning.schemes import Scheme, has_steady_rates
from quickcast_app.simulation.trace import Tracer
from quickcast_app.simulation.workload import Workload

_ROUNDING = 1e-9  # a residual this small is an error of floating point, and must not cost a slot
_MAX_IDLE_SLOTS = 100_000  # slots in a row in which nothing is sent, before a scheme counts as stuck

Lacking = dict[int, float]  # the volume that each receiver has yet to get


@dataclass(slots=True)
class Delivery:
    """One tree's work: it was active in the slots from `start` up to, but not including, `end`."""

    request: int  # the position in the workload
    tree: Tree
    start: int
    end: int = 0
    volume: float = 0.0  # what it carried, which is less than the request's for a stripe or a replaced tree
    arrivals: Sequence[float] = ()  # where links have delay: when its last byte reached each receiver


class Sending:
    """Over links with no delay."""

    def __init__(
        self,
        topology: Topology,
        scheme: Scheme,
        workload: Workload,
        smallest_stripe: float,
        tracer: Tracer | None,
    ) -> None:
        self.state = NetworkState(topology.scaled_to(1.0))
        self.deliveries: dict[int, Delivery] = {}  # by key
        self.scheme, self.workload = scheme, workload
        self._smallest_stripe, self._tracer = smallest_stripe, tracer
        self._table, self._streams = self.state.table, self.state.view.streams
        self._carried = np.zeros(0)  # by each active stream
        self._head_starts: dict[int, Lacking] = {}  # by key, where its receivers began with different amounts
        self._steady = has_steady_rates(scheme)
        self._idle = 0

    def transfer(self, index: int, lacking: Lacking) -> Transfer:
        request, volume = self.workload[index], max(lacking.values())
        source, most = self.state.number[request.source], most_stripes(volume, self._smallest_stripe)
        return Transfer(
            source, tuple(lacking), volume, request.arrival, request.priority, most, dict(request.extra)
        )

    def place(self, index: int, lacking: Lacking) -> None:
        for stripes in checked.place(self.state, self.scheme, self.transfer(index, lacking)):
            self.start(index, stripes, lacking)

    def start(self, index: int, stripes: dict[int, Tree], lacking: Lacking) -> None:
        """Takes on a partition that has just been entered in the table."""
        now = int(self.state.now)
        self.deliveries |= {key: Delivery(index, tree, now) for key, tree in stripes.items()}
        if added := self._table.count - len(self._carried):
            self._carried = np.concatenate((self._carried, np.zeros(added)))
        if len(set(lacking.values())) > 1:
            its_own = {site: lacking[site] for site in stripes[min(stripes)].receivers}
            self._table.set_volume(min(stripes), max(its_own.values()))
            self._head_starts |= dict.fromkeys(stripes, its_own)
        if self._tracer:
            trees = {key: named_arcs(self.state.view, tree) for key, tree in stripes.items()}
            receivers = [self.state.sites[site] for site in stripes[min(stripes)].receivers]
            self._tracer.start(self.workload[index], receivers, trees, now)

    def unfinished(self) -> list[tuple[int, Delivery]]:
        """The streams that have something left to send, each with its key."""
        return [(key, self.deliveries[key]) for key in self._streams.key.tolist()]

    def lacking(self, keys: Iterable[int]) -> Lacking:
        """The lowest bytes go first, so a receiver with a head start gains nothing until the others catch up."""
        lacking = {}
        for key in keys:
            residual, before = (
                float(self._streams.residual[self._table.row_of(key)]),
                self._head_starts.get(key, {}),
            )
            for site in self.deliveries[key].tree.receivers:
                lacking[site] = min(residual, before.get(site, math.inf))
        return dict(sorted(lacking.items()))

    def stop(self, keys: Sequence[int]) -> Lacking:
        """Ends whole partitions early. Their receivers keep what they have."""
        lacking = self.lacking(keys)
        self._end(np.isin(self._streams.key, keys))
        return lacking

    def run_until(self, slot: float) -> None:
        while self._table.count and self.state.now < slot:
            self._send(slot - self.state.now)
        if slot < math.inf:
            self.state.now = slot

    def _send(self, most_slots: float) -> None:
        table, residual = self._table, self._streams.residual
        rates = self._rates(caps=residual)
        # The same rates would come out again, so go straight to the next slot in which something happens.
        together = table.sum_per_partition(rates)
        slots = min(_slots_at_full_rate(residual, together), most_slots) if self._steady else 1
        left = self._carry(rates, rates, together, slots)
        done = (left <= _ROUNDING) & (together > 0)
        table.set_residual(slice(None), np.where(done, 0, left))
        if done.any():
            self._end(done)

    def _rates(self, caps: Floats) -> Floats:
        self._table.set_cap(slice(None), caps)
        rates = checked.rates(self.state, self.scheme)
        self._idle = 0 if rates.any() else self._idle + 1
        if self._idle > _MAX_IDLE_SLOTS:
            raise checked.scheme_error(
                self.scheme, f"gave every stream a rate of 0 for {_MAX_IDLE_SLOTS:,} slots"
            )
        return rates

    def _carry(self, allotted: Floats, used: Floats, together: Floats, slots: float) -> Floats:
        """Lets the slots pass, and returns what is then left. `together` is what each stream's partition uses."""
        residual = self._streams.residual
        # In their last slot, stripes may together be given more than is left.
        needed = residual / np.maximum(together, residual)
        if self._tracer:
            self._tracer.note(self._streams.key, allotted, used * needed, self.state.now)
        self.state.now += slots
        self._carried += used * slots * needed
        return residual - together * slots

    def _end(self, ended: Flags) -> None:
        streams, carried = self._streams, self._carried
        together = self._table.sum_per_partition(carried)[ended]
        # As parts of what the partition was sent, so that a lone tree's volume is free of rounding errors.
        volumes = (
            carried[ended] / np.where(together, together, 1) * (streams.volume - streams.residual)[ended]
        )
        for key, volume in zip(streams.key[ended].tolist(), volumes.tolist(), strict=True):
            self.deliveries[key].end, self.deliveries[key].volume = int(self.state.now), volume
            if self._tracer:
                self._tracer.end(key, self.state.now)
        self._carried = carried[~ended]
        self._table.remove(ended)


class DelayedSending(Sending):
    """A stream holds its rate, unused, through the exchange that starts it, and until its last byte has arrived."""

    def __init__(
        self,
        topology: Topology,
        scheme: Scheme,
        workload: Workload,
        smallest_stripe: float,
        tracer: Tracer | None,
        slot_seconds: float,
    ) -> None:
        super().__init__(topology, scheme, workload, smallest_stripe, tracer)
        self._topology, self._slot_seconds = topology, slot_seconds
        self._one_way: dict[int, list[float]] = {}  # by key, the slots to each receiver
        # For each active stream, the slots that are left of its start, and of its wait for the last byte.
        self._starting, self._closing = np.zeros(0), np.zeros(0)

    def start(self, index: int, stripes: dict[int, Tree], lacking: Lacking) -> None:
        super().start(index, stripes, lacking)
        receivers = [self.state.sites[site] for site in stripes[min(stripes)].receivers]
        trees = [named_arcs(self.state.view, tree) for tree in stripes.values()]
        latency = latency_of(self._topology, receivers, trees)
        for key, tree in stripes.items():
            self._one_way[key] = [
                latency.one_way[self.state.sites[it]] / self._slot_seconds for it in tree.receivers
            ]
        starts = [round(seconds / self._slot_seconds, 9) for seconds in latency.round_trips]
        self._starting = np.concatenate((self._starting, starts))
        self._closing = np.concatenate((self._closing, np.zeros(len(stripes))))

    def unfinished(self) -> list[tuple[int, Delivery]]:
        return [
            each for each, closing in zip(super().unfinished(), self._closing, strict=True) if not closing
        ]

    def _send(self, most_slots: float) -> None:
        table, residual = self._table, self._streams.residual
        starting, closing = self._starting > 0, self._closing > 0
        rates = self._rates(caps=np.where(starting | closing, np.inf, residual))
        used = rates * np.where(closing, 0, np.clip(1 - self._starting, 0, 1))
        together = table.sum_per_partition(used)
        starting &= rates > 0  # with no rate, not even the manifest is sent
        slots = 1.0
        if self._steady:
            sending = together > 0
            changes = self._starting[starting], self._closing[closing], residual[sending] / together[sending]
            slots = min(max(int(np.concatenate(changes).min()), 1), most_slots)
        left = self._carry(rates, used, together, slots)
        self._starting[starting] = np.maximum(self._starting[starting] - slots, 0)
        self._closing[closing] -= slots
        sent = (left <= _ROUNDING) & (together > 0)
        for row in np.flatnonzero(sent).tolist():
            one_way = self._one_way[key := int(self._streams.key[row])]
            self.deliveries[key].arrivals = [self.state.now + each for each in one_way]
            self._closing[row] = round(max(one_way))
        done = (sent | closing) & (self._closing <= 0)
        # Not 0 while it is active, as a scheme may divide by it.
        table.set_residual(slice(None), np.where(done, 0, np.where(sent, _ROUNDING, left)))
        if done.any():
            self._end(done)

    def _end(self, ended: Flags) -> None:
        for key in self._streams.key[ended].tolist():
            del self._one_way[key]
        self._starting, self._closing = self._starting[~ended], self._closing[~ended]
        super()._end(ended)


def named_arcs(network: Network, tree: Tree) -> list[tuple[str, str]]:
    ends = zip(network.tail[tree.arcs].tolist(), network.head[tree.arcs].tolist(), strict=True)
    return [(network.sites[tail], network.sites[head]) for tail, head in ends]


def _slots_at_full_rate(residual: Floats, rates: Floats) -> int:
    return max(int(1 / np.max(rates / residual)), 1)
