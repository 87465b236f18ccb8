"""Reads what senders report and what switches count. Acting on it is left to `reconcile`."""

import math
from itertools import pairwise

from quickcast_app import messages as m
from quickcast_app.control.model import Counts, Inspection, Receiver, Stream
from quickcast_app.control.neighbours import may_be_held_up

_KEEPING_UP = 0.85  # of its rate; a slow receiver is offered a quarter more than it has ever taken
_RECOVERY_STEP = 1.6
_PACKETS_AS_PROOF = 3  # a stream with nothing to send still probes once a second
_DATA, _FEEDBACK, _UNREAD = 0, 1, (None, None)


def take_report(stream: Stream, report: m.StreamReport, now: float) -> tuple[float, bool]:
    """Returns the partition's residual, and whether there is anything to act on.

    It runs for every receiver in every slot, so the usual case takes one pass.
    """
    partition, throttle = stream.partition, stream.throttle
    assert partition.transfer.content
    size, most_lacking, lost, all_surveyed, unusual = partition.transfer.content.size, 0, 0, True, False
    for receiver, said in zip(partition.receivers, report.receivers, strict=True):
        lost += said.lost
        if receiver.outcome:
            unusual = True
            continue
        if said.lacking is None:
            all_surveyed = False
        else:
            # Two senders hear of it at different times.
            least = receiver.delivered if receiver.back else 0
            receiver.delivered = max(least, size - said.lacking)
        if size - receiver.delivered > most_lacking:
            most_lacking = size - receiver.delivered
        if said.trouble:
            unusual = True
        elif said.packets or not stream.rate:
            receiver.waiting_since = None
    if not unusual:
        stream.inspection = None
    if partition.receivers[0].peak_intake is not None:
        _follow_slow_receiver(partition.receivers[0], report.receivers[0], stream.rate, now)
        unusual = True
    was_capped = throttle.cap < math.inf or partition.lacking == 0
    throttle.observe(report.receivers, lost, stream.rate, now)
    stream.reports, partition.lacking = report.receivers, most_lacking if all_surveyed else None
    residual = report.residual(most_lacking) if all_surveyed else 8.0 * report.shrunk_to * most_lacking
    capped = throttle.cap < math.inf or partition.lacking == 0
    if all_surveyed and partition.planned_for:
        lacked = 8.0 * (most_lacking + report.sent * len(partition.streams))
        partition.overrated, partition.planned_for = (
            most_lacking > 0 and 2 * lacked < partition.planned_for,
            0,
        )
        unusual |= partition.overrated
    if partition.exchanging:
        partition.dry_reports = partition.dry_reports + 1 if all_surveyed and report.backlog == 0 else 0
        unusual = True
    elif not stream.route.tree:
        dry = all_surveyed and report.backlog == 0 and may_be_held_up(partition)
        partition.dry_reports, unusual = partition.dry_reports + 1 if dry else 0, unusual or dry
    partition.transfer.shrunk_to = report.shrunk_to
    return residual, unusual or was_capped or capped


def _follow_slow_receiver(receiver: Receiver, said: m.ReceiverReport, rate: float, now: float) -> None:
    peak, keeps_up = receiver.peak_intake or 0, rate and said.intake >= _KEEPING_UP * rate
    # One that takes all that its cap allows has got faster, and small steps would take long to find how much.
    receiver.peak_intake = max(peak, said.intake * (_RECOVERY_STEP if keeps_up and rate > peak else 1))
    if not keeps_up:
        receiver.keeping_up_since = None
    elif receiver.keeping_up_since is None:
        receiver.keeping_up_since = now


def dead_link(inspection: Inspection, counts: Counts, now: float) -> tuple[str, str] | None:
    """The link, if any, that packets have surely been entering and not leaving."""
    inspection.readings.append((now, counts))
    for near, far in pairwise(inspection.path):
        if _vanish(inspection, _DATA, near, far) or _vanish(inspection, _FEEDBACK, far, near):
            return near, far
    return None


def _vanish(inspection: Inspection, kind: int, entry: str, exit_: str) -> bool:
    """Whether `entry` has counted packets which, however late both counters are, `exit_` should have too."""
    readings = [
        (time, counts.get(entry, _UNREAD)[kind], counts.get(exit_, _UNREAD)[kind])
        for time, counts in reversed(inspection.readings)
    ]
    now, _, left = readings[0]
    entered = []  # while the count at the exit has stood still, newest first
    for time, count_in, count_out in readings:
        if count_in is None or count_out is None or count_out != left:
            break
        if time <= now - inspection.ages[exit_]:
            entered.append((time, count_in))
    if not entered:
        return False
    (_, latest), (since, earliest) = entered[0], entered[-1]
    # An earlier rise may be a late count of packets from before the exit's count stood still.
    still_rising = any(count < latest for time, count in entered if time >= since + inspection.ages[entry])
    return still_rising and latest - earliest >= _PACKETS_AS_PROOF
