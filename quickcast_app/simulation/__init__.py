"""Workloads, the slot loop, sweeps, the paper's experiments and the exact optimum. `simulate` is the API."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from quickcast_app.simulation.simulator import Simulation, simulate

__all__ = ["Simulation", "simulate"]


def __getattr__(name: str) -> Any:
    """Imported late, so that a command which needs only a workload does not wait for numba and SciPy."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from quickcast_app.simulation import simulator

    return getattr(simulator, name)
