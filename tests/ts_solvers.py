"""Small PETSc solvers, written as a user would, and the checks on them that need several ranks."""

import runpy
import sys
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest
from petsc4py import PETSc
from support import EXAMPLES

import sparsefr
from sparsefr.adapters import from_ts

DEMOS = Path(sys.prefix) / "petsc4py-demos"
make_heat = runpy.run_path(EXAMPLES / "petsc_ts.py")["make_ts"]


@contextmanager
def options(text):
    database, before = PETSc.Options(), PETSc.Options().getAll()
    database.insertString(text)
    try:
        yield
    finally:
        for name in database.getAll().keys() - before.keys():
            database.delValue(name)


def ode(settings, rate, jacobian, start, dt, mass=None):
    """mass(u) du/dt = rate(t, u). Without a mass, the TS gets the right-hand side alone."""
    size, ts = len(start), PETSc.TS().create(PETSc.COMM_SELF)
    u = PETSc.Vec().createWithArray(np.array(start, float), comm=PETSc.COMM_SELF)
    matrix = PETSc.Mat().createDense(size, comm=PETSc.COMM_SELF).setUp()

    def fill(J, values):
        J[:, :] = values
        J.assemble()

    if mass is None:
        ts.setRHSFunction(lambda ts, t, u, f: f.setArray(rate(t, u.array_r)), u.duplicate())
        if jacobian:
            ts.setRHSJacobian(lambda ts, t, u, J, P: fill(J, jacobian(t, u.array_r)), matrix)
    else:
        ts.setIFunction(
            lambda ts, t, u, v, f: f.setArray(mass() @ v.array_r - rate(t, u.array_r)),
            u.duplicate(),
        )
        ts.setIJacobian(
            lambda ts, t, u, v, shift, J, P: fill(J, shift * mass() - jacobian(t, u.array_r)),
            matrix,
        )
    ts.setSolution(u)
    ts.setTimeStep(dt)
    with options(settings):
        ts.setFromOptions()
    return ts


def lorenz(settings, has_mass=False, dt=0.005):
    p = {"rho": 28.0, "sigma": 10.0, "inertia": 1.0} if has_mass else {"rho": 28.0, "sigma": 10.0}

    def rate(t, u):
        x, y, z = u.tolist()
        return np.array([p["sigma"] * (y - x), x * (p["rho"] - z) - y, x * y - 8 / 3 * z])

    def jacobian(t, u):
        x, y, z = u.tolist()
        return np.array([[-p["sigma"], p["sigma"], 0], [p["rho"] - z, -1, -x], [y, x, -8 / 3]])

    def mass():
        return np.array([[p["inertia"], 0.1, 0], [0, 1, 0], [0, 0.02, 1]])

    ts = ode(settings, rate, jacobian, [-5.0, -7.0, 20.0], dt, mass if has_mass else None)
    return from_ts(ts, p, {"z": lambda u: u[2]})


def heated(comm, settings="", n=5):
    """The example's solver, with a source in each cell."""
    p = {"diffusivity": 0.1, "source": 0.0}
    with options(settings):
        ts = make_heat(n, p, comm)
    (x0, x1), (y0, y1) = ts.getDM().getRanges()
    j, i = np.mgrid[y0:y1, x0:x1].reshape(2, -1)
    p["source"] = 4 + np.sin(i + 3.0 * j)
    return from_ts(ts, p, {"u2": lambda u: u @ (u * (1 + i)) / n**2}), n * j + i


def demo(name, settings):
    """The names that one of petsc4py's demos defines, as they stand when it comes to solve."""
    source, names = (DEMOS / name).read_text(), {}
    with options(settings):
        exec(compile(source[: source.index("\nts.solve(")], name, "exec"), names)
    return names


def serial_gradient_on_all_ranks():
    settings = {"unstable_dim": 0, "segments": 24, "segment_steps": 4, "spinup": 80}
    found = []
    for comm in (PETSc.COMM_SELF, PETSc.COMM_WORLD):
        if comm.size > 1 or PETSc.COMM_WORLD.rank == 0:
            system, cells = heated(comm)
            adjoint = sparsefr.linear_response(system, mode="adjoint", **settings)
            tangent = sparsefr.linear_response(system, "diffusivity", mode="tangent", **settings)
            assert adjoint.verdict == tangent.verdict == "reliable"
            slopes = [r.derivative["u2", "diffusivity"].value for r in (adjoint, tangent)]
            found.append((slopes, adjoint.derivative["u2", "source"].value.ravel()))
    slopes, field = PETSc.COMM_WORLD.tompi4py().bcast(found[0])
    assert field.min() > 1e-3
    np.testing.assert_allclose([*found[-1][0], slopes[1]], slopes[0], rtol=1e-6)
    np.testing.assert_allclose(found[-1][1], field[cells], rtol=1e-6)


def the_heat_demo_and_a_failed_solve():
    names = demo("heat.py", "-ts_type cn -n 12")
    ts, solver = names["ts"], names["ode"]
    ts.setSolution(names["x"])
    system = from_ts(ts, vars(solver), {"heat": lambda u, p: p["h"] * u @ u})
    assert "start differs between the ranks" in " ".join(system.notes)
    result = sparsefr.linear_response(system, "h", steps=3000)
    # The heat of 3 cells in 12 spreads evenly.
    assert result.derivative["heat", "h"].value == pytest.approx(12 * (3 / 12) ** 2, rel=1e-4)
    with pytest.raises(sparsefr.RunError, match=r"\(SNES\) failed"):
        heated(PETSc.COMM_WORLD, "-snes_max_it 1 -ts_max_snes_failures unlimited")


if __name__ == "__main__":
    for check in sys.argv[1:]:
        globals()[check]()
