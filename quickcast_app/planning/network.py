"""The network as a scheme sees it. Sites and arcs are numbers, which index arrays."""

import copy
import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from functools import lru_cache, partial

import numpy as np
from numpy.typing import ArrayLike

from quickcast_app.errors import InputError
from quickcast_app.network.topology import Topology
from quickcast_app.planning.calendar import Calendar
from quickcast_app.planning.graph import build_graph, count_hops
from quickcast_app.planning.hosts import ARCS_PER_HOST, DOWNLINK, LOCAL, UPLINK, Hosts, host_capacities
from quickcast_app.planning.kernel import Floats, Ints, read_only
from quickcast_app.planning.steiner import steiner_arcs
from quickcast_app.planning.streams import Streams, StreamTable, one_each
from quickcast_app.text.extras import Extra

AGENT = -1  # the tail of an uplink and the head of a downlink
_RELAY_LAG = 3  # smallest stripes, each about one mean chunk; the largest chunks have four
_REMEMBERED_HOP_ROWS = 256  # bounded, since all pairs would take memory that grows with the sites squared


@dataclass(frozen=True)
class Transfer:
    source: int
    receivers: tuple[int, ...]
    volume: float
    arrival: float
    priority: float = 1.0
    most_stripes: float = math.inf  # that are worth their cost, for one partition
    extra: Extra = field(default_factory=dict, hash=False)
    holders: tuple[int, ...] = ()  # the other sites that hold all of it
    relays: tuple[int, ...] = ()  # the receivers that can forward it while they receive
    deadline: float = math.inf
    receiving: tuple[int, ...] = ()  # hosts that are being sent it already, and can feed their neighbours


@dataclass(frozen=True, eq=False)
class Tree:
    """A partition's receivers, and the site-to-site arcs that lead to them from its root."""

    receivers: Sequence[int]
    arcs: Ints
    root: int | None = None  # the source, a holder or a relay; if it is not given, the arcs tell
    backwards: bool = False  # it sends from the content's end, to meet a tree that sends from its start


class NetworkState:
    """Everything about a network that changes. A scheme gets only its read-only `view`."""

    def __init__(
        self, topology: Topology, capacity_scale: float = 1.0, slot: float = 1.0, unit_seconds: float = 1.0
    ) -> None:
        """`slot` is in the unit of time, which lasts `unit_seconds`."""
        self.slot = slot
        self.sites = topology.sites
        self.hosts = Hosts(topology)
        self.number = {name: at for names in (self.sites, self.hosts.names) for at, name in enumerate(names)}
        ends = [(self.number[link.source], self.number[link.target]) for link in topology.links]
        self.graph = build_graph(len(self.sites), np.array(ends, np.int64).reshape(-1, 2))
        self._capacity_scale = capacity_scale
        self._stated = _stated_capacities(topology) * capacity_scale
        self._limits = np.full(len(self._stated), np.inf)
        self._lasting_limits, self._firm_limits = self._limits.copy(), self._limits.copy()
        self.capacity = self._stated.copy()
        self.up = np.ones(len(self.capacity), np.bool_)
        self.table = StreamTable(len(self.capacity))
        self.delay = np.zeros(len(self.capacity))
        self.delay[: 2 * len(ends)] = np.repeat([link.delay / unit_seconds for link in topology.links], 2)
        self.free_groups: Callable[[], ArrayLike] = lambda: 1.0  # asked only by a scheme that cares
        self.calendar = Calendar(len(self.capacity))
        self.keeps_alive = False  # whether streams get a rate before they are due, as starting takes time
        self.now = 0.0
        self.hops_from = lru_cache(_REMEMBERED_HOP_ROWS)(partial(count_hops, *self.graph, self.up))
        self.view = Network(self)

    def copy(self) -> "NetworkState":
        """One whose streams and time can change on their own. The links stay shared, and nothing is booked."""
        twin = copy.copy(self)
        twin.table = copy.deepcopy(self.table)
        twin.calendar, twin.view = Calendar(len(self.capacity)), Network(twin)
        return twin

    def set_capacities(self, topology: Topology) -> None:
        self._stated = _stated_capacities(topology) * self._capacity_scale
        np.minimum(self._stated, self._limits, out=self.capacity)

    @property
    def lasting(self) -> Floats:
        """The capacities that bookings count on."""
        lasting: Floats = np.minimum(self._stated, self._lasting_limits)
        return lasting

    @property
    def firm(self) -> Floats:
        """The capacities that booked rates get now."""
        firm: Floats = np.minimum(self._stated, self._firm_limits)
        return firm

    def set_limit(self, arc: int, limit: float, lasting: float | None = None, proven: bool = True) -> None:
        """An agent's own limit, or what other traffic leaves of a link. It may dip below `lasting` for a while.

        Booked rates follow a dip only if the other traffic is `proven`.
        """
        self._limits[arc], self._lasting_limits[arc] = limit, limit if lasting is None else lasting
        self._firm_limits[arc] = limit if proven else self._lasting_limits[arc]
        self.capacity[arc] = min(self._stated[arc], limit)

    def set_link_capacities(self, capacities: Floats) -> None:
        """For the links' arcs, which come first."""
        self._stated[: len(capacities)] = capacities
        np.minimum(self._stated, self._limits, out=self.capacity)

    def set_link_up(self, arc: int, up: bool) -> None:
        self.up[[arc, arc ^ 1]] = up
        self.hops_from.cache_clear()


def _stated_capacities(topology: Topology) -> Floats:
    """Both directions of each link, and then the hosts' limits."""
    links = [
        link.capacity_from(end) * link.share for link in topology.links for end in (link.source, link.target)
    ]
    capacities = np.array(links + host_capacities(topology), np.float64)
    if not (capacities > 0).all():
        raise InputError("every capacity and share must be above zero")
    return capacities


def most_stripes(volume: float, smallest_stripe: float) -> float:
    return max(volume // smallest_stripe, 1) if smallest_stripe else math.inf


def relay_lag(transfer: Transfer) -> float:
    """The share of its volume by which a relay trails, as it forwards only whole chunks."""
    return _RELAY_LAG / transfer.most_stripes


class Network:
    """Units are bits and seconds on the controller; in the simulator, volumes and slots."""

    def __init__(self, state: NetworkState) -> None:
        self._state = state
        head = state.graph.head
        self._link_arcs = len(head)
        sites, agents = np.arange(len(state.sites)), np.full(len(state.sites), AGENT)
        self.sites = state.sites
        homes = np.repeat(np.array(state.hosts.site[len(sites) :], np.int64), ARCS_PER_HOST)
        down = np.arange(len(homes)) % ARCS_PER_HOST == DOWNLINK
        tail = head[np.arange(len(head)) ^ 1]
        self.tail = read_only(np.concatenate((tail, agents, sites, np.where(down, homes, AGENT))))
        self.head = read_only(np.concatenate((head, sites, agents, np.where(down, AGENT, homes))))
        self.capacity = read_only(state.capacity)
        self.up = read_only(state.up)
        self.delay = read_only(state.delay)
        self.streams = Streams(state.table)
        self._stands_for: Ints | slice = slice(None)

    def _standing_for(self, senders: Iterable[int], receivers: Iterable[int]) -> "Network":
        """The same, but each of these hosts lends its uplink, or its downlink, to its site."""
        twin, arcs, site = copy.copy(self), np.arange(len(self.capacity)), self._state.hosts.site
        for hosts, arc_of in ((senders, self.uplink), (receivers, self.downlink)):
            for host in hosts:
                arcs[arc_of(site[host])] = arc_of(host)
        twin._stands_for, twin.capacity = arcs, read_only(self.capacity[arcs])
        twin.streams = Streams(self._state.table, arcs)
        return twin

    @property
    def now(self) -> float:
        return self._state.now

    @property
    def slot(self) -> float:
        """The time until rates are next asked for, at the latest."""
        return self._state.slot

    @property
    def load(self) -> Floats:
        """For each arc, the sum of the residuals of the streams that cross it. Stripes have equal parts."""
        return read_only(self._state.table.load[self._stands_for])

    @property
    def free_groups(self) -> Floats:
        """For each site, the share of its switch's group table that is free."""
        return one_each(self._state.free_groups(), len(self.sites), "site")

    def arc(self, tail: int, head: int) -> int:
        """The arc from one site to its neighbour."""
        graph = self._state.graph
        tail, head = self._site_array((tail, head))
        for arc in graph.leaving[graph.first[tail] : graph.first[tail + 1]]:
            if graph.head[arc] == head:
                return int(arc)
        raise ValueError(f"no link joins {self.sites[tail]!r} and {self.sites[head]!r}")

    def uplink(self, site: int) -> int:
        """The arc whose capacity is the most that the site can send."""
        return self._link_arcs + site if site < len(self.sites) else self._arc_of_host(site, UPLINK)

    def downlink(self, site: int) -> int:
        """The arc whose capacity is the most that the site can receive."""
        count = len(self.sites)
        return self._link_arcs + count + site if site < count else self._arc_of_host(site, DOWNLINK)

    def _arc_of_host(self, host: int, kind: int) -> int:
        count = len(self.sites)
        return self._link_arcs + 2 * count + ARCS_PER_HOST * (host - count) + kind

    def crossed(self, source: int, tree: Tree) -> Ints:
        """The tree's arcs, with its root's uplink and its receivers' downlinks."""
        root, count, first_downlink = (
            source if tree.root is None else tree.root,
            len(self.sites),
            self.downlink(0),
        )
        agents = [self.uplink(root)]
        agents += [first_downlink + it if it < count else self.downlink(it) for it in tree.receivers]
        if root >= count and not len(tree.arcs):
            agents.append(self._arc_of_host(root, LOCAL))
        return np.concatenate((tree.arcs, agents))

    def hops(self, starts: Sequence[int], ends: Sequence[int]) -> Floats:
        """The fewest hops from each start (a row) to each end, infinite where no path is up."""
        rows = np.array([self._state.hops_from(start) for start in self._site_array(starts).tolist()])
        return rows[:, self._site_array(ends)]

    def steiner_tree(self, source: int, receivers: Sequence[int], weights: ArrayLike) -> Tree:
        """A light tree over the links that are up. `weights` has one number per arc, or one for all."""
        weight = one_each(weights, len(self.up), "arc")
        ends = self._site_array((source, *receivers))
        arcs = steiner_arcs(*self._state.graph, self.up, weight, ends[0], ends[1:])
        if not len(arcs):
            names = ", ".join(repr(self.sites[site]) for site in receivers) or "no receivers"
            raise ValueError(f"no tree of finite weight leads from {self.sites[source]!r} to {names}")
        return Tree(tuple(ends[1:].tolist()), arcs)

    def _site_array(self, sites: Sequence[int]) -> Ints:
        # Kernels check no bounds.
        if len(sites) and not 0 <= min(sites) <= max(sites) < len(self.sites):
            raise ValueError(f"sites are numbered from 0 to {len(self.sites) - 1}")
        return np.array(sites, np.int64)
