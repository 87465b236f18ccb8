import math
from itertools import product
from pathlib import Path
from typing import Any

import click
from click.core import ParameterSource

from quickcast_app.cli.lists import NAMES, POSITIVE_NUMBERS, WHOLE_NUMBERS
from quickcast_app.cli.options import json_option, open_topology
from quickcast_app.cli.output import print_json
from quickcast_app.cli.scheme_options import (
    FACTOR_HELP,
    FILE,
    PARTITIONS_HELP,
    SCHEME_HELP,
    slot_length_option,
)
from quickcast_app.cli.sweep_options import cache_option, make_folder, run_with_progress, sweep_options
from quickcast_app.errors import InputError

_MOST_RUNS = 100_000
_COUNT = click.IntRange(min=1)


@click.command("simulate", context_settings={"show_default": True})
@click.option("--topology", "name", default="gscale", help="A name, a file, random or random:SITES:LINKS.")
@click.option("--scheme", "schemes", type=NAMES, default="quickcast", help=f"Of {SCHEME_HELP}.")
@click.option("-n", "--partitions", type=WHOLE_NUMBERS, default="2", help=PARTITIONS_HELP)
@click.option("--pf", "--partition-factor", "factors", type=POSITIVE_NUMBERS, default="1.1", help=FACTOR_HELP)
@click.option(
    "--partitioner", "partitioners", type=NAMES, default="proximity", help="Or source-distance, or random."
)
@click.option("--workload", type=FILE, help="Your own transfers, in CSV or JSON Lines.")
@slot_length_option
@click.option("--sizes", default="exponential", metavar="NAME", help="Or pareto, hadoop or cache-follower.")
@click.option("--load", "--lambda", "loads", type=POSITIVE_NUMBERS, default="0.1", help="Arrivals per slot.")
@click.option("--slots", type=_COUNT, default=2000, metavar="N", help="How long transfers keep arriving.")
@click.option(
    "--receivers", type=_COUNT, metavar="N", help="Per transfer.  [default: 10, if there are as many]"
)
@click.option(
    "--seed", "--seeds", "seeds", type=WHOLE_NUMBERS, default="1", help="A list, or a range like 1-10."
)
@click.option("--save-workload", type=FILE, help="Write the workload, as .csv or .jsonl.")
@click.option("--csv", "csv_path", type=FILE, help="Write each receiver's completion time.")
@cache_option
@sweep_options
@json_option
def command(
    name: str,
    schemes: tuple[str, ...],
    partitions: tuple[int, ...],
    factors: tuple[float, ...],
    partitioners: tuple[str, ...],
    workload: Path | None,
    slot_length: float,
    sizes: str,
    loads: tuple[float, ...],
    slots: int,
    receivers: int | None,
    seeds: tuple[int, ...],
    save_workload: Path | None,
    csv_path: Path | None,
    cache: Path | None,
    jobs: int | None,
    dask: str | None,
    as_json: bool,
) -> None:
    """Simulate transfers, generated or your own, and report their completion times in slots.

    Give several values to an option marked `,...` to try each on identical workloads. The first scheme is
    the baseline, and several seeds give 95% confidence intervals.

    \b
    Examples:
      quickcast simulate --topology cogent --sizes pareto --load 0.1
      quickcast simulate --scheme dccast,quickcast --load 0.01,0.1 --seed 1-10
      quickcast simulate --workload transfers.csv --csv receivers.csv
    """
    _check_files(workload, save_workload, csv_path)
    if workload:
        _refuse_generator_options()
    if save_workload and len(loads) * len(seeds) > 1:
        raise InputError("--save-workload writes one workload, so give one load and one seed")
    options: list[tuple[Any, ...]] = [schemes, partitions, factors, partitioners]
    if (count := math.prod(map(len, [*options, loads, seeds]))) > _MOST_RUNS:
        raise InputError(f"these lists make {count:,} runs, and the limit is {_MOST_RUNS:,}")

    # Imported late, so that --help does not wait for numba.
    from quickcast_app.cli.comparison import print_comparison
    from quickcast_app.simulation import report
    from quickcast_app.simulation.random_topology import RandomTopology
    from quickcast_app.simulation.runs import Contender, Run, draw_topology
    from quickcast_app.simulation.workload import Traffic, Workload, largest_part
    from quickcast_app.simulation.workload_file import read_workload, write_workload

    topology = RandomTopology.named(name) or open_topology(name)
    contenders = [Contender(*chosen) for chosen in product(*options)]
    for contender in contenders:
        contender.load()  # a mistake shows now, not after the runs before it
    sample = draw_topology(topology, seeds[0])
    traffics: list[Traffic | Workload]
    if workload:
        traffics = [read_workload(workload, sample, slot_length)]
    else:
        receivers = receivers or min(10, len(largest_part(sample)) - 1)
        traffics = [Traffic(sizes, load, slots, receivers) for load in loads]
    keep_transfers = bool(csv_path) or (as_json and count == 1)
    runs = [Run(topology, *chosen, keep_transfers) for chosen in product(traffics, contenders, seeds)]
    if save_workload:
        write_workload(save_workload, runs[0].draw()[1])

    finished = list(zip(runs, run_with_progress(runs, jobs, dask, cache), strict=True))
    if csv_path:
        report.write_receivers(csv_path, finished)
    if as_json:
        print_json(report.document(finished))
    else:
        print_comparison(sample.name, finished)


def _check_files(workload: Path | None, *outputs: Path | None) -> None:
    paths = [path.resolve() for path in (workload, *outputs) if path]
    if len(set(paths)) < len(paths):
        raise InputError("--workload, --save-workload and --csv must name different files")
    for path in filter(None, outputs):
        make_folder(path.parent)
        existed = path.exists()
        try:
            path.open("a").close()  # better to fail now than after a long sweep
        except OSError as error:
            raise InputError(f"cannot write {path}: {error.strerror}") from None
        if not existed:
            path.unlink()


def _refuse_generator_options() -> None:
    context = click.get_current_context()
    for parameter in context.command.params:
        given = context.get_parameter_source(parameter.name or "") is not ParameterSource.DEFAULT
        if given and parameter.name in ("sizes", "loads", "slots", "receivers"):
            raise InputError(
                f"{parameter.opts[0]} shapes a generated workload, so it cannot go with --workload"
            )
