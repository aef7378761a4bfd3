"""A PETSc TS on a 2-D DMDA, coupled through callbacks and checked against finite differences.

    mpiexec -n 2 python petsc_ts.py

The equation is u_t = diffusivity lap u + source - u^3 on the unit square, with u = 0 on its sides,
stepped by backward Euler. The solver's tangent is a shell matrix that solves with its Jacobian.
"""

from typing import Any

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

import sparsefr

DT = 0.1


class Solver:
    def __init__(self, n: int, comm: Any) -> None:
        self.grid = PETSc.DMDA().create([n, n], stencil_width=1, stencil_type="star", comm=comm)
        self.laplacian = self.grid.createMat()
        (x0, x1), (y0, y1) = self.grid.getRanges()
        row, column = PETSc.Mat.Stencil(), PETSc.Mat.Stencil()
        for i, j in ((i, j) for j in range(y0, y1) for i in range(x0, x1)):
            row.index = (i, j)
            for a, b, weight in (
                (i, j, -4),
                (i - 1, j, 1),
                (i + 1, j, 1),
                (i, j - 1, 1),
                (i, j + 1, 1),
            ):
                if 0 <= a < n and 0 <= b < n:
                    column.index = (a, b)
                    self.laplacian.setValueStencil(row, column, weight * (n + 1) ** 2)
        self.laplacian.assemble()

        self.u, self.work = self.grid.createGlobalVec(), self.grid.createGlobalVec()
        self.matrix = self.laplacian.copy()
        self.ts = PETSc.TS().create(comm)
        self.ts.setDM(self.grid)
        self.ts.setType("beuler")
        self.ts.setIFunction(self.residual, self.u.duplicate())
        self.ts.setIJacobian(self.residual_jacobian, self.matrix)
        self.ts.setExactFinalTime(PETSc.TS.ExactFinalTime.STEPOVER)
        self.ts.getSNES().setTolerances(rtol=1e-14, atol=1e-12, stol=1e-14)
        self.ts.getSNES().setForceIteration(True)
        self.ksp = PETSc.KSP().create(comm)
        for ksp in (self.ksp, self.ts.getSNES().getKSP()):
            ksp.setType("cg")
            ksp.setTolerances(rtol=1e-14)

    def residual(self, ts: Any, t: float, u: Any, u_t: Any, out: Any) -> None:
        self.laplacian.mult(u, self.work)
        rate = self.p["diffusivity"] * self.work.array_r + self.p["source"] - u.array_r**3
        out.array_w[:] = u_t.array_r - rate

    def residual_jacobian(
        self, ts: Any, t: float, u: Any, u_t: Any, shift: float, J: Any, _: Any
    ) -> None:
        self.laplacian.copy(J)
        J.scale(-self.p["diffusivity"])
        self.work.array_w[:] = shift + 3 * u.array_r**2
        J.setDiagonal(self.work, addv=True)

    def step(self, x: np.ndarray, p: dict[str, float]) -> np.ndarray:
        self.p, self.u.array_w[:] = p, x
        self.ts.setTime(0)
        self.ts.setStepNumber(0)
        self.ts.setTimeStep(DT)
        self.ts.setMaxSteps(1)
        self.ts.solve(self.u)
        return self.u.array_r.copy()

    def jacobian(self, x: np.ndarray, p: dict[str, float]) -> Any:
        self.step(x, p)
        self.residual_jacobian(self.ts, 0, self.u, None, 1 / DT, self.matrix, None)
        self.ksp.setOperators(self.matrix)
        return PETSc.Mat().createPython(self.matrix.getSizes(), self, comm=self.matrix.comm)

    def mult(self, shell: Any, e: Any, out: Any) -> None:
        self.ksp.solve(e, out)
        out.scale(1 / DT)


def system(n: int = 16, comm: Any = None) -> sparsefr.System:
    solver = Solver(n, comm or MPI.COMM_SELF)
    return sparsefr.adapters.from_callbacks(
        solver.step,
        np.zeros(solver.u.getLocalSize()),
        {"diffusivity": 0.1, "source": 4.0},
        {"u2": lambda x: x @ x / n**2},
        dt=DT,
        jacobian=solver.jacobian,
        comm=comm,
    )


if __name__ == "__main__":
    heat = system(comm=MPI.COMM_WORLD)
    report, result = sparsefr.check(heat), sparsefr.linear_response(heat, segments=40)
    sweep = sparsefr.sweep(heat, "diffusivity", [0.0999, 0.1001], steps=10, spinup=100, tangents=0)
    derivative, difference = result.derivative["u2", "diffusivity"], sweep.slope["u2"]
    PETSc.Sys.Print(
        f"{report}\n\n{result}\n\nfinite differences in diffusivity: {difference.value:.7g}"
    )
    agree = np.isclose(derivative.value, difference.value, rtol=1e-4)
    raise SystemExit(0 if report and agree and result.verdict == "reliable" else 1)
