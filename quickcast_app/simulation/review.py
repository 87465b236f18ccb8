"""After a fault has passed, moves a simulated transfer to a fresh plan where the controller would."""

import numpy as np

from quickcast_app.planning import checked, forecast
from quickcast_app.planning.improvement import is_better
from quickcast_app.planning.network import NetworkState, Transfer, Tree
from quickcast_app.planning.schemes import Scheme
from quickcast_app.simulation.sending import Lacking, Sending

Partition = dict[int, Tree]  # its stripes, by key


def partitions_of(sending: Sending, only: int | None = None) -> dict[int, list[Partition]]:
    """By request, or for `only` one, those that have something left to send."""
    found: dict[int, dict[frozenset[int], Partition]] = {}
    for key, delivery in sending.unfinished():
        if only in (None, delivery.request):
            partitions = found.setdefault(delivery.request, {})
            partitions.setdefault(frozenset(delivery.tree.receivers), {})[key] = delivery.tree
    return {index: list(partitions.values()) for index, partitions in found.items()}


def review(sending: Sending, index: int, running: list[Partition], slot_seconds: float) -> None:
    keys = [key for stripes in running for key in stripes]
    lacking = sending.lacking(keys)
    transfer = sending.transfer(index, lacking)
    try:
        others, scheme = forecast.copies(sending.state, sending.scheme)
        others.table.remove(np.isin(others.table.keys, keys))
        others.table.set_cap(slice(None), np.inf)
        fresh = checked.place(*forecast.copies(others, scheme), transfer)
        same = set(map(_shape, fresh)) & set(map(_shape, running))
        if len(same) == len(fresh):
            return
        new, old = (
            _finish_times(others, scheme, transfer, plan, lacking, slot_seconds) for plan in (fresh, running)
        )
    except checked.SchemeError:
        return  # no steady path, or a scheme that cannot be copied: the running plan stays
    if is_better(new, old, _link_volume(fresh, lacking), _link_volume(running, lacking)):
        sending.stop([key for stripes in running if _shape(stripes) not in same for key in stripes])
        for stripes in fresh:
            if _shape(stripes) not in same:
                sending.start(index, _enter(sending.state, transfer, stripes, lacking), lacking)


def _finish_times(
    others: NetworkState,
    scheme: Scheme,
    transfer: Transfer,
    plan: list[Partition],
    lacking: Lacking,
    slot_seconds: float,
) -> dict[int, float]:
    state, scheme = forecast.copies(others, scheme)
    plan = sorted(
        plan, key=lambda stripes: _residual(stripes, lacking)
    )  # the forecast takes its scale from the last
    trees = [tree for stripes in plan for tree in _enter(state, transfer, stripes, lacking).values()]
    _, slots = forecast.run_forward(state, scheme, len(trees))
    return {
        site: each * slot_seconds
        for tree, each in zip(trees, slots.tolist(), strict=True)
        for site in tree.receivers
    }


def _enter(state: NetworkState, transfer: Transfer, stripes: Partition, lacking: Lacking) -> Partition:
    return checked.enter(state, transfer, list(stripes.values()), _residual(stripes, lacking))


def _residual(stripes: Partition, lacking: Lacking) -> float:
    return max(lacking[site] for site in stripes[min(stripes)].receivers)


def _shape(stripes: Partition) -> object:
    arcs = frozenset(frozenset(tree.arcs.tolist()) for tree in stripes.values())
    return frozenset(stripes[min(stripes)].receivers), arcs


def _link_volume(plan: list[Partition], lacking: Lacking) -> float:
    return sum(_residual(it, lacking) * sum(len(tree.arcs) for tree in it.values()) / len(it) for it in plan)
