"""Tells when a stream has sealed so much with its key that it needs a fresh one."""

from quickcast_app import messages as m
from quickcast_app.control.model import Partition, Stream
from quickcast_app.settings import Settings
from quickcast_app.transport import wire

RENEW_AT = 0.8  # of an agent's allowance; the rest lasts until the new stream has taken over
_MOST_STATUSES_A_SECOND = 100  # 20 by the clock and 50 for probes, with some to spare


def key_used(stream: Stream, report: m.StreamReport, settings: Settings, now: float) -> float:
    """The most that the sender or any receiver has used of its allowance. Older senders do not say."""
    if report.key_used is not None:
        return report.key_used
    count, mtu = len(report.receivers), settings.mtu
    frame = mtu - wire.IP_UDP_OVERHEAD + wire.FRAME_OVERHEAD
    packets = max(report.sent // frame, *[receiver.packets for receiver in report.receivers])
    # A receiver also sends a status for each quarter of its room, and long NAKs within its share of the rate.
    statuses = packets * (mtu / (wire.MAX_ROOM / 4) + settings.feedback_share / 2 / count)
    statuses += _MOST_STATUSES_A_SECOND * (now - (stream.started or stream.partition.transfer.started or now))
    for_sender, for_receiver = wire.allowances(settings.key_packets, mtu, count)
    return max(packets / for_sender, statuses / for_receiver)


def most_used(partition: Partition) -> float:
    return max([stream.key_used for stream in partition.streams])
