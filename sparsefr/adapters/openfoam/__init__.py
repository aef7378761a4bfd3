"""An OpenFOAM case, as it is. `runner.py` serves differences, and `fields.py` the tangents."""

from collections.abc import Mapping, Sequence
from os import PathLike
from pathlib import Path

from sparsefr.adapters.openfoam.case import Case, Running
from sparsefr.adapters.openfoam.runner import OpenFoam
from sparsefr.errors import UsageError, whole_number
from sparsefr.parallel.launch import usable_cores
from sparsefr.stepping.markers import named
from sparsefr.stepping.system import System


def from_openfoam(
    case: str | PathLike[str],
    parameters: Mapping[str, str],
    objectives: Mapping[str, str],
    ranks: int = 1,
    *,
    solver: str | Sequence[str] | None = None,
    launcher: Sequence[str] | None = None,
    workers: int | None = None,
    timeout: float = 86400.0,
    env: Mapping[str, str] | None = None,
) -> System:
    """A System from a transient case that is meshed and ready to run. It is never written to.

    parameters  For each name, a file and then the path of an entry in it, such as
                "constant/transportProperties/nu". One of several numbers is picked from 0, as in
                "0/U/boundaryField/inlet/value[0]".
    objectives  For each name, a function object and then its column, such as "forces/Cd". A
                file, a region or a row is chosen between the two, and columns are summed with +.
    ranks       The MPI ranks of each run of the solver. A copy is decomposed if need be.
    solver      The program, or a list of it and its arguments. By default controlDict names it.
    launcher    The arguments that go before a parallel solver. By default they are the mpirun on
                PATH that is not this Python environment's, "-np" and `ranks`.
    workers     How many runs go side by side. By default it is as many as the cores allow.
    timeout     The seconds that the solver may go without taking a step.
    env         Variables to add to the solver's environment.
    """
    for name, given in (("parameters", parameters), ("objectives", objectives)):
        if not (isinstance(given, Mapping) and given):
            raise UsageError(f"{name} must be a dict from names to paths, with at least one entry.")
    if isinstance(launcher, str):
        raise UsageError('launcher must be a list of arguments, such as ["srun", "-n", "4"].')
    if not timeout > 0:
        raise UsageError(
            f"The solver's timeout must be a number of seconds above 0, not {timeout}."
        )
    ranks = whole_number("ranks", ranks, 1)
    if workers is None:
        workers = max(usable_cores() // ranks, 1)
    workers = whole_number("workers", workers, 1)
    command = [solver] if isinstance(solver, str) else solver
    running = Running(ranks, command, launcher, workers, timeout, env or {})
    folder = Path(case).resolve()
    return named(OpenFoam(Case(folder, parameters, objectives, running)), folder.name)
