"""A tree of named elements with their lines, and XML read as one."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from xml.parsers import expat

from quickcast_app.errors import InputError
from quickcast_app.text.document import Budget, Document


@dataclass(slots=True)
class Element:
    line: int
    tag: str  # in lower case, and without its namespace
    text: str = ""
    attributes: dict[str, str] = field(default_factory=dict)
    children: list["Element"] = field(default_factory=list)

    def find(self, *path: str) -> list["Element"]:
        found = [self]
        for tag in path:
            found = [child for parent in found for child in parent.children if child.tag == tag]
        return found

    def walk(self) -> Iterator["Element"]:
        yield self
        for child in self.children:
            yield from child.walk()

    def only(self, tag: str, document: Document) -> "Element":
        found = self.find(tag)
        if not found:
            raise document.error(self.line, f"this {self.tag} has no {tag}")
        if len(found) > 1:
            raise document.error(found[1].line, f"this {self.tag} has more than one {tag}")
        return found[0]

    def attribute(self, name: str, document: Document) -> str:
        if name not in self.attributes:
            raise document.error(self.line, f"this {self.tag} has no {name}")
        return self.attributes[name].strip()


def parse_xml(text: str, document: Document) -> Element:
    """The root element. A DOCTYPE is refused, and with it every entity but XML's own five."""
    body = text.lstrip()
    skipped = text.count("\n", 0, len(text) - len(body))
    parser, budget = expat.ParserCreate("utf-8"), Budget()
    stack: list[tuple[Element, list[str]]] = [(Element(1, "file"), [])]

    def start(tag: str, attributes: dict[str, str]) -> None:
        budget.spend(len(stack))
        element = Element(parser.CurrentLineNumber + skipped, tag.rpartition(":")[2].lower(), "", attributes)
        stack[-1][0].children.append(element)
        stack.append((element, []))

    def end(_: str) -> None:
        element, pieces = stack.pop()
        element.text = "".join(pieces).strip()

    def refuse(*_: object) -> None:
        raise InputError("XML entities are not allowed, nor is the DOCTYPE that declares them; remove it")

    parser.buffer_text = True
    parser.StartElementHandler, parser.EndElementHandler = start, end
    parser.CharacterDataHandler = lambda piece: stack[-1][1].append(piece)
    parser.StartDoctypeDeclHandler = refuse
    try:
        parser.Parse(body, True)
    except InputError as error:
        raise document.error(parser.CurrentLineNumber + skipped, error) from None
    except expat.ExpatError as error:
        cause = expat.ErrorString(error.code)
        if cause == expat.errors.XML_ERROR_NO_ELEMENTS and len(stack) > 1:
            cause = f"the file ends inside <{stack[-1][0].tag}>"
        raise document.error(error.lineno + skipped, f"not valid XML: {cause}") from None
    return stack[0][0].children[0]
