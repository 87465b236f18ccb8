"""`/metrics`, for Prometheus. Labels name states, sites and links, and never a transfer. See docs/monitoring.md."""

import math
from collections.abc import Iterator, Mapping
from copy import deepcopy
from dataclasses import dataclass
from itertools import accumulate
from typing import Any

from prometheus_client import ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, HistogramMetricFamily, Metric
from prometheus_client.utils import floatToGoString

from quickcast_app.api import schemas
from quickcast_app.api.network_views import health_view, network_view
from quickcast_app.api.views import estimate_of
from quickcast_app.control.engineer import TrafficEngineer
from quickcast_app.control.statistics import Histogram, Statistics

MEDIA_TYPE = "text/plain; version=0.0.4; charset=utf-8"
_process = ProcessCollector(registry=None)


@dataclass(frozen=True)
class Snapshot:
    """Copies, so that the text can be written while the loop goes on."""

    health: schemas.Health
    network: schemas.Network
    statistics: Statistics
    carried: dict[tuple[str, str], int]
    streams: int
    counts: Mapping[schemas.State, int]
    lateness: list[float | None]  # of each transfer at risk, by its estimate

    @classmethod
    def of(cls, engineer: TrafficEngineer, framework: str, counts: Mapping[schemas.State, int]) -> "Snapshot":
        health, network = health_view(engineer, framework), network_view(engineer)
        statistics, carried = deepcopy(engineer.statistics), dict(engineer.fabric.carried)
        lateness = [
            (end := estimate_of(it, engineer.settings.mtu)) and max(0.0, end - (it.wishes.deadline or end))
            for it in engineer.promises.watched
            if it.at_risk
        ]
        return cls(health, network, statistics, carried, len(engineer.allocator.open), counts, lateness)

    def text(self) -> str:
        return generate_latest(self).decode()

    def collect(self) -> Iterator[Metric]:
        yield from self._transfers()
        yield from self._controller()
        yield from self._sites()
        yield from self._links()
        yield from _process.collect()

    def _transfers(self) -> Iterator[Metric]:
        statistics = self.statistics
        ended = {state: statistics.ended[state] for state in schemas.ENDED}
        yield _gauge("transfers", "Transfers that the controller holds", self.counts, "state")
        yield _counter("transfers_ended", "Transfers that have ended", ended, "state")
        yield _counter(
            "transfers_timed_out", "Those of them that were cancelled at a timeout", statistics.timed_out
        )
        yield _histogram("transfer_completion_seconds", "Time from submission to done", statistics.completion)
        results = {it: statistics.deadlines[it] for it in ("admitted", "refused", "met", "missed")}
        yield _counter("deadlines", "Deadlines by what became of them", results, "result")
        yield _gauge("transfers_at_risk", "Transfers that may miss an admitted deadline", len(self.lateness))
        latest = max(filter(None, self.lateness), default=0.0)
        yield _gauge("deadline_overrun_seconds", "The most that any of them is estimated to be late", latest)
        yield _gauge("streams", "Open streams, each with its tree", self.streams)
        yield _counter("sent_bytes", "Bytes that sources have put on the wire", statistics.sent)
        yield _counter("repaired_bytes", "Payload bytes sent again after a loss", statistics.repaired)
        yield _counter("replans", "Streams that had to be planned again", statistics.replans)
        yield _counter(
            "plans_improved", "Plans replaced by better ones after a fault", statistics.improvements
        )
        yield _counter(
            "switch_repairs", "Times that an audit put a switch's entries right", statistics.mended
        )

    def _controller(self) -> Iterator[Metric]:
        health, statistics = self.health, self.statistics
        about = {(health.topology, health.scheme, health.framework): 1}
        yield _gauge("info", "What the controller runs", about, "topology", "scheme", "framework")
        yield _gauge("degraded", "1 while the database cannot be written", health.status != "ok")
        if health.has_standby is not None:
            yield _gauge("standby_ready", "1 while a standby controller could take over", health.has_standby)
        yield _gauge(
            "wiring_mismatches", "Findings that contradict the topology file", len(health.mismatches)
        )
        yield _histogram("planning_seconds", "Time to plan a transfer's trees", statistics.planning)
        yield _histogram("slot_seconds", "Time to work out one round of rates", statistics.dispatching)

    def _sites(self) -> Iterator[Metric]:
        sites, hosts = self.network.sites, self.network.hosts
        for name, meaning, field in [
            ("switch_connected", "1 if the site's switch is connected", "switch_connected"),
            ("group_entries", "Group entries that our trees take in the switch", "groups"),
            ("group_entries_limit", "Group entries that they may take, if that is known", "group_limit"),
        ]:
            yield _gauge(name, meaning, {site.name: getattr(site, field) for site in sites}, "site")
        for name, meaning in [
            ("agent_connected", "1 if the host's agent is connected"),
            ("agent_awaited", "1 if a transfer is waiting for the host's agent"),
        ]:
            yield _gauge(name, meaning, {host.name: getattr(host, name) for host in hosts}, "site")
        paths = {(host.name, host.packet_path): 1 for host in hosts if host.packet_path}
        yield _gauge("agent_packet_path", "1 for the packet path that the agent runs", paths, "site", "path")
        dropped = {(host.name, cause): count for host in hosts for cause, count in host.dropped.items()}
        yield _counter(
            "agent_dropped_datagrams", "Datagrams that the agent refused", dropped, "site", "cause"
        )

    def _links(self) -> Iterator[Metric]:
        links = [way for link in self.network.links for way in (link, link.reversed())]
        for name, meaning, field in [
            ("up", "1 if the link works", "up"),
            ("drained", "1 if the link is drained", "drained"),
            ("share_ratio", "The part of its capacity that transfers may use", "share"),
            ("capacity_bytes_per_second", "The link's capacity", "capacity"),
            ("allottable_bytes_per_second", "What transfers may be given now", "allottable"),
            ("use_bytes_per_second", "All traffic on it, by the latest port counters", "use"),
            ("own_bytes_per_second", "QuickCast's part of that", "own"),
            ("other_bytes_per_second", "The rest of it", "other"),
        ]:
            values = {(link.source, link.target): getattr(link, field) for link in links}
            if name.endswith("bytes_per_second"):
                values = {ends: rate and rate / 8 for ends, rate in values.items()}
            yield _gauge(f"link_{name}", meaning, values, "source", "target")
        yield _counter("link_carried_bytes", "All traffic on the link", self.carried, "source", "target")


Values = float | Mapping[Any, float | None]  # one, or by their labels' values; None is unknown


def _gauge(name: str, meaning: str, values: Values, *labels: str) -> Metric:
    return _filled(GaugeMetricFamily(f"quickcast_{name}", meaning, labels=labels), values)


def _counter(name: str, meaning: str, values: Values, *labels: str) -> Metric:
    return _filled(CounterMetricFamily(f"quickcast_{name}", meaning, labels=labels), values)


def _filled(family: GaugeMetricFamily | CounterMetricFamily, values: Values) -> Metric:
    for labels, value in values.items() if isinstance(values, Mapping) else [((), values)]:
        if value is not None:
            family.add_metric([labels] if isinstance(labels, str) else labels, value)
    return family


def _histogram(name: str, meaning: str, histogram: Histogram) -> Metric:
    bounds = map(floatToGoString, (*histogram.bounds, math.inf))
    buckets = list(zip(bounds, accumulate(histogram.counts), strict=True))
    return HistogramMetricFamily(f"quickcast_{name}", meaning, buckets, histogram.sum)
