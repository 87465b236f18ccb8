"""networkx's node-link JSON, with its links under `links` or, as it writes them since 3.6, under `edges`."""

import json

from quickcast_app.errors import unknown
from quickcast_app.network.draft import Draft
from quickcast_app.network.formats.document import Value
from quickcast_app.network.formats.graph import Attribute, Edge, Node, read_graph, to_networkx
from quickcast_app.network.formats.json_syntax import parse_json
from quickcast_app.network.table import FOR_PEOPLE
from quickcast_app.network.topology import Topology

_KEYS = ("directed", "multigraph", "graph", "nodes", "links", "edges")


def read(text: str, draft: Draft) -> None:
    top = _object(parse_json(text, draft), draft)
    for key, value in top.items():
        if key not in _KEYS and key not in FOR_PEOPLE:
            raise draft.error(value.line, unknown("key", key, _KEYS))
    if "links" in top and "edges" in top:
        raise draft.error(top["edges"].line, "give either `links` or `edges`, not both")
    directed = top.get("directed", Value(1, "false"))
    if str(directed.content).lower() not in ("true", "false", "1", "0", ""):
        raise draft.error(directed.line, "`directed` must be true or false")
    one_way = str(directed.content).lower() in ("true", "1")
    nodes = [_node(each, draft) for each in _array(top.get("nodes"), draft)]
    edges = []
    for each in _array(top.get("links") or top.get("edges"), draft):
        source, target = (_id(each, end, draft) for end in ("source", "target"))
        edges.append(Edge(each.line, source, target, _attributes(each), one_way))
    read_graph(draft, nodes, edges, _attributes(top.get("graph", Value(1, ""))))


def _node(value: Value, draft: Draft) -> Node:
    node = Node(value.line, _id(value, "id", draft), _attributes(value))
    match _object(value, draft).get("pos"):
        case Value(content=[Value(content=str(x)), Value(content=str(y))]):
            node.point = x, y
    return node


def _id(value: Value, key: str, draft: Draft) -> str:
    match _object(value, draft).get(key):
        case Value(content=str(text)) if text.strip():
            return text.strip()
        case Value(content=list(parts)) if parts and all(isinstance(it.content, str) for it in parts):
            return "-".join(str(it.content) for it in parts)  # a tuple, as the nodes of a grid are
    raise draft.error(value.line, f"this needs {key!r}, as text or a number")


def _attributes(value: Value) -> list[Attribute]:
    entries = value.content.items() if isinstance(value.content, dict) else ()
    return [
        Attribute(it.line, key, it.content if isinstance(it.content, str) else "[…]") for key, it in entries
    ]


def _object(value: Value, draft: Draft) -> dict[str, Value]:
    if not isinstance(value.content, dict):
        raise draft.error(value.line, "expected an object, in { }")
    return value.content


def _array(value: Value | None, draft: Draft) -> list[Value]:
    if value is None:
        return []
    if not isinstance(value.content, list):
        raise draft.error(value.line, "expected a list, in [ ]")
    return value.content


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
