"""Plays a workload on the lab: makes its files, submits each on time, and compares the copies."""

import contextlib
import filecmp
import os
import secrets
import shutil
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

from quickcast_app.api import schemas
from quickcast_app.client import Client
from quickcast_app.errors import InputError, QuickCastError
from quickcast_app.simulation.workload import Request, Workload
from quickcast_app.text.units import format_size

from .blueprint import Blueprint

_CHUNK = 1 << 22
_SHORTEST_WINDOW = 0.25  # seconds, or a deadline could pass on the way to the controller


@dataclass(frozen=True)
class Job:
    """A request in the lab's units."""

    request: Request
    arrival: float  # seconds after the first
    size: int  # bytes
    path: str  # under the root of the source, and of each receiver
    window: float | None = None  # the seconds from its arrival to its deadline


@contextlib.contextmanager
def staged(workload: Workload, slot: float, blueprint: Blueprint) -> Iterator[list[Job]]:
    """The jobs, with a file of random bytes at each source. The files and their copies go when the block ends."""
    if paused := [each.id for each in workload if each.paused]:
        raise InputError(f"transfer {paused[0]!r} has a pause, which only `quickcast simulate` can play")
    folder = f"replay-{secrets.token_hex(4)}"  # of its own, as a copy that is already there is not sent again
    first, slot_bytes = min(each.arrival for each in workload), blueprint.topology.fastest * slot / 8
    jobs = [
        Job(
            each,
            (each.arrival - first) * slot,
            max(1, round(each.volume * slot_bytes)),
            f"{folder}/{number}",
            each.deadline and (each.deadline - each.arrival) * slot,
        )
        for number, each in enumerate(workload)
    ]
    needed = sum(job.size * (1 + len(job.request.receivers)) for job in jobs)
    if needed > (free := shutil.disk_usage(blueprint.folder).free):
        raise InputError(
            f"the workload's files and copies need {format_size(needed)}, and {blueprint.folder} has "
            f"{format_size(free)} free; use fewer or smaller transfers"
        )
    try:
        for job in jobs:
            _write_random(blueprint.root(job.request.source) / job.path, job.size, blueprint.owner)
        yield jobs
    finally:
        for host in blueprint.topology.hosts:
            shutil.rmtree(blueprint.root(host) / folder, ignore_errors=True)


def on_time(jobs: list[Job], began: float) -> Iterator[Job]:
    """Each job when it is due. `began` is in seconds since 1970, as the controller's times are."""
    for job in sorted(jobs, key=lambda job: job.arrival):
        time.sleep(max(0.0, began + job.arrival - time.time()))
        yield job


def play(
    jobs: list[Job],
    client: Client,
    began: float,
    cut_off: Callable[[schemas.Transfer], list[str]] = lambda _: [],
) -> list[schemas.Transfer]:
    """Each job's transfer, once all have ended. If this is interrupted, they are cancelled.

    So is one that has only receivers left which are `cut_off` for good.
    """
    ids: dict[str, str] = {}
    try:
        for job in on_time(jobs, began):
            source, receivers = job.request.source, list(job.request.receivers)
            asked = schemas.TransferRequest(
                source, receivers, job.path, priority=job.request.priority, extra=job.request.extra
            )
            if job.window is not None:
                asked.deadline = time.time() + max(job.window, _SHORTEST_WINDOW)
            ids[job.path] = client.submit(asked).id
        return [_ended(client, ids[job.path], cut_off) for job in jobs]
    except BaseException:
        for transfer_id in ids.values():
            with contextlib.suppress(QuickCastError):
                client.cancel(transfer_id)
        raise


def _ended(
    client: Client, transfer_id: str, cut_off: Callable[[schemas.Transfer], list[str]]
) -> schemas.Transfer:
    for transfer in client.watch(transfer_id):
        if sites := cut_off(transfer):
            with contextlib.suppress(QuickCastError):  # its last bytes were through before the link failed
                transfer = client.cancel(transfer_id)
                transfer.reason = f"the events cut {', '.join(sites)} off for good"
                break
    return transfer


def wrong_copies(job: Job, blueprint: Blueprint) -> list[str]:
    """The receivers whose copy is absent or differs from the original."""
    original = blueprint.root(job.request.source) / job.path
    copies = {site: blueprint.root(site) / job.path for site in job.request.receivers}
    return [
        site
        for site, copy in copies.items()
        if not (copy.is_file() and filecmp.cmp(original, copy, shallow=False))
    ]


def _write_random(path: Path, size: int, owner: tuple[int, int]) -> None:
    path.parent.mkdir(exist_ok=True)
    os.lchown(path.parent, *owner)
    with path.open("xb") as file:
        os.fchown(file.fileno(), *owner)
        for offset in range(0, size, _CHUNK):
            file.write(os.urandom(min(_CHUNK, size - offset)))
