"""How this process was started, and how its ranks are divided."""

import os
from importlib import import_module
from typing import Any

from sparsefr.errors import UsageError, whole_number

_SIZES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "MV2_COMM_WORLD_SIZE", "SLURM_STEP_NUM_TASKS")
_RANKS = ("OMPI_COMM_WORLD_RANK", "PMI_RANK", "PMIX_RANK", "MV2_COMM_WORLD_RANK", "PALS_RANKID")


def _from_environment(names: tuple[str, ...]) -> int | None:
    return next((int(os.environ[n]) for n in names if os.environ.get(n, "").isdigit()), None)


def launched_rank() -> int:
    """This process's rank as the launcher tells it, which works without MPI."""
    rank = _from_environment(_RANKS)
    if rank is None and "SLURM_STEP_NUM_TASKS" in os.environ:
        rank = _from_environment(("SLURM_PROCID",))
    return rank or 0


def require_mpi(reason: str) -> Any:
    """mpi4py's MPI module, with PETSc started."""
    cure = (
        "Run `make parallel` in the checkout, or `scripts/install-parallel.sh VENV` for another "
        "environment. The extra `sparsefr[mpi]` is enough only if an mpicc is on PATH as it builds."
    )
    try:
        mpi = import_module("mpi4py.MPI")
        import_module("petsc4py")
    except (ImportError, RuntimeError) as error:
        cause = str(error).splitlines()[0]
        raise UsageError(f"{reason}, but MPI support is not installed ({cause}). {cure}") from None
    try:
        import_module("petsc4py.PETSc").Comm(mpi.COMM_WORLD).getSize()
    except (ImportError, RuntimeError) as error:
        raise UsageError(
            f"{reason}, but PETSc does not start on mpi4py's MPI ({str(error).splitlines()[0]}). "
            f"It may have been built without MPI, or with another. {cure}"
        ) from None
    return mpi


def launched_world() -> Any:
    """COMM_WORLD if an MPI launcher started this process, otherwise None."""
    size = _from_environment(_SIZES)
    if size is None and _from_environment(_RANKS) is None:
        return None
    try:
        world = require_mpi(f"Started under mpiexec on {size or 'several'} ranks").COMM_WORLD
    except UsageError:
        if size == 1:
            return None
        raise
    if size is not None and world.size != size:
        raise UsageError(
            f"The launcher started {size} processes, but MPI sees {world.size}: this mpiexec "
            "belongs to another MPI than mpi4py's. Use the mpiexec that goes with mpi4py, or give "
            "srun the plugin for that MPI, such as --mpi=pmix or --mpi=pmi2."
        )
    return world


def world_for(groups: int) -> Any:
    """The communicator that `groups` independent groups share; None for a single group."""
    if whole_number("ensemble", groups, 1) == 1:
        return None
    world = require_mpi(f"An ensemble of {groups} runs on MPI").COMM_WORLD
    if groups > world.size:
        raise UsageError(
            f"An ensemble of {groups} needs at least {groups} ranks, and there are {world.size}. "
            f"Start it with mpiexec -n {groups}, or merge separate runs with `sparsefr merge`."
        )
    return world


def ensemble_comm(groups: int) -> Any:
    """Split COMM_WORLD into `groups` runs of consecutive ranks, and return this rank's.

    Collective. Build the system on it, then call `linear_response(system, ensemble=groups)`.
    """
    world = world_for(groups) or require_mpi("An ensemble runs on MPI").COMM_WORLD
    return world.Split(world.rank * groups // world.size, world.rank)
