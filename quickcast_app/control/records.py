"""A transfer as the database holds it: format 2, which adds fields with defaults to format 1."""

import msgspec

from quickcast_app.control.model import Order, Outcome, Receiver, Route, Stream, Transfer
from quickcast_app.messages import Content


class _Receiver(msgspec.Struct, omit_defaults=True):
    stream: int | None = None
    outcome: Outcome | None = None
    error: str | None = None
    finished: float | None = None
    delivered: int = 0
    peak_intake: float | None = None
    stripes: tuple[int, ...] = ()  # its further streams


class _Stream(msgspec.Struct):
    """It has no key. A stream is only ever taken over from agents that still hold theirs."""

    route: Route
    sent: int
    repaired: int


class _Transfer(msgspec.Struct):
    id: str
    number: int
    order: Order
    submitted: float
    idempotency_key: str | None
    content: Content | None
    warnings: tuple[str, ...]
    outcome: Outcome | None
    reason: str | None
    started: float | None
    finished: float | None
    sent: int
    repaired: int
    receivers: dict[str, _Receiver]
    streams: list[_Stream]
    priority: float = 1.0
    paused: bool = False


_PLAIN_FIELDS = [name for name in _Transfer.__struct_fields__ if name not in ("receivers", "streams")]


def encode(transfer: Transfer) -> str:
    streams: dict[int, _Stream] = {}
    receivers = {}
    for site, each in transfer.receivers.items():
        sending = {stream.route.stream: stream for stream in each.streams if stream.sending}
        first, *others = sending or [0]
        receivers[site] = _Receiver(
            first or None,
            each.outcome,
            each.error,
            each.finished,
            each.delivered,
            each.peak_intake,
            tuple(others),
        )
        streams |= {number: _Stream(s.route, s.sent, s.repaired) for number, s in sending.items()}
    plain = {name: getattr(transfer, name) for name in _PLAIN_FIELDS}
    return msgspec.json.encode(
        _Transfer(**plain, receivers=receivers, streams=list(streams.values()))
    ).decode()


def decode(document: str, now: float) -> Transfer:
    """Its streams hang on its receivers, and are not open yet. Raises ValueError or LookupError if damaged."""
    record = msgspec.json.decode(document, type=_Transfer)
    receivers = {
        site: Receiver(
            site,
            waiting_since=now,
            outcome=each.outcome,
            error=each.error,
            finished=each.finished,
            delivered=each.delivered,
            peak_intake=each.peak_intake,
        )
        for site, each in record.receivers.items()
    }
    transfer = Transfer(**{name: getattr(record, name) for name in _PLAIN_FIELDS}, receivers=receivers)
    for stored in record.streams:
        members = [receivers[site] for site in stored.route.receivers]
        stream = Stream(
            transfer, stored.route, members, now, sending=True, sent=stored.sent, repaired=stored.repaired
        )
        for receiver in members:
            held = record.receivers[receiver.site]
            if stored.route.stream in (held.stream, *held.stripes):
                receiver.streams += (stream,)
    flowing = any(receiver.state == "running" for receiver in receivers.values())
    transfer.logged_state = "running" if flowing else transfer.state  # the earlier controller has said so
    return transfer
