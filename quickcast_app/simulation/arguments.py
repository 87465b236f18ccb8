"""Turns what a caller gives `simulate`, as the command's text or as objects, into what a run needs."""

import json
import os
from collections.abc import Callable, Iterable
from dataclasses import replace
from numbers import Real
from pathlib import Path
from typing import Any, TypeVar

from quickcast_app.errors import InputError
from quickcast_app.network.delays import parse_delays, with_delays
from quickcast_app.network.formats import FORMATS
from quickcast_app.network.load import load_topology
from quickcast_app.network.topology import Topology
from quickcast_app.planning.schemes import Scheme
from quickcast_app.simulation.random_topology import RandomTopology
from quickcast_app.text import lists

Value = TypeVar("Value")


def parsed(name: str, given: object, parse: Callable[[str], Value], unit: str = "") -> Value:
    """A number is read as the same number in text would be, so both meet the same checks."""
    try:
        return parse(f"{given}{unit}" if isinstance(given, Real) else str(given))
    except InputError as error:
        raise InputError(f"{name}: {error}") from None


def several(name: str, given: object, parse: Callable[[str], Iterable[Value]]) -> tuple[Value, ...]:
    text = ",".join(map(str, given)) if isinstance(given, Iterable) and not isinstance(given, str) else given
    return parsed(name, text, lambda text: lists.parse_list(text, parse))


def count_of(text: str) -> int:
    if len(numbers := lists.whole_numbers(text)) > 1 or not numbers[0]:
        raise InputError(f"{text!r} is not a whole number above zero")
    return numbers[0]


def topology_of(given: Any, delay: float | str | None) -> Topology | RandomTopology:
    delays = None if delay is None else parsed("delay", delay, parse_delays, "s")
    if isinstance(given, str) and (random := RandomTopology.named(given)):
        if delays == "geo":
            raise InputError("a random topology has no coordinates; give the delay as a time like 20ms")
        return replace(random, delay=delays or 0.0)
    if isinstance(given, str | os.PathLike):
        given = load_topology(os.fspath(given))
    elif not isinstance(given, Topology):
        given = _from_graph(given)
    return with_delays(given, delays)


def _from_graph(graph: Any) -> Topology:
    import networkx

    if not isinstance(graph, networkx.Graph):
        raise InputError(f"a topology is a name, a file or a networkx graph, not a {type(graph).__name__}")
    if not graph.number_of_edges():
        raise InputError("the graph has no links")
    document = {
        "directed": graph.is_directed(),
        "graph": graph.graph,
        "nodes": [data | {"id": node} for node, data in graph.nodes(data=True)],
        "edges": [data | {"source": a, "target": b} for a, b, data in graph.edges(data=True)],
    }
    text = json.dumps(
        document, default=lambda value: value.tolist() if hasattr(value, "tolist") else str(value)
    )
    return FORMATS["node-link"].parse(text, Path("graph"))


def schemes_of(given: Any) -> dict[str, Scheme | type[Scheme] | None]:
    """By name, each with its class or object if it was given as one."""
    schemes: dict[str, Scheme | type[Scheme] | None] = {}
    for each in given if isinstance(given, Iterable) and not isinstance(given, str) else [given]:
        if isinstance(each, str):
            schemes |= dict.fromkeys(several("scheme", each, lists.name))
            continue
        kind = each if isinstance(each, type) else type(each)
        if not issubclass(kind, Scheme):
            raise InputError(
                f"a scheme is a name, or a subclass of quickcast_app.planning.Scheme, not {kind.__name__}"
            )
        name = base = each.name or kind.__name__
        while name in schemes:
            name = f"{base} #{sum(it.startswith(base) for it in schemes) + 1}"
        schemes[name] = each
    if not schemes:
        raise InputError("scheme: give at least one value")
    return schemes


def check_outputs(inputs: Iterable[object], outputs: Iterable[Path]) -> None:
    """Better to fail now than after a long sweep."""
    taken = {Path(each).resolve() for each in inputs if isinstance(each, str | os.PathLike)}
    for path in outputs:
        if path.resolve() in taken:
            raise InputError(
                f"what is read and what is written must be different files, but {path} is named twice"
            )
        taken.add(path.resolve())
        make_folder(path.parent)
        existed = path.exists()
        try:
            path.open("a").close()
        except OSError as error:
            raise InputError(f"cannot write {path}: {error.strerror}") from None
        if not existed:
            path.unlink()


def make_folder(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot create the folder {folder}: {error.strerror}") from None
