"""`send --dry-run`: what each receiver would get and lose, the trees, and the time."""

import click
import msgspec

from quickcast_app.api import schemas
from quickcast_app.cli.output import counted, draw_tree, print_json, printable
from quickcast_app.cli.reports import counts, print_files
from quickcast_app.cli.transfers import sites_by_host, stream_title, wait_quietly
from quickcast_app.client import Client
from quickcast_app.errors import QuickCastError
from quickcast_app.text.times import format_local_time
from quickcast_app.text.units import format_duration, format_size


def dry_run(client: Client, request: schemas.TransferRequest, as_json: bool) -> None:
    survey = None
    if request.path is not None:
        survey = wait_quietly(client, client.submit(msgspec.structs.replace(request, dry_run=True)))
    # With no size, the source has not been read. The quick plan says why, or does without the receivers.
    plan = client.plan_for(survey.id) if survey and survey.size is not None else client.plan(request)
    receivers = survey.receivers if survey else []
    errors = {it.site: it.error for it in receivers if it.error and it.files is not None}
    if as_json:
        files = list(client.files(survey.id)) if survey else []
        print_json(msgspec.to_builtins(plan) | {"files": files, "errors": errors})
    else:
        if survey and print_files(client.files(survey.id), survey):
            click.echo()
        for receiver in receivers:
            if receiver.site not in plan.waiting:
                click.echo(printable(f"{receiver.site}: {_verdict(receiver)}"))
        _print_plan(plan, sites_by_host(client))
    if errors:
        raise QuickCastError(f"it would fail at {printable(', '.join(errors))}")
    if plan.admitted is False:
        raise QuickCastError("its deadline would be refused")


def _verdict(receiver: schemas.Receiver) -> str:
    if receiver.files is None:
        return f"not asked, so taken to lack everything: {receiver.error}"
    if receiver.error:
        return f"would fail: {receiver.error}"
    return (
        f"lacks {format_size(receiver.lacked or 0)}; {counts(receiver)}" if receiver.files else "up to date"
    )


def _print_plan(plan: schemas.Plan, sites: dict[str, str]) -> None:
    took = "no estimate" if plan.duration is None else f"about {format_duration(plan.duration)}"
    most = max(plan.lacking.values(), default=plan.size)
    amount = (
        format_size(plan.size) if most == plan.size else f"{format_size(most)} of {format_size(plan.size)}"
    )
    click.echo(
        f"Dry run: {amount} from {plan.source} in {counted(len(plan.partitions), 'partition')}, "
        f"{took}. Nothing was sent."
    )
    if plan.deadline:
        earliest = f"; the earliest is {format_local_time(plan.earliest)}" if plan.earliest else ""
        verdict = "admitted" if plan.admitted else "refused"
        click.echo(f"Deadline {format_local_time(plan.deadline)}: it would be {verdict}{earliest}")
    for site, obstacle in plan.waiting.items():
        click.echo(f"{site} would wait for {obstacle}")
    for number, partition in enumerate(plan.partitions, start=1):
        took = "" if partition.duration is None else f", about {format_duration(partition.duration)}"
        for index, stream in enumerate(partition.streams):
            click.echo(f"\n{stream_title(number, partition, index)}{took}")
            click.echo(draw_tree(partition.sender, stream.tree, partition.receivers, sites))
