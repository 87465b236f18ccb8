"""Estimates when streams will end, by running the scheme forward on copies, with no further arrivals."""

import copy
import math
from typing import NamedTuple

import numpy as np

from quickcast_app.planning import checked
from quickcast_app.planning.checked import Entered
from quickcast_app.planning.network import NetworkState
from quickcast_app.planning.plugins import describe_exception
from quickcast_app.planning.schemes import Scheme

_WORK = 150_000  # streams times steps
_FEWEST_STEPS, _MOST_STEPS = 15, 200
_FINEST_GROWTH = 1.05


def copies(state: NetworkState, scheme: Scheme) -> tuple[NetworkState, Scheme]:
    twin = state.copy()
    try:
        return twin, copy.deepcopy(scheme, {id(state.view): twin.view})
    except Exception as error:
        problem = f"cannot be copied for a preview: {describe_exception(error)}"
        raise checked.scheme_error(scheme, problem) from error


class Outlook(NamedTuple):
    first_rates: dict[int, float]  # by key
    times: dict[int, float]  # until each receiver is done; infinite if it would never be
    on_links: float  # the volume that links would carry


def run_forward(state: NetworkState, scheme: Scheme, plan: list[Entered]) -> Outlook:
    """For the newest streams, which are one transfer's. This uses the state up.

    Steps lengthen by a constant factor, so that a bounded number of them spans any backlog.
    """
    table, streams, cascades = state.table, state.view.streams, state.table.cascades
    trees = {key: tree for entered in plan for key, tree in entered.trees.items()}
    members = {site: number for entered in plan for site, number in entered.members.items()}
    first_key, first_member, start = min(trees), min(members.values(), default=math.inf), state.now
    first_rates = dict(zip(trees, checked.rates(state, scheme)[-len(trees) :].tolist(), strict=True))
    shares = streams.residual / streams.stripe_count
    shares[table.cascade_rows] /= 1 + any(tree.backwards for tree in trees.values())
    on_links = float(shares[-len(trees) :] @ [len(tree.arcs) for tree in trees.values()])
    seconds, member_seconds = np.zeros(len(trees)), np.zeros(len(members))
    steps = min(max(_WORK // table.count, _FEWEST_STEPS), _MOST_STEPS)
    soonest, latest = _time_span(state, len(trees))
    growth = (
        max((latest / soonest) ** (1 / steps), _FINEST_GROWTH) if streams.residual[-len(trees) :].any() else 0
    )
    stop_at_each_end = table.count <= steps
    caps, elapsed = streams.cap.copy(), 0.0
    done = streams.residual == 0
    for _ in range(3 * steps):
        caps = caps[~done]
        table.remove(done)
        watched = streams.key >= first_key
        if not watched.any():
            break
        expected = seconds[streams.key[watched] - first_key].min()
        step = max(min(elapsed * (growth - 1), expected - elapsed), soonest)
        # As in a slot of the simulator, what a stream cannot use in this step goes to the others.
        spare_from = np.inf if stop_at_each_end else np.where(watched, np.inf, streams.residual / step)
        table.set_cap(slice(None), np.minimum(caps, spare_from))
        state.slot = step
        rates = checked.rates(state, scheme)
        with np.errstate(divide="ignore", over="ignore", invalid="ignore"):
            needs = streams.residual / table.sum_per_partition(rates)
            intake = np.append(rates[table.cascade_rows], 0.0)[cascades.streams].sum(axis=1)
            member_needs = np.where(cascades.lacking > 0, cascades.lacking / intake, np.inf)
        seconds[streams.key[watched] - first_key] = elapsed + needs[watched]
        if (ours := (cascades.numbers >= first_member) & (cascades.lacking > 0)).any():
            member_seconds[cascades.numbers[ours] - int(first_member)] = elapsed + member_needs[ours]
        if stop_at_each_end and not cascades:
            step = min(step, needs.min())
        elapsed += step
        state.now = start + elapsed
        table.advance(rates * step * (1 + 1e-9), 0.0)
        done = streams.residual == 0
    times = {site: float(seconds[key - first_key]) for key, tree in trees.items() for site in tree.receivers}
    times |= {site: float(member_seconds[number - int(first_member)]) for site, number in members.items()}
    for tree in [tree for entered in plan if not entered.members for tree in entered.trees.values()]:
        if tree.root in times:  # they follow a neighbour
            times |= {host: max(times[host], times[tree.root]) for host in tree.receivers}
    return Outlook(first_rates, times, on_links)


def _time_span(state: NetworkState, newest: int) -> tuple[float, float]:
    """A time well before the newest streams can end, and one by which all load has probably drained."""
    network, streams = state.view, state.view.streams
    alone = sum(network.capacity[streams.arcs(-1 - index)].min() for index in range(newest))
    soonest = float(streams.residual[-newest:].max() / alone) / 4
    return max(soonest, math.ulp(0.0)), 2 * float((network.load / network.capacity).max())
