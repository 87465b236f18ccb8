"""A dry run: the trees that an order would get now, and how long it would take."""

import math
from collections import defaultdict
from dataclasses import dataclass, replace

from quickcast_app.control.engineer import TrafficEngineer
from quickcast_app.control.model import Order
from quickcast_app.planning.planner import Forecast
from quickcast_app.transport.wire import payload_share


@dataclass(frozen=True)
class Preview:
    forecasts: list[Forecast]  # for the receivers that a path leads to now, whether or not they are ready
    obstacles: dict[str, str]  # what each receiver that is not ready would wait for


def dry_run(order: Order, size: int, engineer: TrafficEngineer) -> Preview:
    engineer.check(order)
    fabric, source = engineer.fabric, order.source
    obstacles = {host: obstacle for host in order.receivers if (obstacle := fabric.obstacle(source, host))}
    if not (
        switches := [fabric.hosts[host].switch for host in order.receivers if fabric.reaches(source, host)]
    ):
        return Preview([], obstacles)
    load = 8.0 * size, engineer.now, order.priority
    forecasts: list[Forecast] = engineer.offload(
        fabric.planner.preview, fabric.hosts[source].switch, switches, *load
    )
    cap = (order.max_rate or math.inf) / len(forecasts)
    caps: dict[int, float] = defaultdict(float)
    for forecast in forecasts:
        caps[forecast.placement.partition] += cap
    share = payload_share(engineer.settings.mtu)

    def as_sent(forecast: Forecast) -> Forecast:
        seconds = max(forecast.seconds, 8.0 * size / caps[forecast.placement.partition])
        return replace(forecast, rate=min(forecast.rate, cap), seconds=seconds / share)

    return Preview(list(map(as_sent, forecasts)), obstacles)
