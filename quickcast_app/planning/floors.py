"""The rates that promised streams get before the scheme shares out the rest."""

import numpy as np

from quickcast_app.planning.kernel import Floats
from quickcast_app.planning.network import NetworkState

BOOKABLE = 0.98  # of each arc, so that a stream can always start, and other transfers are never cut off
# Of a stream's narrowest arc: for its manifest before its bookings begin, and for its last repairs after them.
_BEFORE, _AFTER = 0.01, 0.3
# A stream tries to have sent what is booked for so many slots from now, so that a mishap costs it nothing.
# The nearest claims are met first, or one stream's lead would take the room in which another has to catch up.
_LEADS = (1, 2, 6)


def booked_rates(state: NetworkState) -> Floats:
    table, caps, calendar = state.table, state.view.streams.cap, state.calendar
    calendar.follow(table, state.now)
    table.deadlines[:] = calendar.deadlines(table)
    booked = calendar.volumes(table, state.now, state.now + state.slot) / state.slot
    floors = _fitted(state, np.minimum(booked, caps), state.firm)
    if not state.keeps_alive:
        return floors
    promised, narrowest = table.deadlines < np.inf, _least_on_trees(state, state.capacity)
    needs, claims = calendar.needs(table, state.now), [(_BEFORE * narrowest, 1.0)]
    for lead in _LEADS:
        later = calendar.volumes(table, state.now + lead * state.slot, np.inf)
        ahead = np.maximum((needs - later) / state.slot, _AFTER * narrowest * (later == 0))
        claims.append((np.minimum(ahead, narrowest), BOOKABLE))
    for least, share in claims:
        left = np.maximum(share * state.firm - table.sum_per_arc(floors), 0)
        floors += _fitted(state, np.maximum(np.minimum(least, caps) - floors, 0) * promised, left)
    return floors


def _fitted(state: NetworkState, rates: Floats, capacity: Floats) -> Floats:
    used, shares = state.table.sum_per_arc(rates), np.ones(len(capacity))
    np.divide(capacity, used, out=shares, where=used > capacity)
    return rates * _least_on_trees(state, shares)


def _least_on_trees(state: NetworkState, values: Floats) -> Floats:
    starts, arcs = state.table.trees
    return np.minimum.reduceat(values[arcs[: starts[-1]]], starts[:-1])
