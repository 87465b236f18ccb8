"""Decides which of a transfer's unserved receivers get a stream now, which wait, and which are given up on."""

from quickcast_app.control.context import Context
from quickcast_app.control.lifecycle import Lifecycle, first_few
from quickcast_app.control.model import Transfer
from quickcast_app.control.streams import Streams
from quickcast_app.errors import QuickCastError

GATHER_SECONDS = 2.0  # how long ready receivers wait for absent ones, since sharing a tree saves bandwidth


def place(transfer: Transfer, context: Context, streams: Streams, lifecycle: Lifecycle) -> None:
    now, source, limit = context.now, transfer.order.source, context.settings.wait_limit
    if source in context.fabric.agents and not transfer.prepared:
        transfer.reason = f"{source} is reading and hashing the data"
        return
    if transfer.queued_for and (queue := streams.queued_for(transfer)):
        transfer.reason = f"waiting for {queue}"
        return
    ready, obstacles = [], []
    for receiver in transfer.unserved:
        if transfer.queued_for:
            receiver.waiting_since = now  # a queue moves, so it has no time limit
        if not (obstacle := context.fabric.obstacle(source, receiver.site)):
            receiver.ready_since = receiver.ready_since or now
            ready.append(receiver)
        elif now - (receiver.waiting_since or now) > limit:
            lifecycle.end_receivers(transfer, [receiver], f"gave up after waiting {limit:g} s for {obstacle}")
        else:
            receiver.ready_since = None
            obstacles.append(obstacle)
    transfer.queued_for = None
    if not obstacles or all(now - (receiver.ready_since or now) >= GATHER_SECONDS for receiver in ready):
        together = [receiver for receiver in ready if receiver.peak_intake is None]
        slow = [[receiver] for receiver in ready if receiver.peak_intake is not None]
        for group in filter(None, [together, *slow]):
            try:
                obstacles += filter(None, [streams.plan(transfer, group)])
            except QuickCastError as error:
                lifecycle.end_receivers(
                    transfer, [receiver for receiver in group if not receiver.streams], str(error)
                )
    if not transfer.outcome:
        transfer.reason = f"waiting for {first_few(dict.fromkeys(obstacles))}" if obstacles else None
