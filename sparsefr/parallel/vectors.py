"""Handing the engine's arrays to a PETSc solver."""

from typing import Any

import numpy as np

from sparsefr.arrays import Array
from sparsefr.errors import UsageError
from sparsefr.parallel.launch import require_mpi


def petsc_vector(array: Array, comm: Any = None) -> Any:
    """A `petsc4py.PETSc.Vec` that shares the memory of a state or a block, with no copy.

    An (m, k) block becomes a vector of block size k, which is the layout that PETSc's MAIJ matrices
    multiply. With `comm` the call is collective, and the vector spans those ranks. Without it, the
    vector holds this rank's rows alone.
    """
    require_mpi("petsc_vector needs PETSc")
    from petsc4py import PETSc

    from sparsefr.parallel.mpi_group import as_mpi_comm

    if not (array.dtype == np.float64 and array.flags.c_contiguous and array.ndim in (1, 2)):
        raise UsageError("petsc_vector takes a state or a block of float64, in C order.")
    total = array.size if comm is None else as_mpi_comm(comm).allreduce(array.size)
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
