"""Which solver a matrix gets, and the test that it must pass."""

from collections.abc import Callable
from functools import partial
from math import prod
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from sparsefr.arrays import Array
from sparsefr.equations.solvers.matrix import Solver, StencilMatrix
from sparsefr.equations.solvers.products import by_eigenvectors, by_inverse
from sparsefr.equations.solvers.transforms import diagonalised
from sparsefr.errors import RunError

_EXACT = 1e-11  # a relative residual that only a direct solver with the right bases leaves
_RECOVERED = 1e-3  # each direction that the matrix loses leaves an error of about 1 in the test


class Limits(NamedTuple):
    """Up to where a back end takes a solve as products with dense matrices."""

    points: int  # on an axis, for eigenvectors along each
    unknowns: int  # for the whole inverse


def solver_for(matrix: StencilMatrix, name: str, prefix: str, limits: Limits) -> Solver:
    """Collective. `name` goes into errors, and `prefix` before PETSc's options for this solver."""
    grid, constant = matrix.grid, matrix.lost_constant
    z = np.random.default_rng([part.start for part in grid.part]).normal(size=matrix.shape)
    if constant is not None:
        z -= constant * grid.sum(np.array([np.vdot(constant, z)])) / matrix.norm(constant) ** 2
    b, is_asked = matrix.times(z), False
    if grid.comm is not None:
        from sparsefr.parallel import krylov

        is_asked = krylov.is_asked_for(prefix)
    is_whole = not (grid.split or is_asked)
    may_separate = matrix.shape[0] == 1 and not matrix.has_empty_rows

    def if_exact(solver: Solver | None) -> Solver | None:
        found = solver.solve(b[..., None].copy())[..., 0] if solver else np.nan * z
        return solver if matrix.norm(matrix.times(found) - b) <= _EXACT * matrix.norm(b) else None

    with np.errstate(all="ignore"):
        solver = None
        if is_whole and may_separate and len(grid.shape) > 1 and max(grid.shape) <= limits.points:
            solver = if_exact(by_eigenvectors(matrix, constant is not None))
        if solver is None and is_whole and z.size <= limits.unknowns:
            solver = by_inverse(matrix, _by_algebra(matrix, constant, _Factorised))
        if solver is None and may_separate and not is_asked:
            solver = if_exact(diagonalised(matrix, constant is not None))
        if solver is None and is_whole:
            solver = _by_algebra(matrix, constant, _Factorised)
        if solver is None:
            in_petsc = partial(krylov.Krylov, grid.comm, name=name, prefix=prefix)
            solver = _by_algebra(matrix, constant, in_petsc)
        if not matrix.norm(solver.solve(b[..., None].copy())[..., 0] - z) < _RECOVERED:
            raise RunError(
                f"The solve for {name} is singular: its equation leaves more than a constant "
                "undetermined. Check its walls and coefficients. A divergence and a gradient need "
                "a staggered grid, since central differences miss a checkerboard."
                + (" Or tighten PETSc's -ksp_rtol." if is_asked else "")
            )
    return solver


def _by_algebra(
    matrix: StencilMatrix, constant: Array | None, make: Callable[[Any], Solver]
) -> Solver:
    """`make` takes this rank's rows of a matrix that is not singular."""
    split, size = matrix.grid.split, prod(matrix.shape)
    counts = split.comm.allgather(size) if split else [size]
    first = sum(counts[: split.comm.rank]) if split else 0
    rows = matrix.numbered(first, sum(counts))
    if constant is None:
        return make(rows)
    earlier = sum(split.comm.allgather(constant.sum())[: split.comm.rank]) if split else 0
    pin = constant * (earlier + np.cumsum(constant).reshape(matrix.shape) == 1)
    diagonal = pin.ravel() * abs(rows).sum(axis=1)
    rows = rows + sparse.diags_array(diagonal, offsets=first, shape=rows.shape)
    return _Pinned(make(rows), matrix, constant, pin)


class _Factorised:
    def __init__(self, rows: Any) -> None:
        try:
            self._factors = splu(rows.tocsc(), permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.1)
        except RuntimeError:  # it is exactly singular, which the test then says
            self._factors = None

    def solve(self, b: Array, transposed: bool = False) -> Array:
        if self._factors is None:
            return np.nan * b
        found = self._factors.solve(b.reshape(-1, b.shape[-1]), "T" if transposed else "N")
        return np.ascontiguousarray(found).reshape(b.shape)


class _Pinned:
    """Solves A z + constant lambda = b with a mean of zero, by a solver for A with one entry of
    its diagonal changed. That changes nothing where b is in the range of A."""

    def __init__(self, solver: Solver, matrix: StencilMatrix, constant: Array, pin: Array) -> None:
        self._solver, self._grid, self._constant = solver, matrix.grid, constant[..., None]
        self._mean = self._constant / round(matrix.norm(constant) ** 2)
        left = solver.solve(pin[..., None].copy(), transposed=True)
        self._left = left / self._dot(left, self._constant)

    def _dot(self, a: Array, b: Array) -> Array:
        return self._grid.sum(a.ravel() @ b.reshape(a.size, -1))

    def solve(self, b: Array, transposed: bool = False) -> Array:
        if transposed:
            z = self._solver.solve(b - self._mean * self._dot(self._constant, b), True)
            return z - self._left * self._dot(self._constant, z)
        z = self._solver.solve(b - self._constant * self._dot(self._left, b))
        return z - self._constant * self._dot(self._mean, z)
