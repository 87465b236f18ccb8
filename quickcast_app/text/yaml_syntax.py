"""YAML within the limits, as values that know their line."""

from dataclasses import dataclass
from typing import Any

import yaml

from quickcast_app.errors import InputError
from quickcast_app.text.document import Budget, Document

_LOADER = getattr(yaml, "CSafeLoader", yaml.SafeLoader)


@dataclass(slots=True)
class Value:
    """Scalars stay text, so that NO is not false and 010 is not 8. An absent one is empty."""

    line: int
    content: "str | list[Value] | dict[str, Value]"


def parse_yaml(text: str, document: Document) -> Value:
    if unprintable := yaml.reader.Reader.NON_PRINTABLE.search(text):
        line = text.count("\n", 0, unprintable.start()) + 1
        raise document.error(line, f"the control character {unprintable[0]!a} is not allowed in YAML")
    try:
        _check_events(text, document)
        roots = [root for root in yaml.compose_all(text, _LOADER) if root.value]
        if not roots:
            return Value(1, "")
        if len(roots) > 1:
            raise document.error(_line(roots[1]), "a second YAML document begins here, and a file holds one")
        _check_nodes(roots[0], document, Budget(), 1)
        return _value(roots[0], _line(roots[0]))
    except yaml.MarkedYAMLError as error:
        raise document.error(*_explain(error, text.split("\n"))) from None


def _line(item: Any) -> int:
    return int(item.start_mark.line) + 1


def _check_events(text: str, document: Document) -> None:
    """Before anything is built, because libyaml's composer overflows the stack on deep nesting."""
    budget, depth = Budget(), 1
    for event in yaml.parse(text, _LOADER):
        tag = getattr(event, "tag", None) or "!"
        if tag.rpartition(":")[2] not in ("!", "str", "int", "float"):
            raise document.error(_line(event), f"the YAML tag {tag[:60]!r} means nothing here")
        if isinstance(event, yaml.NodeEvent):
            try:
                budget.spend(depth)
            except InputError as error:
                raise document.error(_line(event), error) from None
        if isinstance(event, yaml.CollectionStartEvent):
            depth += 1
        elif isinstance(event, yaml.CollectionEndEvent):
            depth -= 1


def _check_nodes(node: yaml.Node, document: Document, budget: Budget, depth: int) -> None:
    """Counts each alias at its full size, and refuses repeated keys, of which PyYAML would keep the last."""
    try:
        budget.spend(depth)
    except InputError as error:
        raise document.error(_line(node), f"{error}, once its aliases are expanded") from None
    if isinstance(node, yaml.SequenceNode):
        for item in node.value:
            _check_nodes(item, document, budget, depth + 1)
    elif isinstance(node, yaml.MappingNode):
        lines: dict[str, int] = {}
        for key, item in node.value:
            if not isinstance(key, yaml.ScalarNode):
                raise document.error(_line(key), "a key must be plain text")
            if key.value in lines:
                cause = f"{key.value[:60]!r} is given twice (see line {lines[key.value]})"
                raise document.error(_line(key), cause)
            lines[key.value] = _line(key)
            _check_nodes(key, document, budget, depth + 1)
            _check_nodes(item, document, budget, depth + 1)


def _value(node: yaml.Node, line: int) -> Value:
    if isinstance(node, yaml.SequenceNode):
        return Value(line, [_value(item, _line(item)) for item in node.value])
    if isinstance(node, yaml.MappingNode):
        yaml.constructor.SafeConstructor().flatten_mapping(node)  # carries out each <<
        return Value(line, {key.value: _value(item, _line(key)) for key, item in node.value})
    return Value(line, node.value)


def _explain(error: Any, lines: list[str]) -> tuple[int, str]:
    number = min(error.problem_mark.line + 1, len(lines))
    line = lines[number - 1]
    if "\t" in line[: len(line) - len(line.lstrip(" \t-"))]:
        return number, "YAML is indented with spaces, and this line has a tab"
    context = (
        f" {error.context} that begins on line {error.context_mark.line + 1}" if error.context_mark else ""
    )
    return number, f"not valid YAML: {error.problem}{context}"
