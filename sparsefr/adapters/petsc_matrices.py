"""A solver's own PETSc matrices. Nothing here imports PETSc."""

import sys
from typing import Any

import numpy as np

from sparsefr.arrays import Array
from sparsefr.errors import UsageError


def is_petsc_matrix(candidate: object) -> bool:
    petsc = sys.modules.get("petsc4py.PETSc")
    return petsc is not None and isinstance(candidate, petsc.Mat)


def apply_petsc_matrix(matrix: Any, e: Array, comm: Any, transposed: bool = False) -> Array:
    """Collective. Column by column, which is all that a shell matrix can do."""
    ranks = 1 if comm is None else comm.size
    if matrix.comm.size != ranks or matrix.getLocalSize() != (len(e), len(e)):
        raise UsageError(
            f"A PETSc matrix has local size {matrix.getLocalSize()} on {matrix.comm.size} rank(s), "
            f"and the state has {len(e)} rows here, on {ranks}. Give the solver's communicator "
            "as comm, and the initial state in the matrix's own layout."
        )
    column, product = matrix.createVecs()
    result = np.empty_like(e)
    for j in range(e.shape[1]):
        column.array_w[:] = e[:, j]
        (matrix.multTranspose if transposed else matrix.mult)(column, product)
        result[:, j] = product.array_r
    column.destroy()
    product.destroy()
    return result
