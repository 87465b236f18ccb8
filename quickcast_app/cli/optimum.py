from dataclasses import asdict
from pathlib import Path

import click

from quickcast_app.cli.lists import NAMES
from quickcast_app.cli.options import DURATION, json_option, open_topology
from quickcast_app.cli.output import draw_tree, print_json, print_table, printable
from quickcast_app.cli.scheme_options import FILE, PARTITIONS_HELP, slot_length_option


@click.command("optimum", context_settings={"show_default": True})
@click.option("--topology", "topology_name", default="gscale", help="A name or a file.")
@click.option("--workload", "path", type=FILE, required=True, help="A few transfers, in CSV or JSON Lines.")
@slot_length_option
@click.option(
    "--scheme", "schemes", type=NAMES, help="The schemes to compare.  [default: those that never stripe]"
)
@click.option("-n", "--partitions", type=click.IntRange(min=1), default=2, help=PARTITIONS_HELP)
@click.option("--time-limit", type=DURATION, default="60s", help="Then report the best schedule so far.")
@json_option
def command(
    topology_name: str,
    path: Path,
    slot_length: float,
    schemes: tuple[str, ...] | None,
    partitions: int,
    time_limit: float,
    as_json: bool,
) -> None:
    """Find the least mean completion time that a schedule without stripes can give a small workload, with HiGHS.

    \b
    Example:
      quickcast optimum --topology gscale --workload examples/workload.csv
    """
    # Imported late, so that --help does not wait for numba.
    from quickcast_app.simulation.optimum import COMPARABLE, solve
    from quickcast_app.simulation.runs import Contender, Run, execute
    from quickcast_app.simulation.workload_file import read_workload

    topology = open_topology(topology_name, delay=0.0).with_one_host_each()  # the model has no more
    workload = read_workload(path, topology, slot_length)
    contenders = [Contender(scheme, partitions) for scheme in schemes or COMPARABLE]
    for contender in contenders:
        contender.load()  # a mistake shows now, not after the solver has run
    best = solve(topology, workload, partitions, time_limit)
    compared = {}
    for contender in contenders:
        metrics = execute(Run(topology, workload, contender, seed=1)).metrics
        compared[contender.scheme] = {"mean": metrics["mean"], "bandwidth": metrics["bandwidth"]}
    if as_json:
        print_json(asdict(best) | {"schemes": compared})
        return

    sources = {request.id: request.source for request in workload}
    for part in best.partitions:
        click.echo(f"Transfer {printable(str(part.id))}, complete after {part.completion:g} slots:")
        click.echo(draw_tree(sources[part.id], part.tree, part.receivers) + "\n")
    name = "optimum" if best.lower_bound == best.mean else "best found"
    headers = ["schedule", "mean", f"over the {name}", "bandwidth"]
    rows = (
        [schedule, f"{it['mean']:.2f}", f"{it['mean'] / best.mean:.2f}", f"{it['bandwidth']:g}"]
        for schedule, it in ({name: {"mean": best.mean, "bandwidth": best.bandwidth}} | compared).items()
    )
    print_table(headers, rows, right=headers[1:])
    if best.lower_bound < best.mean:
        click.echo(f"\nTime ran out. The optimum lies between {best.lower_bound:.2f} and {best.mean:.2f}.")
    elif not best.finished:
        click.echo("\nTime ran out. The mean is optimal, but less bandwidth may be enough for it.")
