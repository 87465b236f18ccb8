"""What is reported about a simulation. Statistics of time are over receivers, in slots."""

import numpy as np

from quickcast_app.planning.kernel import Ints
from quickcast_app.simulation.slots import History


def completion_times(history: History) -> list[dict[str, float]]:
    """For each request, the time from its arrival to the end of each receiver's last slot, and its last byte's way.

    A receiver that was never reached has none.
    """
    number = {site: index for index, site in enumerate(history.network.sites)}
    return [
        {site: ends[number[site]] - request.arrival for site in request.receivers if number[site] in ends}
        for request, ends in zip(history.workload, history.finished, strict=True)
    ]


def time_statistics(times: list[dict[str, float]]) -> dict[str, float]:
    every = np.array([time for transfer in times for time in transfer.values()])
    return {"mean": float(every.mean()), "p99": float(np.percentile(every, 99)), "max": float(every.max())}


def statistics_by_rank(times: list[dict[str, float]]) -> dict[str, float]:
    """Rank 1 is each transfer's fastest receiver. Empty unless all transfers have as many receivers."""
    if len({len(transfer) for transfer in times}) > 1:
        return {}
    ranked = np.sort([list(transfer.values()) for transfer in times])
    return {
        f"{name} at rank {rank}": value
        for name, values in (("mean", ranked.mean(axis=0)), ("max", ranked.max(axis=0)))
        for rank, value in enumerate(values.tolist(), start=1)
    }


def deadline_statistics(history: History) -> dict[str, float]:
    """Counts of the transfers with deadlines, and the share of their volume that was admitted."""
    asked = {index: it for index, it in enumerate(history.workload) if it.deadline is not None}
    admitted = {index: it for index, it in asked.items() if index not in history.refused}
    met = [
        len(ends := history.finished[index]) == len(it.receivers) and max(ends.values()) <= (it.deadline or 0)
        for index, it in admitted.items()
    ]
    volume = sum(it.volume for it in admitted.values()) / (sum(it.volume for it in asked.values()) or 1)
    return {"deadlines": len(asked), "admitted": len(admitted), "met": sum(met), "admitted_volume": volume}


def bandwidth(history: History) -> float:
    """The volume carried times arcs, summed over trees."""
    return sum(each.volume * len(each.tree.arcs) for each in history.deliveries)


def peak_group_entries(history: History) -> tuple[Ints, Ints]:
    """The most entries that each switch held at once: with one per tree, and with one only where it copies."""
    network, deliveries = history.network, history.deliveries
    # A switch has a bucket for each arc that leaves it, and one more if its own site is a receiver.
    buckets = [np.concatenate((network.tail[each.tree.arcs], each.tree.receivers)) for each in deliveries]
    owner = np.repeat(np.arange(len(deliveries)), [len(sites) for sites in buckets])
    entries, bucket_count = np.unique(
        owner * len(network.sites) + np.concatenate(buckets), return_counts=True
    )
    delivery, switch = np.divmod(entries, len(network.sites))
    spans = np.array([(each.start, each.end) for each in deliveries])[delivery]
    copies = bucket_count > 1
    return _peaks(switch, spans, len(network.sites)), _peaks(
        switch[copies], spans[copies], len(network.sites)
    )


def _peaks(switch: Ints, spans: Ints, switches: int) -> Ints:
    where, change = np.repeat(switch, 2), np.tile([1, -1], len(switch))
    # By switch, then by time, removals first. A switch's changes add up to 0, so one running sum serves all.
    order = np.lexsort((change, spans.ravel(), where))
    peaks = np.zeros(switches, np.int64)
    np.maximum.at(peaks, where[order], np.cumsum(change[order]))
    return peaks
