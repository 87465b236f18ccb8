from pathlib import Path

import click

from quickcast_app.cli.lists import NAMES, WHOLE_NUMBERS
from quickcast_app.cli.options import json_option
from quickcast_app.cli.output import counted, print_json, print_table, printable
from quickcast_app.cli.scheme_options import SCHEME_HELP
from quickcast_app.cli.sweep_options import cache_option, run_with_progress, sweep_options
from quickcast_app.errors import unknown

_HEADERS = ["mean", "p99", "max", "bandwidth", "groups", "least mean"]


@click.command("evaluate", context_settings={"show_default": True})
@click.option("--scheme", default="quickcast-plus", metavar="NAME", help=f"One of {SCHEME_HELP}.")
@click.option(
    "--table",
    "names",
    type=NAMES,
    help="Of standard, facebook, mixed, uplink-1, uplink-2, groups and ingredients.  [default: all]",
)
@click.option("--seed", "--seeds", "seeds", type=WHOLE_NUMBERS, default="1-5", help="A list or a range.")
@cache_option
@sweep_options
@json_option
def command(
    scheme: str,
    names: tuple[str, ...] | None,
    seeds: tuple[int, ...],
    cache: Path | None,
    jobs: int | None,
    dask: str | None,
    as_json: bool,
) -> None:
    """Measure a scheme against the paper's on a fixed set of cases, beside a lower bound for any scheme.

    \b
    Examples:
      quickcast evaluate --cache runs
      quickcast evaluate --table standard --seed 1 --scheme examples/small_first.py:SmallFirst
    """
    # Imported late, so that --help does not wait for numba.
    from quickcast_app.planning.schemes import load_scheme
    from quickcast_app.simulation.estimates import format_number
    from quickcast_app.simulation.evaluation import tables
    from quickcast_app.simulation.evaluation.ablations import ABLATIONS

    load_scheme(scheme)  # a mistake shows now, not minutes into the sweep
    known = [name for name in tables.TITLES if name != "ingredients" or scheme in ABLATIONS]
    for name in names or ():
        if name not in known:
            raise unknown("table", name, known)
    wanted = {name: tables.rows_of(name, scheme) for name in names or known}
    runs = tables.runs_for([row for rows in wanted.values() for row in rows], seeds)
    results = dict(zip(runs, run_with_progress(runs, jobs, dask, cache), strict=True))
    found = {
        name: dict(zip((row.label for row in rows), tables.measure(rows, seeds, results), strict=True))
        for name, rows in wanted.items()
    }
    if as_json:
        print_json({"scheme": scheme, "baseline": tables.BASELINE, "seeds": seeds, "tables": found})
        return
    click.echo(
        f"{printable(scheme)} over {tables.BASELINE}: geometric means of {counted(len(seeds), 'seed')}."
    )
    click.echo("Groups are the busiest switch's peak entries. No scheme's mean can be below the least mean.")
    for name, table in found.items():
        click.echo(f"\n{tables.TITLES[name]}\n")
        rows = ([label, *(format_number(it.value) for it in row.values())] for label, row in table.items())
        print_table(["", *_HEADERS], rows, right=_HEADERS)
        if len(seeds) > 1 and "all" in table:
            intervals = (f"{metric} {table['all'][metric]}" for metric in tables.METRICS[:4])
            click.echo("\nAll, with 95% intervals:\n  " + "\n  ".join(intervals))
