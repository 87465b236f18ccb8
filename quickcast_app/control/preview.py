"""A dry run: the trees that an order would get now, and how long it would take."""

import math
from collections import defaultdict
from dataclasses import dataclass, replace

from quickcast_app.control.context import Context
from quickcast_app.control.model import Order
from quickcast_app.planning.planner import Forecast
from quickcast_app.transport.wire import payload_share


@dataclass(frozen=True)
class Preview:
    forecasts: list[Forecast]  # for the receivers that a path leads to now, whether or not they are ready
    obstacles: dict[str, str]  # what each receiver that is not ready would wait for


def preview(order: Order, size: int, context: Context) -> Preview:
    fabric, source = context.fabric, order.source
    obstacles = {site: obstacle for site in order.receivers if (obstacle := fabric.obstacle(source, site))}
    reachable = fabric.planner.reachable(source)
    if not (receivers := [site for site in order.receivers if site in reachable]):
        return Preview([], obstacles)
    load = 8.0 * size, context.now, order.priority
    forecasts: list[Forecast] = context.offload(fabric.planner.preview, source, receivers, *load)
    cap = max((order.max_rate or math.inf) / len(forecasts), math.ulp(0))  # a tiny one could round to 0
    caps: dict[int, float] = defaultdict(float)
    for forecast in forecasts:
        caps[forecast.placement.partition] += cap
    share = payload_share(context.settings.mtu)

    def as_sent(forecast: Forecast) -> Forecast:
        seconds = max(forecast.seconds, 8.0 * size / caps[forecast.placement.partition])
        return replace(forecast, rate=min(forecast.rate, cap), seconds=seconds / share)

    return Preview(list(map(as_sent, forecasts)), obstacles)
