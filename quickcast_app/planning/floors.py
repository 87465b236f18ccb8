"""The rates that promised streams get before the scheme shares out the rest."""

import numpy as np

from quickcast_app.planning.kernel import Floats
from quickcast_app.planning.network import NetworkState

# Of a stream's narrowest arc: for its manifest before its bookings begin, and for its last repairs after them.
_BEFORE, _AFTER = 0.02, 0.3


def booked_rates(state: NetworkState) -> Floats:
    table, caps = state.table, state.view.streams.cap
    state.calendar.follow(table, state.now)
    booked, ahead, table.deadlines[:] = state.calendar.floors(table, state.now, state.slot)
    floors = _fitted(state, np.minimum(booked, caps), state.capacity)
    if not state.keeps_alive:
        return floors
    narrowest = _least_on_trees(state, state.capacity)
    ending = (ahead <= booked * state.slot * (1 + 1e-6)) & (table.deadlines > state.now)
    for least in (_AFTER * ending, _BEFORE * (ahead < np.inf)):  # never at the cost of another's bookings
        left = np.maximum(state.capacity - table.sum_per_arc(floors), 0)
        floors += _fitted(state, np.maximum(np.minimum(least * narrowest, caps) - floors, 0), left)
    return floors


def _fitted(state: NetworkState, rates: Floats, capacity: Floats) -> Floats:
    used, shares = state.table.sum_per_arc(rates), np.ones(len(capacity))
    np.divide(capacity, used, out=shares, where=used > capacity)
    return rates * _least_on_trees(state, shares)


def _least_on_trees(state: NetworkState, values: Floats) -> Floats:
    starts, arcs = state.table.trees
    return np.minimum.reduceat(values[arcs[: starts[-1]]], starts[:-1])
