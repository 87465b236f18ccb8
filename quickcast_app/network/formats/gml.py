"""GML, as the Topology Zoo writes it. networkx's reader refuses that for its parallel links and labels."""

import html
import re
from collections.abc import Iterator

from quickcast_app.errors import InputError
from quickcast_app.network.draft import Draft
from quickcast_app.network.formats.graph import Attribute, Edge, Node, read_graph, to_networkx
from quickcast_app.network.topology import Topology
from quickcast_app.text.document import Budget
from quickcast_app.text.elements import Element

_TOKEN = re.compile(r'#.*|"[^"]*"?|[\[\]]|[^\s"\[\]]+')
_KEY = re.compile(r"[^\W\d][\w.-]*")
_NUMBER = re.compile(r"[-+]?(\.?[0-9]\S*|inf|nan)|true|false", re.IGNORECASE)
_ENTITY = re.compile(r"&#?\w{1,30};")


def read(text: str, draft: Draft) -> None:
    file = _parse(text, draft)
    for stray in file.find("node") + file.find("edge"):
        raise draft.error(stray.line, f"this {stray.tag} is outside the graph; is there a ] too many above?")
    graph = file.only("graph", draft)
    directed = any(each.text.lower() in ("1", "true") for each in graph.find("directed"))
    nodes, edges = [], []
    for each in graph.find("node"):
        nodes.append(Node(each.line, each.only("id", draft).text, _attributes(each)))
        if len(point := each.find("pos")) == 2:
            nodes[-1].point = point[0].text, point[1].text
    for each in graph.find("edge"):
        source, target = (each.only(end, draft).text for end in ("source", "target"))
        edges.append(Edge(each.line, source, target, _attributes(each), directed))
    for each in graph.children:
        if each.tag != "edge" and each.find("source") and each.find("target"):
            raise draft.error(each.line, f"unknown key {each.tag[:60]!r}; did you mean 'edge'?")
    read_graph(draft, nodes, edges, _attributes(graph))


def _attributes(element: Element) -> list[Attribute]:
    return [Attribute(each.line, each.tag, each.text) for each in element.children if not each.children]


def _parse(text: str, draft: Draft) -> Element:
    stack, budget, tokens = [Element(1, "file")], Budget(), _tokens(text, draft)
    for line, key in tokens:
        if key == "]" and len(stack) > 1:
            stack.pop()
            continue
        if not _KEY.fullmatch(key):
            raise draft.error(line, f"expected a key such as `node` or `label`, not {key[:60]!r}")
        try:
            budget.spend(len(stack))
        except InputError as error:
            raise draft.error(line, error) from None
        element, (_, value) = Element(line, key.lower()), next(tokens, (line, ""))
        stack[-1].children.append(element)
        if value == "[":
            stack.append(element)
        elif value.startswith('"'):
            element.text = _ENTITY.sub(lambda entity: html.unescape(entity[0]), value[1:-1]).strip()
        elif _NUMBER.fullmatch(value):
            element.text = value
        else:
            raise draft.error(
                line, f"{key[:60]!r} needs a number, text in straight double quotes, or [ after it"
            )
    if len(stack) > 1:
        raise draft.error(stack[-1].line, f"the [ after {stack[-1].tag[:60]!r} is never closed")
    return stack[0]


def _tokens(text: str, draft: Draft) -> Iterator[tuple[int, str]]:
    line, position = 1, 0
    for match in _TOKEN.finditer(text):
        line, position, token = line + text.count("\n", position, match.start()), match.start(), match[0]
        # Text may span lines, but text that runs up to the next opening quote has lost its own.
        runs_on = "\n" in token and text[match.end() : match.end() + 1].strip(" \t\n]")
        if token[0] == '"' and (token.count('"') < 2 or runs_on):
            raise draft.error(line, "the closing quote is missing")
        if token[0] != "#":
            yield line, token


def write(topology: Topology) -> str:
    import networkx

    return "\n".join(networkx.generate_gml(to_networkx(topology))) + "\n"
