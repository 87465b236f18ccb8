"""A transfer as the database holds it: format 4. Each format adds fields with defaults to the one before."""

from typing import Any

import msgspec

from quickcast_app.control.model import (
    Ending,
    Notice,
    Order,
    Outcome,
    Partition,
    Phase,
    Promise,
    Receiver,
    Route,
    Stream,
    Transfer,
    Tree,
    Wishes,
)
from quickcast_app.messages import Content, Tally
from quickcast_app.planning.planner import Booking


class _Receiver(msgspec.Struct, omit_defaults=True):
    stream: int | None = None
    outcome: Outcome | None = None
    error: str | None = None
    finished: float | None = None
    delivered: int = 0
    peak_intake: float | None = None
    stripes: tuple[int, ...] = ()  # its further streams
    tally: Tally | None = None
    back: int | None = None  # the stream that sends to it backwards


class _Route(msgspec.Struct):
    stream: int
    group_ids: tuple[int, ...]
    address: str
    sender: str = msgspec.field(name="source")
    receivers: tuple[str, ...]
    tree: Tree


class _Stream(msgspec.Struct, omit_defaults=True):
    """It has no key. A stream is only ever taken over from agents that still hold theirs."""

    route: _Route
    sent: int
    repaired: int
    cascade: int | None = (
        None  # the same for streams that start and stop together, which are listed parents first
    )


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
    bent: bool = True  # where it is not stated, a fault may have shaped the plan
    at_risk: bool = False
    risk_noticed: bool = False
    notices: tuple[Notice, ...] = ()
    deadline: float | None = None
    max_rate: float | msgspec.UnsetType | None = msgspec.UNSET  # then it is the order's
    admitted: bool | None = None
    risk: str | None = None
    earliest: float | None = None
    bookings: list[list[Booking]] = []


_PLAIN = "id", "number", "order", "submitted", "idempotency_key", "content", "warnings", "started"
_OF_DEADLINE = "admitted", "risk", "earliest"
_PLAIN_FIELDS = (*_PLAIN, "sent", "repaired", "bent", "at_risk", "risk_noticed", "notices", *_OF_DEADLINE)
_RECEIVER_FIELDS = "outcome", "error", "finished", "delivered", "peak_intake", "tally"


def encode(transfer: Transfer, wishes: Wishes, now: float) -> str:
    """A transfer that is to be cancelled is written as cancelled, though its streams have yet to stop."""
    receivers = {host: _Receiver(**_fields(it, _RECEIVER_FIELDS)) for host, it in transfer.receivers.items()}
    streams = []
    for partition, served in transfer.served.items():
        group = partition.cascade or [partition]
        if partition.exchanging or any(it.phase is Phase.INSTALLING for each in group for it in each.streams):
            continue
        first, *others = (stream.route.stream for stream in partition.streams)
        for receiver in served:
            if partition.backwards:
                receivers[receiver.host].back = first
            else:
                receivers[receiver.host].stream, receivers[receiver.host].stripes = first, tuple(others)
        cascade = group[0].streams[0].route.stream if partition.cascade else None
        for stream in partition.streams:
            route = _Route(**_fields(stream.route, _Route.__struct_fields__))
            streams.append(_Stream(route, stream.sent, stream.repaired, cascade))
    ending = transfer.ending
    if wishes.cancelled:
        ending = Ending("cancelled", wishes.cancelled, ending.time if ending else now)
    outcome, reason, finished = ending or (None, transfer.reason, None)
    record = _Transfer(
        **_fields(transfer, _PLAIN_FIELDS),
        outcome=outcome,
        reason=reason,
        finished=finished,
        receivers=receivers,
        streams=streams,
        priority=wishes.priority,
        paused=wishes.paused,
        deadline=wishes.deadline,
        max_rate=wishes.max_rate,
        bookings=transfer.promise.bookings if transfer.promise else [],
    )
    return msgspec.json.encode(record).decode()


def decode(document: str, now: float) -> Transfer:
    """Its partitions hang on its receivers, and are not open yet. Raises ValueError or LookupError if damaged."""
    record = msgspec.json.decode(document, type=_Transfer)
    receivers = {
        host: Receiver(host, **_fields(it, _RECEIVER_FIELDS)) for host, it in record.receivers.items()
    }
    transfer = Transfer(**_fields(record, _PLAIN_FIELDS), receivers=receivers, reason=record.reason)
    max_rate = record.order.max_rate if record.max_rate is msgspec.UNSET else record.max_rate
    transfer.wishes = Wishes(record.priority, record.paused, None, record.deadline, max_rate)
    transfer.content_saved, transfer.admission_saved = bool(record.content), bool(record.admitted)
    if record.bookings and record.deadline and not record.outcome:
        transfer.promise = Promise(record.bookings, record.deadline, max_rate, now, restored=True)
    transfer.version = record.content.version if record.content else 1 if record.order.path is None else 2
    streams, partitions = {each.route.stream: each for each in record.streams}, dict[int, Partition]()
    for host, held in record.receivers.items():
        if held.stream is not None:
            if held.stream not in partitions:
                partitions[held.stream] = _partition(
                    transfer, [streams[n] for n in (held.stream, *held.stripes)]
                )
            receivers[host].partition = partitions[held.stream]
        if held.back is not None:
            if held.back not in partitions:
                partitions[held.back] = _partition(transfer, [streams[held.back]])
            receivers[host].back, partitions[held.back].backwards = partitions[held.back], True
    cascades: dict[int, list[Partition]] = {}
    for number, stream in streams.items():
        if stream.cascade is not None:
            partitions[number].cascade = cascade = cascades.setdefault(stream.cascade, [])
            cascade.append(partitions[number])
    if record.outcome:
        transfer.ending, transfer.forgotten = (
            Ending(record.outcome, record.reason, record.finished or 0),
            True,
        )
        transfer.outcome, transfer.finished = record.outcome, record.finished
        for receiver in receivers.values():
            if not receiver.outcome:
                receiver.outcome, receiver.finished = record.outcome, record.finished
    else:
        _move_to_the_past(transfer, now)
    for receiver in receivers.values():
        receiver.saved_outcome = receiver.outcome
    flowing = any(receiver.state == "running" for receiver in receivers.values())
    transfer.logged_state = "running" if flowing else transfer.state  # the earlier controller has said so
    return transfer


def _partition(transfer: Transfer, stored: list[_Stream]) -> Partition:
    first = stored[0].route
    partition = Partition(transfer, first.sender, [transfer.receivers[host] for host in first.receivers])
    partition.max_rate = transfer.wishes.max_rate
    for each in stored:
        route = Route(**_fields(each.route, _Route.__struct_fields__))
        partition.streams.append(
            Stream(partition, route, Phase.SENDING, sent=each.sent, repaired=each.repaired)
        )
    return partition


def _move_to_the_past(transfer: Transfer, now: float) -> None:
    """If the clock has been set back since, the transfer's times go with it, so that no duration is negative."""
    ended = [receiver for receiver in transfer.receivers.values() if receiver.finished is not None]
    latest = max(transfer.submitted, transfer.started or 0, *(receiver.finished or 0 for receiver in ended))
    if (ahead := latest - now) > 0:
        transfer.submitted -= ahead
        transfer.started = transfer.started and transfer.started - ahead
        for receiver in ended:
            receiver.finished = (receiver.finished or 0) - ahead


def _fields(holder: object, names: tuple[str, ...]) -> dict[str, Any]:
    return {name: getattr(holder, name) for name in names}
