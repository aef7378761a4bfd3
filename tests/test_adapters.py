import subprocess
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse
from models import TWO_PI, Circle
from scipy.sparse.linalg import aslinearoperator
from support import LORENZ, SOLENOID, TESTS, assert_matches, cli, numbers, python

import sparsefr
from sparsefr.adapters import from_callbacks, from_executable, from_jax, from_library, from_step
from sparsefr.parallel.group import Group
from sparsefr.stepping.operator_loop import advance_by_operators
from sparsefr.stepping.stepper import Stepper


def solenoid(xp):
    def step(x, p):
        y = 0.05 * x[0] + p["gamma"] + 0.1 * xp.cos(5 * x[1:]).sum()
        theta = (2 * x[1:] + p["gamma"] * (1 + x[0]) * xp.sin(2 * x[1:])) % TWO_PI
        return xp.concatenate([y[None], theta])

    objectives = {"phi": lambda x: x[0] ** 3 + 0.005 * ((x[1:] - np.pi) ** 2).sum()}
    return step, np.random.default_rng(0).uniform(0, 1, 21), {"gamma": 0.1}, objectives


@pytest.mark.long
def test_solenoid_through_from_step():
    system = from_step(*solenoid(np), periods=[0] + [TWO_PI] * 20)
    result = sparsefr.linear_response(system, segments=2500)
    assert (result.verdict, result.settings["unstable_dim"]) == ("reliable", 20)
    assert_matches(result.derivative["phi", "gamma"], SOLENOID, 0.025)


@pytest.mark.long
def test_solenoid_through_from_jax():
    import jax.numpy as jnp

    result = sparsefr.linear_response(from_jax(*solenoid(jnp)), segments=8000, segment_steps=10)
    assert result.verdict == "reliable"
    assert_matches(result.derivative["phi", "gamma"], SOLENOID, 0.012)


def test_a_large_jax_system_goes_a_few_columns_at_a_time():
    import jax.numpy as jnp

    rng, m = np.random.default_rng(0), 2**15
    system = from_jax(
        lambda x, p: p["a"] * jnp.sin(x) + jnp.roll(x, 1) ** 2,
        rng.uniform(0, 0.5, m),
        {"a": 0.7},
        {"J": lambda x: (x**2).mean()},
    )
    stepper = Stepper(system, Group())
    blocks = stepper.origin, *(rng.normal(size=s) for s in ((m, 19), (m, 1), (1, m, 17)))
    fused, plain = (
        stepper.segment(blocks[0].copy(), 2, *map(np.copy, blocks[1:]), ["a"], True) for _ in "12"
    )
    system.advance_segment(fused)
    advance_by_operators(stepper.guard, plain)
    for name in ("x", "e", "v", "r", "objectives", "sensitivity"):
        np.testing.assert_allclose(getattr(fused, name), getattr(plain, name), atol=1e-12)


@pytest.mark.long
def test_lorenz_through_from_step_finds_the_unstable_part():
    import numba

    @numba.njit
    def rhs(state, sigma):
        x, y, z = state
        return np.array([sigma * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z])

    @numba.njit
    def advance(x, sigma):
        k1 = rhs(x, sigma)
        k2 = rhs(x + 0.01 * k1, sigma)
        k3 = rhs(x + 0.01 * k2, sigma)
        return x + 0.02 / 6 * (k1 + 2 * k2 + 2 * k3 + rhs(x + 0.02 * k3, sigma))

    system = from_step(
        lambda x, p: advance(x, p["sigma"]),
        [1.0, 1.0, 20.0],
        {"sigma": 10.0},
        {"z": lambda x: x[2]},
        dt=0.02,
    )
    result = sparsefr.linear_response(system, segments=2000)
    assert result.verdict == "reliable"
    assert_matches(result.derivative["z", "sigma"], LORENZ["sigma"], 0.004)


def circle_step(x, p):
    return (2 * x + p["g"] * np.sin(x)) % TWO_PI


def slope(x, p):
    return 2 + p["g"] * np.cos(x)


CIRCLE = (circle_step, [1.0], {"g": 0.3}, {"cos": np.cos}, None, [TWO_PI])
SETTINGS = {"segments": 40, "unstable_dim": 1, "segment_steps": 4, "spinup": 10, "window": 2}


def assert_same_series(system, tolerance, **changes):
    """On the same orbit, every segment must give what the exact operators give."""
    settings = {**SETTINGS, **changes}
    (exact,) = sparsefr.linear_response(Circle(), initial_state=[1.0], **settings).series
    (found,) = sparsefr.linear_response(system, **settings).series
    for name in ("sensitivity", "trace", "growth"):
        expected = getattr(exact, name)
        np.testing.assert_allclose(
            getattr(found, name), expected, atol=tolerance * np.abs(expected).max()
        )
    assert sparsefr.check(system)


@pytest.mark.parametrize(
    "given",
    [
        {},
        {"jacobian": lambda x, p: np.diag(slope(x, p))},
        {"jacobian": lambda x, p: scipy.sparse.diags_array(slope(x, p)).tocsr()},
        {"jacobian": lambda x, p: aslinearoperator(np.diag(slope(x, p)))},
        {"jacobian": lambda x, p: lambda v: np.array([slope(x, p) @ v])},
        {
            "jacobian": lambda x, p: lambda e: slope(x, p)[:, None] * e,
            "hessian": lambda x, p, v: np.diag(-p["g"] * np.sin(x) * v),
            "dX": lambda x, p, name: np.diag(np.cos(x)),
            "perturbation": lambda x, p, name: np.sin(x),
            "gradient": lambda x, p: [-np.sin(x)],
            "blocks": True,
        },
    ],
    ids=["nothing", "dense", "sparse", "LinearOperator", "one vector at a time", "everything"],
)
def test_callbacks_fill_in_what_is_missing(given):
    assert_same_series(from_callbacks(*CIRCLE, **given), 1e-5)


def test_callbacks_that_assemble_into_one_petsc_matrix():
    # In a process of its own, so that this one never starts MPI.
    python("-c", "import test_adapters as t; t.check_petsc_matrix()", cwd=TESTS)


def check_petsc_matrix():
    from petsc4py import PETSc

    matrix = PETSc.Mat().createAIJ((1, 1), nnz=1)

    def jacobian(x, p):
        matrix[0, 0] = slope(x, p)[0]
        matrix.assemble()
        return matrix

    assert_same_series(from_callbacks(*CIRCLE, jacobian=jacobian), 1e-7)


@pytest.mark.parametrize(
    ("changes", "tolerance"),
    [({}, 1e-3), ({"method": "fast-response"}, 1e-3), ({"segment_steps": 13}, 5e-3)],
)
def test_differences_of_whole_segments(changes, tolerance):
    assert_same_series(from_step(*CIRCLE), tolerance, **changes)


def test_differences_follow_the_scale_of_the_state():
    def step(x, p):
        return np.array([0.5 * x[0] + 5e4 + 1e7 * p["nu"], 0.5 * x[1] + 1e-4 * np.sin(x[0] * 1e-5)])

    system = from_step(step, [1e5, 1e-4], {"nu": 1e-5}, {"y": lambda x: x[1]})
    derivative = sparsefr.linear_response(system).derivative["y", "nu"]
    assert derivative.value == pytest.approx(2e-4 * np.cos(1.002) * 200, rel=1e-4)


def test_a_step_that_works_in_place():
    def step(x, p):
        x[:] = circle_step(x, p)
        return x

    for adapter in (from_step, from_callbacks):
        assert_same_series(adapter(step, *CIRCLE[1:]), 1e-3)


def test_forgotten_periods_are_named():
    # The fixed point lies a hair below the seam, so a neighbouring run wraps and this one does not.
    system = from_step(
        lambda x, p: (x / 2 + p["c"]) % 1, [1 - 2e-12], {"c": 0.5 - 1e-12}, {"x": sum}
    )
    with pytest.raises(sparsefr.RunError, match="periods"):
        sparsefr.linear_response(system, method="covariance", unstable_dim=0, segment_steps=1)


def test_jax_in_single_precision_has_no_tangents():
    import jax.numpy as jnp

    system = from_jax(
        lambda x, p: x * jnp.ones(1, "float32") / 2 + p["g"], [1.0], {"g": 0.3}, {"x": jnp.sum}
    )
    with pytest.raises(sparsefr.UsageError, match="float32"):
        sparsefr.linear_response(system, method="covariance")


def test_a_type_error_in_a_callback_comes_out_once(tmp_path):
    (tmp_path / "mine.py").write_text(
        "import sparsefr\n"
        "def jacobian(x, p):\n    return lambda e: len(3)\n"
        "def make():\n    return sparsefr.adapters.from_callbacks(\n"
        "        lambda x, p: p['a'] * x, [1.0], {'a': 0.5}, {'x': sum}, jacobian=jacobian)\n"
    )
    error = cli("run", f"{tmp_path}/mine.py:make", status=1).stderr
    assert error.count("TypeError") == error.count("Traceback") == 1
    assert 'mine.py", line 3' in error


@pytest.fixture(scope="module")
def program(tmp_path_factory):
    path = tmp_path_factory.mktemp("a folder; with $HOME in it") / "circle"
    subprocess.run(
        ["cc", "-ffp-contract=off", TESTS / "data/circle.c", "-lm", "-o", path], check=True
    )
    return lambda name="cos", **options: from_executable(
        [path, "{steps}", "{g}"], [1.0], {"g": 0.3}, [name], periods=[TWO_PI], **options
    )


def test_an_executable(program, tmp_path):
    assert_same_series(program(workdir=tmp_path), 1e-3)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("fault", "words"),
    [("crash", "status 3"), ("hang", "timeout of 1 s"), ("half", "half written")],
)
def test_a_failing_executable_shows_its_folder_and_log_and_resumes(
    program, fault, words, tmp_path, monkeypatch
):
    calls = []

    def write_input(*arguments):
        calls.append(sparsefr.adapters.solver_files.write_input(*arguments))
        if len(calls) == 40:
            monkeypatch.setenv("FAULT", fault)

    settings = {**SETTINGS, "segments": 10, "out": tmp_path / "run", "checkpoint_every": 0}
    with pytest.raises(sparsefr.RunError, match=words) as error:
        sparsefr.linear_response(
            program(workdir=tmp_path, timeout=1, write_input=write_input), **settings
        )
    assert str(error.value).endswith("solving")
    assert (Path(str(error.value).split()[4].rstrip(":")) / "solver.log").exists()
    monkeypatch.delenv("FAULT")
    resumed = sparsefr.linear_response(program(), **settings)
    assert numbers(resumed) == numbers(
        sparsefr.linear_response(program(), **{**settings, "out": None})
    )


def test_a_command_is_never_a_shell_string():
    with pytest.raises(sparsefr.UsageError, match="list of arguments"):
        from_executable("solver | tee log", [1.0], {"g": 0.3}, ["cos"])


@pytest.mark.parametrize(
    ("source", "words"),
    [
        ("int other;", "does not define sparsefr_abi_version"),
        (
            """
    int sparsefr_abi_version() { return 2; }
    int sparsefr_create, sparsefr_initial_state, sparsefr_step, sparsefr_observe;""",
            "built for version 2",
        ),
    ],
)
def test_a_library_with_another_interface(source, words, tmp_path):
    subprocess.run(
        ["cc", "-shared", "-fPIC", "-xc", "-", "-o", tmp_path / "x.so"],
        input=source.encode(),
        check=True,
    )
    with pytest.raises(sparsefr.UsageError, match=words):
        from_library(tmp_path / "x.so")
