"""The graph of a SteinLib or PACE instance. Its weights are costs, so they give no capacities."""

from quickcast_app.network.draft import Draft
from quickcast_app.network.formats.graph import Edge, Node, read_graph
from quickcast_app.text.document import MAX_LINES, numbered_lines


def read(text: str, draft: Draft) -> None:
    lines = numbered_lines(text)
    first = next((line for line, content in lines if content.lower().split() == ["section", "graph"]), 1)
    nodes: list[Node] = []
    edges, announced = [], None
    for line, content in lines:
        match content.lower().split():
            case ["nodes", count] if count.isdecimal() and len(count) < 10 and not nodes:
                if int(count) > min(len(text), MAX_LINES):
                    raise draft.error(line, f"a file of this length cannot link {count} nodes")
                nodes = [Node(line, str(number + 1)) for number in range(int(count))]
            case ["edges" | "arcs", count]:
                announced = count
            case ["e" | "a" as kind, source, target, _]:
                edges.append(Edge(line, source, target, directed=kind == "a"))
            case ["end"]:
                if announced != str(len(edges)):
                    raise draft.error(
                        line, f"the graph has {len(edges)} edges, which is not what it announces"
                    )
                return read_graph(draft, nodes, edges)
            case _:
                raise draft.error(line, f"expected an edge like `E 1 2 5`, not {content[:60]!r}")
    raise draft.error(first, "expected a `SECTION Graph` that closes with `END`")
