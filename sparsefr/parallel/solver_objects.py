"""Working with a solver's own communicator, and with its PETSc vectors."""

from typing import Any

import numpy as np

from sparsefr.arrays import Array
from sparsefr.errors import UsageError
from sparsefr.parallel.launch import require_mpi


def _ranks(comm: Any) -> Any:
    """The communicator as mpi4py's, which is imported only if there is one."""
    from sparsefr.parallel.mpi_group import as_mpi_comm

    return as_mpi_comm(comm)


def place_in(comm: Any, rows: int) -> tuple[int, bool]:
    """The rows of all the ranks, and whether this one is the last. Collective."""
    if comm is None:
        return rows, True
    return _ranks(comm).allreduce(rows), comm.rank == comm.size - 1


def rank_in(comm: Any) -> int:
    return 0 if comm is None else int(comm.rank)


def largest_over(comm: Any, value: float) -> float:
    """Collective."""
    if comm is None:
        return value
    from mpi4py import MPI

    return _ranks(comm).allreduce(value, op=MPI.MAX)


def sum_over(comm: Any, values: Array) -> Array:
    """Collective."""
    if comm is None:
        return values
    from sparsefr.parallel.mpi_group import as_mpi_comm, summed

    return summed(as_mpi_comm(comm), values, "system_reduction")


def reason_of(solver: Any, code: int | None = None) -> str:
    """PETSc's name for the way in which a TS, SNES or KSP ended."""
    code = solver.getConvergedReason() if code is None else code
    names = vars(solver.ConvergedReason).items()
    return next((name for name, value in names if name.isupper() and value == code), str(code))


def petsc_vector(array: Array, comm: Any = None) -> Any:
    """A `petsc4py.PETSc.Vec` that shares the memory of a state or a block, with no copy.

    An (m, k) block becomes a vector of block size k, which is the layout that PETSc's MAIJ matrices
    multiply. With `comm` the call is collective, and the vector spans those ranks. Without it, the
    vector holds this rank's rows alone.
    """
    require_mpi("petsc_vector needs PETSc")
    from petsc4py import PETSc

    if not (array.dtype == np.float64 and array.flags.c_contiguous and array.ndim in (1, 2)):
        raise UsageError("petsc_vector takes a state or a block of float64, in C order.")
    total = array.size if comm is None else _ranks(comm).allreduce(array.size)
    if total > np.iinfo(PETSc.IntType).max:
        raise UsageError(
            f"{total:,} numbers are beyond this PETSc's index type. Leave out comm to get this "
            "rank's rows, or use a PETSc configured --with-64-bit-indices."
        )
    return PETSc.Vec().createWithArray(
        array.reshape(-1),
        size=(array.size, total),
        bsize=array.shape[1] if array.ndim == 2 and array.shape[1] else 1,
        comm=PETSc.COMM_SELF if comm is None else comm,
    )
