"""Solved fields, stiff terms, means and profiles: the rules whose step takes several passes."""

import os

import numpy as np
import pytest
from support import TESTS, cli, python
from test_rules import lap, rod, slope

import sparsefr
from sparsefr.adapters import from_equations

# Each wall, and the two ghost points of an axis as NumPy would make them.
WALLS = {
    "periodic": ("periodic", lambda z: (z[-1], z[0])),
    "value": ({"value": 2.0}, lambda z: (2 + 0 * z[0], 2 + 0 * z[0])),
    "between": ({"value": 1.0, "at": 0.5}, lambda z: (2 - z[0], 2 - z[-1])),
    "insulated": ({"slope": 0.0}, lambda z: (z[0], z[-1])),
    "unlike": (
        {"low": {"slope": 0.0}, "high": {"value": 0.0, "at": 0.5}},
        lambda z: (z[0], -z[-1]),
    ),
}


def diffused(f, z):
    along = [z[tuple(row)] + z[tuple(-row)] - 2 * z for row in np.eye(3, dtype=int)]
    return sum(f[f"c{axis}"] * change for axis, change in enumerate(along))


@pytest.mark.parametrize("medium", ["uniform", "layered", "random"])
@pytest.mark.parametrize(
    ("walls", "shape"),
    [
        (("periodic", "insulated", "periodic"), (130, 3, 4)),
        (("insulated", "value", "between"), (128, 5, 2)),
        (("value", "between", "unlike"), (3, 129, 4)),
        (("unlike", "periodic", "value"), (131, 1, 128)),
    ],
)
def test_a_solved_field_satisfies_its_equation(walls, shape, medium):
    rng = np.random.default_rng(0)
    sizes = {"uniform": [()] * 3, "layered": np.diag(np.subtract(shape, 1)) + 1}
    c = [1 + rng.random(size) for size in sizes.get(medium, [shape] * 3)]
    system = from_equations(
        lambda f, p: {"u": f["z"]},
        {"u": 0.0},
        {"a": 1.0},
        {"u": lambda f: f["u"]},
        shape=shape,
        boundaries=[WALLS[name][0] for name in walls],
        data={f"c{axis}": given for axis, given in enumerate(c)},
        constraints=lambda f, p: {"z": diffused(f, f["z"]) + p["a"] * f["u"]},
    )
    z, source = rng.normal(size=shape), np.zeros(shape)
    if is_singular := set(walls) <= {"periodic", "insulated"}:
        z -= z.mean()
    for axis, name in enumerate(walls):
        low, high = WALLS[name][1](line := np.moveaxis(z, axis, 0))
        source -= c[axis] * np.moveaxis(np.diff([low, *line, high], 2, axis=0), 0, axis)
    # The part of a source that no field can balance is left out.
    found = system.step(source.ravel() + 3.0 * is_singular)
    np.testing.assert_allclose(found, z.ravel(), atol=1e-9)


def tangle(shape=(7, 6), comm=None):
    """Coupled solves whose matrices hold parameters, with means, profiles and held points."""

    def laplacian(q):
        return q[1, 0] + q[-1, 0] + q[0, 1] + q[0, -1] - 4 * q

    def constraints(f, p):
        y, z, u = f["y"], f["z"], f["u"]
        return {
            "y": laplacian(y) - p["k"] * y + z[0, 1] / 2 + np.sin(u) * p["a"],
            "z": p["a"] * laplacian(z) - z + y[-1, 0] / 3 + f["s"],
            "s": 2 * f["s"] - u * u.mean(axis=1),
        }

    def rate(f, p):
        return {"u": f["y"][1, 1] * f["u"] - f["z"] - f["u"] * f["u"].at[2, 3] + p["k"]}

    held = {"low": {"value": 0.4, "at": 0}, "high": {"slope": "a"}}
    return from_equations(
        rate,
        {"u": lambda rng, i, j: np.cos(i + 2 * j) / 4},
        {"a": 0.3, "k": lambda i, j: 1 + np.sin(i * j) / 3},
        {"yu": lambda f: f["y"] * f["u"], "layers": lambda f: (f["u"] ** 2).mean(axis=1)},
        dt=0.1,
        shape=shape,
        boundaries=[held, "periodic"],
        constraints=constraints,
        stiff=lambda f, p: {"u": p["a"] * laplacian(f["u"]) - f["u"]},
        comm=comm,
    )


def test_every_operator_of_a_rule_with_solves_and_means():
    report = sparsefr.check(tangle())
    assert report.ok, str(report)
    assert all(name in str(report) for name in ("apply_dX_transpose", "apply_velocity_jacobian"))


def test_stiff_terms_are_of_third_order_and_follow_the_time():
    """u = 2 + sin t solves u' = -3 u + u^2 + g(t), where part of g is given as stiff."""

    def error(steps):
        system = from_equations(
            lambda f, p: {"u": f["u"] ** 2 - (2 + np.sin(f["t"])) ** 2 + np.cos(f["t"])},
            {"u": 2.0},
            {"a": 3.0},
            {"u": lambda f: f["u"]},
            dt=1 / steps,
            stiff=lambda f, p: {"u": p["a"] * (2 + np.sin(f["t"]) - f["u"])},
        )
        x = system.initial_state(None)
        for _ in range(steps):
            x = system.step(x)
        return abs(x[0] - 2 - np.sin(1))

    assert error(40) < 1e-4
    assert error(320) / error(640) == pytest.approx(8, rel=0.1)


def test_stiff_diffusion_takes_steps_far_beyond_the_explicit_limit():
    def diffusion(f, p):
        return {"T": lap(f["T"]) * 65**2}

    system = rod(lambda f, p: {"T": p["q"]}, shape=(64,), dt=0.02, stiff=diffusion)
    assert slope(system) == pytest.approx(66 / 65 / 12, rel=1e-6)


def test_the_rule_may_cancel_a_share_of_the_stiff_terms():
    system = rod(
        lambda f, p: {"T": p["q"] - 500 * lap(f["T"])}, stiff=lambda f, p: {"T": 1e3 * lap(f["T"])}
    )
    x = np.zeros(9)
    for _ in range(50):
        x = system.step(x)
    assert x[4] == pytest.approx(12.5 / 500)


def test_a_step_that_is_too_long_for_the_rest_of_the_rule_is_named():
    """The fastest mode decays at 3.90, and the explicit part of the scheme reaches to 2.14."""
    system = rod(dt=0.7, stiff=lambda f, p: {"T": -1e-3 * f["T"]})
    with pytest.raises(sparsefr.RunError, match=r"needs dt < 0\.5[45]"):
        sparsefr.linear_response(system)


def test_a_mean_over_the_domain():
    system = rod(lambda f, p: {"T": p["q"] - f["T"] - np.mean(f["T"])}, boundaries="periodic")
    assert slope(system) == pytest.approx(0.5)


@pytest.mark.parametrize("options", [{}, {"mode": "adjoint"}, {"method": "differences"}])
def test_a_profile(options):
    system = rod(objectives={"T": lambda f: f["T"].at[:]}, shape=(4,), dt=0.5)
    result = sparsefr.linear_response(system, segments=40, **options)
    np.testing.assert_allclose(result.derivative["T", "q"].value, [2, 3, 3, 2], rtol=1e-4)


def solved(constraint, **changes):
    def constraints(f, p):
        return {"z": constraint(f["z"], f["T"], f)}

    return rod(lambda f, p: {"T": p["q"] - f["z"]}, constraints=constraints, **changes)


@pytest.mark.parametrize(
    ("constraint", "text"),
    [
        (lambda z, T, f: lap(z) - z**3 + T, "solved field 'z' is nonlinear"),
        (lambda z, T, f: lap(z) + (z > 0) + T, "solved field 'z' is nonlinear"),
        (lambda z, T, f: T * lap(z) + 1, "'z' has a coefficient that changes with the state"),
        (lambda z, T, f: lap(z) - f["t"] * z + T, "changes with the time"),
        (lambda z, T, f: lap(z) + z.mean() + T, "'z' must read that field"),
    ],
)
def test_a_constraint_that_is_not_linear_is_refused(constraint, text):
    with pytest.raises(sparsefr.UsageError, match=text):
        solved(constraint)


def test_stiff_terms_must_be_linear_and_part_of_a_rate():
    with pytest.raises(sparsefr.UsageError, match="stiff terms of 'T' is nonlinear"):
        rod(stiff=lambda f, p: {"T": lap(f["T"] ** 2)})
    with pytest.raises(sparsefr.UsageError, match="need a time step"):
        rod(stiff=lambda f, p: {"T": lap(f["T"])}, dt=None)


def checkerboard(comm=None):
    wide = {"shape": (12,), "boundaries": "periodic", "comm": comm}
    return solved(lambda z, T, f: z[2] - 2 * z + z[-2] + T, **wide)


@pytest.mark.parametrize("method", ["auto", "differences"])
def test_a_singular_constraint_is_named(method):
    with pytest.raises(sparsefr.RunError, match="solved field 'z' is singular"):
        sparsefr.linear_response(checkerboard(), method=method)


@pytest.mark.ranks
@pytest.mark.parametrize("ranks", [3, 4])
def test_a_split_grid_gives_the_serial_numbers(ranks):
    python(TESTS / "ranks.py", "solves_on_a_split_grid", ranks=ranks)


@pytest.mark.ranks
def test_a_failed_solve_is_an_error_on_every_rank():
    done = cli("run", f"{TESTS}/test_constraints.py:checkerboard", ranks=2, status=1)
    assert "solved field 'z'" in done.stderr
    options = "-y_ksp_max_it 2 -y_pc_type none"
    command = ["run", f"{TESTS}/test_constraints.py:tangle", "--wrt=a"]
    done = cli(*command, ranks=2, status=1, env=os.environ | {"PETSC_OPTIONS": options})
    assert "'y' and the solved field 'z' failed: it did not converge" in done.stderr
