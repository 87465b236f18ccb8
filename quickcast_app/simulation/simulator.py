"""`simulate`, the function behind the command. See docs/simulator.md."""

import math
from collections.abc import Callable, Iterable
from functools import cached_property
from itertools import product
from os import PathLike
from pathlib import Path
from typing import Any

from quickcast_app.errors import InputError
from quickcast_app.history.files import history_path, write_history
from quickcast_app.history.format import RateHistory
from quickcast_app.simulation import report
from quickcast_app.simulation.arguments import (
    check_outputs,
    count_of,
    parsed,
    schemes_of,
    several,
    topology_of,
)
from quickcast_app.simulation.events import read_events
from quickcast_app.simulation.random_topology import RandomTopology
from quickcast_app.simulation.records import Source
from quickcast_app.simulation.runs import Contender, Run, draw_topology
from quickcast_app.simulation.sweep import Progress, run_all
from quickcast_app.simulation.workload import Traffic, Workload, largest_part
from quickcast_app.simulation.workload_file import note_of_extras, read_workload, write_workload
from quickcast_app.text import lists
from quickcast_app.text.csv_output import write_csv
from quickcast_app.text.units import parse_duration

MOST_RUNS = 100_000

File = str | PathLike[str]
Numbers = float | str | Iterable[float]


class Simulation:
    """What `simulate` found. The fields of the command's `--json` are its attributes."""

    def __init__(self, topology: str, finished: report.Finished, notes: list[str]) -> None:
        self.topology, self.notes = topology, notes
        self.finished = finished

    @cached_property
    def document(self) -> dict[str, Any]:
        """What `--json` prints."""
        return report.document(self.finished)

    @cached_property
    def rows(self) -> list[dict[str, Any]]:
        """What `--csv` writes: one for each receiver and run."""
        return [dict(zip(report.COLUMNS, row, strict=True)) for row in report.receiver_rows(self.finished)]

    @property
    def rates(self) -> RateHistory | None:
        """The history of rates, if `trace` asked for it."""
        return self.finished[0][1].rates

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name in ("finished", "document"):
            raise AttributeError(name)
        if name not in self.document:
            kind = "one run" if len(self.finished) == 1 else "a sweep"
            raise AttributeError(
                f"the result of {kind} has no {name!r}; it has {', '.join(self.document)} and rows"
            )
        return self.document[name]

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *self.document]

    def __repr__(self) -> str:
        if len(self.finished) > 1:
            return f"<Simulation on {self.topology}: {len(self.finished):,} runs>"
        return f"<Simulation of {self.scheme} on {self.topology}: mean {self.mean:.4g}, max {self.max:.4g} slots>"


def simulate(
    topology: Any = "gscale",
    workload: Source | None = None,
    scheme: Any = "quickcast",
    *,
    partitions: Numbers = 2,
    pf: Numbers = 1.1,
    partitioner: str | Iterable[str] = "proximity",
    events: Source | None = None,
    delay: float | str | None = None,
    slot_length: float | str = 1.0,
    max_groups: int | None = None,
    sizes: str | None = None,
    load: Numbers | None = None,
    slots: int | None = None,
    receivers: int | None = None,
    slack: float | None = None,
    seed: Numbers = 1,
    trace: bool | File | Iterable[File] = False,
    csv: File | None = None,
    save_workload: File | None = None,
    rows: bool = True,
    cache: File | None = None,
    jobs: int | None = None,
    dask: str | None = None,
    on_note: Callable[[str], None] | None = None,
    on_progress: Progress | None = None,
) -> Simulation:
    """Simulates transfers, as `quickcast simulate` does. Each argument takes what the option of its name takes.

    Besides that:

    - `topology` may be a networkx graph, `workload` and `events` lists of dicts or DataFrames with the files'
      columns, and `scheme` a subclass of Scheme or an object of one.
    - Where the command takes a list, so does this, and every combination runs.
    - `delay` and `slot_length` may be seconds.
    - `trace=True` keeps the history of rates as the result's `rates`, and writes no file.
    - `rows=False` keeps no receiver's own time, which saves memory in a large sweep.
    - `on_note` is told what was assumed of the input, and `on_progress` how many runs are done, out of how many.

    Raises InputError for bad input, and QuickCastError if a scheme fails.
    """
    traces = _trace_files(trace)
    check_outputs([topology, workload, events], [Path(it) for it in (save_workload, csv, *traces) if it])
    shape = {"sizes": sizes, "load": load, "slots": slots, "receivers": receivers, "slack": slack}
    if workload is not None and (given := [name for name, value in shape.items() if value is not None]):
        raise InputError(f"--{given[0]} shapes a generated workload, so it cannot go with --workload")
    schemes, seeds = schemes_of(scheme), several("seed", seed, lists.whole_numbers)
    loads = several("load", 0.1 if load is None else load, lists.positive)
    options: list[tuple[Any, ...]] = [
        tuple(schemes),
        several("partitions", partitions, lists.whole_numbers),
        several("pf", pf, lists.positive),
        several("partitioner", partitioner, lists.name),
    ]
    if (count := math.prod(map(len, [*options, loads, seeds]))) > MOST_RUNS:
        raise InputError(f"these lists make {count:,} runs, and the limit is {MOST_RUNS:,}")
    if save_workload and len(loads) * len(seeds) > 1:
        raise InputError("--save-workload writes one workload, so give one load and one seed")
    if trace and count > 1:
        raise InputError(f"--trace records one run, and these lists make {count:,}")
    if cache and any(schemes.values()):
        raise InputError("a cache cannot tell when a scheme's object has changed; name it as file.py:Class")
    contenders = [Contender(name, n, factor, by, schemes[name]) for name, n, factor, by in product(*options)]
    for contender in contenders:
        contender.load()  # a mistake shows now, not after the runs before it

    network, seconds = topology_of(topology, delay), parsed("slot_length", slot_length, parse_duration)
    if events is not None and isinstance(network, RandomTopology) and len(seeds) > 1:
        raise InputError("each seed draws a random topology with other links, so --events needs one seed")
    sample = draw_topology(network, seeds[0])
    notes = list(sample.notes)
    traffics: list[Traffic | Workload]
    if workload is not None:
        traffics = [requests := read_workload(workload, sample, seconds)]
        notes += note_of_extras(requests)
    else:
        last = parsed("slots", 2000 if slots is None else slots, count_of)
        most = (
            min(10, len(largest_part(sample)) - 1)
            if receivers is None
            else parsed("receivers", receivers, count_of)
        )
        leeway = None if slack is None else several("slack", slack, lists.positive)[0]
        traffics = [Traffic(sizes or "exponential", each, last, most, leeway) for each in loads]
    happenings = () if events is None else read_events(events, sample, seconds)
    if on_note:
        for note in notes:
            on_note(note)

    groups = math.inf if max_groups is None else parsed("max_groups", max_groups, count_of)
    conditions = rows or bool(csv), happenings, seconds, bool(trace), groups
    runs = [
        Run(network, traffic, contender, number, *conditions)
        for traffic, contender, number in product(traffics, contenders, seeds)
    ]
    if save_workload:
        write_workload(Path(save_workload), runs[0].draw()[1])
    workers = None if jobs is None else parsed("jobs", jobs, count_of)
    results = run_all(runs, workers, dask, Path(cache) if cache else None, on_progress)
    found = Simulation(sample.name, list(zip(runs, results, strict=True)), notes)
    if csv:
        write_csv(Path(csv), report.COLUMNS, report.receiver_rows(found.finished))
    for path in traces:
        assert found.rates
        write_history(found.rates, path)
    return found


def _trace_files(trace: bool | File | Iterable[File]) -> list[Path]:
    if isinstance(trace, bool) or not trace:
        return []
    return [history_path(Path(each)) for each in ([trace] if isinstance(trace, str | PathLike) else trace)]
