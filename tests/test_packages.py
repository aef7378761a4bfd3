"""Solvers from other people's packages, coupled as their users would, against plain runs."""

import importlib.util
from types import SimpleNamespace

import numpy as np
import pytest
from support import EXAMPLES, assert_matches

from sparsefr import linear_response
from sparsefr.adapters import from_jax, from_model

pytestmark = pytest.mark.long


def plain_slope(history, value, share, batches=30):
    """From two runs, whose first tenth is left out. Returns it with its error."""
    low, high = (history(value * (1 + side * share)) for side in (-1, 1))
    change = (high - low)[len(low) // 10 :].reshape(batches, -1).mean(axis=1) / (2 * share * value)
    return change.mean(), change.std(ddof=1) / batches**0.5


def assert_agrees(result, plain):
    (estimate,) = result.derivative.values()
    print(f"sparsefr {estimate}, plain runs {plain[0]:.4g} +- {plain[1]:.2g}")
    assert result.verdict == "reliable"
    assert plain[1] < 0.1 * abs(plain[0])
    assert_matches(estimate, plain, 0.15 * abs(plain[0]))


def test_climlab():
    """The truth is from climlab alone, at B = 2 +- 0.02, averaged over its eleventh year."""
    spec = importlib.util.spec_from_file_location("seasons", EXAMPLES / "climlab_seasons.py")
    spec.loader.exec_module(example := importlib.util.module_from_spec(spec))
    result = linear_response(example.seasons(), steps=30_000)
    assert result.verdict == "reliable"
    assert_matches(result.derivative["contrast", "B"], (-31.38, 0.005), 0.05)


def test_py_pde():
    import pde

    def make(p, rng):
        field = pde.ScalarField.random_uniform(pde.UnitGrid([96], periodic=True), rng=rng)
        solver = pde.EulerSolver(pde.KuramotoSivashinskyPDE(nu=p["nu"]))
        return SimpleNamespace(field=field, run=solver.make_stepper(field, dt=0.02))

    def advance(model):
        model.run(model.field, 0.0, 1.0)

    def slope2(model):
        return np.mean(np.diff(model.field.data) ** 2)

    def history(nu):
        model = make({"nu": nu}, np.random.default_rng(1))
        return np.array([(advance(model), slope2(model))[1] for _ in range(50_000)])

    system = from_model(make, advance, {"nu": 1.0}, {"slope2": slope2}, dt=1.0)
    assert_agrees(linear_response(system, steps=100_000), plain_slope(history, 1.0, 0.05))


def test_pyqg_jax():
    import jax

    jax.config.update("jax_enable_x64", True)
    import pyqg_jax

    def model(shear):
        double = pyqg_jax.state.Precision.DOUBLE
        flow = pyqg_jax.qg_model.QGModel(nx=32, L=4e5, U1=shear, precision=double)
        return pyqg_jax.steppers.SteppedModel(flow, pyqg_jax.steppers.AB3Stepper(dt=7200.0))

    def step(state, p):
        return model(p["shear"]).step_model(state)

    def enstrophy(state):
        return 1e10 * (state.state.q[0] ** 2).mean()

    def history(shear):
        def once(state, _):
            return (state := step(state, {"shear": shear})), enstrophy(state)

        return np.asarray(jax.lax.scan(once, first, length=200_000)[1])

    first = model(0.025).create_initial_state(jax.random.key(0))
    system = from_jax(step, first, {"shear": 0.025}, {"enstrophy": enstrophy})
    result = linear_response(system, spinup=20_000, steps=500_000, method="differences")
    assert_agrees(result, plain_slope(history, 0.025, 0.1))
