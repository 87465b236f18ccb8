"""Pages of a transfer's report. Its rows stay at the receivers, which are asked for each page."""

from functools import partial
from typing import get_args
from urllib.parse import quote, urlencode

import msgspec

from quickcast_app import messages as m
from quickcast_app.api import schemas
from quickcast_app.api.operations import Controller
from quickcast_app.control.model import Transfer
from quickcast_app.errors import QuickCastError, unknown
from quickcast_app.network.topology import Topology

_CHANGES: tuple[m.Change, ...] = get_args(m.Change)

Section = tuple[
    int, int, str, int
]  # the receiver's number, the change's, the receiver, and the count of rows


def sections(transfer: Transfer, query: schemas.FilesQuery, topology: Topology) -> list[Section]:
    hosts = set(transfer.receivers if query.receiver is None else topology.hosts_named(query.receiver))
    if query.receiver is not None and hosts.isdisjoint(transfer.receivers):
        raise unknown("receiver", query.receiver, transfer.receivers)
    return [
        (number, kind, host, count)
        for number, (host, receiver) in enumerate(transfer.receivers.items())
        if receiver.tally and receiver.saved_outcome and host in hosts
        for kind, change in enumerate(_CHANGES)
        if (count := receiver.tally.counts.get(change)) and query.change in (None, change)
    ]


def page(
    controller: Controller, transfer: str, found: list[Section], query: schemas.FilesQuery
) -> schemas.FilePage:
    result = schemas.FilePage([], {}, None)
    start = tuple(map(int, (query.start or "0.0.0").split(".")))
    for number, kind, host, count in found:
        skip = start[2] if (number, kind) == start[:2] else 0
        if (number, kind) < start[:2] or skip >= count or host in result.unavailable:
            continue
        if room := query.limit - len(result.files):
            try:
                rows = _ask(
                    controller,
                    host,
                    partial(m.ListFiles, transfer=transfer, change=_CHANGES[kind], skip=skip, limit=room),
                )
            except QuickCastError as error:
                result.unavailable[host] = str(error)
                continue
            for row in rows[:room]:
                path = row.path.decode(errors="surrogateescape")
                result.files.append(schemas.File(host, path, _CHANGES[kind], row.size, row.detail or None))
        if skip + room < count:
            following = msgspec.to_builtins(query) | {"start": f"{number}.{kind}.{skip + room}"}
            result.next = f"/v1/transfers/{quote(transfer)}/files?{urlencode(following)}"
            break
    return result


def _ask(controller: Controller, host: str, question: "partial[m.ListFiles]") -> tuple[m.Row, ...]:
    answer = controller.ask(host, question)
    if answer.error or not isinstance(answer, m.Listed):
        raise QuickCastError(f"{host}: {answer.error}")
    return answer.rows
