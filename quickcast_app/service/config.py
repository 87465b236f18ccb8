"""Gathers the settings: the `[quickcast]` section of each config file, then `QUICKCAST_*` variables."""

import difflib
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path

from quickcast_app.control.settings import PARSERS, PATHS, Settings, parse_settings
from quickcast_app.errors import InputError, unknown
from quickcast_app.network.load import BUILT_IN
from quickcast_app.network.textfile import read_text

SECTION = "quickcast"
MAX_FILE_BYTES = 1_000_000


def variable_for(setting: str) -> str:
    return f"QUICKCAST_{setting.upper()}"


def load_settings(config_files: Iterable[str], environment: Mapping[str, str]) -> Settings:
    texts: dict[str, tuple[str, str]] = {}
    for path in map(Path, config_files):
        for name, text, where in _read_section(path):
            is_path = name in PATHS and not (name == "topology" and text.lower() in BUILT_IN)
            texts[name] = (str(path.parent / text) if is_path else text, where)
    for name in PARSERS.keys() - {"version"}:
        if text := environment.get(variable_for(name), "").strip():
            texts[name] = (text, variable_for(name))
    return parse_settings(texts)


def _read_section(path: Path) -> Iterator[tuple[str, str, str]]:
    """Ryu's own reader ignores mistyped keys and gives no line numbers, so we read our section ourselves."""
    section, seen = "", set()
    for number, line in enumerate(read_text(path, MAX_FILE_BYTES).split("\n"), start=1):
        line, where = line.strip(), f"{path}, line {number}"
        if not line or line[0] in "#;":
            continue
        name, equals, text = (part.strip() for part in line.partition("="))
        name = name.lower().replace("-", "_")
        if line[0] == "[":
            section = line.strip("[] ").lower()
            # Other apps have sections too, so only a near miss is an error.
            if section != SECTION and difflib.get_close_matches(section, [SECTION], cutoff=0.85):
                raise InputError(f"{where}: {unknown('section', section, [SECTION])}")
        elif section != SECTION:
            if section in ("", "default") and name in ("topology", "scheme", "slot", "link_rate"):
                raise InputError(f"{where}: {name} belongs under the heading [{SECTION}]")
        elif not equals or not text:
            raise InputError(f"{where}: expected a line like `slot = 500ms`")
        elif name in seen:
            raise InputError(f"{where}: {name} is set twice")
        else:
            seen.add(name)
            yield name, text[1:-1] if len(text) > 1 and text[0] == text[-1] in "'\"" else text, where
