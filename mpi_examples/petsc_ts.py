"""A PETSc TS on a 2-D DMDA, coupled as it is.

    mpiexec -n 2 python petsc_ts.py

The equation is u_t = diffusivity lap u + source - u^3 on the unit square, with u = 0 on its sides,
stepped by backward Euler. `make_ts` is an ordinary solver, and `system` is the whole coupling.
"""

from typing import Any

import numpy as np
from petsc4py import PETSc

import sparsefr


def system(n: int = 16, comm: Any = None) -> sparsefr.System:
    parameters = {"diffusivity": 0.1, "source": 4.0}
    ts = make_ts(n, parameters, comm or PETSc.COMM_SELF)
    return sparsefr.adapters.from_ts(ts, parameters, {"u2": lambda u: u @ u / n**2})


def make_ts(n: int, p: dict[str, Any], comm: Any) -> Any:
    grid = PETSc.DMDA().create([n, n], stencil_width=1, stencil_type="star", comm=comm)
    laplacian, work = make_laplacian(grid, n), grid.createGlobalVec()

    def residual(ts: Any, t: float, u: Any, u_t: Any, out: Any) -> None:
        laplacian.mult(u, work)
        rate = p["diffusivity"] * work.array_r + p["source"] - u.array_r**3
        out.setArray(u_t.array_r - rate)

    def jacobian(ts: Any, t: float, u: Any, u_t: Any, shift: float, J: Any, P: Any) -> None:
        laplacian.copy(P, structure=PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        P.scale(-p["diffusivity"])
        work.setArray(shift + 3 * u.array_r**2)
        P.setDiagonal(work, addv=True)
        J.assemble()

    ts = PETSc.TS().create(comm)
    ts.setDM(grid)
    ts.setType("beuler")
    ts.setIFunction(residual, grid.createGlobalVec())
    ts.setIJacobian(jacobian, laplacian.copy())
    ts.setSolution(grid.createGlobalVec())
    ts.setTimeStep(0.1)
    ts.setFromOptions()
    return ts


def make_laplacian(grid: Any, n: int) -> Any:
    matrix, row, column = grid.createMat(), PETSc.Mat.Stencil(), PETSc.Mat.Stencil()
    (x0, x1), (y0, y1) = grid.getRanges()
    for i, j in ((i, j) for j in range(y0, y1) for i in range(x0, x1)):
        row.index = (i, j)
        for a, b in ((i, j), (i - 1, j), (i + 1, j), (i, j - 1), (i, j + 1)):
            if 0 <= a < n and 0 <= b < n:
                column.index = (a, b)
                matrix.setValueStencil(row, column, (-4 if (a, b) == (i, j) else 1) * (n + 1) ** 2)
    matrix.assemble()
    return matrix


if __name__ == "__main__":
    heat = system(comm=PETSc.COMM_WORLD)
    report, result = sparsefr.check(heat), sparsefr.linear_response(heat, segments=40)
    sweep = sparsefr.sweep(heat, "diffusivity", [0.0999, 0.1001], steps=10, spinup=100, tangents=0)
    derivative, difference = result.derivative["u2", "diffusivity"], sweep.slope["u2"]
    PETSc.Sys.Print(
        f"{report}\n\n{result}\n\nfinite differences in diffusivity: {difference.value:.7g}"
    )
    agree = np.isclose(derivative.value, difference.value, rtol=1e-4)
    raise SystemExit(0 if report and agree and result.verdict == "reliable" else 1)
