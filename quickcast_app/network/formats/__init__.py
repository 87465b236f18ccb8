"""The topology formats. Each has a module with `read(text, draft)` and, if we write it, `write(topology)`."""

import re
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from types import ModuleType

from quickcast_app.errors import InputError
from quickcast_app.network.draft import Draft
from quickcast_app.network.topology import Topology
from quickcast_app.text.document import MAX_LINES


@dataclass(frozen=True)
class Format:
    module_name: str
    title: str
    suffixes: tuple[str, ...]
    signature: str  # a pattern that its files have near their start
    words_only: bool = False  # whether a name cannot hold spaces or punctuation

    @property
    def module(self) -> ModuleType:
        """Imported late, so that no command waits for a parser that it does not use."""
        return import_module(f"{__name__}.{self.module_name}")

    def parse(self, text: str, path: Path) -> Topology:
        # A CSV row is one link, so the limit on bytes is enough there.
        if self.title != "CSV" and text.count("\n") > MAX_LINES:
            raise InputError(f"{path} has more than the limit of {MAX_LINES:,} lines")
        draft = Draft(path)
        self.module.read(text, draft)
        return draft.finish()


def _cell(name: str) -> str:
    return rf"""(?=(.*[,;\t|])?[ #]*+"? *+{name} *+"? *+([,;\t|]|$))"""


_OWN_KEYS = r"""["']?(default.capacity|sites|links)["']? *:"""
FORMATS = {
    "csv": Format("edge_list", "CSV", (".csv", ".tsv"), f"^{_cell('(source|from)')}{_cell('(target|to)')}"),
    "graphml": Format("graphml", "GraphML", (".graphml",), r"<(\w+:)?graphml\b"),
    "sndlib-xml": Format("sndlib_xml", "SNDlib XML", (".xml",), r"<(\w+:)?networkStructure\b"),
    "gml": Format("gml", "GML", (".gml",), r"^[ \t]*graph\s*\["),
    "sndlib": Format("sndlib", "SNDlib", (".txt",), r"^[ \t]*(\?SNDlib|NODES *\()", words_only=True),
    "steinlib": Format("steinlib", "SteinLib", (".stp", ".gr"), r"^[ \t]*SECTION +Graph"),
    "repetita": Format(
        "repetita", "REPETITA", (".graph",), r"^[ \t]*NODES[ \t]+\d+\s+label", words_only=True
    ),
    "node-link": Format("node_link", "node-link JSON", (".json",), r'"(nodes|directed|multigraph)"\s*:'),
    "yaml": Format("own_yaml", "YAML", (".yaml", ".yml"), rf"(^ *|[{{,] *){_OWN_KEYS}"),
}
WRITTEN = [name for name in FORMATS if name != "steinlib"]
_GENERIC_SUFFIXES = (".txt", ".xml")


def named_by(path: Path) -> str | None:
    return next((name for name, it in FORMATS.items() if path.suffix.lower() in it.suffixes), None)


def detect(text: str, path: Path) -> Format:
    """By the content, since files get saved under any name. The suffix breaks ties, and decides the rest."""
    start, named = text[:100_000], named_by(path)
    for name in filter(None, (named, *FORMATS)):
        if re.search(FORMATS[name].signature, start, re.IGNORECASE | re.MULTILINE):
            return FORMATS[name]
    if named and path.suffix.lower() not in _GENERIC_SUFFIXES:
        return FORMATS[named]
    if start.lstrip().startswith("<"):
        return FORMATS["graphml"]
    if re.search("[,;\t|]", start):
        return FORMATS["csv"]
    titles = ", ".join(it.title for it in FORMATS.values())
    raise InputError(f"{path} is in none of the formats {titles}")
