"""What `simulate` and `reproduce` share: where runs execute, and their progress bar."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TimeElapsedColumn, TimeRemainingColumn

from quickcast_app.cli.output import console
from quickcast_app.cli.scheme_options import FOLDER
from quickcast_app.errors import InputError

if TYPE_CHECKING:
    from quickcast_app.simulation.runs import Result, Run

cache_option = click.option(
    "--cache", type=FOLDER, help="Keep finished runs here, so that a sweep can resume."
)


def sweep_options(command: Callable[..., Any]) -> Callable[..., Any]:
    jobs = click.option(
        "--jobs", "-j", type=click.IntRange(1, 4096), metavar="N", help="[default: every core]"
    )
    dask = click.option("--dask", metavar="ADDRESS", help="Run on this Dask scheduler, like tcp://HOST:8786.")
    return jobs(dask(command))


def make_folder(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot create the folder {folder}: {error.strerror}") from None


def run_with_progress(
    runs: "Sequence[Run]", jobs: int | None, dask: str | None, cache_folder: Path | None
) -> "list[Result]":
    """The results, in the order of `runs`. The bar goes to standard error."""
    from quickcast_app.simulation.cache import RunCache
    from quickcast_app.simulation.sweep import sweep

    if cache_folder:
        make_folder(cache_folder)
    terminal, results = console(stderr=True), {}
    columns = "Simulating", BarColumn(), MofNCompleteColumn(), TimeElapsedColumn(), TimeRemainingColumn()
    with Progress(*columns, console=terminal, transient=True, disable=not terminal.is_terminal) as progress:
        task = progress.add_task("", total=len(runs))
        for position, result in sweep(runs, jobs, dask, RunCache(cache_folder) if cache_folder else None):
            results[position] = result
            progress.advance(task)
            if not terminal.is_terminal and len(runs) >= 100 and len(results) % (len(runs) // 10) == 0:
                terminal.print(f"Simulated {len(results):,} of {len(runs):,} runs")
    return [results[position] for position in range(len(runs))]
