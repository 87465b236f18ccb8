"""Every transfer that the controller knows, and what of it the database has yet to acknowledge."""

import logging
import math
import secrets
from collections import defaultdict, deque
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

from quickcast_app.control.commands import Request, Save
from quickcast_app.control.model import Order, Outcome, Receiver, Transfer, Wishes
from quickcast_app.control.tokens import Tokens
from quickcast_app.discovery.sightings import Sightings
from quickcast_app.errors import InputError, QuickCastError
from quickcast_app.network.adjustments import Adjustments
from quickcast_app.paths import split_path
from quickcast_app.settings import Settings

log = logging.getLogger("quickcast")

MAX_FINISHED = 20_000  # bounds memory, however many end within `keep_finished`
_RETRY_SECONDS = 1.0
_GATHER_SECONDS = 0.1  # changes that hold nothing up are saved together


class TooManyTransfers(QuickCastError):
    pass


class _Saving(NamedTuple):
    """A Save, and what will be safe once it is acknowledged."""

    save: Save
    requests: list[Request]
    contents: list[Transfer]
    admissions: list[Transfer]
    outcomes: dict[Receiver, Outcome]


class Ledger:
    def __init__(self, settings: Settings, stored: list[Transfer], tokens: Tokens) -> None:
        self.tokens = tokens
        self.transfers: dict[str, Transfer] = {}  # in order of arrival
        self.active: dict[str, Transfer] = {}
        self.trouble: str | None = None  # with the database
        self._settings = settings
        self._by_key: dict[str, Transfer] = {}
        self._writers: dict[bytes, dict[Transfer, None]] = defaultdict(dict)  # by each of `_places`
        self._arriving: dict[str, Request] = {}  # submissions that are not saved yet, by transfer
        self._requests: list[Request] = []
        self._unsaved: set[Transfer] = set()
        self._deleted: list[int] = []
        self._sightings: Sightings | None = None
        self._saving: _Saving | None = None
        self._doubted: Save | None = None  # it failed, but a connection can break just after a commit
        self._next_save_at = 0.0
        self._urgent = False
        for transfer in stored:
            self._register(transfer)
        self._last_number = stored[-1].number if stored else 0
        self._ended = deque(sorted((t for t in stored if t.outcome), key=lambda t: t.finished or 0))

    # Requests

    def repeated(self, order: Order, key: str | None) -> Request | None:
        """Stands for an earlier request with this idempotency key."""
        if not (transfer := self._by_key.get(key or "")):
            return None
        order = replace(order, submitter=transfer.order.submitter)  # which earlier releases did not record
        if order != (replace(transfer.order, receivers=()) if transfer.order.to_all else transfer.order):
            raise InputError(f"this Idempotency-Key was used for a different request, transfer {transfer.id}")
        return self._arriving.get(transfer.id) or Request(transfer)

    def submit(self, order: Order, key: str | None, now: float) -> Request:
        if len(self.active) + len(self._arriving) >= (limit := self._settings.max_transfers):
            raise TooManyTransfers(f"{limit:,} transfers are pending or running, which is the limit")
        while (name := secrets.token_hex(5)) in self.transfers or name in self._arriving:
            pass
        self._last_number += 1
        receivers = {host: Receiver(host) for host in order.receivers}
        transfer = Transfer(name, self._last_number, order, now, receivers, key, Wishes.of(order))
        transfer.version = 1 if order.path is None else 2
        if key:
            self._by_key[key] = transfer
        self._arriving[name] = Request(transfer)
        return self.queue(self._arriving[name])

    def queue(self, request: Request) -> Request:
        self._requests.append(request)
        return request

    # Saving

    def changed(self, transfer: Transfer, urgent: bool = False) -> None:
        if transfer.id in self.transfers:
            self._unsaved.add(transfer)
            self._urgent |= urgent

    def sighted(self, sightings: Sightings) -> None:
        self._sightings = sightings

    def is_saved(self, transfer: Transfer) -> bool:
        return transfer not in self._unsaved and not (
            self._saving and transfer in self._saving.save.transfers
        )

    def due(self) -> float:
        """When there will be a Save to make."""
        unsaved = self._requests or self._unsaved or self._deleted or self._sightings or self._doubted
        if self._saving or not unsaved:
            return math.inf
        return -math.inf if self._requests or (self._urgent and not self.trouble) else self._next_save_at

    def next_save(self, adjustments: Adjustments, now: float) -> Save | None:
        """All that is unsaved, as it would be after the requests that are waiting."""
        if now < self.due():
            return None
        self._urgent = False
        wishes, adjusted = {transfer: transfer.wishes for transfer in self._unsaved}, None
        tokens = None
        if doubted := self._doubted:
            adjusted, tokens = (
                doubted.adjustments and adjustments,
                None if doubted.tokens is None else self.tokens,
            )
        for request in self._requests:
            if request.retoken:
                tokens = request.retoken(self.tokens if tokens is None else tokens)
            elif request.adjust:
                adjusted = request.adjust(adjusted or adjustments)
            elif (transfer := request.transfer) and transfer.ongoing:
                wishes[transfer] = wishes.get(transfer, transfer.wishes)._replace(**request.wishes)
                request.in_effect = True
        save = Save(wishes, self._deleted, adjusted, self._sightings, tokens, durably=bool(self._requests))
        outcomes = {it: it.outcome for each in wishes for it in each.receivers.values() if it.outcome}
        contents, admissions = [it for it in wishes if it.content], [it for it in wishes if it.admitted]
        self._saving = _Saving(save, self._requests, contents, admissions, outcomes)
        self._unsaved, self._deleted, self._sightings, self._requests = set(), [], None, []
        return save

    def saved(self, error: str | None, now: float) -> tuple[Save, list[Request]]:
        """After an error the requests are dropped, and the next Save undoes them. The rest is tried again."""
        assert self._saving
        (save, requests, contents, admissions, outcomes), self._saving = self._saving, None
        if error and not self.trouble:
            log.error("%s", error)
        self.trouble, self._next_save_at = error, now + (_RETRY_SECONDS if error else _GATHER_SECONDS)
        self._doubted = save if error else None
        for transfer, wishes in save.transfers.items():
            arriving = self._arriving.pop(transfer.id, None)
            if error and arriving:
                self._by_key.pop(transfer.idempotency_key or "", None)
                self._deleted.append(transfer.number)
            elif error:
                self.changed(transfer)
            else:
                transfer.wishes = wishes
                if arriving:
                    self._register(transfer)
        if error:
            self._deleted += save.deleted
            self._sightings = self._sightings or save.sightings
            return save, requests
        if save.tokens is not None:
            self.tokens = save.tokens
        for transfer in contents:
            transfer.content_saved = True
        for transfer in admissions:
            transfer.admission_saved = bool(transfer.admitted)
        for receiver, outcome in outcomes.items():
            receiver.saved_outcome = outcome
        return save, requests

    # Destinations

    def earlier_writer(self, transfer: Transfer, receiver: Receiver) -> str | None:
        """Transfers to overlapping paths take turns at each host, so that the later one wins everywhere."""
        for earlier in self._overlapping(transfer):
            if not (theirs := earlier.receivers.get(receiver.host)):
                continue
            if theirs.saved_outcome in (None, "cancelled"):  # a cancelled one lasts until it is forgotten
                paused = ", and is paused" if earlier.wishes.paused else ""
                return f"transfer {earlier.id}, which writes to the same path first{paused}"
        return None

    def _overlapping(self, transfer: Transfer) -> Iterator[Transfer]:
        """The earlier transfers that agents still hold, whose destination is, holds or lies in this one's."""
        if not (places := _places(transfer)):
            return
        for place in [places[0] + b"/", places[0], *(folder[:-1] for folder in places[1:])]:
            for other in self._writers.get(place, ()):
                if other.number >= transfer.number:
                    break
                yield other

    # Ends

    def ended(self, transfer: Transfer) -> None:
        del self.active[transfer.id]
        self._ended.append(transfer)

    def forgotten(self, transfer: Transfer) -> None:
        transfer.forgotten = True
        for place in _places(transfer):
            del self._writers[place][transfer]
            if not self._writers[place]:
                del self._writers[place]

    def expire(self, now: float) -> None:
        oldest, ended, untold = now - self._settings.keep_finished, self._ended, []
        while (
            ended and ended[0].forgotten and ((ended[0].finished or 0) < oldest or len(ended) > MAX_FINISHED)
        ):
            if (transfer := ended.popleft()).next_notice:
                untold.append(transfer)
                continue
            del self.transfers[transfer.id]
            for receiver in transfer.receivers.values():
                receiver.partition = receiver.back = None
            self._by_key.pop(transfer.idempotency_key or "", None)
            self._unsaved.discard(transfer)
            self._deleted.append(transfer.number)
        ended.extendleft(reversed(untold))

    def _register(self, transfer: Transfer) -> None:
        self.transfers[transfer.id] = transfer
        if transfer.idempotency_key:
            self._by_key[transfer.idempotency_key] = transfer
        if not transfer.outcome:
            self.active[transfer.id] = transfer
            for place in _places(transfer):
                self._writers[place][transfer] = None


def _places(transfer: Transfer) -> list[bytes]:
    """Its destination, then each folder that holds it, with a slash at the end."""
    path = transfer.order.dest or transfer.order.path
    if path is None or transfer.order.options.purpose == "dry_run":
        return []
    names = split_path(path)
    return [b"/".join(names), *(b"/".join(names[:depth]) + b"/" for depth in range(1, len(names)))]
