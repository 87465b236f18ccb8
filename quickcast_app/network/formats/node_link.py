"""networkx's node-link JSON, with its links under `links` or, as it writes them since 3.6, under `edges`."""

import json
from collections.abc import Iterator
from typing import Any

from quickcast_app.errors import unknown
from quickcast_app.network.draft import Draft
from quickcast_app.network.formats.graph import Attribute, Edge, Node, read_graph, to_networkx
from quickcast_app.network.topology import Topology
from quickcast_app.text.json_syntax import parse_json
from quickcast_app.text.table import FOR_PEOPLE

_TOP = "top level"
_KEYS = ("directed", "multigraph", "graph", "nodes", "links", "edges")


def read(text: str, draft: Draft) -> None:
    top = _object(parse_json(text, draft), _TOP, draft)
    for key in top:
        if key not in _KEYS and key not in FOR_PEOPLE:
            raise draft.error(_TOP, unknown("key", key, _KEYS))
    if "links" in top and "edges" in top:
        raise draft.error(_TOP, "give either `links` or `edges`, not both")
    directed = _text(top.get("directed")).lower()
    if directed not in ("true", "false", "1", "0", ""):
        raise draft.error(_TOP, "`directed` must be true or false")
    nodes = [_node(each, place, draft) for place, each in _objects(top, "nodes", draft)]
    edges = []
    for place, each in _objects(top, "links" if "links" in top else "edges", draft):
        source, target = (_id(each, end, place, draft) for end in ("source", "target"))
        edges.append(Edge(place, source, target, _attributes(each, place), directed in ("true", "1")))
    read_graph(draft, nodes, edges, _attributes(top.get("graph"), "graph"))


def _node(entries: dict[str, Any], place: str, draft: Draft) -> Node:
    node = Node(place, _id(entries, "id", place, draft), _attributes(entries, place))
    match entries.get("pos"):
        case [x, y]:
            node.point = _text(x), _text(y)
    return node


def _id(entries: dict[str, Any], key: str, place: str, draft: Draft) -> str:
    value = entries.get(key)
    parts = value if isinstance(value, list) else [value]  # a tuple, as the nodes of a grid are
    name = "-".join(map(_text, parts)).strip()
    if not name or any(isinstance(part, list | dict) for part in parts):
        raise draft.error(place, f"this needs {key!r}, as text or a number")
    return name


def _attributes(value: Any, place: str) -> list[Attribute]:
    if not isinstance(value, dict):
        return []
    return [Attribute(place, key, _text(item)) for key, item in value.items()]


def _text(value: Any) -> str:
    if isinstance(value, list | dict):
        return "[…]"
    if isinstance(value, bool):
        return json.dumps(value)
    return value or ""


def _object(value: Any, place: str, draft: Draft) -> dict[str, Any]:
    if not isinstance(value, dict):
        raise draft.error(place, "expected an object, in { }")
    return value


def _objects(top: dict[str, Any], key: str, draft: Draft) -> Iterator[tuple[str, dict[str, Any]]]:
    items = top.get(key, [])
    if not isinstance(items, list):
        raise draft.error(key, "expected a list, in [ ]")
    for index, item in enumerate(items):
        place = f"{key}[{index}]"
        yield place, _object(item, place, draft)


def write(topology: Topology) -> str:
    graph = to_networkx(topology)
    document = {
        "directed": False,
        "multigraph": False,
        "graph": graph.graph,
        "nodes": [{"id": site, **fields} for site, fields in graph.nodes(data=True)],
        "edges": [
            {"source": one, "target": other, **fields} for one, other, fields in graph.edges(data=True)
        ],
    }
    return json.dumps(document, indent=1, ensure_ascii=False) + "\n"
