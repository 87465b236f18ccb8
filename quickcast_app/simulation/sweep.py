"""Executes many runs through joblib: on this machine's cores, or on a Dask cluster."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path

import joblib

from quickcast_app.errors import InputError, QuickCastError
from quickcast_app.planning.planner import warm_up_kernels
from quickcast_app.simulation.arguments import make_folder
from quickcast_app.simulation.cache import RunCache
from quickcast_app.simulation.runs import Result, Run, execute

_CONNECT_SECONDS = 10

Progress = Callable[[int, int], None]  # is told how many runs are done, and how many there are


def run_all(
    runs: Sequence[Run], jobs: int | None, dask: str | None, cache: Path | None, progress: Progress | None
) -> list[Result]:
    """The results, in the order of `runs`."""
    if cache:
        make_folder(cache)
    results: dict[int, Result] = {}
    tell = progress or (lambda done, total: None)
    tell(0, len(runs))
    for position, result in sweep(runs, jobs, dask, RunCache(cache) if cache else None):
        results[position] = result
        tell(len(results), len(runs))
    return [results[position] for position in range(len(runs))]


def sweep(
    runs: Sequence[Run], jobs: int | None = None, dask: str | None = None, cache: RunCache | None = None
) -> Iterator[tuple[int, Result]]:
    """Each run's position and result, as they finish. With no `jobs`, every core is used."""
    missing = []
    for position, run in enumerate(runs):
        if cache and (result := cache.get(run)):
            yield position, result
        else:
            missing.append(position)
    if not missing:
        return
    with ExitStack() as stack:
        if dask:
            stack.enter_context(_cluster(dask))
            workers = jobs or -1
        else:
            workers = min(jobs or joblib.cpu_count(), len(missing))
            if workers > 1:
                warm_up_kernels()  # or each worker would compile them for itself
        stack.enter_context(warnings.catch_warnings())
        warnings.filterwarnings("ignore", ".*adjusting the input task iterator")  # said on any early exit
        # One run a batch, so that each is cached as soon as it ends.
        parallel = joblib.Parallel(n_jobs=workers, batch_size=1, return_as="generator_unordered")
        finished = parallel(joblib.delayed(_numbered)(position, runs[position]) for position in missing)
        try:
            for position, result in stack.enter_context(closing(finished)):
                if cache:
                    cache.put(runs[position], result)
                yield position, result
        except BrokenExecutor:
            raise QuickCastError("a worker process died; if memory ran out, try fewer --jobs") from None


def _numbered(position: int, run: Run) -> tuple[int, Result]:
    return position, execute(run)


@contextmanager
def _cluster(address: str) -> Iterator[None]:
    try:
        from distributed import Client
    except ImportError:
        raise InputError("a Dask cluster needs the dask extra: pip install 'quickcast[dask]'") from None
    try:
        client = Client(address, timeout=_CONNECT_SECONDS)
    except ValueError as error:
        raise InputError(
            f"{address!r} is not a Dask scheduler's address, like tcp://HOST:8786: {error}"
        ) from None
    except OSError as error:
        raise QuickCastError(f"cannot reach the Dask scheduler at {address}: {error}") from None
    with client, joblib.parallel_config(backend="dask", wait_for_workers_timeout=60):
        try:
            yield
        except QuickCastError:
            raise
        except (
            Exception
        ) as error:  # Dask has no one kind of error for a cluster that is empty or set up wrong
            raise QuickCastError(
                f"the Dask cluster at {address} failed ({type(error).__name__}: {error}); "
                "it needs workers, and this version of QuickCast on them and on its scheduler"
            ) from error
