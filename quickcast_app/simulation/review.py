"""After a fault has passed, moves a simulated transfer to a fresh plan where the controller would."""

from dataclasses import replace

import numpy as np

from quickcast_app.planning import checked, forecast
from quickcast_app.planning.improvement import is_better
from quickcast_app.planning.network import NetworkState, Transfer, Tree
from quickcast_app.planning.schemes import Scheme
from quickcast_app.simulation.sending import Lacking, Sending

Partition = dict[int, Tree]  # its stripes, or all of a transfer's cascades, by key


def partitions_of(sending: Sending, only: int | None = None) -> dict[int, list[Partition]]:
    """By request, or for `only` one, those that have something left to send."""
    found: dict[int, dict[int, Partition]] = {}
    for key, delivery in sending.unfinished():
        if only in (None, delivery.request):
            found.setdefault(delivery.request, {}).setdefault(delivery.together, {})[key] = delivery.tree
    return {index: list(partitions.values()) for index, partitions in found.items()}


def review(sending: Sending, index: int, running: list[Partition], slot_seconds: float) -> None:
    keys = [key for stripes in running for key in stripes]
    lacking = sending.lacking(keys)
    transfer = sending.transfer(index, lacking)
    try:
        others, scheme = forecast.copies(sending.state, sending.scheme)
        others.table.remove(np.isin(others.table.keys, keys))
        others.table.set_cap(slice(None), np.inf)
        fresh = [it.trees for it in checked.place(*forecast.copies(others, scheme), transfer, lacking)]
        same = set(map(_shape, fresh)) & set(map(_shape, running))
        if len(same) == len(fresh):
            return
        new, old = (_foreseen(others, scheme, transfer, plan, lacking) for plan in (fresh, running))
    except checked.SchemeError:
        return  # no steady path, or a scheme that cannot be copied: the running plan stays
    seconds = ({site: slots * slot_seconds for site, slots in it.times.items()} for it in (new, old))
    if is_better(next(seconds), next(seconds), new.on_links, old.on_links):
        sending.stop([key for stripes in running if _shape(stripes) not in same for key in stripes])
        for stripes in fresh:
            if _shape(stripes) not in same:
                sending.start(
                    index, checked.enter(sending.state, transfer, list(stripes.values()), lacking), lacking
                )


def _foreseen(
    others: NetworkState, scheme: Scheme, transfer: Transfer, plan: list[Partition], lacking: Lacking
) -> forecast.Outlook:
    state, scheme = forecast.copies(others, scheme)
    entered = []
    for stripes in plan:
        trees = [
            replace(it, receivers=[site for site in it.receivers if site in lacking])
            for it in stripes.values()
        ]
        entered.append(checked.enter(state, transfer, [tree for tree in trees if tree.receivers], lacking))
    return forecast.run_forward(state, scheme, entered)


def _shape(stripes: Partition) -> object:
    return frozenset((frozenset(it.receivers), frozenset(it.arcs.tolist())) for it in stripes.values())
