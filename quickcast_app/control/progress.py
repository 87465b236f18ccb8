"""Follows the senders' reports: residuals, loss, and receivers that stall, lag or need no more."""

import logging
import math
from itertools import pairwise

from quickcast_app import messages as m
from quickcast_app.control.context import Context
from quickcast_app.control.lifecycle import Lifecycle
from quickcast_app.control.model import Count, Counts, Inspection, Receiver, Stream
from quickcast_app.control.streams import Streams

log = logging.getLogger("quickcast")

PRUNE_IF_LONGER_THAN = 2.0  # seconds; a stream that ends sooner is not worth replanning
_LOWEST_INTAKE = 100e3
# A switch's counters may be a second old, and a stream with nothing to send still probes once a second.
_COUNT_INTERVAL, _COUNTS_APART, _PACKETS_AS_PROOF = 0.9, 1.5, 3
_LOSS_WARNING = "sustained loss lowered the rate toward {site}; other traffic may be using a link on its path"
_STALLS = {
    "silent": "nothing came back from it for {limit:g} s: a host's firewall, rp_filter or checksum offload "
    "probably drops the packets (try ethtool -K INTERFACE tx off)",
    "starved": "for {limit:g} s small packets reached it but no data did: a link on its tree probably has an MTU "
    "below {mtu} (lower the controller's `mtu`)",
}


class Progress:
    def __init__(self, context: Context, streams: Streams, lifecycle: Lifecycle) -> None:
        self._context = context
        self._streams = streams
        self._lifecycle = lifecycle

    def take_report(self, site: str, report: m.StreamReport) -> None:
        streams = self._streams
        stream = streams.open.get(report.stream) or streams.awaiting_last_report.get(report.stream)
        if not stream or stream.route.source != site or len(report.receivers) != len(stream.receivers):
            return
        for totals in (stream.transfer, self._context.statistics):
            totals.sent += max(0, report.sent - stream.sent)
            totals.repaired += max(0, report.repaired - stream.repaired)
        stream.sent, stream.repaired, stream.news = report.sent, report.repaired, report.receivers
        if report.last:
            streams.awaiting_last_report.pop(report.stream, None)
        if report.stream in streams.open:
            self._follow(stream, report)

    def dead_link(self, stream: Stream, counts: Counts) -> tuple[str, str] | None:
        """The link, if any, that packets have been entering and not leaving since the inspection began."""
        inspection, now = stream.inspection, self._context.now
        if not inspection:
            return None
        began, before = inspection.first = inspection.first or (now, counts)
        if now - began < _COUNTS_APART:
            return None
        rise = {
            site: [a - b for a, b in zip(counts[site], before[site], strict=True)]
            for site in counts.keys() & before
        }
        for near, far in pairwise(inspection.path):
            if near in rise and far in rise:
                (data_in, feedback_out), (data_out, feedback_in) = rise[near], rise[far]
                if (data_in >= _PACKETS_AS_PROOF and not data_out) or (
                    feedback_in >= _PACKETS_AS_PROOF and not feedback_out
                ):
                    return near, far
        return None

    def _follow(self, stream: Stream, report: m.StreamReport) -> None:
        """It runs for every receiver in every slot, so the usual case takes one pass."""
        transfer = stream.transfer
        assert transfer.content
        size, most_lacking, unfinished, all_surveyed = transfer.content.size, 0, 0, True
        troubled: list[tuple[Receiver, m.ReceiverReport]] = []
        worst_site, worst = "", report.receivers[0]
        for receiver, news in zip(stream.receivers, report.receivers, strict=True):
            if receiver.outcome:
                continue
            unfinished += 1
            if news.lacking is None:
                all_surveyed = False
            else:
                receiver.delivered = size - news.lacking if news.lacking < size else 0
            if size - receiver.delivered > most_lacking:
                most_lacking = size - receiver.delivered
            if news.trouble:
                troubled.append((receiver, news))
            elif news.packets or not stream.rate:
                receiver.waiting_since = None
            if not worst_site or news.lost > worst.lost:
                worst_site, worst = receiver.site, news
        # At a low rate a receiver's status may be two seconds old.
        unsent = report.unsent if all_surveyed and report.unsent is not None else most_lacking
        self._streams.set_residual(stream, 8.0 * min(unsent, most_lacking))
        if all_surveyed and not most_lacking and not stream.delivered_all:
            stream.delivered_all = self._streams.rates_stale = True
            self._streams.set_caps(transfer)
        self._adjust_caps(stream, worst_site, worst)
        if troubled:
            self._treat(stream, troubled)
            return
        stream.inspection = None
        if (
            unfinished < len(stream.receivers)
            and all_surveyed
            and 8 * most_lacking > PRUNE_IF_LONGER_THAN * sum(stripe.rate for stripe in stream.stripes)
        ):
            self._lifecycle.replan(stream, "some of its receivers need no more")

    def _adjust_caps(self, stream: Stream, site: str, news: m.ReceiverReport) -> None:
        throttle, first, transfer = stream.throttle, stream.receivers[0], stream.transfer
        was_free = throttle.cap == math.inf
        throttle.observe(news.packets, news.lost, stream.rate, self._context.now)
        if first.peak_intake is not None:
            first.peak_intake = max(first.peak_intake, news.intake)
        elif was_free and throttle.cap == math.inf:
            return
        if throttle.cap < math.inf and (warning := _LOSS_WARNING.format(site=site)) not in transfer.warnings:
            log.warning("transfer %s: %s", transfer.id, warning)
            transfer.warnings += (warning,)
        self._streams.set_caps(transfer)

    def _treat(self, stream: Stream, troubled: list[tuple[Receiver, m.ReceiverReport]]) -> None:
        settings, lagging, quiet = self._context.settings, [], []
        for receiver, news in troubled:
            if news.trouble == "quiet":
                quiet.append(receiver.site)
            elif news.trouble == "lagging":
                receiver.peak_intake = max(_LOWEST_INTAKE, news.intake)
                lagging.append(receiver.site)
            else:
                cause = _STALLS[str(news.trouble)].format(limit=settings.stall_limit, mtu=settings.mtu)
                self._lifecycle.end_receivers(stream.transfer, [receiver], cause)
        if lagging:
            self._lifecycle.replan(stream, f"{', '.join(lagging)} cannot keep up with the others")
        elif quiet:
            self._inspect(stream, quiet)

    def _inspect(self, stream: Stream, quiet: list[str]) -> None:
        now = self._context.now
        if not stream.inspection or stream.inspection.path[-1] not in quiet:
            stream.inspection = Inspection(stream.route.path_to(quiet[0]), asked=-math.inf)
        if now - stream.inspection.asked >= _COUNT_INTERVAL:
            stream.inspection.asked = now
            self._context.commands.append(Count(stream.route, stream.inspection.path))
