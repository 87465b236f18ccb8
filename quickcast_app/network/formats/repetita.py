"""REPETITA: a table of nodes, then one of directed arcs between their row numbers.

`bw` is in kbit/s, and `delay` in whole microseconds.
"""

from collections.abc import Iterator
from itertools import islice

from quickcast_app.network.draft import Draft
from quickcast_app.network.formats.graph import Attribute, Edge, Node, read_graph
from quickcast_app.network.formats.sndlib import is_geographic, point_of
from quickcast_app.network.topology import Topology
from quickcast_app.text.document import numbered_lines
from quickcast_app.text.numbers import exact_decimal

_COLUMNS = {"bw": "capacity_kbps", "delay": "delay_us"}
_Lines = Iterator[tuple[int, str]]


def read(text: str, draft: Draft) -> None:
    lines = numbered_lines(text)
    nodes = []
    for number, (line, row) in enumerate(_table(lines, "NODES", ["label", "x", "y"], draft)):
        unplaced = not (row["x"] + row["y"]).strip("0.,")  # the format has no other way to say so
        point = None if unplaced else (row["x"], row["y"])
        nodes.append(Node(line, str(number), [Attribute(line, "label", row["label"])], point))
    edges = [
        Edge(line, row["src"], row["dest"], _attributes(line, row), directed=True)
        for line, row in _table(lines, "EDGES", ["src", "dest", "bw"], draft)
    ]
    for line, _ in lines:
        raise draft.error(line, f"there are more rows than the {len(edges)} that EDGES announces")
    read_graph(draft, nodes, edges)


def _attributes(line: int, row: dict[str, str]) -> list[Attribute]:
    return [Attribute(line, key, row[column]) for column, key in _COLUMNS.items() if column in row]


def _table(lines: _Lines, title: str, needed: list[str], draft: Draft) -> list[tuple[int, dict[str, str]]]:
    first, heading = next(lines, (0, ""))
    if not heading:
        raise draft.error(1, f"the file ends before its {title}")
    word, _, count = " ".join(heading.split()).partition(" ")
    if word.upper() != title or not count.isdecimal() or len(count) > 9:
        raise draft.error(first, f"expected `{title}` and their number, not {heading[:60]!r}")
    line, header = next(lines, (first, ""))
    columns = header.lower().split()
    if not set(needed) <= set(columns) or len(set(columns)) < len(columns):
        raise draft.error(line, f"expected a header with the columns {' '.join(needed)}, each once")
    rows = []
    for line, content in islice(lines, int(count)):
        if len(cells := content.split()) != len(columns):
            raise draft.error(line, f"expected `{' '.join(columns)[:60]}`, as one of the {count} {title}")
        rows.append((line, dict(zip(columns, cells, strict=True))))
    if len(rows) < int(count):
        raise draft.error(first, f"{title} announces {count} rows, but the file ends after {len(rows)}")
    return rows


def write(topology: Topology) -> str:
    lines, geographic = [f"NODES {len(topology.sites)}", "label x y"], is_geographic(topology)
    for site in topology.sites:
        lines.append(" ".join([site, *(point_of(topology.detail(site), geographic) or ("0", "0"))]))
    lines += ["", f"EDGES {2 * len(topology.links)}", "label src dest weight bw delay"]
    row = {site: number for number, site in enumerate(topology.sites)}
    arcs = (arc for link in topology.links for arc in (link, link.reversed()))
    for number, arc in enumerate(arcs):
        figures = f"1 {exact_decimal(arc.capacity, -3)} {round(arc.delay * 1e6)}"
        lines.append(f"edge_{number} {row[arc.source]} {row[arc.target]} {figures}")
    return "\n".join(lines) + "\n"
