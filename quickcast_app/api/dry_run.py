"""A dry run: the trees that an order would get now, and how long it would take."""

import math
from collections import Counter
from dataclasses import dataclass
from itertools import groupby

from quickcast_app.control.engineer import TrafficEngineer
from quickcast_app.control.model import Order
from quickcast_app.errors import DeadlineRefused
from quickcast_app.network.latency import Leg, latency_of
from quickcast_app.planning.planner import Course, Forecast, Load, Placement, Supply
from quickcast_app.transport.wire import payload_share


@dataclass(frozen=True)
class Preview:
    """For the receivers that a path leads to now, whether or not they are ready."""

    placements: list[Placement]
    rates: dict[int, float]  # at first, by key
    seconds: dict[str, float]  # by receiver
    obstacles: dict[str, str]  # what each receiver that is not ready would wait for
    refusal: DeadlineRefused | None


def dry_run(order: Order, lacking: dict[str, int], engineer: TrafficEngineer) -> Preview:
    engineer.check(order)
    fabric, source = engineer.fabric, order.source
    obstacles = {host: obstacle for host in order.receivers if (obstacle := fabric.obstacle(source, host))}
    booked, refusal = _admission(order, lacking, engineer)
    if not (reached := [host for host in order.receivers if fabric.reaches(source, host)]):
        return Preview([], {}, {}, obstacles, refusal)
    load = Load({host: 8.0 * lacking[host] for host in reached}, engineer.now, order.priority, order.extra)
    supply = Supply([source], engineer.senders.able_to_relay(reached))
    forecast: Forecast = (
        engineer.offload(fabric.planner.foresee, booked, load, math.inf, engineer.now)
        if booked
        else engineer.offload(fabric.planner.preview, supply, load, engineer.now)
    )
    sharing, share = Counter(it.sender for it in forecast.placements), payload_share(engineer.settings.mtu)
    caps = {it.key: (order.max_rate or math.inf) / sharing[it.sender] for it in forecast.placements}
    rates, seconds = {key: min(rate, caps[key]) for key, rate in forecast.rates.items()}, {}
    for _, group in groupby(forecast.placements, lambda placement: placement.together):
        streams = list(group)
        legs = [
            Leg(it.tree, [fabric.hosts[host].switch for host in it.receivers], it.backwards) for it in streams
        ]
        latency = latency_of(fabric.topology, legs)
        keys: dict[str, list[int]] = {}
        for it in streams:
            for host in it.receivers:
                keys.setdefault(host, []).append(it.key)
        for host, own in keys.items():
            sending = max(forecast.seconds[host], load.lacking[host] / sum(map(caps.__getitem__, own)))
            weights = [max(rates[it.key], 1e-9) * (it.key in own) for it in streams]
            seconds[host] = sending / share + latency.added(weights, fabric.hosts[host].switch)
    return Preview(forecast.placements, rates, seconds, obstacles, refusal)


def _admission(
    order: Order, lacking: dict[str, int], engineer: TrafficEngineer
) -> tuple[list[list[Course]], DeadlineRefused | None]:
    try:
        bookings = engineer.booker.book_order(order, lacking) if order.deadline else []
    except DeadlineRefused as refusal:
        return [], refusal
    return [[booking.course for booking in group] for group in bookings], None
