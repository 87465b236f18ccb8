"""Makes the documents about transfers from the controller's state. Runs on the loop that owns that state."""

import math
from typing import Any

from quickcast_app.api import schemas
from quickcast_app.api.dry_run import dry_run
from quickcast_app.control.engineer import TrafficEngineer
from quickcast_app.control.model import Order, Receiver, Stream, Transfer
from quickcast_app.planning.planner import Placement
from quickcast_app.settings import Settings
from quickcast_app.transport.wire import payload_share


def transfer_view(transfer: Transfer, mtu: int = Settings().mtu) -> schemas.Transfer:
    order, options = transfer.order, transfer.order.options
    selection = options.selection
    return schemas.Transfer(
        id=transfer.id,
        state=transfer.state,
        reason=transfer.reason,
        source=order.source,
        path=path_text(order.path),
        dest=path_text(order.dest or order.path),
        size=size_of(transfer),
        max_rate=transfer.wishes.max_rate,
        priority=transfer.wishes.priority,
        submitted=transfer.submitted,
        started=transfer.started,
        finished=transfer.finished,
        sent=transfer.sent,
        repaired=transfer.repaired,
        warnings=list(transfer.warnings),
        receivers=[_receiver_view(receiver, transfer, mtu) for receiver in transfer.receivers.values()],
        partitions=[
            schemas.Partition(
                [receiver.host for receiver in receivers],
                list(map(_stream_view, partition.streams)),
                partition.sender,
                partition.backwards,
            )
            for partition, receivers in transfer.served.items()
        ],
        extra=order.extra,
        checksum=order.checksum,
        exclude=list(selection.exclude),
        listed_files=None if selection.files is None else len(selection.files),
        follow_links=selection.follow_links,
        delete=options.delete,
        max_delete=options.max_delete,
        atomic=options.atomic,
        basis=[path_text(path) or "" for path in options.basis],
        compress=options.compress,
        from_any=order.from_any,
        verify=options.purpose == "verify",
        dry_run=options.purpose == "dry_run",
        submitter=order.submitter,
        label=order.label,
        notify=order.notify,
        notices=[schemas.Notice(it.event, it.state, it.attempts, it.error) for it in transfer.notices],
        earliest=transfer.earliest if transfer.admitted is False else None,
        risk=transfer.risk,
        **_deadline_fields(transfer, mtu),
    )


def row_view(transfer: Transfer, mtu: int) -> schemas.TransferRow:
    receivers, size = transfer.receivers.values(), size_of(transfer)
    done = sum(receiver.saved_outcome == "done" for receiver in receivers)
    partial = sum(receiver.delivered for receiver in receivers if receiver.saved_outcome != "done")
    left = [_time_left(receiver, transfer, mtu) for receiver in receivers if not receiver.outcome]
    known = [seconds for seconds in left if seconds is not None]
    return schemas.TransferRow(
        id=transfer.id,
        state=transfer.state,
        reason=transfer.reason,
        source=transfer.order.source,
        path=path_text(transfer.order.path),
        size=size,
        priority=transfer.wishes.priority,
        receivers=len(receivers),
        receivers_done=done,
        progress=(done + partial / (size or 1)) / len(receivers),
        rate=sum((stream.rate for stream in transfer.streams), 0.0),
        time_left=max(known) if known and len(known) == len(left) else None,
        submitted=transfer.submitted,
        finished=transfer.finished,
        verify=transfer.order.options.purpose == "verify",
        receivers_failed=sum(receiver.saved_outcome == "failed" for receiver in receivers),
        submitter=transfer.order.submitter,
        label=transfer.order.label,
        **_deadline_fields(transfer, mtu),
    )


def _deadline_fields(transfer: Transfer, mtu: int) -> dict[str, Any]:
    if transfer.wishes.deadline is None:
        return {}
    decided = transfer.admission_saved if transfer.admitted else transfer.outcome
    return {
        "deadline": transfer.wishes.deadline,
        "admitted": transfer.admitted if decided else None,
        "at_risk": transfer.at_risk and not transfer.outcome,
        "estimate": estimate_of(transfer, mtu),
        "deadline_met": transfer.deadline_met,
    }


def estimate_of(transfer: Transfer, mtu: int) -> float | None:
    """For one at risk: when it could end with all that is unreserved, or later if its present rates say so."""
    if not transfer.at_risk or transfer.earliest is None or transfer.outcome:
        return None
    ends = [
        receiver.partition.residual[1] + left
        for receiver in transfer.receivers.values()
        if receiver.partition
        and receiver.partition.residual
        and (left := _time_left(receiver, transfer, mtu))
    ]
    return max([transfer.earliest, *ends])


def _receiver_view(receiver: Receiver, transfer: Transfer, mtu: int) -> schemas.Receiver:
    state, ended = receiver.state, bool(receiver.saved_outcome)
    if not ended and transfer.state in ("paused", "cancelled"):
        state = transfer.state
    return schemas.Receiver(
        site=receiver.host,
        state=state,
        delivered=receiver.delivered,
        error=receiver.error if ended else None,
        finished=receiver.finished if ended else None,
        rate=float(receiver.rate),
        time_left=_time_left(receiver, transfer, mtu),
        lacked=receiver.tally.lacked if ended and receiver.tally else None,
        files=receiver.tally.counts if ended and receiver.tally else None,
    )


def _time_left(receiver: Receiver, transfer: Transfer, mtu: int) -> float | None:
    rate = receiver.rate
    return transfer.residual([receiver]) / (rate * payload_share(mtu)) if rate and transfer.content else None


def size_of(transfer: Transfer) -> int | None:
    return transfer.content.size if transfer.content else transfer.order.size


def _stream_view(stream: Stream) -> schemas.Stream:
    route = stream.route
    return schemas.Stream(
        list(route.tree),
        route.group_ids[0],
        route.address,
        stream.rate,
        stream.throttle.loss,
        stream.sent,
        stream.repaired,
    )


def path_text(path: bytes | None) -> str | None:
    return None if path is None else path.decode(errors="surrogateescape")


def plan_view(engineer: TrafficEngineer, order: Order, size: int, said: dict[str, int]) -> schemas.Plan:
    """`said` is what some receivers lack. The others lack everything."""
    lacking = {host: said.get(host, size) for host in order.receivers}
    preview = dry_run(order, lacking, engineer)
    stripes: dict[int, list[Placement]] = {}
    for placement in preview.placements:
        stripes.setdefault(placement.partition, []).append(placement)
    position = {host: at for at, host in enumerate(order.receivers)}
    partitions = [
        schemas.PlannedPartition(
            receivers=sorted(first.receivers, key=position.__getitem__),
            streams=[schemas.PlannedStream(list(it.tree), preview.rates[it.key]) for it in (first, *others)],
            duration=_finite(max(preview.seconds[host] for host in first.receivers)),
            sender=first.sender,
            backwards=first.backwards,
        )
        for first, *others in stripes.values()
    ]
    duration = None if preview.obstacles else _finite(max(preview.seconds.values()))
    return schemas.Plan(
        source=order.source,
        size=size,
        scheme=engineer.settings.scheme,
        partitions=partitions,
        waiting=preview.obstacles,
        duration=duration,
        finish=None if duration is None else engineer.now + duration,
        lacking=lacking,
        deadline=order.deadline,
        admitted=None if order.deadline is None else not preview.refusal,
        earliest=preview.refusal.earliest if preview.refusal else None,
    )


def _finite(seconds: float) -> float | None:
    return seconds if math.isfinite(seconds) else None
