"""SNDlib's native format, and the meaning of links and points, which its XML shares. Demands are passed over."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from quickcast_app.errors import unknown
from quickcast_app.network.draft import Draft
from quickcast_app.network.formats.graph import Attribute, Edge, Node, read_graph
from quickcast_app.network.topology import SiteDetails, Topology
from quickcast_app.text.document import numbered_lines
from quickcast_app.text.numbers import decimal_point, exact_decimal, parse_number

_UNITS = {"BITPERSEC": "", "KBITPERSEC": "k", "MBITPERSEC": "M", "GBITPERSEC": "G"}
_SECTIONS = ("META", "NODES", "LINKS", "DEMANDS", "ADMISSIBLE_PATHS")
_WORD = re.compile(r"[()]|[^\s()]+")


@dataclass(frozen=True)
class SndLink:
    line: int
    source: str
    target: str
    installed: str
    modules: Sequence[str]  # the capacities that could be bought


def read_network(draft: Draft, nodes: list[Node], links: list[SndLink], unit: Attribute | None) -> None:
    """An SNDlib instance is a design problem, so many links have nothing installed yet."""
    prefix = _prefix(unit, draft) if unit else "M"
    directed = _listed_both_ways(links)
    if directed:
        draft.notes.append("every link is listed once each way; taking each pair as one full-duplex link")
    edges, bought = [], 0
    for link in links:
        with draft.at(link.line):
            value = {text: parse_number(decimal_point(text)) for text in (link.installed, *link.modules)}
        capacity = link.installed if value[link.installed] else max(value, key=value.__getitem__)
        bought += capacity != link.installed
        attributes = (
            [Attribute(link.line, "capacity", f"{capacity} {prefix}bit/s")] if value[capacity] else []
        )
        edges.append(Edge(link.line, link.source, link.target, attributes, directed))
    if bought:
        draft.notes.append(
            f"{bought} link(s) have no installed capacity; assuming the largest module of each"
        )
    read_graph(draft, nodes, edges)


def _prefix(unit: Attribute, draft: Draft) -> str:
    name = unit.text.upper().replace("BITS", "BIT")  # the published instances have both spellings
    if name not in _UNITS:
        raise draft.error(unit.place, unknown("unit", unit.text, _UNITS))
    return _UNITS[name]


def _listed_both_ways(links: list[SndLink]) -> bool:
    """A network file does not say whether its links are directed: SNDlib keeps that in a separate model file."""
    ends = Counter((link.source, link.target) for link in links if link.source != link.target)
    return bool(ends) and all(ends[target, source] == count for (source, target), count in ends.items())


def point_of(details: SiteDetails, geographic: bool) -> tuple[str, str] | None:
    x, y = (details.longitude, details.latitude) if geographic else (details.x, details.y)
    return None if x is None or y is None else (exact_decimal(x), exact_decimal(y))


def is_geographic(topology: Topology) -> bool:
    return any(each.latitude is not None for each in topology.details.values())


def read(text: str, draft: Draft) -> None:
    nodes, links, unit = [], [], None
    for section, line, words in _entries(text, draft):
        match section, words:
            case "META", ["unit", "=", name]:
                unit = Attribute(line, "unit", name)
            case "NODES", [name] | [name, "(", ")"]:
                nodes.append(Node(line, name))
            case "NODES", [name, "(", x, y, ")"]:
                nodes.append(Node(line, name, point=(x.removesuffix(","), y)))
            case "NODES", _:
                raise draft.error(line, "expected a node like `Gdansk ( 18.6 54.2 )`")
            case "LINKS", [_, "(", one, other, ")", installed, _, _, _, "(", *rest, ")"] if (
                len(rest) % 2 == 0
            ):
                links.append(SndLink(line, one, other, installed, rest[::2]))
            case "LINKS", _:
                raise draft.error(line, "expected a link like `L1 ( Gdansk Warsaw ) 622 0 0 0 ( 155 1 )`")
    read_network(draft, nodes, links, unit)


def _entries(text: str, draft: Draft) -> Iterator[tuple[str, int, list[str]]]:
    """The words of each line that is in a section."""
    section, opened, depth = "", 0, 0
    for line, content in numbered_lines(text):
        words = _WORD.findall(content.replace("=", " = ", 1) if section == "META" else content)
        if depth and (depth > 1 or words != [")"]):
            yield section, line, words
            # Only paths nest, and the free text in META may have a lone bracket.
            depth += words.count("(") - words.count(")") if section == "ADMISSIBLE_PATHS" else 0
        elif depth:
            depth = 0
        elif words[1:] in (["("], ["(", ")"]):
            section, opened, depth = words[0].upper(), line, int(words[-1] == "(")
            if section not in _SECTIONS:
                raise draft.error(line, unknown("section", words[0], _SECTIONS))
        elif not content.startswith("?"):
            raise draft.error(line, f"expected a section like `NODES (`, not {content[:60]!r}")
    if depth:
        raise draft.error(opened, f"the section {section} is never closed")


def write(topology: Topology) -> str:
    lines = ["?SNDlib native format; type: network; version: 1.0", "", "NODES ("]
    geographic = is_geographic(topology)
    for site in topology.sites:
        point = point_of(topology.detail(site), geographic)
        lines.append(f"  {site} ( {' '.join(point)} )" if point else f"  {site}")
    lines += [")", "", "LINKS ("]
    for number, link in enumerate(topology.links, start=1):
        lines.append(
            f"  L{number} ( {link.source} {link.target} ) {exact_decimal(link.capacity, -6)} 0 0 0 ( )"
        )
    return "\n".join([*lines, ")", "", "DEMANDS (", ")", "", "ADMISSIBLE_PATHS (", ")", ""])
