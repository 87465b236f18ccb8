"""What `simulate` and `reproduce` share: where runs execute, and their progress bar."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TimeElapsedColumn, TimeRemainingColumn

from quickcast_app.cli.output import console
from quickcast_app.cli.scheme_options import FOLDER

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


@contextmanager
def progress_bar() -> Iterator[Callable[[int, int], None]]:
    """Gives the function that moves it. It goes to standard error, from the first call on."""
    terminal = console(stderr=True)
    columns = "Simulating", BarColumn(), MofNCompleteColumn(), TimeElapsedColumn(), TimeRemainingColumn()
    bar = Progress(*columns, console=terminal, transient=True, disable=not terminal.is_terminal)
    task = bar.add_task("")

    def advance(done: int, total: int) -> None:
        bar.update(task, completed=done, total=total)
        if not done:
            stack.enter_context(bar)
        elif not terminal.is_terminal and total >= 100 and done % (total // 10) == 0:
            terminal.print(f"Simulated {done:,} of {total:,} runs")

    with ExitStack() as stack:
        yield advance


def run_with_progress(
    runs: "Sequence[Run]", jobs: int | None, dask: str | None, cache_folder: Path | None
) -> "list[Result]":
    from quickcast_app.simulation.sweep import run_all

    with progress_bar() as advance:
        return run_all(runs, jobs, dask, cache_folder, advance)
