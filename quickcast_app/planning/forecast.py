"""Estimates when streams will end, by running the scheme forward on copies, with no further arrivals."""

import copy
import math

import numpy as np

from quickcast_app.planning import checked
from quickcast_app.planning.kernel import Floats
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


def run_forward(state: NetworkState, scheme: Scheme, newest: int) -> tuple[Floats, Floats]:
    """For each of the `newest` streams, its first rate and the time until its partition is done.

    Steps lengthen by a constant factor, so that a bounded number of them spans any backlog.
    """
    table, streams = state.table, state.view.streams
    first_key, start = streams.key[-newest], state.now
    first_rates = checked.rates(state, scheme)[-newest:]
    seconds = np.zeros(newest)
    if not streams.residual[-1]:
        return first_rates, seconds
    steps = min(max(_WORK // table.count, _FEWEST_STEPS), _MOST_STEPS)
    soonest, latest = _time_span(state, newest)
    growth = max((latest / soonest) ** (1 / steps), _FINEST_GROWTH)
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
        rates = table.sum_per_partition(checked.rates(state, scheme))
        with np.errstate(divide="ignore", over="ignore"):
            needs = streams.residual / rates
        seconds[streams.key[watched] - first_key] = elapsed + needs[watched]
        if stop_at_each_end:
            step = min(step, needs.min())
        elapsed += step
        state.now = start + elapsed
        done = needs <= step * (1 + 1e-9)
        table.set_residual(slice(None), np.maximum(streams.residual - rates * step, 0))
    return first_rates, seconds


def _time_span(state: NetworkState, newest: int) -> tuple[float, float]:
    """A time well before the newest streams can end, and one by which all load has probably drained."""
    network, streams = state.view, state.view.streams
    alone = sum(network.capacity[streams.arcs(-1 - index)].min() for index in range(newest))
    soonest = float(streams.residual[-1] / alone) / 4
    return max(soonest, math.ulp(0.0)), 2 * float((network.load / network.capacity).max())
