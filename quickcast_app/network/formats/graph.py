"""What the formats of other tools have in common: nodes with ids, edges between ids, and attributes.

Those files carry many attributes that mean nothing here, so an unknown one is passed over. One that looks like
ours is pointed out.
"""

import difflib
import unicodedata
from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, field
from itertools import count
from typing import Any, NamedTuple

from quickcast_app.errors import InputError
from quickcast_app.network.draft import Draft
from quickcast_app.network.fields import (
    LINK_FIELDS,
    MAX_NAME_BYTES,
    NETWORK_FIELDS,
    SITE_FIELDS,
    field_text,
    given_fields,
    parse_field,
    parse_name,
)
from quickcast_app.network.topology import Link, Topology
from quickcast_app.text.document import Place
from quickcast_app.text.numbers import NUMBER, parse_number, with_unit
from quickcast_app.text.table import read_heading
from quickcast_app.text.units import is_negative

_SYNONYMS = {
    "lat": "latitude",
    "lon": "longitude",
    "lng": "longitude",
    "long": "longitude",
    "bandwidth": "capacity",
    "latency": "delay",
}
_ZOO_SPEED = ("capacity", "bit/s")


class Attribute(NamedTuple):
    place: Place
    key: str
    text: str


@dataclass
class Node:
    place: Place
    id: str
    attributes: list[Attribute] = field(default_factory=list)
    point: tuple[str, str] | None = None  # x and y, where the format does not say whether they are degrees


@dataclass
class Edge:
    place: Place
    source: str
    target: str
    attributes: list[Attribute] = field(default_factory=list)
    directed: bool = False


def read_graph(
    draft: Draft, nodes: Sequence[Node], edges: Iterable[Edge], attributes: Iterable[Attribute] = ()
) -> None:
    draft.may_lack_capacities = True
    reader = _AttributeReader(draft)
    draft.default_capacity = reader.read(attributes, NETWORK_FIELDS).get("default_capacity")
    names, points = _names(nodes, draft), _coordinates(nodes, draft)
    for node in nodes:
        fields = points.get(node.id, {}) | reader.read(node.attributes, SITE_FIELDS)
        draft.add_site(node.place, names[node.id], **fields)
    arcs: _Arcs = {}
    for edge in edges:
        for end in (edge.source, edge.target):
            if end not in names:
                raise draft.error(edge.place, f"this link ends at {end[:60]!r}, and no node has that id")
        ends, fields = (names[edge.source], names[edge.target]), reader.read(edge.attributes, LINK_FIELDS)
        if edge.directed and edge.source != edge.target:
            arcs.setdefault(ends, []).append((edge.place, fields))
        else:
            draft.add_link(edge.place, *ends, **fields)
    _pair(arcs, draft)


class _AttributeReader:
    def __init__(self, draft: Draft) -> None:
        self._draft = draft
        self._passed_over: set[str] = set()

    def read(self, attributes: Iterable[Attribute], known: Collection[str]) -> dict[str, Any]:
        fields: dict[str, Any] = {}
        others = []
        for place, key, text in attributes:
            name, unit = _ZOO_SPEED if key.lower() == "linkspeedraw" else read_heading(key, times=True)
            name = _SYNONYMS.get(name, name)
            if name not in known:
                others.append(key)
            elif text.strip().lower() not in ("", "nan", "none"):
                text = with_unit(text.strip(), unit)
                if name == "delay" and not self._is_delay(key, text):
                    continue
                value = self._draft.field(place, name, text)
                if fields.setdefault(name, value) != value:
                    raise self._draft.error(place, f"the {name} is given twice, with different values")
        for key in others:
            if key not in self._passed_over and len(self._passed_over) < 1000:
                self._passed_over.add(key)
                self._point_out(key, [name for name in known if name not in fields])
        return fields

    def _is_delay(self, key: str, text: str) -> bool:
        """Other tools write a bare number, each in a unit of its own. That is no reason to refuse their files."""
        try:
            parse_field("delay", text)
        except InputError as error:
            if is_negative(text):
                return True
            if key not in self._passed_over:
                self._passed_over.add(key)
                hint = ", or call the attribute delay_ms" if NUMBER.fullmatch(text) else ""
                self._draft.notes.append(f"passed over the attribute {key[:60]!r}: {error}{hint}")
            return False
        return True

    def _point_out(self, key: str, absent: list[str]) -> None:
        word = key[:60].lower()
        word = "capacity" if word in ("bw", "cap", "speed") or word.startswith(("capac", "bandw")) else word
        for nearest in difflib.get_close_matches(word, absent, n=1, cutoff=0.8):
            self._draft.notes.append(f"passed over the attribute {key[:60]!r}; did you mean {nearest!r}?")


def _names(nodes: Sequence[Node], draft: Draft) -> dict[str, str]:
    """A distinct name for each id: its label, with the id added where several nodes share that."""
    labels: dict[str, str] = {}
    for node in nodes:
        if node.id in labels:
            raise draft.error(node.place, f"another node already has the id {node.id[:60]!r}")
        given = {key.lower(): text.strip() for _, key, text in node.attributes}
        label = given.get("label") or given.get("name") or node.id
        labels[node.id] = unicodedata.normalize("NFC", " ".join(label.split()))
    names: dict[str, str] = {}
    counts = Counter(labels.values())
    taken = set(counts)
    for node in nodes:
        name = label = labels[node.id]
        if counts[label] > 1 or len(label.encode(errors="replace")) > MAX_NAME_BYTES:
            name = distinct_name(label, node.id, taken)
        with draft.at(node.place):
            names[node.id] = parse_name(name)
    if changed := [each for each in names if names[each] != labels[each]]:
        draft.notes.append(
            f"{len(changed)} node(s) have a repeated or overlong label, so their ids are added: "
            f"{labels[changed[0]][:60]!r} is {names[changed[0]]!r}{', and so on' if len(changed) > 1 else ''}"
        )
    return names


def distinct_name(stem: str, tag: str, taken: set[str]) -> str:
    """`stem-tag`, cut to the longest that a name may be. It is not in `taken`, and is added to that."""
    for attempt in count():
        ending = f"-{tag[-12:]}" + (f"-{len(taken) + attempt}" if attempt else "")
        room = MAX_NAME_BYTES - len(ending.encode(errors="replace"))
        name = stem.encode(errors="replace")[:room].decode(errors="ignore") + ending
        if name not in taken:
            break
    taken.add(name)
    return name


def _coordinates(nodes: Sequence[Node], draft: Draft) -> dict[str, dict[str, Any]]:
    """Points are degrees if they all can be, unless they lie in the unit square as a computed layout does."""
    points = {}
    for node in nodes:
        if node.point:
            with draft.at(node.place):
                points[node.id] = tuple(map(parse_number, node.point))
    widest, highest = (max((abs(it[axis]) for it in points.values()), default=0) for axis in (0, 1))
    geographic = widest <= 180 and highest <= 90 and max(widest, highest) > 1
    keys = ("longitude", "latitude") if geographic else ("x", "y")
    return {each: dict(zip(keys, point, strict=True)) for each, point in points.items()}


_Arcs = dict[tuple[str, str], list[tuple[Place, dict[str, Any]]]]


def _pair(arcs: _Arcs, draft: Draft) -> None:
    """Makes one link of the arcs each way between two sites."""
    one_way = parallel = uneven = 0
    for (source, target), forward in arcs.items():
        back = arcs.get((target, source), [])
        parallel += len(forward) - 1
        one_way += not back
        if back and target < source:
            continue
        place, fields = forward[0]
        for _, theirs in back[:1]:
            turned = {"source_port": "target_port", "target_port": "source_port", "share": "share"}
            fields = {mine: theirs[name] for name, mine in turned.items() if name in theirs} | fields
        each_way = {max(arc.get("delay", 0) for _, arc in way) for way in (forward, back) if way} - {0}
        if each_way:
            fields = fields | {"delay": sum(each_way) / len(each_way)}
            uneven += len(each_way) > 1
        rates, rates_back = ([arc.get("capacity") for _, arc in way] for way in (forward, back))
        if back and any(rates) != any(rates_back):
            one_way += 1
            rates, rates_back = (rates if any(rates) else rates_back), []
        draft.add_arcs(place, Link(source, target, **fields), rates, rates_back)
    if parallel:
        draft.notes.append(f"added the capacity of {parallel} parallel arc(s) to their twins")
    if uneven:
        draft.notes.append(f"{uneven} link(s) have a different delay each way; taking the mean of the two")
    if one_way:
        draft.notes.append(
            f"{one_way} link(s) are given in one direction only; assuming the same the other way"
        )


def to_networkx(topology: Topology) -> Any:
    """With our fields as attributes. Rates are bit/s, and coordinates are spelled as the Zoo spells them."""
    import networkx

    graph = networkx.Graph()
    if topology.default_capacity:
        graph.graph["default_capacity"] = topology.default_capacity
    for site in topology.sites:
        fields = given_fields(topology.detail(site))
        if "datapath_id" in fields:  # as text, because JSON's and GML's numbers do not hold 64 bits
            fields["datapath_id"] = field_text("datapath_id", fields["datapath_id"])
        spelled = {name.title() if name.endswith("itude") else name: it for name, it in fields.items()}
        graph.add_node(site, **spelled)
    for link in topology.links:
        fields = given_fields(link)
        if "delay" in fields:  # with its unit, as Mininet takes it
            fields["delay"] = field_text("delay", fields["delay"])
        graph.add_edge(link.source, link.target, **fields)
    return graph
