"""GraphML, as the Topology Zoo, networkx, Gephi and yEd write it."""

from quickcast_app.errors import unknown
from quickcast_app.network.draft import Draft
from quickcast_app.network.formats.graph import Attribute, Edge, Node, read_graph, to_networkx
from quickcast_app.network.topology import Topology
from quickcast_app.text.elements import Element, parse_xml

_IN_A_GRAPH = ("node", "edge", "data", "desc")


def read(text: str, draft: Draft) -> None:
    root = parse_xml(text, draft)
    if root.tag != "graphml":
        raise draft.error(root.line, f"<{root.tag[:60]}> begins neither GraphML nor an SNDlib network")
    graph, keys = root.only("graph", draft), _Keys(root, draft)
    for each in graph.children:
        if each.tag not in _IN_A_GRAPH:
            raise draft.error(each.line, unknown("element", each.tag, _IN_A_GRAPH))
        for inner in each.find("graph"):
            raise draft.error(inner.line, "a graph inside a node cannot be read; ungroup its nodes")
    nodes = [Node(each.line, each.attribute("id", draft), keys.of(each)) for each in graph.find("node")]
    by_default = "true" if graph.attributes.get("edgedefault", "").strip() == "directed" else "false"
    edges = []
    for each in graph.find("edge"):
        source, target = (each.attribute(end, draft) for end in ("source", "target"))
        directed = each.attributes.get("directed", by_default).strip().lower() in ("true", "1")
        edges.append(Edge(each.line, source, target, keys.of(each), directed))
    read_graph(draft, nodes, edges, keys.of(graph))


class _Keys:
    """The file's <key> elements, which give each <data> its name and its default."""

    def __init__(self, root: Element, draft: Draft) -> None:
        self._draft = draft
        self._names: dict[str, str] = {}
        self._defaults: dict[str, dict[str, Attribute]] = {"graph": {}, "node": {}, "edge": {}}
        for key in root.find("key"):
            key_id = key.attribute("id", draft)
            name = self._names[key_id] = key.attributes.get("attr.name", key_id)
            for default in key.find("default"):
                for tag, defaults in self._defaults.items():
                    if key.attributes.get("for", "all") in (tag, "all"):
                        defaults[name] = Attribute(default.line, name, default.text)
                    if len(defaults) > 100:
                        raise draft.error(key.line, "more than the limit of 100 keys have a default")

    def of(self, element: Element) -> list[Attribute]:
        found = []
        for data in element.find("data"):
            key = data.attribute("key", self._draft)
            found.append(Attribute(data.line, self._names.get(key, key), data.text))
            drawn = [each for each in data.walk() if each.tag == "nodelabel" and each.text]  # by yEd
            found[:0] = [Attribute(each.line, "label", each.text) for each in drawn[:1]]
        given = {each.key for each in found}
        return [each for name, each in self._defaults[element.tag].items() if name not in given] + found


def write(topology: Topology) -> str:
    import networkx

    lines = networkx.generate_graphml(to_networkx(topology))
    return "\n".join(['<?xml version="1.0" encoding="utf-8"?>', *lines, ""])
