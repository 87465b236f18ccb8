"""Every transfer that the controller knows, kept in step with the database."""

import logging
import secrets
from collections import deque

from quickcast_app.control import records
from quickcast_app.control.context import Context
from quickcast_app.control.model import Order, Receiver, Transfer
from quickcast_app.control.store import Store, StoreError
from quickcast_app.errors import InputError, QuickCastError

log = logging.getLogger("quickcast")

MAX_FINISHED = 20_000  # bounds memory, however many end within `keep_finished`
_RETRY_SECONDS = 1.0


class TooManyTransfers(QuickCastError):
    pass


class Ledger:
    def __init__(self, context: Context, store: Store) -> None:
        self.transfers: dict[str, Transfer] = {}  # in order of arrival
        self.active: dict[str, Transfer] = {}
        self.waiting: dict[str, Transfer] = {}  # those with unserved receivers
        self.to_place: dict[str, Transfer] = {}  # those of them for which something has changed
        self.to_log: dict[int, Transfer] = {}  # those whose state may have changed, by number
        self.store_trouble: str | None = None
        self._context = context
        self._store = store
        self._by_key: dict[str, Transfer] = {}
        self._unsaved: dict[int, Transfer | None] = {}  # by number; None for one to delete
        self._retry_at = 0.0
        try:
            stored = [records.decode(document, context.now) for document in store.load()]
        except (ValueError, LookupError):
            raise store.damaged() from None
        for transfer in stored:
            self._register(transfer)
        self._last_number = stored[-1].number if stored else 0
        self._ended = deque(sorted((t for t in stored if t.outcome), key=lambda t: t.finished or 0))

    def repeated(self, order: Order, key: str | None) -> Transfer | None:
        """The transfer that an earlier request with this idempotency key made."""
        transfer = self._by_key.get(key) if key else None
        if transfer and transfer.order != order:
            raise InputError(f"this Idempotency-Key was used for a different request, transfer {transfer.id}")
        return transfer

    def add(self, order: Order, key: str | None) -> Transfer:
        """Raises StoreError, and changes nothing, unless the transfer is safely on disk."""
        now, limit = self._context.now, self._context.settings.max_transfers
        if len(self.active) >= limit:
            raise TooManyTransfers(f"{limit:,} transfers are pending or running, which is the limit")
        while (transfer_id := secrets.token_hex(5)) in self.transfers:
            pass
        receivers = {site: Receiver(site, waiting_since=now) for site in order.receivers}
        transfer = Transfer(transfer_id, self._last_number + 1, order, now, receivers, key, order.priority)
        self._context.offload(self._store.write, [(transfer.number, records.encode(transfer))], [], True)
        self._last_number = transfer.number
        self._register(transfer)
        return transfer

    def changed(self, transfer: Transfer) -> None:
        self._unsaved[transfer.number] = self.to_log[transfer.number] = transfer

    def needs_placing(self, transfer: Transfer) -> None:
        if not transfer.paused:
            self.waiting[transfer.id] = self.to_place[transfer.id] = transfer

    def reconsider_waiting(self) -> None:
        self.to_place |= self.waiting

    def stop_placing(self, transfer: Transfer) -> None:
        self.waiting.pop(transfer.id, None)
        self.to_place.pop(transfer.id, None)

    def ended(self, transfer: Transfer) -> None:
        del self.active[transfer.id]
        self.stop_placing(transfer)
        self._ended.append(transfer)
        self.changed(transfer)

    def expire(self) -> None:
        oldest = self._context.now - self._context.settings.keep_finished
        while self._ended and ((self._ended[0].finished or 0) < oldest or len(self._ended) > MAX_FINISHED):
            transfer = self.transfers.pop(self._ended.popleft().id)
            for receiver in transfer.receivers.values():
                receiver.streams = ()  # the only cycle, so its memory is free at once
            self._by_key.pop(transfer.idempotency_key or "", None)
            self._unsaved[transfer.number] = None

    def save(self, durably: bool = False) -> None:
        """On failure the transfers go on from memory, and it tries again."""
        if not self._unsaved or self._context.now < self._retry_at:
            return
        saved = [(number, records.encode(transfer)) for number, transfer in self._unsaved.items() if transfer]
        deleted = [number for number, transfer in self._unsaved.items() if not transfer]
        try:
            self._context.offload(self._store.write, saved, deleted, durably)
        except StoreError as error:
            if not self.store_trouble:
                log.error("%s", error)
            self.store_trouble, self._retry_at = str(error), self._context.now + _RETRY_SECONDS
        else:
            self.store_trouble = None
            self._unsaved.clear()

    def _register(self, transfer: Transfer) -> None:
        self.transfers[transfer.id] = transfer
        if not transfer.outcome:
            self.active[transfer.id] = transfer
        if transfer.idempotency_key:
            self._by_key[transfer.idempotency_key] = transfer
