"""The hosts of one site. A late or slow one follows a neighbour that is being sent the content over the WAN."""

import math
from collections.abc import Iterable

from quickcast_app.control.model import Partition, Receiver, Transfer
from quickcast_app.network.topology import Topology

# A leader that is known to be slow needs this share of its follower's intake: to be chosen, and to be kept.
_TO_LEAD, _TO_KEEP = 0.8, 0.5
_UNDERUSED = 0.5  # of a stream's rate


def leaders(topology: Topology, transfer: Transfer, followers: list[Receiver]) -> list[str]:
    """The neighbours of these receivers that they could follow."""
    if not transfer.partitions or len(topology.hosts) == len(topology.sites):
        return []
    hosts, fastest = {it.host for it in followers}, max(map(_intake, followers))
    nearby = topology.hosts_named(*dict.fromkeys(topology.site_of(it.host) for it in followers))
    others = (transfer.receivers[host] for host in nearby if host in transfer.receivers and host not in hosts)
    return [it.host for it in others if _is_fed(it) and _intake(it) >= _TO_LEAD * fastest]


def leaderless(partition: Partition) -> str | None:
    """Why its receivers can follow no longer. So no two hosts ever wait for each other."""
    if not (leader := partition.leader):
        return None
    if not _is_fed(leader):
        return f"{leader.host} is no longer being sent it"
    slower = _intake(leader) < _TO_KEEP * max(map(_intake, partition.unfinished), default=0)
    return f"{leader.host} is slower than those that it feeds" if slower else None


def may_be_held_up(partition: Partition) -> bool:
    """Whether its leader may be slow, with nobody on its stream by whom to tell."""
    leader = partition.leader
    if not (leader and leader.partition) or partition.receivers[0].peak_intake:
        return False
    streams = [stream for each in leader.partitions for stream in each.streams]
    throttled = any(stream.throttle.cap < math.inf for stream in streams)
    slow = throttled or leader.rate < _UNDERUSED * sum(stream.rate for stream in streams)
    return slow and leader.partition.unfinished == [leader] and 0 < leader.rate < _UNDERUSED * partition.rate


def outwaited(topology: Topology, partition: Partition) -> list[Receiver]:
    """The receivers that do not listen yet, though a neighbour does."""
    deaf = {host for stream in partition.streams for host in stream.unconfirmed_hosts}
    ready = _sites(topology, (it for it in partition.unfinished if it.host not in deaf))
    return [it for it in partition.unfinished if it.host in deaf and topology.site_of(it.host) in ready]


def _sites(topology: Topology, receivers: Iterable[Receiver]) -> set[str]:
    return {topology.site_of(receiver.host) for receiver in receivers}


def _is_fed(receiver: Receiver) -> bool:
    partition = receiver.partition
    return bool(partition and not (receiver.outcome or partition.leader or partition.exchanging))


def _intake(receiver: Receiver) -> float:
    return receiver.peak_intake or math.inf
