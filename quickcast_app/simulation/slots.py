"""The slot loop. Slot t is [t, t + 1); whatever happens takes effect at the first boundary at or after its time."""

import heapq
import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import count, groupby

from quickcast_app.network.topology import Topology
from quickcast_app.planning.cascades import Held
from quickcast_app.planning.improvement import PAUSES, STEADY_AFTER
from quickcast_app.planning.kernel import Ints
from quickcast_app.planning.network import Network
from quickcast_app.planning.schemes import Scheme
from quickcast_app.simulation.events import Event, Events
from quickcast_app.simulation.links import Links
from quickcast_app.simulation.review import partitions_of, review
from quickcast_app.simulation.sending import Conditions, DelayedSending, Delivery, Lacking, Sending
from quickcast_app.simulation.trace import Tracer
from quickcast_app.simulation.workload import Workload


@dataclass(frozen=True)
class History:
    network: Network
    workload: Workload
    deliveries: list[Delivery]
    finished: list[dict[int, float]]  # by request, when each receiver had it all
    unreached: dict[int, list[str]]  # by request, the receivers that events cut off for good
    refused: set[int]  # the requests whose deadlines did not fit


def simulate(
    topology: Topology,
    scheme: Scheme,
    workload: Workload,
    smallest_stripe: float = 0.0,
    events: Events = (),
    slot_seconds: float = 1.0,
    tracer: Tracer | None = None,
    max_groups: float = math.inf,
) -> History:
    """Runs every transfer to its end. `smallest_stripe` is a volume, and means what it does to a Planner."""
    parts = topology, scheme, workload, Conditions(smallest_stripe, slot_seconds, max_groups), tracer
    delayed = any(link.delay for link in topology.links)
    sending = DelayedSending(*parts) if delayed else Sending(*parts)
    simulation = _Simulation(topology, sending, slot_seconds)
    simulation.run(events)
    sites = sending.state.sites
    unreached = {index: [sites[site] for site in lacking] for index, lacking in simulation.waiting.items()}
    return History(
        sending.state.view,
        workload,
        list(sending.deliveries.values()),
        sending.finished,
        unreached,
        simulation.refused,
    )


class _Simulation:
    """Decides which receivers are served when, as the controller does."""

    def __init__(self, topology: Topology, sending: Sending, slot_seconds: float) -> None:
        self.waiting: dict[int, Lacking] = {}  # by request, the receivers that are paused, queued or cut off
        self._topology, self._sending, self._slot_seconds = topology, sending, slot_seconds
        self._state, self._workload = sending.state, sending.workload
        self._agenda: list[tuple[int, float, int, Callable[[], None]]] = []
        self._serial = count()
        self.refused: set[int] = set()
        self._paused: set[int] = set()
        self._bent: set[int] = set()  # whose plans a fault has shaped
        self._reviews: dict[int, tuple[float, int]] = {}  # by request: when, and which of its reviews that is
        self._unsteady: dict[int, float] = {}  # by link that has just come back, until when
        self._whole = True
        self._queued: dict[int, Ints] = {}  # by request, the switches in which it waits for room
        sending.on_end = self._serve_queued

    @cached_property
    def _links(self) -> Links:
        return Links(self._topology, self._state)

    def run(self, events: Events) -> None:
        for index, request in enumerate(self._workload):
            self._at(request.arrival, partial(self._arrive, index))
        for index, request in enumerate(self._workload):
            if request.paused:
                self._at(request.paused[0], partial(self._pause, index))
                self._at(request.paused[1], partial(self._resume, index))
        for slot, together in groupby(events, lambda event: math.ceil(event.time)):
            # Before the arrivals of the same slot, which would only have to be planned again.
            self._at(slot, partial(self._change, list(together)), first=True)
        while self._agenda:
            slot, _, _, happen = heapq.heappop(self._agenda)
            self._sending.run_until(slot)
            happen()
        self._sending.run_until(math.inf)

    def _at(self, time: float, happen: Callable[[], None], first: bool = False) -> None:
        heapq.heappush(self._agenda, (math.ceil(time), -1.0 if first else time, next(self._serial), happen))

    # Transfers

    def _arrive(self, index: int) -> None:
        request = self._workload[index]
        lacking = {self._state.number[site]: Held(0.0, request.volume) for site in request.receivers}
        if request.deadline is None:
            self._serve(index, lacking)
        elif self._cut_off(index, lacking) or not self._sending.promise(index, lacking, request.deadline):
            self.refused.add(index)

    def _pause(self, index: int) -> None:
        self._paused.add(index)
        if keys := [key for key, delivery in self._sending.unfinished() if delivery.request == index]:
            self.waiting[index] = self.waiting.get(index, {}) | self._sending.stop(keys)
            self._serve_queued()

    def _resume(self, index: int) -> None:
        self._paused.remove(index)
        self._serve(index, {})

    def _serve(self, index: int, more: Lacking) -> bool:
        """Plans for these receivers, and for those that were waiting. Returns whether a path leads to any."""
        lacking = self.waiting.pop(index, {}) | more
        if not self._whole:
            self._bent.add(index)
            if cut_off := self._cut_off(index, lacking):
                self.waiting[index] = cut_off
                lacking = {site: left for site, left in lacking.items() if site not in cut_off}
        deadline = self._workload[index].deadline
        if lacking and not (deadline and self._sending.promise(index, lacking, deadline)):
            left_out, full = self._sending.place(index, lacking)
            if left_out:
                self.waiting[index], self._queued[index] = self.waiting.get(index, {}) | left_out, full
        return bool(lacking)

    def _cut_off(self, index: int, lacking: Lacking) -> Lacking:
        holders = [self._state.number[self._workload[index].source], *self._sending.finished[index]]
        hops = self._state.view.hops(holders, range(len(self._state.sites))).min(axis=0)
        return {site: left for site, left in lacking.items() if hops[site] == math.inf}

    def _serve_queued(self) -> None:
        if not self._queued:
            return
        groups, limit = self._sending.groups(), self._sending.conditions.max_groups
        for index, full in list(self._queued.items()):
            if groups[full].max() < limit and index not in self._paused:
                del self._queued[index]
                self._serve(index, {})
                groups = self._sending.groups()

    # Faults

    def _change(self, events: list[Event]) -> None:
        failed, back = self._links.apply(events)
        self._book_again(failed)
        if not failed and not back:
            return
        self._unsteady = {link: until for link, until in self._unsteady.items() if link not in failed}
        for link in back:
            self._unsteady[link] = self._after(STEADY_AFTER)
            self._at(self._unsteady[link], self._steady)
        running = partitions_of(self._sending)
        concerned = running.keys() | self.waiting.keys() - self._paused
        for index in sorted(concerned, key=lambda index: (self._workload[index].arrival, index)):
            partitions = running.get(index, [])
            broken = [it for it in partitions if any(failed & set(t.arcs & ~1) for t in it.values())]
            keys = [key for stripes in broken for key in stripes]
            if keys or index in self.waiting:
                self._bent.add(index)
                if self._serve(index, self._sending.stop(keys) if keys else {}) and len(broken) < len(
                    partitions
                ):
                    self._fault_passed([index])

    def _book_again(self, failed: set[int]) -> None:
        """The promises that the events have broken. The smallest go first, which keeps most."""
        sending = self._sending
        short = set(self._state.calendar.overbooked(self._state.capacity, 1e-6).tolist())
        broken = {
            delivery.request
            for key, delivery in (sending.unfinished() if sending.tickets else ())
            if key in sending.tickets
            and (sending.tickets[key] in short or failed & set(delivery.tree.arcs & ~1))
        }
        self._whole = bool(self._state.up.all())
        stopped = {
            index: sending.stop([key for key, it in sending.unfinished() if it.request == index])
            for index in broken
        }
        for index in sorted(
            stopped, key=lambda index: (max(it.lacking for it in stopped[index].values()), index)
        ):
            self._serve(index, stopped[index])

    def _steady(self) -> None:
        if steady := [link for link, until in self._unsteady.items() if until <= self._state.now]:
            self._unsteady = {link: until for link, until in self._unsteady.items() if link not in steady}
            self._bent &= partitions_of(self._sending).keys() | self.waiting
            self._fault_passed(sorted(self._bent))

    def _fault_passed(self, indices: Iterable[int]) -> None:
        for index in indices:
            self._plan_review(
                index, min(self._after(PAUSES[0]), self._reviews.get(index, (math.inf, 0))[0]), 0
            )

    def _plan_review(self, index: int, time: float, number: int) -> None:
        self._reviews[index] = time, number
        self._at(time, partial(self._review, index, time, number))

    def _review(self, index: int, time: float, number: int) -> None:
        if self._reviews.get(index) != (time, number):
            return  # another fault has passed since, and its reviews have taken over
        del self._reviews[index]
        if not (running := partitions_of(self._sending, only=index).get(index)):
            return
        if any(key in self._sending.tickets for stripes in running for key in stripes):
            return  # its trees are booked
        if number + 1 < len(PAUSES):
            self._plan_review(index, self._after(PAUSES[number + 1]), number + 1)
        elif self._whole:
            self._bent.discard(index)
        for link in self._unsteady:
            self._state.set_link_up(link, False)
        review(self._sending, index, running, self._slot_seconds)
        for link in self._unsteady:
            self._state.set_link_up(link, True)

    def _after(self, seconds: float) -> float:
        return self._state.now + math.ceil(round(seconds / self._slot_seconds, 9))
