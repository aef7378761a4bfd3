"""Linear response of large chaotic systems by the fast response algorithm.

Everything public is named here, in `sparsefr.adapters` or in `sparsefr.plots`.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from sparsefr.version import __version__ as __version__

if TYPE_CHECKING:
    from sparsefr import adapters, plots
    from sparsefr.compiled.kernels import kernel
    from sparsefr.errors import RunError, SparsefrError, Stopped, UsageError
    from sparsefr.estimators.result import Result
    from sparsefr.job.results import load
    from sparsefr.parallel.halo import Halo
    from sparsefr.parallel.launch import ensemble_comm
    from sparsefr.parallel.solver_objects import petsc_vector
    from sparsefr.statistics.estimate import Estimate
    from sparsefr.stepping.runge_kutta import RungeKutta
    from sparsefr.stepping.segment import Segment
    from sparsefr.stepping.system import Hints, System
    from sparsefr.tools.checking import check
    from sparsefr.tools.merging import merge
    from sparsefr.tools.paths import path_perturbation
    from sparsefr.tools.response import linear_response
    from sparsefr.tools.spectrum import lyapunov
    from sparsefr.tools.sweeping import sweep

__all__ = [
    "Estimate",
    "Halo",
    "Hints",
    "Result",
    "RunError",
    "RungeKutta",
    "Segment",
    "SparsefrError",
    "Stopped",
    "System",
    "UsageError",
    "adapters",
    "check",
    "ensemble_comm",
    "kernel",
    "linear_response",
    "load",
    "lyapunov",
    "merge",
    "path_perturbation",
    "petsc_vector",
    "plots",
    "sweep",
]

# Imported on first use, so that `sparsefr --help` does not wait for NumPy and Numba.
_HOMES = {
    "compiled.kernels": ["kernel"],
    "errors": ["RunError", "SparsefrError", "Stopped", "UsageError"],
    "tools.response": ["linear_response"],
    "parallel.halo": ["Halo"],
    "parallel.launch": ["ensemble_comm"],
    "parallel.solver_objects": ["petsc_vector"],
    "statistics.estimate": ["Estimate"],
    "estimators.result": ["Result"],
    "stepping.runge_kutta": ["RungeKutta"],
    "tools.merging": ["merge"],
    "job.results": ["load"],
    "stepping.segment": ["Segment"],
    "stepping.system": ["Hints", "System"],
    "tools.checking": ["check"],
    "tools.paths": ["path_perturbation"],
    "tools.spectrum": ["lyapunov"],
    "tools.sweeping": ["sweep"],
}


def __getattr__(name: str) -> Any:
    if name in ("adapters", "plots", "systems"):
        return import_module(f"sparsefr.{name}")
    for home, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"sparsefr.{home}"), name)
    raise AttributeError(f"module 'sparsefr' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
