"""How streams are replaced, and how receivers and transfers end.

Whatever goes wrong with a stream, the cure is the same: close it, and plan anew for what its receivers lack.
"""

import logging
from collections.abc import Iterable

from quickcast_app import messages as m
from quickcast_app.control.context import Context
from quickcast_app.control.ledger import Ledger
from quickcast_app.control.model import Outcome, Receiver, Stream, Transfer
from quickcast_app.control.streams import Streams

log = logging.getLogger("quickcast")

START_ATTEMPTS = 3


class Lifecycle:
    def __init__(self, context: Context, ledger: Ledger, streams: Streams) -> None:
        self._context = context
        self._ledger = ledger
        self._streams = streams

    def start_if_confirmed(self, stream: Stream) -> None:
        if self._streams.start_if_confirmed(stream):
            self._ledger.changed(stream.transfer)
            if stream.transfer.started is None:
                stream.transfer.started = self._context.now

    def start_failed(self, stream: Stream, cause: str) -> None:
        if stream.route.stream not in self._streams.open:
            return
        for receiver in stream.unfinished:
            receiver.failed_starts += 1
        hopeless = [receiver for receiver in stream.unfinished if receiver.failed_starts >= START_ATTEMPTS]
        self.replan(stream, cause)
        self.end_receivers(stream.transfer, hopeless, cause)

    def replan(self, stream: Stream, why: str) -> None:
        if stream.route.stream not in self._streams.open:
            return  # it went with another stripe
        log.info("transfer %s: replanning a stream, as %s", stream.transfer.id, why)
        self._context.statistics.replans += 1
        self._streams.close(stream)
        self._ledger.changed(stream.transfer)
        self._ledger.needs_placing(stream.transfer)

    def pause(self, transfer: Transfer) -> None:
        """It gives up its trees. Its receivers keep what they have."""
        transfer.paused, transfer.reason, transfer.queued_for = True, None, None
        self._close_streams(transfer)
        self._ledger.stop_placing(transfer)

    def resume(self, transfer: Transfer) -> None:
        transfer.paused = False
        for receiver in transfer.unserved:
            receiver.waiting_since = self._context.now
        self._ledger.needs_placing(transfer)

    def end_receivers(self, transfer: Transfer, receivers: list[Receiver], error: str | None) -> None:
        for receiver in receivers:
            if receiver.outcome:
                continue
            self._settle(transfer, receiver, "done" if error is None else "failed", error)
            for stream in receiver.streams:
                stream.unconfirmed_agents.discard(receiver.site)
            for stream in receiver.streams[:1]:
                (self.start_if_confirmed if stream.unfinished else self._streams.close)(stream)
        if not transfer.outcome and all(receiver.outcome for receiver in transfer.receivers.values()):
            sites_by_error: dict[str, list[str]] = {}
            for receiver in transfer.receivers.values():
                if receiver.error is not None:
                    sites_by_error.setdefault(receiver.error, []).append(receiver.site)
            reason = first_few(f"{', '.join(sites)}: {why}" for why, sites in sites_by_error.items())
            self.end(transfer, "failed" if reason else "done", reason or None)

    def end(self, transfer: Transfer, outcome: Outcome, reason: str | None) -> None:
        for receiver in transfer.receivers.values():
            if not receiver.outcome:
                self._settle(transfer, receiver, outcome, reason if outcome == "failed" else None)
        self._close_streams(transfer)
        transfer.outcome, transfer.reason, transfer.finished = outcome, reason, self._context.now
        self._ledger.ended(transfer)
        for site in (transfer.order.source, *transfer.receivers):
            self._context.tell(site, m.Forget(transfer.id))
        self._context.statistics.ended[outcome] += 1
        if outcome == "done":
            self._context.statistics.completion.add(self._context.now - transfer.submitted)

    def _close_streams(self, transfer: Transfer) -> None:
        while transfer.streams:
            self._streams.close(transfer.streams[0])

    def _settle(self, transfer: Transfer, receiver: Receiver, outcome: Outcome, error: str | None) -> None:
        receiver.outcome, receiver.error, receiver.finished = outcome, error, self._context.now
        self._ledger.changed(transfer)
        if outcome == "done" and transfer.content:
            receiver.delivered = transfer.content.size
        if outcome == "failed":
            self._context.tell(receiver.site, m.Forget(transfer.id))  # so that it stops asking for repairs


def first_few(texts: Iterable[str]) -> str:
    listed = list(texts)
    return "; ".join(listed[:3]) + (f"; and {len(listed) - 3} more" if len(listed) > 3 else "")
