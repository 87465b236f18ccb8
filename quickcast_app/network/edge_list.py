"""Topologies in CSV: the columns `source,target` and optionally `capacity`, one full-duplex link a row."""

from pathlib import Path

from quickcast_app.errors import InputError
from quickcast_app.network.table import Row, read_table
from quickcast_app.network.textfile import read_text
from quickcast_app.network.topology import ASSUMED_CAPACITY, Link, Topology
from quickcast_app.network.units import format_rate, parse_rate

MAX_FILE_BYTES = 16_000_000
MAX_NAME_BYTES = 80


def read_edge_list(path: Path) -> Topology:
    links: list[Link] = []
    lone_sites: list[str] = []
    without_capacity: list[Row] = []
    for row in read_table(read_text(path, MAX_FILE_BYTES), str(path), ["source", "target"], ["capacity"]):
        source = _site(row, "source")
        if row.cells["capacity"]:
            links.append(Link(source, _site(row, "target"), _capacity(row)))
        elif row.cells["target"]:
            links.append(Link(source, _site(row, "target")))
            without_capacity.append(row)
        else:
            lone_sites.append(source)
    notes = [f"{site!r} is listed with no target, so that row adds no link" for site in lone_sites]
    if len(without_capacity) == len(links):
        notes.append(f"no capacities given; assuming {format_rate(ASSUMED_CAPACITY)} on every link")
    elif without_capacity:
        raise InputError(f"{without_capacity[0].where}: this link has no capacity, though others do")
    topology = Topology.build(path.stem, links, lone_sites, notes)
    if not topology.links:
        raise InputError(f"{path} has no links")
    return topology


def _site(row: Row, column: str) -> str:
    name = row.cells[column]
    if not name:
        raise InputError(f"{row.where}: the {column} is empty")
    if not name.isprintable() or len(name.encode()) > MAX_NAME_BYTES:
        raise InputError(
            f"{row.where}: site {name[:60]!r} must be printable text of at most {MAX_NAME_BYTES} bytes"
        )
    return name


def _capacity(row: Row) -> float:
    text = row.number("capacity")
    try:
        return parse_rate(text)
    except InputError as error:
        raise InputError(f"{row.where}: {error}") from None
