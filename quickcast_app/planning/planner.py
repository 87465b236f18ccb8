"""Planning by name, in bits and seconds: what the controller calls. It never logs or takes a lock."""

import copy
import math
from collections import Counter
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from quickcast_app.errors import InputError
from quickcast_app.network.topology import Link, Topology
from quickcast_app.planning import checked, forecast
from quickcast_app.planning.admission import Admission, Demand, Terms
from quickcast_app.planning.calendar import Ticket
from quickcast_app.planning.cascades import Held
from quickcast_app.planning.checked import Entered, SchemeError
from quickcast_app.planning.kernel import Floats
from quickcast_app.planning.network import NetworkState, Transfer, Tree, most_stripes
from quickcast_app.planning.progress import Progress
from quickcast_app.planning.schemes import BUILT_IN, Scheme
from quickcast_app.text.extras import Extra

SMALLEST_STRIPE = 8 * 64_000  # bits; less would not repay a tree's entries
_TOLERANCE = 0.01

__all__ = [
    "Booking",
    "Course",
    "Forecast",
    "Load",
    "Need",
    "Placement",
    "Planner",
    "SchemeError",
    "Supply",
    "Terms",
    "warm_up_kernels",
]


class Course(NamedTuple):
    """Where a stream goes. Its tree has site-to-site arcs only, parents before children, and none within a site."""

    sender: str
    receivers: tuple[str, ...]
    tree: tuple[tuple[str, str], ...]
    backwards: bool = False


class Load(NamedTuple):
    """What a transfer's streams have to carry."""

    lacking: Mapping[str, float]  # by receiver
    arrival: float
    priority: float = 1.0
    extra: Extra | None = None


class Supply(NamedTuple):
    holders: Sequence[str]  # those that hold all of it, the source first if it is one
    relays: Sequence[str] = ()  # the receivers that can forward it while they receive
    receiving: Sequence[str] = ()  # hosts that are being sent it already, and can feed their neighbours


@dataclass(frozen=True)
class Placement:
    key: int
    sender: str
    receivers: tuple[str, ...]
    tree: tuple[tuple[str, str], ...]
    backwards: bool
    partition: (
        int  # the same for stripes that share a residual: the key of the first, which has the best tree
    )
    together: int  # the same for streams that start and stop together: stripes, or cascades

    @property
    def course(self) -> Course:
        return Course(self.sender, self.receivers, self.tree, self.backwards)


class Forecast(NamedTuple):
    placements: list[Placement]  # their keys name no streams, since none was started
    rates: dict[int, float]  # at first, by key
    seconds: dict[str, float]  # until each receiver is done; infinite if it would never be
    on_links: float  # the bits that links would carry


class Need(NamedTuple):
    """Receivers to book capacity for: on the trees that they have, or else on new ones from `supply`."""

    load: Load
    supply: Supply
    courses: Sequence[Course] = ()  # as `adopt` takes them
    limits: Sequence[float] | float = math.inf  # on each tree's rate


class Booking(NamedTuple):
    course: Course
    segments: tuple[tuple[float, float, float], ...]  # start, end and rate
    target: float | None  # in a cascade, the content that its stream is to carry
    overhead: float


class Planner:
    def __init__(
        self,
        topology: Topology,
        scheme: Scheme,
        usable_share: float = 1.0,
        smallest_stripe: float = 0.0,
        slot: float = 1.0,
    ) -> None:
        """`usable_share` scales the topology's capacities, but not the agents' limits.

        A partition gets no more stripes than give each a volume of `smallest_stripe`.
        """
        self._smallest_stripe = smallest_stripe
        self._topology = topology
        self._scheme = scheme
        self._new_residuals: dict[int, float] = {}
        self._progress = Progress()
        self._state = NetworkState(topology, usable_share, slot)
        self._state.keeps_alive = True
        self._arc_names = [
            arc for link in topology.links for arc in ((link.source, link.target), (link.target, link.source))
        ]

    @property
    def uses_relays(self) -> bool:
        return self._scheme.uses_relays

    def watch_groups(self, free_share: Callable[[str], float]) -> None:
        """`free_share` tells how much of a switch's group table is free."""
        sites = self._state.sites
        self._state.free_groups = lambda: [free_share(site) for site in sites]

    def set_link_up(self, a: str, b: str, up: bool) -> None:
        state = self._state
        state.set_link_up(state.view.arc(state.number[a], state.number[b]), up)

    def set_capacities(self, topology: Topology) -> None:
        """Takes the same sites and links, with other capacities, shares, uplinks and downlinks."""
        ends = [(link.source, link.target) for link in topology.links]
        if topology.sites != self._state.sites or ends != self._arc_names[::2]:
            raise InputError("only capacities can change, and not the sites or the links")
        self._state.set_capacities(topology)

    def set_agent_limits(self, host: str, send: float | None, receive: float | None) -> None:
        """None is unlimited."""
        if not all(limit is None or limit > 0 for limit in (send, receive)):
            raise InputError(f"the sending and receiving limits of {host!r} must be above zero")
        state, number = self._state, self._state.number[host]
        state.set_limit(state.view.uplink(number), send or np.inf)
        state.set_limit(state.view.downlink(number), receive or np.inf)

    def set_link_limit(
        self, tail: str, head: str, limit: float, lasting: float | None = None, proven: bool = True
    ) -> None:
        """The most that one direction may be allotted, whatever its capacity. Bookings count on `lasting`."""
        state = self._state
        state.set_limit(state.view.arc(state.number[tail], state.number[head]), limit, lasting, proven)

    def link_capacity(self, tail: str, head: str) -> float:
        state = self._state
        return float(state.capacity[state.view.arc(state.number[tail], state.number[head])])

    def sum_per_link(self, values: Mapping[int, float]) -> Floats:
        """Adds up streams' values, given by key, on both directions of each link in the topology's order."""
        table = self._state.table
        column = np.zeros(table.count)
        column[table.keys.searchsorted(np.fromiter(values, np.int64))] = np.fromiter(values.values(), float)
        return table.sum_per_arc(column)[: len(self._arc_names)]

    def receivers_per_link(self) -> Floats:
        """The same, of the streams' numbers of receivers."""
        state = self._state
        return state.table.sum_per_arc(state.view.streams.receiver_count.copy())[: len(self._arc_names)]

    def reachable(self, source: str) -> set[str]:
        """The sites that links which are up lead to, the source included."""
        sites = self._state.sites
        hops = self._state.hops_from(self._state.number[self._topology.site_of(source)])
        return {sites[number] for number in np.flatnonzero(hops < np.inf).tolist()}

    def place(self, supply: Supply, load: Load, now: float) -> list[Placement]:
        """Plans a transfer and adds its load. Give the first arrival when planning one again."""
        self._bring_up_to(now)
        return self._by_name(checked.place(self._state, self._scheme, *self._transfer(supply, load)))

    def preview(self, supply: Supply, load: Load, now: float) -> Forecast:
        """What `place` would give, and how it would go if nothing else arrived. Changes nothing."""
        self._bring_up_to(now)
        twin = self.copy()
        return twin._foresee(checked.place(twin._state, twin._scheme, *self._transfer(supply, load)))

    def foresee(self, plan: Sequence[Sequence[Course]], load: Load, max_rate: float, now: float) -> Forecast:
        """The same for a plan that is given, as what `adopt` takes."""
        self._bring_up_to(now)
        twin = self.copy()
        entered = [twin._enter(courses, load) for courses in plan]
        senders = Counter(course.sender for courses in plan for course in courses)
        for placement in twin._by_name(entered):
            twin.set_rate_cap(placement.key, max_rate / senders[placement.sender])
        return twin._foresee(entered)

    def copy(self) -> "Planner":
        """One in which streams can be tried out. The links stay shared."""
        self._bring_up_to(self._state.now)
        twin = copy.copy(self)
        twin._state, twin._scheme = forecast.copies(self._state, self._scheme)
        twin._new_residuals, twin._progress = {}, Progress()
        return twin

    def adopt(self, courses: Sequence[Course], load: Load) -> list[int]:
        """Adds a partition's stripes, or cascades with parents first, whether or not their links are up.

        Returns their keys.
        """
        _check_priority(load.priority)
        return [placement.key for placement in self._by_name([self._enter(courses, load)])]

    def set_progress(self, key: int, backlog: float | None, lacking: Mapping[str, float], now: float) -> None:
        """For a stream of a cascade: what its root holds for it, and what some of the receivers lack."""
        self._progress.report(key, backlog, lacking, now)

    def set_residual(self, key: int, residual: float) -> None:
        """For the stream's whole partition."""
        # Applied together when next needed, as thousands come each slot. Among stripes, the last one counts.
        self._new_residuals.pop(key, None)
        self._new_residuals[key] = residual

    def set_priority(self, key: int, priority: float) -> None:
        """For the stream's whole partition."""
        _check_priority(priority)
        self._state.table.set_priority(self._state.table.row_of(key), priority)

    def set_rate_cap(self, key: int, cap: float | None) -> None:
        """None is unlimited, and 0 is a stream that is not sending yet."""
        self._state.table.set_cap(self._state.table.row_of(key), np.inf if cap is None else max(cap, 0))

    def remove(self, *keys: int) -> None:
        """Their partitions' other stripes carry on."""
        self._bring_up_to(self._state.now)
        table, unwanted = self._state.table, np.zeros(self._state.table.count, np.bool_)
        for key in keys:
            unwanted[table.row_of(key)] = True
            self._progress.members.pop(key, None)
        table.remove(unwanted)

    def rates(self, now: float) -> dict[int, float]:
        """Every stream's rate. Residuals do not cap it, so ask again when a stream ends."""
        self._bring_up_to(now)
        rates = checked.rates(self._state, self._scheme)
        self._progress.note_rates(self._state.table, rates)
        return dict(zip(self._state.table.keys.tolist(), rates.tolist(), strict=True))

    # Deadlines. `own` are the tickets that new bookings would replace, and `has_room` judges new trees

    def book(
        self,
        needs: Sequence[Need],
        terms: Terms,
        own: Collection[int],
        has_room: Callable[[list[Course]], bool],
        now: float,
    ) -> list[list[Booking]] | None:
        """Bookings that would meet the deadline, grouped as `adopt` takes them. Changes nothing."""
        booked = self._admission(needs, own, has_room, now).book(terms)
        if booked is None:
            return None
        return [
            [
                Booking(self._course(tree), tuple(map(tuple, it.segments.tolist())), it.target, it.overhead)
                for tree, it in group
            ]
            for group in booked
        ]

    def earliest(
        self,
        needs: Sequence[Need],
        terms: Terms,
        own: Collection[int],
        has_room: Callable[[list[Course]], bool],
        now: float,
    ) -> float | None:
        """For terms that `book` refuses, about the first deadline that it would not."""
        return self._admission(needs, own, has_room, now).earliest(terms)

    def reserve(self, bookings: Sequence[Booking], deadline: float) -> list[int]:
        """Returns a ticket for each."""
        tickets = []
        for course, segments, target, overhead in bookings:
            arcs = self._state.view.crossed(0, self._tree(course))
            tickets.append(
                Ticket(arcs, np.array(segments, np.float64).reshape(-1, 3), target, overhead, deadline)
            )
        return self._state.calendar.add(tickets) if tickets else []

    def release(self, tickets: Collection[int]) -> None:
        if tickets:
            self._state.calendar.remove(tickets)

    def bind(self, ticket: int, key: int | None) -> None:
        """The stream that gets its rates."""
        self._state.calendar.bind(ticket, key)

    def set_carried(self, key: int, content: float) -> None:
        self._state.table.carried[self._state.table.row_of(key)] = content

    def endangered(self, now: float) -> tuple[list[int], list[int]]:
        """The tickets whose streams have fallen behind, and those on arcs that have lost booked capacity."""
        self._bring_up_to(now)
        state, calendar = self._state, self._state.calendar
        calendar.follow(state.table, now)
        behind = calendar.behind(state.table, now - state.slot, _TOLERANCE)
        return behind.tolist(), calendar.overbooked(state.lasting, _TOLERANCE).tolist()

    def _admission(
        self,
        needs: Sequence[Need],
        own: Collection[int],
        has_room: Callable[[list[Course]], bool],
        now: float,
    ) -> Admission:
        self._bring_up_to(now)
        demands = []
        for load, supply, courses, limits in needs:
            if courses:
                volume = max(load.lacking.values())
                running = Transfer(
                    0, (), volume, load.arrival, 1.0, most_stripes(volume, self._smallest_stripe)
                )
                demands.append(Demand(running, self._held(load), list(map(self._tree, courses)), limits))
            else:
                demands.append(Demand(*self._transfer(supply, load), limits=limits))
        return Admission(
            self._state, self._scheme, demands, own, lambda trees: has_room(list(map(self._course, trees)))
        )

    # Between names and numbers

    def _tree(self, course: Course) -> Tree:
        number, network = self._state.number, self._state.view
        arcs = np.array([network.arc(number[tail], number[head]) for tail, head in course.tree], np.int64)
        return Tree(
            [number[name] for name in course.receivers], arcs, number[course.sender], course.backwards
        )

    def _course(self, tree: Tree) -> Course:
        hosts, arcs = self._state.hosts.names, tuple([self._arc_names[arc] for arc in tree.arcs.tolist()])
        assert tree.root is not None
        return Course(hosts[tree.root], tuple(hosts[host] for host in tree.receivers), arcs, tree.backwards)

    def _transfer(self, supply: Supply, load: Load) -> tuple[Transfer, dict[int, Held]]:
        state, number = self._state, self._state.number
        source, *others = supply.holders
        _check_priority(load.priority)
        if not others:
            self._topology.check_transfer(source, list(load.lacking))
        if not state.up.all():
            site_of = self._topology.site_of
            reached = set[str]().union(*map(self.reachable, set(map(site_of, supply.holders))))
            if cut_off := sorted(host for host in load.lacking if site_of(host) not in reached):
                raise InputError(
                    f"no path that is up leads from {source!r} to {', '.join(map(repr, cut_off))}"
                )
        held, volume = self._held(load), float(max(load.lacking.values()))
        facts = (
            load.arrival,
            load.priority,
            most_stripes(volume, self._smallest_stripe),
            dict(load.extra or {}),
        )
        holders, relays, receiving = (tuple(number[name] for name in it) for it in (others, *supply[1:]))
        return Transfer(
            number[source], tuple(held), volume, *facts, holders, relays, receiving=receiving
        ), held

    def _held(self, load: Load) -> dict[int, Held]:
        most = max(load.lacking.values())
        return {self._state.number[name]: Held(most - left, left) for name, left in load.lacking.items()}

    def _enter(self, courses: Sequence[Course], load: Load) -> Entered:
        transfer = Transfer(0, (), 0.0, load.arrival, load.priority, extra=dict(load.extra or {}))
        return checked.enter(self._state, transfer, list(map(self._tree, courses)), self._held(load))

    def _foresee(self, plan: list[Entered]) -> Forecast:
        placements, hosts = self._by_name(plan), self._state.hosts.names
        rates, seconds, on_links = forecast.run_forward(self._state, self._scheme, plan)
        return Forecast(placements, rates, {hosts[host]: time for host, time in seconds.items()}, on_links)

    def _by_name(self, plan: list[Entered]) -> list[Placement]:
        hosts, placements = self._state.hosts.names, []
        for trees, members in plan:
            first, numbers = min(trees), {hosts[host]: number for host, number in members.items()}
            for key, tree in trees.items():
                course = self._course(tree if members else replace(tree, receivers=trees[first].receivers))
                placements.append(Placement(key, *course, key if members else first, first))
                if members:
                    self._progress.members[key] = numbers
        return placements

    def _bring_up_to(self, now: float) -> None:
        self._state.now = now
        if residuals := self._new_residuals:
            table, self._new_residuals = self._state.table, {}
            table.set_residual(
                table.keys.searchsorted(list(residuals)), np.maximum(list(residuals.values()), 0.0)
            )
        self._progress.bring_up_to(self._state.table, now)


def _check_priority(priority: float) -> None:
    if not 0 < priority < math.inf:
        raise InputError(f"a priority must be a number above zero, not {priority}")


def warm_up_kernels(relays: bool = True) -> None:
    """Compiles or loads the kernels, by running the built-in schemes on a network of their own."""
    links = [Link("hub", leaf) for leaf in "abc"] + [Link("a", "b"), Link("b", "c")]
    for scheme in BUILT_IN.values():
        if relays or not scheme.uses_relays:
            planner = Planner(Topology.build("fan", links), scheme())
            placements = planner.place(Supply(["hub"], "abc"), Load(dict.fromkeys("abc", 1.0), 0.0), 0.0)
            planner.rates(0.0)
            planner.remove(placements[0].key)
            planner.reachable("hub")
    need = Need(Load({"b": 1.0}, 0.0), Supply(["hub", "a"]))
    planner.reserve((planner.book([need], Terms(100.0), (), bool, 0.0) or [])[0], 100.0)
    planner.endangered(0.0)
    if relays:
        chain = [Course("hub", ("a",), (("hub", "a"),)), Course("a", ("b",), (("a", "b"),))]
        Planner(Topology.build("fan", links), BUILT_IN["quickcast-relay"]()).foresee(
            [chain], Load({"a": 1.0, "b": 1.0}, 0.0), math.inf, 0.0
        )
