"""A dry run: the trees that an order would get now, and how long it would take."""

import math
from collections import defaultdict
from dataclasses import dataclass, replace

from quickcast_app.control.engineer import TrafficEngineer
from quickcast_app.control.model import Order
from quickcast_app.network.latency import latency_of
from quickcast_app.planning.planner import Forecast
from quickcast_app.transport.wire import payload_share


@dataclass(frozen=True)
class Preview:
    forecasts: list[Forecast]  # for the receivers that a path leads to now, whether or not they are ready
    obstacles: dict[str, str]  # what each receiver that is not ready would wait for


def dry_run(order: Order, lacking: dict[str, int], engineer: TrafficEngineer) -> Preview:
    engineer.check(order)
    fabric, source, size = engineer.fabric, order.source, max(lacking.values())
    obstacles = {host: obstacle for host in order.receivers if (obstacle := fabric.obstacle(source, host))}
    if not (
        switches := [fabric.hosts[host].switch for host in order.receivers if fabric.reaches(source, host)]
    ):
        return Preview([], obstacles)
    load = 8.0 * size, engineer.now, order.priority, order.extra
    forecasts: list[Forecast] = engineer.offload(
        fabric.planner.preview, fabric.hosts[source].switch, switches, *load
    )
    cap = (order.max_rate or math.inf) / len(forecasts)
    partitions: dict[int, list[Forecast]] = defaultdict(list)
    for forecast in forecasts:
        partitions[forecast.placement.partition].append(forecast)
    share = payload_share(engineer.settings.mtu)
    at_switch = {fabric.hosts[host].switch: amount for host, amount in lacking.items()}

    def as_sent(forecast: Forecast) -> Forecast:
        stripes = partitions[forecast.placement.partition]
        seconds = max(forecast.seconds, 8.0 * size / (cap * len(stripes))) / share
        own = max(at_switch[switch] for switch in forecast.placement.receivers)
        if own < size and math.isfinite(seconds):
            seconds *= own / size
        latency = latency_of(
            fabric.topology, forecast.placement.receivers, [it.placement.tree for it in stripes]
        )
        seconds += latency.added([min(it.rate, cap) for it in stripes])
        return replace(forecast, rate=min(forecast.rate, cap), seconds=seconds)

    return Preview(list(map(as_sent, forecasts)), obstacles)
