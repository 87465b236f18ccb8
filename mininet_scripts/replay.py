"""Replays a workload on the running lab, and sets what happened beside what the simulator says."""

import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import accumulate

from quickcast_app.api import schemas
from quickcast_app.client import Client
from quickcast_app.errors import QuickCastError
from quickcast_app.history.format import VERSION, RateHistory
from quickcast_app.simulation import metrics
from quickcast_app.simulation.events import Events
from quickcast_app.simulation.workload import Workload
from quickcast_app.text.units import format_duration, format_size

from . import prediction
from .blueprint import Blueprint
from .event_playback import EventPlayer
from .handle import Lab
from .playback import Job, play, staged, wrong_copies
from .prediction import Outcome
from .strain import Strain, StrainGauge

_SUSPECT_SLOWDOWN = 1.1  # than the adjusted simulation, before the processor is suspected
_STRAINED = 0.2  # of the time
_AGENT_TIMEOUT = 30.0  # seconds, and one more for each agent


@dataclass(frozen=True)
class Figures:
    """Seconds, over all receivers that finished. None if there were none."""

    mean: float | None
    p99: float | None
    max: float | None
    link_bytes: int

    @classmethod
    def of(cls, outcome: Outcome) -> "Figures":
        times = metrics.time_statistics(outcome.times) if any(outcome.times) else {}
        return cls(times.get("mean"), times.get("p99"), times.get("max"), round(outcome.link_bytes))


@dataclass(frozen=True)
class ReplayedTransfer:
    id: str | int
    arrival: float
    source: str
    size: int
    error: str | None
    measured: dict[str, float]  # only for the receivers whose copy is right
    adjusted: dict[str, float]
    simulated: dict[str, float]
    admitted: bool | None = None  # if it has a deadline
    deadline_met: bool | None = None


@dataclass(frozen=True)
class Replay:
    """What `--json` prints."""

    topology: str
    scheme: str
    link_rate: float
    slot: float
    copies: int
    verified: int
    most_at_once: int
    measured: Figures
    adjusted: Figures
    simulated: Figures
    cpu: Strain
    cpu_bound: bool
    warnings: list[str]
    transfers: list[ReplayedTransfer]


def replay(
    workload: Workload,
    slot: float,
    say: Callable[[str], None],
    events: Events = (),
    keep_rates: Callable[[RateHistory], None] | None = None,
) -> Replay:
    """`slot` is the seconds in one of the workload's slots. `keep_rates` is given the history of all transfers."""
    lab = Lab()
    blueprint = lab.blueprint()
    topology, client = blueprint.topology, blueprint.client()
    settings = replace(blueprint.settings(), scheme=client.health().scheme)
    with staged(workload, slot, blueprint) as jobs:
        simulated = prediction.simulated(topology, workload, slot, settings, events)
        adjusted = prediction.adjusted(topology, workload, slot, settings, events)
        _await_agents(
            lab, client, {site for each in workload for site in (each.source, *each.receivers)}, say
        )
        warnings = _disturbances(lab, client)
        seconds = max(
            job.arrival + max(times.values(), default=0)
            for job, times in zip(jobs, adjusted.times, strict=True)
        )
        total = format_size(sum(job.size for job in jobs))
        say(f"Playing {len(jobs):,} file(s), {total} in all. It should take {format_duration(seconds)}.")
        first = min(each.arrival for each in workload)
        player = EventPlayer(events, first, slot, topology, client)
        with player.prepared():
            carried = lab.link_bytes() - player.traffic_bytes()
            with StrainGauge(lab.status()) as gauge, player.playing(began := time.time()):
                ended = play(jobs, client, began, player.cut_off)
            carried = lab.link_bytes() - player.traffic_bytes() - carried
        if keep_rates:
            keep_rates(_rates(client, jobs, ended, began - first * slot, settings.slot))
        transfers = [
            _checked(blueprint, began, *parts)
            for parts in zip(jobs, ended, adjusted.times, simulated.times, strict=True)
        ]
    measured, expected = (
        Figures.of(Outcome([each.measured for each in transfers], carried)),
        Figures.of(adjusted),
    )
    pace_warning = cpu_warning(measured, expected, gauge.strain)
    return Replay(
        topology=topology.name,
        scheme=settings.scheme,
        link_rate=topology.fastest,
        slot=slot,
        copies=sum(len(each.receivers) for each in ended if each.admitted is not False),
        verified=sum(len(each.measured) for each in transfers),
        most_at_once=_most_at_once(transfers),
        measured=measured,
        adjusted=expected,
        simulated=Figures.of(simulated),
        cpu=gauge.strain,
        cpu_bound=bool(pace_warning),
        warnings=[*warnings, pace_warning] if pace_warning else warnings,
        transfers=transfers,
    )


def _rates(
    client: Client, jobs: list[Job], ended: list[schemas.Transfer], origin: float, slot: float
) -> RateHistory:
    """With the workload's ids and times, as the simulator's has them."""
    whole = RateHistory(VERSION, origin, slot, 0.0, 0, [])
    for job, transfer in zip(jobs, ended, strict=True):
        history, shift = client.rates(transfer.id), transfer.submitted - origin
        for stream in history.streams:
            stream.transfer = str(job.request.id)
            for sample in stream.samples:
                sample.start, sample.end = round(sample.start + shift, 6), round(sample.end + shift, 6)
        whole.streams += history.streams
        whole.omitted_streams += history.omitted_streams
        if history.recorded_from:
            whole.recorded_from = history.recorded_from + shift
    return whole


def cpu_warning(measured: Figures, expected: Figures, strain: Strain) -> str | None:
    """Strain alone proves nothing: a switch with no rest takes larger batches, and often keeps up."""
    if not (measured.mean and expected.mean):
        return None
    if measured.mean < _SUSPECT_SLOWDOWN * expected.mean or strain.saturated < _STRAINED:
        return None
    return (
        f"the CPU, not the links, set the pace: {strain.bottleneck} had no time to spare for "
        f"{strain.saturated:.0%} of the run, and copies took {measured.mean / expected.mean:.2f} times as long as "
        "the links allow. Use a lower --link-rate, a longer --slot-length or a quieter machine"
    )


def _await_agents(lab: Lab, client: Client, sites: set[str], say: Callable[[str], None]) -> None:
    """An agent that started on demand would be timed with its first transfer."""
    if any(site["agent"] == "on demand" for site in lab.status()["sites"] if site["name"] in sites):
        say(f"Starting the agents at {len(sites)} sites.")
        lab.ask("ensure_agents", sites=sorted(sites))
    deadline = time.monotonic() + _AGENT_TIMEOUT + len(sites)
    while absent := sites - {site.name for site in client.topology().sites if site.agent_connected}:
        stopped = absent & {site["name"] for site in lab.status()["sites"] if site["agent"] == "stopped"}
        if stopped or time.monotonic() > deadline:
            raise QuickCastError(
                f"the workload needs the agent at {min(stopped or absent)}, which is not connected; "
                "see `quickcast lab status`"
            )
        time.sleep(0.5)


def _disturbances(lab: Lab, client: Client) -> list[str]:
    found = []
    if any(client.transfers(state=("pending", "running"))):
        found.append("other transfers were using the lab, and the simulator does not know of them")
    status, topology = lab.status(), lab.blueprint().topology
    if any(flow["state"] == "running" for flow in status["traffic"]):
        found.append("ordinary traffic was running, and the simulator knows only of that in --events")
    shaped = [(link["capacity"], link["capacity_back"], link["delay"]) for link in status["links"]]
    if shaped != [(link.capacity, link.capacity_from(link.target), link.delay) for link in topology.links]:
        found.append("`lab link` had changed some delays or rates, and the simulator uses those of the start")
    if any(link["loss"] or not link["up"] for link in status["links"]):
        found.append("some links were down or losing packets, and the simulator takes them as whole")
    network, filed = client.topology(), topology.detail
    if any(link.changed or link.drained for link in network.links) or any(
        (site.uplink, site.downlink) != (filed(site.name).uplink, filed(site.name).downlink)
        for site in network.sites
    ):
        found.append(
            "some capacities had been changed or links drained, and the simulator uses the lab's own"
        )
    return found


def _checked(
    blueprint: Blueprint,
    began: float,
    job: Job,
    transfer: schemas.Transfer,
    adjusted: dict[str, float],
    simulated: dict[str, float],
) -> ReplayedTransfer:
    wrong = wrong_copies(job, blueprint)
    measured = {
        receiver.site: receiver.finished - began - job.arrival
        for receiver in transfer.receivers
        if receiver.state == "done" and receiver.finished and receiver.site not in wrong
    }
    error = f"the copy at {', '.join(wrong)} differs from the original" if wrong else None
    if transfer.state != "done":
        error = None if transfer.earliest else transfer.reason or transfer.state  # a refusal is no failure
    request = job.request
    return ReplayedTransfer(
        request.id,
        job.arrival,
        request.source,
        job.size,
        error,
        measured,
        adjusted,
        simulated,
        transfer.admitted,
        transfer.deadline_met,
    )


def _most_at_once(transfers: list[ReplayedTransfer]) -> int:
    spans = [
        (each.arrival, each.arrival + max(each.measured.values())) for each in transfers if each.measured
    ]
    changes = sorted(change for start, end in spans for change in ((start, 1), (end, -1)))
    return max(accumulate(step for _, step in changes), default=0)
