"""A PETSc KSP for a matrix whose rows are spread over the ranks."""

from typing import Any

import numpy as np
from petsc4py import PETSc

from sparsefr.arrays import Array
from sparsefr.errors import RunError
from sparsefr.parallel.mpi_group import as_mpi_comm
from sparsefr.parallel.solver_objects import reason_of

_DIRECT_UP_TO = 20_000  # unknowns; each rank factorises the whole of such a matrix
_TOLERANCE = 1e-12  # relative; tangents are tested against differences of the solves


def _has_options(prefix: str) -> bool:
    openings = (f"{prefix}ksp_", f"{prefix}pc_")
    return any(key.startswith(openings) for key in PETSc.Options().getAll())


def is_asked_for(prefix: str) -> bool:
    """Whether the options database says how to solve, with this prefix or with none."""
    return _has_options(prefix) or _has_options("")


def solve_columns(ksp: Any, b: Array, transposed: bool = False) -> Array:
    """Collective. The KSP gets the whole block, so a factorisation or a block method can use it."""
    columns = np.asfortranarray(b)
    found, sizes = np.zeros_like(columns), ((len(b), None), (None, b.shape[1]))
    B, X = (PETSc.Mat().createDense(sizes, array=a, comm=ksp.comm) for a in (columns, found))
    try:
        (ksp.matSolveTranspose if transposed else ksp.matSolve)(B, X)
    finally:
        B.destroy()
        X.destroy()
    return np.ascontiguousarray(found)


class Krylov:
    """Collective. `rows` are this rank's, as a SciPy matrix."""

    def __init__(self, comm: Any, rows: Any, name: str, prefix: str) -> None:
        self._comm, self._name, (own, total) = as_mpi_comm(comm), name, rows.shape
        rows = rows.tocsr()
        rows.sum_duplicates()
        parts = rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data
        matrix = PETSc.Mat().createAIJ(((own, total),) * 2, csr=parts, comm=self._comm)
        self._ksp = ksp = PETSc.KSP().create(self._comm)
        ksp.setOperators(matrix)
        ksp.setType("gmres")
        ksp.pc.setType("redundant" if total <= _DIRECT_UP_TO else "gamg")
        ksp.setTolerances(rtol=_TOLERANCE, max_it=1000)
        ksp.setOptionsPrefix(prefix if _has_options(prefix) else None)
        try:
            ksp.setFromOptions()
            ksp.setInitialGuessNonzero(False)  # which would be a state that no checkpoint holds
            ksp.setErrorIfNotConverged(False)
            ksp.setUp()
        except PETSc.Error as error:
            raise self._failure(str(error).splitlines()[-1]) from None
        self._reasons = reasons = set[int]()
        # A block's solve reports on its last column alone, so each one's end is noted.
        self._notes_columns = hasattr(ksp, "setPostSolve")  # from PETSc 3.21.1 on
        if self._notes_columns:
            ksp.setPostSolve(lambda ksp, b, x: reasons.add(ksp.getConvergedReason()))

    def solve(self, b: Array, transposed: bool = False) -> Array:
        if self._comm.allreduce(int(not np.isfinite(b).all())):
            return np.nan * b  # the orbit has blown up, which is not the solver's fault
        self._reasons.clear()
        columns, found = b.reshape(-1, b.shape[-1]), []
        try:
            for block in [columns] if self._notes_columns else np.hsplit(columns, b.shape[-1]):
                found.append(solve_columns(self._ksp, block, transposed))
                self._reasons.add(self._ksp.getConvergedReason())
        except PETSc.Error as error:
            raise self._failure(str(error).splitlines()[-1]) from None
        if (reason := min(self._reasons)) < 0:
            raise self._failure(f"it did not converge, with {reason_of(self._ksp, reason)}")
        return np.hstack(found).reshape(b.shape)

    def _failure(self, cause: str) -> RunError:
        return RunError(
            f"PETSc's solve for {self._name} failed: {cause}. Its equation may be singular. If it "
            'is not, choose another solver in PETSC_OPTIONS, such as "-pc_type redundant".'
        )
