"""YAML as Values. It is built from the parser's events, so limits apply before anything is expanded."""

from typing import Any

import yaml

from quickcast_app.errors import InputError
from quickcast_app.network.draft import Draft
from quickcast_app.network.formats.document import MAX_VALUES, Budget, Value

_LOADER = getattr(yaml, "CBaseLoader", yaml.BaseLoader)


def parse_yaml(text: str, draft: Draft) -> Value:
    if unprintable := yaml.reader.Reader.NON_PRINTABLE.search(text):
        line = text.count("\n", 0, unprintable.start()) + 1
        raise draft.error(line, f"the control character {unprintable[0]!a} is not allowed in YAML")
    composer = _Composer(text)
    try:
        return composer.document()
    except InputError as error:
        raise draft.error(composer.line, error) from None
    except yaml.MarkedYAMLError as error:
        raise draft.error(*_explain(error, text.split("\n"))) from None


def _explain(error: Any, lines: list[str]) -> tuple[int, str]:
    number = min(error.problem_mark.line + 1, len(lines))
    line = lines[number - 1]
    if "\t" in line[: len(line) - len(line.lstrip(" \t-"))]:
        return number, "YAML is indented with spaces, and this line has a tab"
    context = (
        f" {error.context} that begins on line {error.context_mark.line + 1}" if error.context_mark else ""
    )
    return number, f"not valid YAML: {error.problem}{context}"


class _Composer:
    def __init__(self, text: str) -> None:
        self.line = 1
        self._events = yaml.parse(text, _LOADER)
        self._budget = Budget()
        self._anchors: dict[str, tuple[Value, int]] = {}  # with the number of values that each stands for

    def _next(self) -> Any:
        event: Any = next(self._events)
        self.line = event.start_mark.line + 1
        return event

    def document(self) -> Value:
        found = Value(1, "")
        while not isinstance(event := self._next(), yaml.StreamEndEvent):
            if isinstance(event, yaml.NodeEvent) and (value := self._value(event, 1)).content:
                if found.content:
                    self.line = value.line
                    raise InputError("a second YAML document begins here, and a file holds one topology")
                found = value
        return found

    def _value(self, event: Any, depth: int) -> Value:
        if isinstance(event, yaml.AliasEvent):
            return self._alias(str(event.anchor), depth)
        if event.tag not in (None, "!") and event.tag.rpartition(":")[2] not in ("str", "int", "float"):
            raise InputError(f"the YAML tag {event.tag[:60]!r} means nothing in a topology")
        value, before = Value(self.line, ""), self._budget.spent
        self._budget.spend(depth)
        if isinstance(event, yaml.ScalarEvent):
            value.content = event.value
        elif isinstance(event, yaml.SequenceStartEvent):
            items = value.content = []
            while not isinstance(item := self._next(), yaml.SequenceEndEvent):
                items.append(self._value(item, depth + 1))
        else:
            value.content = self._mapping(depth + 1)
        if event.anchor:
            self._anchors[event.anchor] = value, self._budget.spent - before
        return value

    def _alias(self, name: str, depth: int) -> Value:
        if name not in self._anchors:
            raise InputError(f"the alias *{name[:60]} has no complete anchor above it")
        value, size = self._anchors[name]
        if self._budget.spent + size > MAX_VALUES:
            raise InputError(f"aliases expand to more than the limit of {MAX_VALUES:,} values")
        self._budget.spend(depth, size)
        return Value(self.line, value.content)

    def _mapping(self, depth: int) -> dict[str, Value]:
        entries: dict[str, Value] = {}
        merges = False
        while not isinstance(event := self._next(), yaml.MappingEndEvent):
            key = self._value(event, depth)
            if not isinstance(key.content, str):
                raise InputError("a key must be plain text")
            merges |= key.content == "<<" and not getattr(event, "style", None)  # in quotes, it is a name
            if key.content in entries:
                raise InputError(
                    f"{key.content[:60]!r} is given twice (see line {entries[key.content].line})"
                )
            entries[key.content] = Value(key.line, self._value(self._next(), depth).content)
        if merges:
            merge = entries.pop("<<")
            for base in merge.content if isinstance(merge.content, list) else [merge]:
                if not isinstance(base.content, dict):
                    self.line = merge.line
                    raise InputError("<< takes keys with values, or an alias of them")
                for name, value in base.content.items():
                    entries.setdefault(name, value)
        return entries
