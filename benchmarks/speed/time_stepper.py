"""A user's PETSc TS, against its own `solve`."""

from typing import Any

import numpy as np
from measuring import interleaved, row, seconds

import sparsefr

SITES, DT = 4000, 0.02


def lorenz96(p: dict[str, float]) -> Any:
    """By Crank-Nicolson, with PETSc's default solvers."""
    from petsc4py import PETSc

    ring = (np.arange(SITES)[:, None] + [-2, -1, 0, 1]) % SITES
    rows, columns = (a.astype(PETSc.IntType) for a in (4 * np.arange(SITES + 1), ring.ravel()))
    matrix = PETSc.Mat().createAIJ(SITES, nnz=4, comm=PETSc.COMM_SELF)

    def residual(ts: Any, t: float, u: Any, u_t: Any, out: Any) -> None:
        far, behind, here, ahead = u.array_r[ring.T]
        out.setArray(u_t.array_r - (ahead - far) * behind + here - p["F"])

    def jacobian(ts: Any, t: float, u: Any, u_t: Any, shift: float, J: Any, _: Any) -> None:
        far, behind, here, ahead = u.array_r[ring.T]
        values = np.column_stack([behind, far - ahead, 0 * here + shift + 1, -behind])
        J.setValuesCSR(rows, columns, values.ravel())
        J.assemble()

    ts, u = PETSc.TS().create(PETSc.COMM_SELF), matrix.createVecRight()
    u.setArray(np.sin(np.arange(SITES) ** 2.0))
    ts.setType("cn")
    ts.setIFunction(residual, u.duplicate())
    ts.setIJacobian(jacobian, matrix)
    ts.setSolution(u)
    ts.setTimeStep(DT)
    return ts


def time_stepper() -> None:
    def plain(steps: int = 1000) -> float:
        ts = lorenz96({"F": 8.0})
        ts.setMaxSteps(steps)
        return seconds(lambda: ts.solve(ts.getSolution())) / steps

    def differences() -> float:
        result = sparsefr.linear_response(system, method="differences", steps=3000, spinup=200)
        return result.timing["seconds_per_step"]

    def tangents(u: int = 16) -> float:
        blocks = np.ones((SITES, u)), np.ones((SITES, 1)), np.ones((1, SITES, u))
        sums = np.ones((10, 1)), np.zeros((10, 1)), np.zeros((1, 1))
        segment = sparsefr.Segment(system.initial_state(None), *blocks, ("F",), *sums)
        return seconds(lambda: system.advance_segment(segment)) / 10 / (2 * u + 1)

    system = sparsefr.adapters.from_ts(lorenz96(p := {"F": 8.0}), p, {"x": np.mean})
    own, ours, column = interleaved(plain, differences, tangents)
    case = "Lorenz 96 as a TS, 4,000 unknowns, Crank-Nicolson"
    row(f"{case}: a step of differences", "", f"{ours / own:.2f} steps of its own", None)
    row("the same: a step of one of 33 columns", "", f"{column / own:.2f} steps of its own", None)
