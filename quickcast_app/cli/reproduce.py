import textwrap
from dataclasses import asdict
from pathlib import Path

import click

from quickcast_app.cli.lists import NAMES, WHOLE_NUMBERS
from quickcast_app.cli.options import json_option
from quickcast_app.cli.output import counted, print_json, print_table
from quickcast_app.cli.scheme_options import FOLDER
from quickcast_app.cli.sweep_options import run_with_progress, sweep_options
from quickcast_app.errors import unknown


@click.command("reproduce")
@click.option("--quick", is_flag=True, help="Five seeds, and shorter runs for all but Fig. 8 and the groups.")
@click.option("--figure", "names", type=NAMES, help="Of 2, 5, 6, 7, 8, 9, groups, gain.  [default: all]")
@click.option("--scheme", "schemes", type=NAMES, help="Also compare these, such as your own as module:Class.")
@click.option("--seed", "--seeds", "seeds", type=WHOLE_NUMBERS, help="A list or a range.  [default: 1-10]")
@click.option(
    "--out",
    "--output",
    "folder",
    type=FOLDER,
    default="quickcast-paper",
    show_default=True,
    help="For the results.",
)
@sweep_options
@json_option
def command(
    quick: bool,
    names: tuple[str, ...] | None,
    schemes: tuple[str, ...] | None,
    seeds: tuple[int, ...] | None,
    folder: Path,
    jobs: int | None,
    dask: str | None,
    as_json: bool,
) -> None:
    """Run the paper's experiments, write its figures as plots and CSV, and set its numbers beside ours.

    Finished runs are kept in the output folder, so after an interruption the same command resumes.

    \b
    Examples:
      quickcast reproduce --quick
      quickcast reproduce --figure 8,9 --scheme examples/small_first.py:SmallFirst
    """
    # Imported late, so that --help does not wait for numba.
    from quickcast_app.planning.schemes import load_scheme
    from quickcast_app.simulation.arguments import make_folder
    from quickcast_app.simulation.paper import findings
    from quickcast_app.simulation.paper.figures import FIGURES, Scope

    for name in names or ():
        if name not in FIGURES:
            raise unknown("figure", name, FIGURES)
    for scheme in schemes or ():
        load_scheme(scheme)  # a mistake shows now, not minutes into the sweep
    make_folder(folder)
    seeds = seeds or tuple(range(1, 6 if quick else 11))
    figures = [FIGURES[name](Scope(quick, schemes or ())) for name in names or FIGURES]
    runs = findings.runs_for(figures, seeds)
    results = dict(zip(runs, run_with_progress(runs, jobs, dask, folder / "cache"), strict=True))
    note = counted(len(seeds), "seed") + (", quick" if quick else "")
    found = findings.write_all(figures, results, seeds, note, folder)
    if as_json:
        print_json(
            {"folder": str(folder), "quick": quick, "seeds": seeds, "findings": list(map(asdict, found))}
        )
        return
    rows, notes = findings.as_table(found)
    print_table(findings.HEADERS, rows, right=["paper"])
    click.echo()
    click.echo(textwrap.fill(findings.LEGEND, 100))
    for paragraph in notes:
        click.echo(textwrap.fill(paragraph, 100, subsequent_indent="   "))
    click.echo(f"\nPlots, CSV and this table ({note}) are in {folder}")
