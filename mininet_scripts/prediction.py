"""What the simulator says of a workload, in the lab's seconds and bytes."""

from dataclasses import dataclass, replace

from quickcast_app.network.topology import Topology
from quickcast_app.planning.planner import SMALLEST_STRIPE
from quickcast_app.planning.schemes import load_scheme
from quickcast_app.settings import Settings
from quickcast_app.simulation import metrics
from quickcast_app.simulation.events import Events
from quickcast_app.simulation.slots import simulate
from quickcast_app.simulation.workload import Workload
from quickcast_app.transport import wire

STEPS_PER_SLOT = 16


@dataclass(frozen=True)
class Outcome:
    times: list[dict[str, float]]  # for each request, the seconds from its arrival until each receiver had it
    link_bytes: float  # summed over all links


def frame_per_payload(mtu: int) -> float:
    """The bytes that a link carries for each byte of a file."""
    datagram = mtu - wire.IP_UDP_OVERHEAD
    return (datagram + wire.FRAME_OVERHEAD) / (datagram - wire.OVERHEAD)


def simulated(
    topology: Topology,
    workload: Workload,
    slot: float,
    settings: Settings,
    events: Events = (),
    smallest_stripe: float = 0.0,
) -> Outcome:
    """As `quickcast simulate` gives it."""
    scheme = load_scheme(settings.scheme, settings.partitions, settings.partition_factor)
    history = simulate(topology, scheme, workload, smallest_stripe, events, slot)
    times = [
        {site: slots * slot for site, slots in each.items()} for each in metrics.completion_times(history)
    ]
    return Outcome(times, metrics.bandwidth(history) * topology.fastest * slot / 8)


def adjusted(
    topology: Topology, workload: Workload, slot: float, settings: Settings, events: Events = ()
) -> Outcome:
    """With packets' headers and the share that is kept for feedback, and without rounding to whole slots.

    The controller starts a transfer when it arrives and shares out a stream's rate when it ends, where the
    simulator waits for the slot's end. Far shorter slots take that wait away. A file that is too small for
    the controller to stripe is not striped here either. Nothing is fitted to a measurement.
    """
    usable = 1 - settings.feedback_share
    stretch = STEPS_PER_SLOT * frame_per_payload(settings.mtu) / usable
    finer = tuple(
        replace(
            each,
            arrival=each.arrival * STEPS_PER_SLOT,
            volume=each.volume * stretch,
            deadline=each.deadline and each.deadline * STEPS_PER_SLOT,
        )
        for each in workload
    )
    smallest_stripe = SMALLEST_STRIPE / (topology.fastest * slot) * stretch
    # Here a rate of 1 is the usable part of the fastest link, of which other traffic takes more.
    happenings = tuple(
        replace(it, time=it.time * STEPS_PER_SLOT, rate=it.rate / usable if it.kind == "traffic" else it.rate)
        for it in events
    )
    outcome = simulated(topology, finer, slot / STEPS_PER_SLOT, settings, happenings, smallest_stripe)
    return replace(outcome, link_bytes=outcome.link_bytes * usable)
