"""Turns what a user gives as TOPOLOGY, a built-in name or a file, into a Topology."""

from dataclasses import replace
from importlib import resources
from pathlib import Path

from quickcast_app.errors import InputError, unknown
from quickcast_app.network.edge_list import read_edge_list
from quickcast_app.network.topology import Topology

BUILT_IN = ("gscale", "cogent")


def load_topology(name_or_path: str) -> Topology:
    if name_or_path.lower() in BUILT_IN:
        resource = resources.files("quickcast_app.topologies") / f"{name_or_path.lower()}.csv"
        with resources.as_file(resource) as path:
            return replace(read_edge_list(path), notes=())
    path = Path(name_or_path)
    if not path.suffix and len(path.parts) <= 1 and not path.is_file():
        raise InputError(f"{unknown('topology', name_or_path, BUILT_IN)} (or give the path of a CSV file)")
    return read_edge_list(path)
