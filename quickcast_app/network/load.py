"""Turns what a user gives as TOPOLOGY, a built-in name or a file, into a Topology."""

from importlib import resources
from pathlib import Path

from quickcast_app.errors import InputError, unknown
from quickcast_app.network.formats import detect
from quickcast_app.network.topology import Topology
from quickcast_app.text.files import read_text

BUILT_IN = ("gscale", "cogent")
MAX_FILE_BYTES = 16_000_000


def load_topology(name_or_path: str, allow_empty: bool = False) -> Topology:
    """`allow_empty` accepts a file with no links, for a controller that discovers them."""
    if name_or_path.lower() in BUILT_IN:
        resource = resources.files("quickcast_app.topologies") / f"{name_or_path.lower()}.yaml"
        with resources.as_file(resource) as path:
            return _read_file(path)
    path = Path(name_or_path)
    if not path.suffix and len(path.parts) <= 1 and not path.is_file():
        raise InputError(f"{unknown('topology', name_or_path, BUILT_IN)} (or give the path of a file)")
    topology = _read_file(path)
    if not topology.links and not (topology.sites or topology.default_capacity):
        raise InputError(f"{path} has no links")
    if not topology.links and not allow_empty:
        raise InputError(
            f"{path} has no links, which this needs. Only a controller that discovers "
            "its links (ryu-manager --observe-links) can do without them"
        )
    return topology


def _read_file(path: Path) -> Topology:
    text = read_text(path, MAX_FILE_BYTES).replace("\N{NO-BREAK SPACE}", " ")  # as web pages indent
    if not text.strip():
        raise InputError(f"{path} is empty")
    return detect(text, path).parse(text, path)
