"""Terminal output that several commands share. Users' text is never read as markup."""

import json
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from typing import Any

import click
import msgspec
from rich.console import Console
from rich.table import Table

from quickcast_app.network.topology import Topology, listed
from quickcast_app.text.units import format_delay, format_rate


def console(stderr: bool = False) -> Console:
    made = Console(stderr=stderr, markup=False, highlight=False, emoji=False)
    if not made.is_terminal:
        made.width = 200  # so that a row in a pipe or a log stays on one line
    return made


def print_json(document: Any) -> None:
    click.echo(json.dumps(document, indent=2, default=msgspec.to_builtins))


def printable(text: str) -> str:
    """`text` with control characters spelled out, so that a file name cannot drive the terminal."""
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text)


def counted(count: int, noun: str, plural: str = "") -> str:
    return f"{count:,} {noun if count == 1 else plural or noun + 's'}"


def describe_topology(topology: Topology) -> str:
    capacities = sorted(it.capacity_from(end) for it in topology.links for end in (it.source, it.target))
    rates = " to ".join(dict.fromkeys(map(format_rate, (capacities[0], capacities[-1]))))
    hosts = f" with {len(topology.hosts):,} hosts" if len(topology.hosts) > len(topology.sites) else ""
    text = f"{counted(len(topology.sites), 'site')}{hosts}, {counted(len(topology.links), 'link')} of {rates}"
    if any(delays := sorted(link.delay for link in topology.links)):
        text += f" and {' to '.join(dict.fromkeys(map(format_delay, (delays[0], delays[-1]))))}"
    return text


def print_table(headers: Sequence[str], rows: Iterable[Sequence[str]], right: Collection[str] = ()) -> None:
    """`right` names the columns that hold numbers."""
    table = Table(box=None, pad_edge=False, header_style="bold")
    for header in headers:
        table.add_column(header, justify="right" if header in right else "left", overflow="fold")
    for row in rows:
        table.add_row(*map(printable, row))
    console().print(table)


def labels(sender: str, receivers: Collection[str], sites: Mapping[str, str]) -> dict[str, str]:
    """For the sites of these hosts. One that receives is starred, and hosts follow where they have their own names."""
    receiving: dict[str, list[str]] = {}
    for host in receivers:
        receiving.setdefault(sites.get(host, host), []).append(host)
    found = {
        site: f"{site}*" + (f" ({listed(it, 8)})" if it != [site] else "") for site, it in receiving.items()
    }
    if (root := sites.get(sender, sender)) != sender:
        nearby = receiving.get(root)
        found[root] = f"{root}* ({sender} to {listed(nearby, 8)})" if nearby else f"{root} ({sender})"
    return found


def draw_tree(
    sender: str,
    arcs: Iterable[Sequence[str]],
    receivers: Collection[str],
    sites: Mapping[str, str] | None = None,
) -> str:
    """A tree from its [from, to] arcs, with `sites` by host. A run with no branch stays on one line."""
    sites = sites or {}
    shown = labels(sender, receivers, sites)
    return "\n".join(
        lead + " → ".join(shown.get(name, name) for name in run)
        for lead, _, run in tree_runs(sites.get(sender, sender), arcs)
    )


def tree_runs(source: str, arcs: Iterable[Sequence[str]]) -> Iterator[tuple[str, str, list[str]]]:
    """Each run of sites with no branch, from the top: the lines that lead to it, those that pass it, and it."""
    children: dict[str, list[str]] = {}
    for parent, child in arcs:
        children.setdefault(parent, []).append(child)
    stack = [(source, "", "")]
    while stack:
        site, lead, indent = stack.pop()
        run = [site]
        while len(below := children.get(run[-1], [])) == 1:
            run += below
        yield lead, indent, run
        for child in reversed(below):
            last = child == below[-1]
            stack.append((child, indent + ("└─ " if last else "├─ "), indent + ("   " if last else "│  ")))
