"""Decides what to tell a transfer's `notify` URL, and when to try again.

A notice follows from the transfer's saved state, so a restart can repeat one but never lose one.
"""

import logging
from collections import Counter

from quickcast_app.control.commands import Emit, Notify
from quickcast_app.control.ledger import Ledger
from quickcast_app.control.model import Notice, Transfer
from quickcast_app.notify_urls import Origin, parse_url

log = logging.getLogger("quickcast")

FIRST_RETRY, LONGEST_RETRY, MOST_ATTEMPTS = 1.0, 3600.0, 36  # about a day in all
AT_ONCE = 8  # to each server, so that a dead one holds up no other


class Notices:
    def __init__(self, ledger: Ledger, emit: Emit) -> None:
        self._ledger, self._emit = ledger, emit
        self._watched: dict[Transfer, Origin] = {}  # those that may yet have something to tell
        self._under_way: set[Transfer] = set()
        self._busy: Counter[Origin] = Counter()
        self._queued: dict[Origin, dict[Transfer, None]] = {}
        for transfer in ledger.transfers.values():
            self._watch(transfer)

    def tick(self, now: float) -> None:
        for transfer in list(self._watched):
            self.review(transfer, now)

    def review(self, transfer: Transfer, now: float) -> None:
        if not (origin := self._watch(transfer)):
            return
        if transfer.outcome and not _has_end(transfer):
            self._add(transfer, Notice("ended"))
        elif not transfer.outcome and transfer.at_risk != transfer.risk_noticed:
            transfer.risk_noticed = transfer.at_risk
            self._ledger.changed(transfer)
            # One that has yet to get through will tell the same.
            if transfer.at_risk and not transfer.next_notice:
                self._add(transfer, Notice("at_risk"))
        notice = transfer.next_notice
        if notice and transfer not in self._under_way and notice.retry_at <= now:
            self._queued.setdefault(origin, {})[transfer] = None
            self._send_queued(origin)

    def answered(self, transfer: Transfer, error: str | None, now: float) -> None:
        """Answers a Notify."""
        origin, notice = self._watched[transfer], transfer.next_notice
        assert notice
        self._under_way.remove(transfer)
        self._busy[origin] -= 1
        notice.attempts, notice.error = notice.attempts + 1, error
        if not error:
            notice.state = "delivered"
        elif notice.attempts >= MOST_ATTEMPTS:
            notice.state = "abandoned"
            log.warning("transfer %s: gave up notifying %s: %s", transfer.id, origin.host, error)
        else:
            notice.retry_at = now + min(LONGEST_RETRY, FIRST_RETRY * 2 ** (notice.attempts - 1))
            if notice.attempts == 1:
                log.warning(
                    "transfer %s: cannot notify %s, and will retry: %s", transfer.id, origin.host, error
                )
        self._ledger.changed(transfer)
        self._send_queued(origin)
        if _is_told(transfer):
            del self._watched[transfer]
        else:
            self.review(transfer, now)

    def _watch(self, transfer: Transfer) -> Origin | None:
        if transfer.order.notify and transfer not in self._watched and not _is_told(transfer):
            self._watched[transfer] = parse_url(transfer.order.notify).origin
        return self._watched.get(transfer)

    def _add(self, transfer: Transfer, notice: Notice) -> None:
        transfer.notices += (notice,)
        self._ledger.changed(transfer)

    def _send_queued(self, origin: Origin) -> None:
        queued = self._queued.get(origin, {})
        while queued and self._busy[origin] < AT_ONCE:
            del queued[transfer := next(iter(queued))]
            self._under_way.add(transfer)
            self._busy[origin] += 1
            self._emit(Notify(transfer))


def _has_end(transfer: Transfer) -> bool:
    return bool(transfer.notices) and transfer.notices[-1].event == "ended"


def _is_told(transfer: Transfer) -> bool:
    return _has_end(transfer) and not transfer.next_notice
