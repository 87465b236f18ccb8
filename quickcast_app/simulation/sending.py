"""The simulator's active streams: they are started, sent on slot by slot, and ended."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from quickcast_app.network.latency import Leg, latency_of
from quickcast_app.network.topology import Topology
from quickcast_app.planning import checked
from quickcast_app.planning.admission import Admission, Demand, Terms
from quickcast_app.planning.cascades import NOBODY, Held
from quickcast_app.planning.checked import Entered
from quickcast_app.planning.floors import BOOKABLE
from quickcast_app.planning.kernel import Flags, Floats, Ints
from quickcast_app.planning.network import AGENT, Network, NetworkState, Transfer, Tree, most_stripes
from quickcast_app.planning.schemes import Scheme, has_steady_rates
from quickcast_app.simulation.trace import Tracer
from quickcast_app.simulation.workload import Workload

_ROUNDING = 1e-9  # a residual this small is an error of floating point, and must not cost a slot
_MAX_IDLE_SLOTS = 100_000  # slots in a row in which nothing is sent, before a scheme counts as stuck

Lacking = dict[int, Held]  # by receiver


@dataclass(slots=True)
class Delivery:
    """One tree's work: it was active in the slots from `start` up to, but not including, `end`."""

    request: int  # the position in the workload
    tree: Tree
    start: int
    together: int  # the same for streams that stop together
    end: int = 0
    volume: float = 0.0  # what it carried, which is less than the request's for a stripe or a replaced tree


@dataclass(frozen=True)
class Conditions:
    smallest_stripe: float = 0.0  # a volume, which means what it does to a Planner
    slot_seconds: float = 1.0
    max_groups: float = math.inf  # in each switch


class Sending:
    """Over links with no delay."""

    def __init__(
        self,
        topology: Topology,
        scheme: Scheme,
        workload: Workload,
        conditions: Conditions,
        tracer: Tracer | None,
    ) -> None:
        self.state = NetworkState(topology.scaled_to(1.0), unit_seconds=conditions.slot_seconds)
        self.state.free_groups = lambda: 1 - self.groups() / conditions.max_groups
        self.deliveries: dict[int, Delivery] = {}  # by key
        self.finished: list[dict[int, float]] = [{} for _ in workload]  # when each receiver had it all
        self.scheme, self.workload, self.conditions = scheme, workload, conditions
        self.tickets: dict[int, int] = {}  # by key
        self.on_end: Callable[[], None] = lambda: None
        self._topology, self._tracer = topology, tracer
        self._table, self._streams = self.state.table, self.state.view.streams
        self._first_byte = np.zeros(0)  # each active stream's, from the end that it begins at
        self._began_with: dict[int, Lacking] = {}  # by key
        self._members: dict[int, tuple[int, int]] = {}  # in cascades, by number: the request and the site
        self._numbers: dict[tuple[int, int], int] = {}  # and the reverse
        self._steady = has_steady_rates(scheme)
        self._idle = 0

    def transfer(self, index: int, lacking: Lacking) -> Transfer:
        request, volume = self.workload[index], max(it.lacking for it in lacking.values())
        source, most = (
            self.state.number[request.source],
            most_stripes(volume, self.conditions.smallest_stripe),
        )
        facts = volume, request.arrival, request.priority, most, dict(request.extra)
        return Transfer(source, tuple(lacking), *facts, tuple(self.finished[index]), tuple(lacking))

    def groups(self) -> Floats:
        """The entries in each switch."""
        network, streams = self.state.view, self._streams.sum_per_arc(1)
        entering = network.head != AGENT
        return np.bincount(network.head[entering], streams[entering], len(network.sites)).astype(np.float64)

    def place(self, index: int, lacking: Lacking) -> tuple[Lacking, Ints]:
        """Returns the receivers for whose trees there is no room, and the switches that are full."""
        plan = checked.place(self.state, self.scheme, self.transfer(index, lacking), lacking)
        left_out, full = Lacking(), np.zeros(0, np.int64)
        if self.conditions.max_groups < math.inf:
            plan, full = self._fitted(plan)
            served = {site for entered in plan for tree in entered.trees.values() for site in tree.receivers}
            left_out = {site: held for site, held in lacking.items() if site not in served}
        for entered in plan:
            self.start(index, entered, lacking)
        return left_out, full

    def promise(self, index: int, lacking: Lacking, deadline: float) -> bool:
        """Starts it on trees that are booked until its deadline, if it fits."""
        transfer, calendar = self.transfer(index, lacking), self.state.calendar
        calendar.follow(self._table, self.state.now)
        admission = Admission(self.state, self.scheme, [Demand(transfer, lacking)], has_room=self._has_room)
        bookings = admission.book(self._terms(deadline)) or []
        for booking in bookings:
            entered = checked.enter(self.state, transfer, [tree for tree, _ in booking], lacking)
            self.start(index, entered, lacking)
            for key, number in zip(
                entered.trees, calendar.add([ticket for _, ticket in booking]), strict=True
            ):
                calendar.bind(number, key)
                self.tickets[key] = number
        return bool(bookings)

    def _has_room(self, trees: list[Tree]) -> bool:
        if self.conditions.max_groups == math.inf:
            return True
        network, groups = self.state.view, self.groups()
        heads = network.head[np.concatenate([network.crossed(0, tree) for tree in trees])]
        np.add.at(groups, heads[heads != AGENT], 1)
        return bool(groups.max() <= self.conditions.max_groups)

    def _terms(self, deadline: float) -> Terms:
        return Terms(deadline)

    def _fitted(self, plan: list[Entered]) -> tuple[list[Entered], Ints]:
        """As on the controller, second stripes are given up first, and then partitions."""
        table, full = self._table, np.zeros(0, np.int64)
        if self.groups().max() > self.conditions.max_groups:
            spare = [key for it in plan if not it.members for key in list(it.trees)[1:]]
            table.remove(np.isin(table.keys, spare))
            plan = [it._replace(trees={k: t for k, t in it.trees.items() if k not in spare}) for it in plan]
        while len(over := np.flatnonzero(self.groups() > self.conditions.max_groups)):
            table.remove(np.isin(table.keys, list(plan.pop().trees)))
            full = over
        return plan, full

    def start(self, index: int, entered: Entered, lacking: Lacking) -> None:
        """Takes on streams that have just been entered in the table."""
        now, trees = int(self.state.now), entered.trees
        self.deliveries |= {key: Delivery(index, tree, now, min(trees)) for key, tree in trees.items()}
        starts = [min(lacking[site][2 * it.backwards] for site in it.receivers) for it in trees.values()]
        self._first_byte = np.concatenate((self._first_byte, starts))
        self._began_with |= dict.fromkeys(trees, lacking)
        for site, number in entered.members.items():
            self._members[number], self._numbers[index, site] = (index, site), number
        if self._tracer:
            sites = self.state.sites
            for stripes in [[key] for key in trees] if entered.members else [list(trees)]:
                root, receivers = (
                    trees[stripes[0]].root or 0,
                    [sites[it] for it in trees[stripes[0]].receivers],
                )
                arcs = {key: named_arcs(self.state.view, trees[key]) for key in stripes}
                self._tracer.start(self.workload[index], sites[root], receivers, arcs, now)

    def unfinished(self) -> list[tuple[int, Delivery]]:
        """The streams that have something left to send, each with its key."""
        return [(key, self.deliveries[key]) for key in self._streams.key.tolist()]

    def lacking(self, keys: Iterable[int]) -> Lacking:
        """The lowest bytes go first, so a receiver with a head start gains nothing until the others catch up."""
        lacking, cascades = {}, self._table.cascades
        for key in keys:
            delivery, residual = self.deliveries[key], float(self._streams.residual[self._table.row_of(key)])
            for site in set(delivery.tree.receivers).difference(self.finished[delivery.request]):
                if key in cascades.keys:
                    member = cascades.numbers.searchsorted(self._numbers[delivery.request, site])
                    prefix, suffix = cascades.held[member].tolist()
                    lacking[site] = Held(prefix, float(cascades.lacking[member]), suffix)
                else:
                    prefix, before, suffix = self._began_with[key][site]
                    lacking[site] = Held(prefix + max(before - residual, 0), min(before, residual), suffix)
        return dict(sorted(lacking.items()))

    def stop(self, keys: Sequence[int]) -> Lacking:
        """Ends whole partitions or cascades early. Their receivers keep what they have."""
        lacking = self.lacking(keys)
        self._end(np.isin(self._streams.key, keys))
        return lacking

    def run_until(self, slot: float) -> None:
        while self._table.count and self.state.now < slot:
            active = self._table.count
            self._send(slot - self.state.now)
            if self._table.count < active:
                self.on_end()
        if slot < math.inf:
            self.state.now = slot

    def _send(self, most_slots: float) -> None:
        residual = self._streams.residual
        rates, slots = self._rates(caps=residual), 1.0
        if (
            self._is_steady()
        ):  # the same rates would come out again, so go straight to where something happens
            slots = min(_slots_at_full_rate(residual, self._table.sum_per_partition(rates)), most_slots)
        if (done := self._carry(rates, rates, slots)).any():
            self._end(done)

    def _is_steady(self) -> bool:
        return self._steady and not self._table.cascades and not self.tickets

    def _rates(self, caps: Floats) -> Floats:
        self._table.set_cap(slice(None), caps)
        rates = checked.rates(self.state, self.scheme)
        self._idle = 0 if rates.any() else self._idle + 1
        if self._idle > _MAX_IDLE_SLOTS:
            raise checked.scheme_error(
                self.scheme, f"gave every stream a rate of 0 for {_MAX_IDLE_SLOTS:,} slots"
            )
        return rates

    def _carry(self, allotted: Floats, used: Floats, slots: float) -> Flags:
        """Lets the slots pass, and returns the streams that have sent their last."""
        table, cascades = self._table, self._table.cascades
        had_some, waiting = self._streams.residual > 0, cascades.lacking > 0
        sent = table.advance(used * slots, _ROUNDING)
        if self._tracer:
            self._tracer.note(self._streams.key, allotted, sent / slots, self.state.now)
        self.state.now += slots
        done: Flags = had_some & (self._streams.residual == 0)
        if cascades:
            self._check_relays(sent)
            for number in cascades.numbers[waiting & (cascades.lacking == 0)].tolist():
                index, site = self._members[number]
                self.finished[index][site] = self.state.now + self._way_to(index, site)
        for key in self._streams.key[done].tolist():
            delivery = self.deliveries[key]
            for site in delivery.tree.receivers:
                way = self._way_to(delivery.request, site)
                self.finished[delivery.request].setdefault(site, self.state.now + way)
        return done

    def _way_to(self, index: int, site: int) -> float:
        """The slots that the last byte travels."""
        return 0.0

    def _check_relays(self, sent: Floats) -> None:
        cascades, rows = self._table.cascades, self._table.cascade_rows
        growing = (cascades.feeder != NOBODY) & (cascades.lacking[cascades.feeder] > 0) & (sent[rows] > 0)
        reached = (self._first_byte + self._table.carried)[rows]
        held = cascades.held[cascades.feeder, cascades.lane]
        assert (reached <= held * (1 + 1e-6) + 1e-6)[growing].all(), "a relay has sent what it lacks"

    def _end(self, ended: Flags) -> None:
        streams, carried = self._streams, self._table.carried
        together = self._table.sum_per_partition(carried)
        # As parts of what the partition was sent, so that a lone tree's volume is free of rounding errors.
        volumes = carried / np.where(together, together, 1) * (streams.volume - streams.residual)
        volumes[self._table.cascade_rows] = carried[self._table.cascade_rows]
        for key, volume in zip(streams.key[ended].tolist(), volumes[ended].tolist(), strict=True):
            self.deliveries[key].end, self.deliveries[key].volume = int(self.state.now), volume
            del self._began_with[key]
            if self._tracer:
                self._tracer.end(key, self.state.now)
        if tickets := [self.tickets.pop(key) for key in streams.key[ended].tolist() if key in self.tickets]:
            self.state.calendar.remove(tickets)
        self._first_byte = self._first_byte[~ended]
        self._table.remove(ended)


class DelayedSending(Sending):
    """A stream holds its rate, unused, through the exchange that starts it, and until its last byte has arrived."""

    def __init__(
        self,
        topology: Topology,
        scheme: Scheme,
        workload: Workload,
        conditions: Conditions,
        tracer: Tracer | None,
    ) -> None:
        super().__init__(topology, scheme, workload, conditions, tracer)
        self.state.keeps_alive = True  # so that a promised stream has started before its bookings do
        self._one_way: dict[tuple[int, int], float] = {}  # by request and receiver, in slots
        # For each active stream, the slots that are left of its start, and of its wait for the last byte.
        self._starting, self._closing = np.zeros(0), np.zeros(0)

    def start(self, index: int, entered: Entered, lacking: Lacking) -> None:
        super().start(index, entered, lacking)
        sites, seconds = self.state.sites, self.conditions.slot_seconds
        legs = [
            Leg(named_arcs(self.state.view, tree), [sites[it] for it in tree.receivers], tree.backwards)
            for tree in entered.trees.values()
        ]
        latency = latency_of(self._topology, legs)
        for name, way in latency.one_way.items():
            self._one_way[index, self.state.number[name]] = way / seconds
        starts = [round(trip / seconds, 9) for trip in latency.round_trips]
        self._starting = np.concatenate((self._starting, starts))
        self._closing = np.concatenate((self._closing, np.zeros(len(legs))))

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
        if self._is_steady():
            sending = together > 0
            changes = self._starting[starting], self._closing[closing], residual[sending] / together[sending]
            slots = min(max(int(np.concatenate(changes).min()), 1), most_slots)
        sent = self._carry(rates, used, slots)
        self._starting[starting] = np.maximum(self._starting[starting] - slots, 0)
        self._closing[closing] -= slots
        for row in np.setdiff1d(np.flatnonzero(sent), table.cascade_rows).tolist():
            delivery = self.deliveries[int(self._streams.key[row])]
            self._closing[row] = round(
                max(self._way_to(delivery.request, it) for it in delivery.tree.receivers)
            )
        done = (sent | closing) & (self._closing <= 0)
        # Not 0 while it is active, as a scheme may divide by it.
        table.set_residual(slice(None), np.where(done, 0, np.where(sent, _ROUNDING, residual)))
        if done.any():
            self._end(done)

    def _terms(self, deadline: float) -> Terms:
        return Terms(deadline, round_trips=1, spare=1, share=BOOKABLE)

    def _way_to(self, index: int, site: int) -> float:
        return self._one_way[index, site]

    def _end(self, ended: Flags) -> None:
        self._starting, self._closing = self._starting[~ended], self._closing[~ended]
        super()._end(ended)


def named_arcs(network: Network, tree: Tree) -> list[tuple[str, str]]:
    ends = zip(network.tail[tree.arcs].tolist(), network.head[tree.arcs].tolist(), strict=True)
    return [(network.sites[tail], network.sites[head]) for tail, head in ends]


def _slots_at_full_rate(residual: Floats, rates: Floats) -> int:
    return max(int(1 / np.max(rates / residual)), 1)
