import json

import fourier_map
import numpy as np
import pytest
import scipy.sparse.linalg
from models import Circle, Henon, VanDerPolWithTransposes, lorenz96, steep_circle
from support import (
    LORENZ,
    STEEP,
    TESTS,
    assert_matches,
    cli,
    cli_json,
    numbers,
    python,
    resumed_until_done,
)

import sparsefr
from sparsefr.adapters import from_callbacks, from_equations
from sparsefr.orbit import rewind
from sparsefr.systems.kolmogorov import Kolmogorov
from sparsefr.systems.lorenz63 import Lorenz63
from sparsefr.systems.plate import Plate
from sparsefr.systems.solenoid import Solenoid

SHORT = {"segments": 140, "segment_steps": 4, "unstable_dim": 2, "spinup": 30}


def rotors(n=6, in_parts=False, comm=None):
    """Two rotors that heat a plate, whose conduction is a field."""

    def rule(f, p):
        theta, T, mask, k = f["theta"], f["T"], f["mask"], p["k"]
        flows = sum((k + k[o]) * (T[o] - T) for o in [(1, 0), (-1, 0), (0, 1), (0, -1)])
        return {
            "theta": mask * ((2 * theta + p["g"] * (1 + T) * np.sin(theta)) % (2 * np.pi)),
            "T": 0.3 * T + flows + 0.2 + 0.4 * mask * np.cos(theta),
        }

    def conduction(i, j):
        return 0.03 + 0.01 * np.sin(i + 2 * j)

    start = {"theta": lambda rng, i, j: 2 + np.sin(i + j * j), "T": 0.2}
    return from_equations(
        rule,
        start,
        {"g": 0.3, "k": conduction if in_parts else conduction(*np.indices((n, n)))},
        {"T2": lambda f: f["T"] ** 2},
        shape=(n, n),
        boundaries=["wall", "periodic"],
        data={"mask": lambda i, j: (i == j) & np.isin(i, [1, n - 2])},
        comm=comm,
    )


def assert_agree(one, other, largest_error):
    for pair, estimate in one.derivative.items():
        assert_matches(
            estimate, (other.derivative[pair].value, other.derivative[pair].error), largest_error
        )


def test_lorenz_63_in_both_parts():
    result = sparsefr.linear_response(Lorenz63(), mode="adjoint", segments=2000)
    assert (result.verdict, result.settings["mode"]) == ("reliable", "adjoint")
    for name, truth in LORENZ.items():
        assert_matches(result.derivative["z", name], truth, 0.008)
    assert_matches(result.shadowing["z", "sigma"], (0.1338, 0.0001), 0.0005)


@pytest.mark.parametrize("make", [lambda: Solenoid(dim=4), lambda: Plate(n=6, rotors=2)])
def test_the_built_in_maps_agree_with_the_tangent(make):
    settings = {"segments": 600, "segment_steps": 5}
    adjoint, tangent = (
        sparsefr.linear_response(make(), mode=m, **settings) for m in ("adjoint", "tangent")
    )
    assert adjoint.verdict == tangent.verdict == "reliable"
    assert_agree(adjoint, tangent, 0.04)


def test_a_steady_flow_with_conserved_means_agrees_with_the_tangent():
    adjoint, tangent = (
        sparsefr.linear_response(Kolmogorov(n=10, viscosity=0.5), mode=mode, segments=40)
        for mode in ("adjoint", "tangent")
    )
    assert adjoint.verdict == "reliable"
    for pair, estimate in tangent.derivative.items():
        assert adjoint.derivative[pair].value == pytest.approx(estimate.value, rel=1e-4)


def test_fifty_fourier_coefficients_against_the_exact_gradient():
    exact, system = fourier_map.exact_gradient(), fourier_map.system()
    results = [sparsefr.linear_response(system, segments=2500, seed=seed) for seed in range(3)]
    assert {(r.verdict, r.settings["mode"]) for r in results} == {("reliable", "adjoint")}
    values, errors = np.array([[*vars(r.derivative["J", "c"]).values()] for r in results]).swapaxes(
        0, 1
    )
    assert np.linalg.norm(errors, axis=1).max() < 0.5 * np.linalg.norm(exact)
    assert 0.7 < np.sqrt(np.mean(((values - exact) / errors) ** 2)) < 1.25


def test_an_arrays_sums_are_those_of_its_sampled_series():
    result = sparsefr.linear_response(
        rotors(), method="covariance", window=4, **{**SHORT, "segments": 600}
    )
    series = result.series[0]
    uniform = series.settings["wrt"].index("k (uniform)")
    assert result.shadowing["T2", "k"].value.sum() == pytest.approx(
        series.sensitivity[:, 0, uniform].mean() / 4
    )
    tangent = sparsefr.linear_response(
        rotors(), mode="tangent", method="covariance", window=4, **{**SHORT, "segments": 600}
    )
    ours, theirs = (r.derivative["T2", "k"] for r in (result, tangent))
    assert np.linalg.norm(ours.value - theirs.value) < 0.05 * np.linalg.norm(theirs.value)


def heated_rod():
    def rate(f, p):
        return {"T": f["T"][-1] - 2 * f["T"] + f["T"][1] + p["q"] - f["T"] ** 4}

    return from_equations(
        rate,
        {"T": 0.5},
        {"q": np.linspace(0.2, 1, 20)},
        {"J": lambda f: f["T"] ** 2},
        0.2,
        boundaries="wall",
    )


def oscillators():
    def rate(f, p):
        x, y = f["x"], f["y"]
        return {"x": y + 2 * (x[-1] - 2 * x + x[1]), "y": p["q"] * (1 - x**2) * y - x}

    return from_equations(
        rate,
        {"x": 2.0, "y": 0.0},
        {"q": np.linspace(0.6, 1.4, 12)},
        {"J": lambda f: f["y"] ** 2},
        0.05,
        boundaries={"slope": 0},
    )


@pytest.mark.parametrize("make", [heated_rod, oscillators])
def test_a_fields_gradient_on_a_steady_state_and_on_a_cycle(make):
    system = make()
    result, q = sparsefr.linear_response(system), system.parameters["q"]
    assert (result.verdict, result.settings["mode"]) == ("reliable", "adjoint")
    assert "confirm " in str(result) and all(result.settings["confirmation"].values())
    gradient, none = result.derivative["J", "q"], np.empty((system.segment_hints.rows, 0))

    def mean(values, steps=60_000):
        system.parameters["q"], history = values, np.zeros((steps, 1))
        start = system.initial_state(None), none, none, np.empty((0, len(none), 0))
        system.advance_segment(
            sparsefr.Segment(*start, (), np.empty((steps, 0)), history, np.empty((1, 0)))
        )
        return np.average(history[steps // 3 :, 0], weights=np.hanning(steps - steps // 3) ** 3)

    for direction in np.random.default_rng(0).normal(size=(3, len(q))):
        slope = (mean(q + 1e-4 * direction) - mean(q - 1e-4 * direction)) / 2e-4
        assert gradient.value @ direction == pytest.approx(slope, rel=1e-3)
    assert np.linalg.norm(gradient.error) < 1e-2 * np.linalg.norm(gradient.value)


def test_a_few_snapshots_and_short_tapes_give_the_same_answer(monkeypatch):
    plain = sparsefr.linear_response(rotors(), method="covariance", **SHORT)
    for name in ("_SNAPSHOT_NUMBERS", "_TAPE_NUMBERS"):
        monkeypatch.setattr(rewind, name, 1)
    monkeypatch.setattr(rewind, "_FEWEST_STATES", 3)
    in_windows = sparsefr.linear_response(rotors(), method="covariance", **SHORT).series[0].trace
    # Each window starts e afresh, and a margin leaves e^-11 of that start.
    error = np.abs(in_windows - plain.series[0].trace).max()
    assert 0 < error < 1e-4 * plain.series[0].trace.std()
    monkeypatch.setattr(rewind, "_FEWEST_SNAPSHOTS", rewind._USUAL_SNAPSHOTS)
    frugal = sparsefr.linear_response(rotors(), method="covariance", **SHORT)
    np.testing.assert_allclose(frugal.series[0].trace, plain.series[0].trace, atol=1e-9)
    np.testing.assert_allclose(frugal.series[0].sensitivity, plain.series[0].sensitivity, atol=1e-9)


def test_a_run_that_is_stopped_at_every_chance_gives_the_same_bits(tmp_path):
    settings = {**SHORT, "segments": 12, "method": "covariance"}
    resumed, stops = resumed_until_done(
        lambda **job: sparsefr.linear_response(rotors(), **settings, **job), out=tmp_path
    )
    assert stops > 50
    assert numbers(resumed) == numbers(sparsefr.linear_response(rotors(), **settings))
    assert numbers(sparsefr.load(tmp_path)) == numbers(resumed)


def test_folders_extend_merge_and_report(tmp_path):
    for seed in (1, 2):
        sparsefr.linear_response(rotors(), seed=seed, out=tmp_path / str(seed), **SHORT)
    longer = {**SHORT, "segments": 420, "seed": 2}
    extended = sparsefr.linear_response(rotors(), out=tmp_path / "2", **longer).shadowing["T2", "k"]
    unbroken = sparsefr.linear_response(rotors(), **longer).shadowing["T2", "k"]
    np.testing.assert_allclose(
        extended.value, unbroken.value, atol=1e-5 * np.abs(unbroken.value).max()
    )
    short, merged = sparsefr.load(tmp_path / "1"), sparsefr.merge([tmp_path / "1", tmp_path / "2"])
    pooled = (short.shadowing["T2", "k"].value + 3 * extended.value) / 4
    np.testing.assert_allclose(merged.shadowing["T2", "k"].value, pooled, rtol=1e-9)
    assert (
        json.loads((tmp_path / "1/result.json").read_text())["derivative"]["T2"]["k"]["value"]
        is None
    )
    cli("report", tmp_path / "2")
    assert "The error of d T2 / d k" in (tmp_path / "2/report.html").read_text()
    with pytest.raises(sparsefr.UsageError, match="window cannot be changed"):
        sparsefr.load(tmp_path / "1", window=3)


def test_a_tolerance_holds_for_an_array_in_its_norm():
    result = sparsefr.linear_response(rotors(), "k", tolerance=0.05, segment_steps=4)
    value, error = map(np.linalg.norm, vars(result.derivative["T2", "k"]).values())
    assert 0.01 * value < error <= 0.05 * value


def circle_by_callbacks(wrap):
    def jacobian(x, p):
        return wrap(np.array([2 + p["g"] * np.cos(x)]))

    def step(x, p):
        return (2 * x + p["g"] * np.sin(x)) % (2 * np.pi)

    return from_callbacks(
        step, [1.0], {"g": 0.3}, {"cos": np.cos}, periods=[2 * np.pi], jacobian=jacobian
    )


@pytest.mark.parametrize(
    "wrap", [np.asarray, scipy.sparse.csr_array, scipy.sparse.linalg.aslinearoperator]
)
def test_callbacks_are_transposed(wrap):
    tests = [t for t in sparsefr.check(circle_by_callbacks(wrap)).tests if t.test == "dot-product"]
    assert [test.status for test in tests] == ["ok"] * 7


def test_callbacks_give_the_unstable_part():
    system = from_callbacks(
        *(steep_circle, [1.0], {"g": 0.2}, {"cos": np.cos}, None, [2 * np.pi]),
        jacobian=lambda x, p: np.array([2 + 2 * p["g"] * np.cos(2 * x)]),
        perturbation_transpose=lambda x, p, w: {"g": np.sin(2 * x) @ w},
    )
    result = sparsefr.linear_response(system, mode="adjoint", segments=600)
    assert_matches(result.derivative["cos", "g"], STEEP, 0.05)


def test_a_system_without_transposes_is_told_which_it_lacks():
    with pytest.raises(
        sparsefr.UsageError, match="no apply_jacobian_transpose, objective_gradient"
    ):
        sparsefr.linear_response(Circle(), mode="adjoint")
    with pytest.raises(sparsefr.UsageError, match="give `jacobian_transpose`"):
        sparsefr.linear_response(circle_by_callbacks(lambda J: J.__matmul__), mode="adjoint")
    with pytest.raises(sparsefr.UsageError, match="Did you mean 'adjoint'"):
        sparsefr.linear_response(Circle(), mode="adjoin")

    class Changed(Solenoid):
        def apply_jacobian(self, e):
            return super().apply_jacobian(e)

    with pytest.raises(sparsefr.UsageError, match="no apply_jacobian_transpose"):
        sparsefr.linear_response(Changed(), mode="adjoint")


@pytest.mark.parametrize(
    ("kind", "name"),
    [
        *(
            (Solenoid, name)
            for name in (
                "apply_jacobian_transpose",
                "objective_gradient",
                "apply_hessian_transpose",
            )
        ),
        *(
            (VanDerPolWithTransposes, name)
            for name in ("rhs_jacobian_transpose", "rhs_hessian_transpose")
        ),
    ],
)
def test_a_wrong_transpose_is_named_and_bars_reliable(kind, name):
    wrong = type(
        "Wrong", (kind,), {name: lambda self, *given: 1.02 * getattr(kind, name)(self, *given)}
    )
    assert sparsefr.check(wrong()).failed == [name]
    result = sparsefr.linear_response(
        wrong(),
        mode="adjoint",
        method="covariance",
        segments=8,
        segment_steps=3,
        unstable_dim=20 if kind is Solenoid else 1,
        spinup=99,
    )
    assert result.verdict != "reliable"
    assert any(name in warning for warning in result.warnings)


@pytest.mark.long
def test_without_hyperbolicity_few_parameters_get_differences():
    result = sparsefr.linear_response(lorenz96(), mode="adjoint", steps=1_000_000)
    assert result.settings["estimator"]["x"]["F"] == "differences"
    assert_matches(result.derivative["x", "F"], (0.1355, 0.0007), 0.004)


def test_covariant_vectors_and_angles(tmp_path):
    spectrum = sparsefr.lyapunov(system := Lorenz63(), 3, vectors=True, segments=600, out=tmp_path)
    along_flow = system.velocity(spectrum.state)
    assert abs(spectrum.vectors[:, 1] @ along_flow) == pytest.approx(
        np.linalg.norm(along_flow), rel=1e-6
    )
    np.testing.assert_array_equal(sparsefr.load(tmp_path).vectors, spectrum.vectors)

    def linear(matrix):
        return from_callbacks(
            lambda x, p: matrix @ x % 1,
            [0.31, 0.77],
            {"a": 0.0},
            {"x": lambda x: x[0]},
            periods=1,
            jacobian=lambda x, p: matrix,
        )

    # The directions of a linear map are its eigenvectors.
    matrix = np.array([[3.0, 2.0], [1.0, 1.0]])
    cat = sparsefr.lyapunov(linear(matrix), 2, vectors=True, segments=60)
    vectors = np.linalg.eig(matrix)[1]
    np.testing.assert_allclose(np.abs(cat.vectors), np.abs(vectors), atol=1e-6)
    np.testing.assert_allclose(
        cat.angles, np.degrees(np.arccos(abs(vectors[:, 0] @ vectors[:, 1]))), atol=1e-4
    )
    assert "stay apart" in repr(cat)

    class Transposed(Henon):
        def apply_jacobian_transpose(self, w):
            return self.apply_jacobian(np.eye(2)).T @ w

    assert "does not look hyperbolic" in repr(
        sparsefr.lyapunov(Transposed(), vectors=True, segments=1500)
    )


def on_ranks(folder):
    """Each rank holds its part of the field, and gets its part of the gradient."""
    from petsc4py import PETSc

    comm, settings = sparsefr.ensemble_comm(1), {"method": "covariance", **SHORT}
    whole, system = sparsefr.linear_response(rotors(), **settings), rotors(in_parts=True, comm=comm)
    for _ in range(2):  # the second is the stored result
        result = sparsefr.linear_response(system, out=folder, **settings)
        for part in ("shadowing", "unstable"):
            expected = getattr(whole, part)["T2", "k"].value.ravel()[system.parameter_parts["k"][1]]
            np.testing.assert_allclose(getattr(result, part)["T2", "k"].value, expected, atol=1e-9)
    for other in (sparsefr.load(folder), sparsefr.linear_response(rotors(comm=comm), **settings)):
        np.testing.assert_allclose(
            other.derivative["T2", "k"].error, whole.derivative["T2", "k"].error, rtol=1e-5
        )

    settings = {
        "mode": "adjoint",
        "segments": 20,
        "segment_steps": 4,
        "spinup": 9,
        "method": "covariance",
    }
    for make, u in (
        (lambda comm: Plate(7, 3, comm=comm), 3),
        (lambda comm: Kolmogorov(10, 0.5, comm=comm), 0),
    ):
        system, start = make(comm), 0.3 * np.sin(np.arange(make(None).segment_hints.rows) ** 2)
        if comm.rank == 0:
            np.save(f"{folder}-{u}.npy", start)
        comm.barrier()
        serial, split = (
            sparsefr.linear_response(
                s, unstable_dim=u, initial_state=f"{folder}-{u}.npy", **settings
            )
            for s in (make(None), system)
        )
        for name in ("sensitivity", "trace"):
            np.testing.assert_allclose(
                *(getattr(r.series[0], name) for r in (serial, split)), atol=1e-8
            )

    def as_petsc(dense):
        return PETSc.Mat().createAIJ((1, 1), csr=([0, 1], [0], dense.ravel()), comm=PETSc.COMM_SELF)

    assert sparsefr.check(circle_by_callbacks(as_petsc)).tests[-2].test == "dot-product"


@pytest.mark.ranks
@pytest.mark.parametrize("ranks", [2, pytest.param(3, marks=pytest.mark.long)])
def test_ranks_give_the_serial_gradient(ranks, tmp_path):
    script = "import sys, test_adjoint; test_adjoint.on_ranks(sys.argv[1])"
    python("-m", "mpi4py", "-c", script, tmp_path / "run", cwd=TESTS, ranks=ranks)


@pytest.mark.ranks
@pytest.mark.long
def test_a_run_resumes_on_other_ranks_and_pools_an_ensemble(tmp_path):
    settings = {**SHORT, "method": "covariance", "ensemble": 2}
    for _ in range(2):
        with pytest.raises(sparsefr.Stopped):
            sparsefr.linear_response(
                rotors(), out=tmp_path, walltime=0.25, **{**settings, "segments": 1000}
            )
    flags = [f"--{name.replace('_', '-')}={value}" for name, value in settings.items()]
    result = cli_json(
        "run",
        f"{TESTS}/test_adjoint.py:rotors",
        *flags,
        "--segments=1000",
        "--out",
        tmp_path,
        ranks=4,
    )
    serial = sparsefr.linear_response(rotors(), **{**settings, "segments": 1000})
    np.testing.assert_allclose(
        result["shadowing"]["T2"]["k"]["value"], serial.shadowing["T2", "k"].value, atol=1e-8
    )
