"""Between a transfer's hosts and the sites that a scheme plans on.

Each site's best receiver leads, and the scheme sees its limits as the site's. Its neighbours share its trees, unless
they would hold it up. Then they follow it: it forwards what it has verified, on a tree with no links.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np

from quickcast_app.planning.cascades import Held
from quickcast_app.planning.holders import by_holder
from quickcast_app.planning.hosts import LOCAL
from quickcast_app.planning.kernel import Floats
from quickcast_app.planning.network import Network, NetworkState, Transfer, Tree
from quickcast_app.planning.submit import arc_weights

_SLOWER = 1.25  # a host that would take this many times as long as the others is parted from them
# And so is one that lacks more than its leader by this share of the volume, and by this many smallest stripes.
_BEHIND_SHARE, _BEHIND_STRIPES = 0.02, 4
_NO_LINKS = np.zeros(0, np.int64)


def by_sender(state: NetworkState, transfer: Transfer) -> dict[int, tuple[int, ...]]:
    """The receivers of each host that is to send. A neighbour that has the content, or is getting it, comes first."""
    network, site = state.view, state.hosts.site
    if not state.hosts.several:
        return by_holder(network, transfer)
    times = arc_weights(network, network.load, transfer)
    holders = _least_busy(state, times, (transfer.source, *transfer.holders))
    feeders, inflow = _by_site(state, transfer.receiving), _inflow(network)
    groups, remote = defaultdict[int, list[int]](list), list[int]()

    def speed(host: int) -> float:
        return float(min(network.capacity[network.downlink(host)], inflow[site[host]]))

    for host in transfer.receivers:
        if (sender := holders.get(site[host])) is None:
            able = [it for it in feeders.get(site[host], ()) if _SLOWER * speed(it) >= speed(host)]
            sender = _least_busy(state, times, able).get(site[host])
        (remote if sender is None else groups[sender]).append(host)
    if waiting := _by_site(state, remote):
        source, *others = holders
        whole = replace(transfer, source=source, receivers=tuple(waiting), holders=tuple(others))
        for root, sites in by_holder(network._standing_for(holders.values(), ()), whole).items():
            groups[holders[root]] += [host for it in sites for host in waiting[it]]
    return {sender: tuple(receivers) for sender, receivers in groups.items()}


class Sited:
    """One sender's part of a transfer. The scheme gets `network` and `transfer`, in which each site is one host."""

    def __init__(self, state: NetworkState, part: Transfer, held: Mapping[int, Held] | None) -> None:
        self.network, self.transfer, self._part, self._state = state.view, part, part, state
        if not state.hosts.several:
            return
        network, site = state.view, state.hosts.site
        self._times = arc_weights(network, network.load, part)
        self._lacking = {host: held[host].lacking if held else part.volume for host in part.receivers}
        self._relays, self._receivers = set(part.relays), _by_site(state, part.receivers)
        self._neighbours = self._receivers.pop(site[part.source], [])
        inflow = _inflow(network)
        self._leaders = {
            at: self._leader(hosts, (part.volume or 1.0) / inflow[at])
            for at, hosts in self._receivers.items()
        }
        holders = _least_busy(state, self._times, part.holders)
        self._roots = holders | self._leaders | {site[part.source]: part.source}
        self.network = network._standing_for(self._roots.values(), self._leaders.values())
        self.transfer = replace(
            part,
            source=site[part.source],
            receivers=tuple(self._leaders),
            holders=tuple(at for at in holders if at != site[part.source] and at not in self._leaders),
            relays=tuple(at for at, leader in self._leaders.items() if leader in self._relays),
            receiving=(),
        )

    def for_sites(self, per_arc: Floats) -> Floats:
        return per_arc[self.network._stands_for]

    def to_hosts(self, plan: list[list[Tree]], whole_sites: bool = False) -> list[list[Tree]]:
        """Takes valid stripes or cascades. With `whole_sites`, nobody follows a host that is still receiving."""
        if not self._state.hosts.several:
            return plan
        first, later, neighbours = list[list[Tree]](), list[Tree](), self._neighbours
        for trees in plan:
            paces, sharing, apart = self._paces(trees), {}, dict[int, list[int]]()
            for at, pace in paces.items():
                sharing[at], behind, slow = self._divide(at, pace)
                if not whole_sites and self._leaders[at] in self._relays:
                    later += self._within(self._leaders[at], behind + slow)
                elif whole_sites or any(it.backwards or it.root != trees[0].root for it in trees):
                    sharing[at] += behind + slow
                else:
                    sharing[at] += behind
                    apart |= {at: slow} if slow else {}
            on_hosts = [self._rooted(tree, sharing) for tree in trees]
            if neighbours and not first:
                on_hosts, neighbours = self._joined(on_hosts, min(paces.values()))
            first.append(on_hosts)
            later += [self._rooted(self._pruned(trees[0], apart), apart)] if apart else []
        return first + [[tree] for tree in self._within(self._part.source, neighbours) + later]

    def _downlink(self, host: int) -> float:
        """Like every time here, how long the arc would take for its load and this transfer."""
        return float(self._times[self._state.view.downlink(host)])

    def _leader(self, hosts: list[int], soonest: float) -> int:
        if len(hosts) == 1:
            return hosts[0]
        good = _SLOWER * max(soonest, min(map(self._downlink, hosts)))
        fast = [host for host in hosts if self._downlink(host) <= good]
        least, uplink = min(map(self._lacking.__getitem__, fast)), self._state.view.uplink
        return min(
            (host for host in fast if not self._is_behind(host, least)),
            key=lambda host: (host not in self._relays, self._times[uplink(host)], self._downlink(host)),
        )

    def _is_behind(self, host: int, lacking: float) -> bool:
        share = max(_BEHIND_SHARE, _BEHIND_STRIPES / self._part.most_stripes)
        return self._lacking[host] - lacking > share * self._part.volume

    def _paces(self, trees: list[Tree]) -> dict[int, float]:
        """By site, the time that the links on the way to it would take."""
        speeds: dict[int, float] = defaultdict(float)
        for tree in trees:
            speed = 1 / self._times[tree.arcs].max()
            for at in tree.receivers:
                speeds[at] += speed
        return {at: 1 / speed for at, speed in speeds.items()}

    def _divide(self, at: int, pace: float) -> tuple[list[int], list[int], list[int]]:
        """A site's receivers: those that keep up with its leader, those that lack far more, and slower ones."""
        leader, uplink = self._leaders[at], self._times[self._state.view.uplink(self._part.source)]
        good = _SLOWER * max(pace, self._downlink(leader), uplink)
        kinds: tuple[list[int], list[int], list[int]] = [], [], []
        for host in self._receivers[at]:
            kinds[2 if self._downlink(host) > good else self._is_behind(host, self._lacking[leader])].append(
                host
            )
        return kinds

    def _rooted(self, tree: Tree, hosts: Mapping[int, list[int]]) -> Tree:
        assert tree.root is not None
        receivers = tuple(host for at in tree.receivers for host in hosts[at])
        return Tree(receivers, tree.arcs, self._roots[tree.root], tree.backwards)

    def _pruned(self, tree: Tree, sites: Iterable[int]) -> Tree:
        network, needed, kept = self._state.view, set(sites), []
        for arc in tree.arcs[::-1].tolist():
            if network.head[arc] in needed:
                needed.add(int(network.tail[arc]))
                kept.append(arc)
        return Tree(tuple(sites), np.array(kept[::-1], np.int64), tree.root)

    def _joined(self, trees: list[Tree], pace: float) -> tuple[list[Tree], list[int]]:
        """The sender's neighbours share these trees, if its uplink has no room for a copy of their own."""
        source, uplink = self._part.source, self._times[self._state.view.uplink(self._part.source)]
        ours = [tree for tree in trees if tree.root == source]
        lanes = {tree.backwards: tree for tree in reversed(ours)}
        if 2 * uplink <= pace or len(lanes) < len({tree.backwards for tree in trees}):
            return trees, self._neighbours
        if len({(it.root, tuple(it.receivers), it.backwards) for it in trees}) > 1:
            ours = list(lanes.values())  # a receiver is in one tree of each cascade, and in every stripe
        good = _SLOWER * max(pace, uplink)
        joining = [host for host in self._neighbours if self._downlink(host) <= good]
        trees = [replace(it, receivers=(*it.receivers, *joining)) if it in ours else it for it in trees]
        return trees, [host for host in self._neighbours if self._downlink(host) > good]

    def _within(self, sender: int, hosts: list[int]) -> list[Tree]:
        """A tree for each group of its neighbours that are about equally fast."""
        groups, good = list[list[int]](), -math.inf
        for host in sorted(hosts, key=self._downlink):
            if self._downlink(host) > good:
                good = _SLOWER * max(self._downlink(host), _sending(self._state.view, self._times, sender))
                groups.append([])
            groups[-1].append(host)
        return [Tree(tuple(sorted(group)), _NO_LINKS, sender) for group in groups]


def _by_site(state: NetworkState, hosts: Iterable[int]) -> dict[int, list[int]]:
    found: dict[int, list[int]] = {}
    for host in hosts:
        found.setdefault(state.hosts.site[host], []).append(host)
    return found


def _least_busy(state: NetworkState, times: Floats, hosts: Iterable[int]) -> dict[int, int]:
    """By site, the one of these hosts that could send soonest."""
    by_site = _by_site(state, hosts).items()
    return {at: min(there, key=lambda host: _sending(state.view, times, host)) for at, there in by_site}


def _sending(network: Network, times: Floats, host: int) -> float:
    local = times[network._arc_of_host(host, LOCAL)] if host >= len(network.sites) else 0.0
    return float(max(times[network.uplink(host)], local))


def _inflow(network: Network) -> Floats:
    """By site, the most that its links can bring."""
    links = slice(network.uplink(0))
    return np.bincount(network.head[links], network.capacity[links], len(network.sites)).astype(np.float64)
