"""Terminal output that several commands share. Users' text is never read as markup."""

import json
from collections.abc import Collection, Iterable, Iterator, Sequence
from typing import Any

import click
import msgspec
from rich.console import Console
from rich.table import Table

from quickcast_app.network.topology import Topology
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
    text = f"{counted(len(topology.sites), 'site')}, {counted(len(topology.links), 'link')} of {rates}"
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


def starred(site: str, receivers: Collection[str]) -> str:
    return f"{site}*" if site in receivers else site


def draw_tree(source: str, arcs: Iterable[Sequence[str]], receivers: Collection[str]) -> str:
    """A tree from its [from, to] arcs. Receivers are starred, and a run with no branch stays on one line."""
    return "\n".join(
        lead + " → ".join(starred(name, receivers) for name in run)
        for lead, _, run in tree_runs(source, arcs)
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
