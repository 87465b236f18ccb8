"""A transfer as the database holds it: format 1. A later format must still read this one."""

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


_PLAIN_FIELDS = _Transfer.__struct_fields__[:-2]


def encode(transfer: Transfer) -> str:
    streams: dict[int, _Stream] = {}
    receivers = {}
    for site, each in transfer.receivers.items():
        receivers[site] = _Receiver(
            None, each.outcome, each.error, each.finished, each.delivered, each.peak_intake
        )
        if (stream := each.stream) and stream.sending:
            receivers[site].stream = stream.route.stream
            streams[stream.route.stream] = _Stream(stream.route, stream.sent, stream.repaired)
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
            if record.receivers[receiver.site].stream == stored.route.stream:
                receiver.stream = stream
    return transfer
