"""A PETSc TS's equation F(t, u, du/dt) = 0: its residual, its Jacobian, and its scheme."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from petsc4py import PETSc

from sparsefr.adapters.petsc_matrices import apply_petsc_matrix
from sparsefr.adapters.ts.stepping import copy_ssp_scheme
from sparsefr.arrays import Array
from sparsefr.errors import RunError
from sparsefr.parallel.krylov import solve_columns
from sparsefr.parallel.solver_objects import reason_of, sum_over

_THETA, _EXPLICIT = ("beuler", "cn", "theta"), ("euler", "rk", "ssp")
_MOST_STAGES = 64
_SOLVED, _USABLE = 1e-12, 1e-7  # relative residuals


class Scheme(NamedTuple):
    """With slopes k_i that solve the following, a step goes from x to x + dt sum_i b_i k_i.

    F(t + c_i dt, x + dt sum_j a_ij k_j, k_i) + lag F(t, x, 0) = 0
    """

    a: Array
    b: Array
    c: Array
    lag: float = 0.0

    @property
    def is_explicit(self) -> bool:
        return not self.a.diagonal().any()


def scheme_of(ts: Any) -> Scheme | None:
    if ts.getType() in _EXPLICIT:
        return _explicit_scheme(ts)
    if ts.getType() not in _THETA:
        return None
    a = np.array([[theta := ts.getTheta()]])
    if ts.getThetaEndpoint():  # its unknown is the step's end, and its du/dt is k / theta
        return Scheme(a, a[0], np.ones(1), (1 - theta) / theta)
    return Scheme(a, np.ones(1), a[0])


def _explicit_scheme(ts: Any) -> Scheme:
    """Read the tableau, which petsc4py hides, off a step whose slope k_i is unit vector i."""
    rows, times = list[Array](), list[float]()

    def unit_slope(_: Any, t: float, u: Any, slope: Any) -> None:
        slope.array_w[:] = np.arange(_MOST_STAGES) == len(rows)
        rows.append(u.array_r.copy())
        times.append(t)

    twin, u = PETSc.TS().create(PETSc.COMM_SELF), PETSc.Vec().createSeq(_MOST_STAGES)
    u.zeroEntries()
    twin.setType(ts.getType())
    if ts.getType() == "rk":
        twin.setRKType(ts.getRKType())
    if ts.getType() == "ssp":
        copy_ssp_scheme(ts, twin)
    twin.setRHSFunction(unit_slope, u.duplicate())
    twin.setTolerances(rtol=1e30, atol=1e30)
    twin.setTimeStep(1.0)
    twin.setMaxSteps(1)
    twin.solve(u)
    twin.destroy()
    stages = np.flatnonzero(u.array_r)[-1] + 1  # any after these only estimate the error
    a, b = np.array(rows)[:stages, :stages], u.array_r[:stages].copy()
    return Scheme(a, b, np.array(times[:stages]))


@dataclass(frozen=True, eq=False)
class Point:
    """Where F is taken."""

    t: float
    u: Array
    rate: Array
    p: dict[str, Any]


class Equation:
    """Every method is collective. `at(p)` is a context in which the TS's callbacks read p.

    The TS's callbacks may fill only its own matrices, so there is one Jacobian at a time.
    """

    def __init__(
        self, ts: Any, comm: Any, at: Callable[[dict[str, Any]], AbstractContextManager[None]]
    ) -> None:
        self._ts, self.comm, self._at = ts, comm, at
        self._u, self._rate, self._value = (ts.getSolution().duplicate() for _ in range(3))
        self._is_explicit = ts.getType() in _EXPLICIT
        self._is_linear = ts.getProblemType() == PETSc.TS.ProblemType.LINEAR
        self.forget()

    def forget(self) -> None:
        """Forget the last Jacobian and preconditioner, which a step of the TS overwrites."""
        self._assembled: tuple[Point, float] | None = None
        self._factorised: tuple[Point, float] | None = None

    def residual(self, z: Point) -> Array:
        self._load(z)
        with self._at(z.p):
            self._ts.computeIFunction(z.t, self._u, self._rate, self._value)
        return self._value.array_r.copy()

    def call_functions(self, z: Point, t: Any) -> None:
        """Call those of the residual's functions that are in Python, with any object as t."""
        self._load(z)
        implicit, explicit = self._ts.getIFunction()[1], self._ts.getRHSFunction()[1]
        for given, states in ((implicit, (self._u, self._rate)), (explicit, (self._u,))):
            if given and given[0]:
                with self._at(z.p):
                    given[0](self._ts, t, *states, self._value, *given[1], **given[2])

    def product(self, z: Point, shift: float, e: Array, transposed: bool = False) -> Array:
        """(dF/du + shift dF/d(du/dt)) e. An explicit scheme only asks for a shift of 0."""
        product = apply_petsc_matrix(self._matrices(z, shift)[0], e, self.comm, transposed)
        return -product if self._is_explicit else product

    def solve(self, z: Point, shift: float, b: Array, transposed: bool = False) -> Array:
        """The inverse of `product`, by the TS's own KSP.

        Its tolerance suits Newton's method, and not tangents. So it is used again on what it left.
        """
        ksp, x, left = self._ts.getSNES().ksp, np.zeros_like(b), b
        sizes = lengths = self._lengths(b)
        if not np.isfinite(sizes).all():
            return np.nan * b  # the tangents have blown up, which is not the solver's fault
        ksp.setOperators(*self._matrices(z, shift))
        error, before = float(sizes.any()), np.inf
        while _SOLVED < error < 0.7 * before:
            ksp.pc.setReusePreconditioner(self._factorised == (z, shift))
            units = np.where(lengths > 0, lengths, 1.0)
            with self._at(z.p):
                x += units * solve_columns(ksp, left / units, transposed)
                lengths = self._lengths(left := b - self.product(z, shift, x, transposed))
            error, before = float(np.max(lengths / np.maximum(sizes, 1e-300))), error
            self._factorised = z, shift
        ksp.pc.setReusePreconditioner(False)
        if not error < _USABLE:
            raise RunError(
                f"The TS's linear solver (KSP) left {error:.1e} of the residual of a "
                f"{'transposed ' * transposed}tangent, and ended with {reason_of(ksp)}. Its matrix "
                "may be singular. If it is not, choose a stronger preconditioner."
            )
        return x

    def _lengths(self, block: Array) -> Array:
        return np.sqrt(sum_over(self.comm, np.einsum("ij,ij->j", block, block)))

    def _load(self, z: Point) -> None:
        for vector, values in ((self._u, z.u), (self._rate, z.rate)):
            with vector as array:  # which tells PETSc that it has changed
                array[:] = values

    def _matrices(self, z: Point, shift: float) -> tuple[Any, Any]:
        """The Jacobian, and the matrix that the preconditioner is built from."""
        ts = self._ts
        matrix, simpler, _ = ts.getRHSJacobian() if self._is_explicit else ts.getIJacobian()
        if matrix.getType() == "mffd":  # those differences serve only the SNES's own last state
            matrix = simpler
        if self._assembled != (z, shift):
            self._load(z)
            with self._at(z.p):
                # PETSc keeps a linear problem's Jacobian for as long as the time is the same.
                for t in (z.t + 1.0, z.t)[not self._is_linear :]:
                    if self._is_explicit:
                        ts.computeRHSJacobian(t, self._u, matrix, simpler)
                    else:
                        ts.computeIJacobian(t, self._u, self._rate, shift, matrix, simpler)
            self._assembled = z, shift
        return matrix, simpler
