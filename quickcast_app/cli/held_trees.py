"""Draws a transfer's trees, a switch to a line, with what each switch holds and how that differs from the plan."""

from collections.abc import Mapping

import click

from quickcast_app.api import schemas
from quickcast_app.cli.output import counted, labels, print_table, printable, tree_runs
from quickcast_app.cli.transfers import stream_title

_MARKS = {"as_planned": "ok", "differs": "✗ DIFFERS", "unread": "? no answer"}


def print_held_trees(held: schemas.TransferGroups, sites: Mapping[str, str]) -> None:
    if not held.partitions:
        click.echo(f"Transfer {held.id} is {held.state}, and has no trees in the switches.")
        return
    streams = [stream for partition in held.partitions for stream in partition.streams]
    click.echo(f"Transfer {held.id} {held.state}: {counted(len(streams), 'tree')}, as the switches hold them")
    for number, partition in enumerate(held.partitions, start=1):
        for index, stream in enumerate(partition.streams):
            click.echo(f"\n{stream_title(number, partition, index)}")
            _print_tree(partition.sender, stream, partition.receivers, sites)
    unread = {switch.site for stream in streams for switch in stream.switches if switch.state == "unread"}
    click.echo(f"\n{_verdict(held.differences, len(unread))}")


def _print_tree(
    sender: str, stream: schemas.HeldStream, receivers: list[str], sites: Mapping[str, str]
) -> None:
    shown = labels(sender, receivers, sites)
    switches = {switch.site: switch for switch in stream.switches}
    rows = [
        _row((f"{indent}→ " if step else lead) + shown.get(site, site), switches.pop(site))
        for lead, indent, run in tree_runs(sites.get(sender, sender), stream.tree)
        for step, site in enumerate(run)
    ]
    rows += [_row(f"{site} (off the tree)", switch) for site, switch in switches.items()]
    print_table(["switch", "group", "copies to", "packets", "plan"], rows, right=["packets"])
    for switch in stream.switches:
        for difference in switch.differences:
            click.secho(printable(f"✗ {switch.site}: {difference}"), fg="red")


def _row(label: str, switch: schemas.HeldEntries) -> list[str]:
    return [
        label,
        ", ".join(map(str, switch.groups)) or "-",
        ", ".join(port.name for port in switch.outputs) or "-",
        "-" if switch.packets is None else f"{switch.packets:,}",
        _MARKS[switch.state],
    ]


def _verdict(differences: int, unread: int) -> str:
    silent = f" {counted(unread, 'switch', 'switches')} did not answer." if unread else ""
    if differences:
        return f"{counted(differences, 'difference')} from the plan, for the next audit to put right.{silent}"
    return f"Every entry that was read is as planned.{silent}" if unread else "Every entry is as planned."
