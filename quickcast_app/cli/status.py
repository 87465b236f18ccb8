from collections.abc import Callable
from itertools import chain, islice
from pathlib import Path
from typing import Any, get_args

import click

from quickcast_app.api import schemas
from quickcast_app.cli.options import TIME, Parsed, json_option
from quickcast_app.cli.output import counted, print_json, print_table, printable
from quickcast_app.cli.picture import trace_option
from quickcast_app.cli.reports import counts, print_files
from quickcast_app.cli.transfers import (
    client_option,
    deadline_line,
    deadline_word,
    elapsed,
    percent,
    print_trees,
    sites_by_host,
    summary,
    what,
)
from quickcast_app.client import Client
from quickcast_app.errors import InputError, unknown
from quickcast_app.history.files import write_history
from quickcast_app.text.units import format_duration, format_rate, format_size

_STATES = {state: [state] for state in get_args(schemas.State)} | {"active": list(schemas.ACTIVE)}
_OPTIONAL_COLUMNS: dict[str, Callable[[schemas.Transfer], str | None]] = {
    "deadline": deadline_word,
    "submitter": lambda transfer: transfer.submitter,
    "label": lambda transfer: transfer.label,
}


def _parse_states(text: str) -> list[schemas.State]:
    names = [name.strip() for name in text.split(",")]
    if wrong := [name for name in names if name not in _STATES]:
        raise unknown("state", wrong[0], _STATES)
    return [state for name in names for state in _STATES[name]]


@click.command("status")
@click.argument("transfer_id", metavar="[ID]", required=False)
@click.option(
    "--state", type=Parsed("A,B", _parse_states), multiple=True, help=f"Any of {', '.join(_STATES)}."
)
@click.option("--source", metavar="SITE", help="Only those that this site or host sends.")
@click.option("--receiver", metavar="SITE", help="Only those that this site or host receives.")
@click.option("--text", help="Only those with these words in their id, paths, sites, label or state.")
@click.option("--label", metavar="TEXT", help="Only those with this label.")
@click.option("--submitter", metavar="NAME", help="Only those that this token submitted.")
@click.option("--since", type=TIME, help="Submitted since, such as 2h (ago) or 2026-03-01T18:00.")
@click.option("--until", type=TIME, help="Submitted before.")
@click.option("--limit", type=click.IntRange(1), default=100, show_default=True, help="How many to list.")
@click.option("--rates", is_flag=True, help="Show the transfer's allotted and delivered rates over time.")
@trace_option
@click.option(
    "--files", is_flag=True, help="List what it added, changed, deleted or failed to, at each receiver."
)
@click.option("--change", type=click.Choice(get_args(schemas.Change)), help="With --files, only these.")
@client_option
@json_option
def command(
    transfer_id: str | None,
    state: tuple[list[schemas.State], ...],
    limit: int,
    rates: bool,
    traces: tuple[Path, ...],
    files: bool,
    change: schemas.Change | None,
    client: Client,
    as_json: bool,
    **filters: Any,
) -> None:
    """List the newest transfers, or show one with its receivers and trees.

    The list ends with any wiring that contradicts the topology file.

    \b
    Examples:
      quickcast status 3fa9c01b7e
      quickcast status 3fa9c01b7e --rates --trace rates.csv --trace rates.png
      quickcast status 3fa9c01b7e --files --receiver dc5 --change failed
      quickcast status --state failed --since 12h
    """
    receiver = filters.pop("receiver") if files else None
    filtered = bool(state) or any(value is not None for value in filters.values())
    if transfer_id and filtered:
        raise InputError("filters are for the list, so they cannot go with an ID")
    if files or change:
        if not (transfer_id and files) or rates or traces:
            raise InputError(
                "--files is for one transfer, so it needs its ID; --change goes with it, and --rates does not"
            )
        listed = client.files(transfer_id, receiver=receiver, change=change)
        if as_json:
            print_json({"files": list(listed)})
        elif not print_files(listed, transfer := client.transfer(transfer_id)):
            click.echo(
                "No files are listed." if transfer.state in schemas.ENDED else "No receiver has ended yet."
            )
        return
    if rates or traces:
        if not transfer_id:
            raise InputError("--rates and --trace are for one transfer, so they need its ID")
        _give_rates(client.rates(transfer_id), traces, as_json)
        return
    if transfer_id:
        transfer = client.transfer(transfer_id)
        print_json(transfer) if as_json else _show(transfer, sites_by_host(client))
        return
    transfers = list(islice(client.transfers(state=list(chain(*state)), **filters), limit + 1))
    health = client.health()
    if as_json:
        print_json(
            {"transfers": transfers[:limit], "mismatches": health.mismatches, "trouble": health.trouble}
        )
    elif transfers:
        headers = ["id", "state", "from", "size", "copies", "progress", "rate", "priority", "time", "reason"]
        used = [name for name, cell in _OPTIONAL_COLUMNS.items() if any(map(cell, transfers))]
        rows = (_row(it) + [_OPTIONAL_COLUMNS[name](it) or "" for name in used] for it in transfers[:limit])
        print_table(headers + used, rows, right=headers[3:-1])
    else:
        click.echo("No transfers pass the filters." if filtered else "No transfers.")
    if len(transfers) > limit:
        click.echo("There are older transfers too: raise --limit to see them.", err=True)
    for warning in [] if as_json else _warnings(health):
        click.echo(printable(warning), err=True)


def _give_rates(history: schemas.RateHistory, paths: tuple[Path, ...], as_json: bool) -> None:
    for path in paths:
        write_history(history, path)
        click.echo(printable(f"Wrote {path}"), err=True)
    if history.recorded_from:
        when = format_duration(history.recorded_from)
        click.echo(
            f"The controller restarted {when} after the submission; earlier rates were not kept.", err=True
        )
    if history.omitted_streams:
        click.echo(
            f"{counted(history.omitted_streams, 'replaced stream')} had no room in the history.", err=True
        )
    if as_json:
        print_json(history)
    elif not paths:
        _show_rates(history)


def _show_rates(history: schemas.RateHistory) -> None:
    click.echo("Times are seconds after it was submitted." if history.streams else "No rates are recorded.")
    headers = ["from", "until", "allotted", "delivered"]
    for stream in history.streams:
        about = (
            f"from {stream.source} to {', '.join(stream.receivers)}, over {counted(len(stream.tree), 'link')}"
        )
        click.echo(f"\nStream {stream.stream}, {printable(about)}")
        rows = (
            [f"{it.start:,.2f}", f"{it.end:,.2f}", format_rate(it.allotted), format_rate(it.delivered)]
            for it in stream.samples
        )
        print_table(headers, rows, right=headers)


def _warnings(health: schemas.Health) -> list[str]:
    trouble = [f"Warning: {health.trouble}"] if health.trouble else []
    return trouble + [f"Wiring: {each}" for each in health.mismatches]


def _row(transfer: schemas.Transfer) -> list[str]:
    receivers = transfer.receivers
    rate = sum(stream.rate for partition in transfer.partitions for stream in partition.streams)
    return [
        transfer.id,
        transfer.state,
        f"verify {what(transfer)}" if transfer.verify else what(transfer),
        "" if transfer.size is None else format_size(transfer.size),
        f"{sum(receiver.state == 'done' for receiver in receivers)}/{len(receivers)}",
        percent(sum(receiver.delivered for receiver in receivers) / len(receivers), transfer),
        format_rate(rate) if rate else "",
        f"{transfer.priority:g}",
        format_duration(elapsed(transfer)),
        transfer.reason or "",
    ]


def _show(transfer: schemas.Transfer, sites: dict[str, str]) -> None:
    click.echo(summary(transfer))
    for line in filter(None, [transfer.reason, *(f"Warning: {warning}" for warning in transfer.warnings)]):
        click.echo(printable(line))
    if transfer.deadline:
        click.echo(deadline_line(transfer))
    for name in ("submitter", "label"):
        if text := getattr(transfer, name):
            click.echo(printable(f"{name.capitalize()}: {text}"))
    for notice in transfer.notices:
        cause = f" after {counted(notice.attempts, 'attempt')}: {notice.error}" if notice.error else ""
        click.echo(printable(f"Notice {notice.event}: {notice.state}{cause}"))
    click.echo(
        f"Its senders have sent {format_size(transfer.sent)}, of which {format_size(transfer.repaired)} again.\n"
    )
    headers = ["receiver", "state", "delivered", "progress", "rate", "left", "lacked", "files", "error"]
    rows = (_receiver_row(receiver, transfer) for receiver in transfer.receivers)
    print_table(headers, rows, right=headers[2:-2])
    print_trees(transfer, sites)


def _receiver_row(receiver: schemas.Receiver, transfer: schemas.Transfer) -> list[str]:
    return [
        receiver.site,
        receiver.state,
        format_size(receiver.delivered),
        percent(receiver.delivered, transfer),
        format_rate(receiver.rate) if receiver.rate else "",
        "" if receiver.time_left is None else format_duration(receiver.time_left),
        "" if receiver.lacked is None else format_size(receiver.lacked),
        counts(receiver),
        receiver.error or "",
    ]
