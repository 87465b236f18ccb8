"""JSON as Values. Python's own parser does the work, through the hooks of its pure-Python scanner."""

import json
from collections.abc import Callable
from typing import Any

from quickcast_app.errors import InputError
from quickcast_app.network.draft import Draft
from quickcast_app.network.formats.document import Budget, Value

_Scan = Callable[[str, int], tuple[Any, int]]
_CONSTANTS = {None: "", True: "true", False: "false"}


def parse_json(text: str, draft: Draft) -> Value:
    decoder = _Decoder()
    try:
        return Value(1, _content(decoder.decode(text)))
    except json.JSONDecodeError as error:
        cause = error.msg.removesuffix(" at")
        raise draft.error(error.lineno, f"not valid JSON: {cause} at column {error.colno}") from None
    except InputError as error:
        raise draft.error(decoder.line, error) from None


def _content(parsed: Any) -> Any:
    return parsed if isinstance(parsed, str | list | dict) else _CONSTANTS[parsed]


class _Decoder(json.JSONDecoder):
    def __init__(self) -> None:
        super().__init__(parse_float=str, parse_int=str, parse_constant=str, object_pairs_hook=self._entries)
        self.line, self._position, self._depth, self._budget = 1, 0, 0, Budget()
        parts: Any = json
        self.parse_array = lambda at, scan: parts.decoder.JSONArray(at, self._watched(scan))
        self.parse_object = lambda at, strict, scan, *hooks: parts.decoder.JSONObject(
            at, strict, self._watched(scan), *hooks
        )
        self.scan_once = parts.scanner.py_make_scanner(self)

    def _watched(self, scan: _Scan) -> _Scan:
        def scan_value(text: str, start: int) -> tuple[Value, int]:
            line = self.line = self.line + text.count("\n", self._position, start)
            self._position = start
            self._depth += 1
            self._budget.spend(self._depth + 1)
            parsed, end = scan(text, start)
            self._depth -= 1
            return Value(line, _content(parsed)), end

        return scan_value

    def _entries(self, pairs: list[tuple[str, Any]]) -> dict[str, Value]:
        entries: dict[str, Value] = {}
        for key, value in pairs:
            if entries.setdefault(key, value) is not value:
                self.line = value.line
                raise InputError(f"{key[:60]!r} is given twice (see line {entries[key].line})")
        return entries
