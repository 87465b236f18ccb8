"""How the commands that talk to a controller find it, and show its transfers and groups."""

import contextlib
import time
from collections.abc import Callable, Iterator, Sequence

import click
from rich import progress

from quickcast_app.api import schemas
from quickcast_app.cli.output import console, counted, draw_tree, print_json, print_table, printable
from quickcast_app.cli.reports import counts
from quickcast_app.client import DEFAULT_URL, Client
from quickcast_app.errors import DeadlineRefused, QuickCastError
from quickcast_app.text.times import format_local_time
from quickcast_app.text.units import format_duration, format_rate, format_size

client_option = click.option(
    "--url",
    "client",
    metavar="URL",
    callback=lambda context, parameter, url: Client(url),
    help=f"The controller.  [default: $QUICKCAST_URL, or {DEFAULT_URL}]",
)
label_option = click.option("--label", metavar="TEXT", help="Free text, to find it by with `status --label`.")
notify_option = click.option(
    "--notify",
    metavar="URL",
    help="Gets a signed POST when it ends or falls at risk. The operator lists these.",
)


def what(transfer: schemas.Transfer) -> str:
    return printable(
        f"{transfer.source}:{transfer.path}" if transfer.path else f"{transfer.source} (generated)"
    )


def percent(delivered: float, transfer: schemas.Transfer) -> str:
    if not transfer.size:
        return "100%" if transfer.state == "done" else "0%"
    return f"{int(100 * delivered / transfer.size)}%"


def elapsed(transfer: schemas.Transfer) -> float:
    return max(0.0, (transfer.finished or time.time()) - transfer.submitted)


def summary(transfer: schemas.Transfer) -> str:
    done = sum(receiver.state == "done" for receiver in transfer.receivers)
    size = "" if transfer.size is None else f", {format_size(transfer.size)}"
    noun = "Verification" if transfer.verify else "Transfer"
    priority = "" if transfer.priority == 1 else f", priority {transfer.priority:g}"
    return (
        f"{noun} {transfer.id} {transfer.state}: {what(transfer)}{size}{priority}, "
        f"at {done} of {counted(len(transfer.receivers), 'receiver')} after {format_duration(elapsed(transfer))}"
    )


def deadline_line(transfer: schemas.Transfer) -> str:
    if transfer.at_risk:
        estimate = f"; expected by {format_local_time(transfer.estimate)}" if transfer.estimate else ""
        status = f"at risk, as {printable(transfer.risk or '')}{estimate}"
    elif transfer.admitted is False and transfer.earliest:
        status = f"refused; the earliest is {format_local_time(transfer.earliest)}"
    else:
        status = deadline_word(transfer)
    return f"Deadline {format_local_time(transfer.deadline or 0)}: {status}"


def deadline_word(transfer: schemas.Transfer) -> str:
    if transfer.deadline is None:
        return ""
    return schemas.deadline_standing(
        transfer.state, transfer.admitted, transfer.at_risk, transfer.deadline_met
    )


@contextlib.contextmanager
def in_local_time() -> Iterator[None]:
    try:
        yield
    except DeadlineRefused as refusal:
        if refusal.earliest is None:
            raise
        raise QuickCastError(f"{refusal}, which is {format_local_time(refusal.earliest)} here") from None


def print_transfer(transfer: schemas.Transfer, as_json: bool) -> None:
    print_json(transfer) if as_json else click.echo(summary(transfer))


def stream_title(
    number: int, partition: schemas.Partition | schemas.PlannedPartition | schemas.HeldPartition, index: int
) -> str:
    """`number` counts partitions from 1, and `index` is the stream's in `partition.streams`."""
    stream, streams = partition.streams[index], len(partition.streams)
    which = f", stream {index + 1} of {streams}" if streams > 1 else ""
    facts = [f"{counted(len(partition.receivers), 'receiver')} (*)", counted(len(stream.tree), "link")]
    if not isinstance(stream, schemas.PlannedStream):
        facts += [f"group {stream.group_id}", stream.address]
    if stream.rate:
        facts.append(format_rate(stream.rate))
    sender = printable(partition.sender) + (" backwards" if partition.backwards else "")
    return f"Partition {number}{which}, from {sender}: {', '.join(facts)}"


def sites_by_host(client: Client) -> dict[str, str]:
    return {name: site.name for name, site in client.topology().names.items()}


def print_trees(transfer: schemas.Transfer, sites: dict[str, str]) -> None:
    for number, partition in enumerate(transfer.partitions, start=1):
        for index, stream in enumerate(partition.streams):
            click.echo(f"\n{stream_title(number, partition, index)}")
            click.echo(draw_tree(partition.sender, stream.tree, partition.receivers, sites))


def print_groups(tables: Sequence[schemas.GroupTable]) -> None:
    rows = [
        [
            table.site,
            str(group.group_id),
            group.type,
            group.transfer or ("(ended)" if group.address else "(another app)"),
            _port_name(group.in_port),
            ", ".join(
                _port_name(bucket.port) if bucket.group is None else f"group {bucket.group}"
                for bucket in group.buckets
            ),
            "-" if "packets" in group.uncounted else f"{group.packets:,}",
            "-" if "bytes" in group.uncounted else format_size(group.bytes),
        ]
        for table in tables
        for group in table.groups
    ]
    headers = ["switch", "group", "type", "transfer", "from", "copies to", "packets", "bytes"]
    print_table(headers, rows, right=["packets", "bytes"])


def _port_name(port: schemas.Port | None) -> str:
    return port.name if port else "-"


def follow(
    client: Client, transfer: schemas.Transfer, until: Callable[[schemas.Transfer], bool] = lambda _: False
) -> schemas.Transfer:
    """Shows a bar for each receiver on standard error, until the transfer ends or `until` says so."""
    screen = console(stderr=True)
    bars = progress.Progress(
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(bar_width=24),
        progress.TaskProgressColumn(),
        progress.TextColumn("{task.fields[amount]}", justify="right"),
        progress.TextColumn("{task.fields[note]}", markup=False),
        console=screen,
        refresh_per_second=5,
        speed_estimate_period=5,
    )
    tasks = [bars.add_task(receiver.site, total=None, amount="", note="") for receiver in transfer.receivers]
    shown = set[str | None]([None])
    with bars:
        for transfer in client.watch(transfer.id):  # noqa: B020
            for task, receiver in zip(tasks, transfer.receivers, strict=True):
                total = transfer.size or 1
                completed = total if receiver.state == "done" else receiver.delivered
                note = _note(transfer, receiver, bars.tasks[task])
                bars.update(
                    task, total=total, completed=completed, amount=format_size(receiver.delivered), note=note
                )
            for line in _notices(transfer, shown):
                screen.print(line)
            if until(transfer):
                bars.live.transient = transfer.state not in schemas.ENDED
                break
    return transfer


def wait_quietly(client: Client, transfer: schemas.Transfer) -> schemas.Transfer:
    """For one that only looks, and so is of no use once nobody waits for it."""
    shown = set[str | None]([None])
    try:
        for transfer in client.watch(transfer.id):  # noqa: B020
            for line in _notices(transfer, shown):
                click.echo(line, err=True)
    except KeyboardInterrupt:
        with contextlib.suppress(QuickCastError):
            client.cancel(transfer.id)
        raise SystemExit(130) from None
    return transfer


def _notices(transfer: schemas.Transfer, shown: set[str | None]) -> list[str]:
    notices = [f"Warning: {warning}" for warning in transfer.warnings]
    if transfer.reason and transfer.state not in schemas.ENDED and elapsed(transfer) > 2:
        notices.append(f"{transfer.reason} ...")
    if (word := deadline_word(transfer)) and word not in shown:  # not again for each new estimate
        shown.add(word)
        notices.append(deadline_line(transfer))
    new = [line for line in notices if line not in shown]
    shown.update(new)
    return list(map(printable, new))


def _note(transfer: schemas.Transfer, receiver: schemas.Receiver, task: progress.Task) -> str:
    if receiver.state == "done" and receiver.finished:
        changes = "" if receiver.files is None else f": {counts(receiver) or 'up to date'}"
        return f"done in {format_duration(receiver.finished - transfer.submitted)}{changes}"
    if receiver.state == "running" and task.speed and task.time_remaining:
        return f"{format_rate(task.speed * 8)}, {format_duration(task.time_remaining)} left"
    return receiver.state
