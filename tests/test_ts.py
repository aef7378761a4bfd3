"""A PETSc TS, coupled as it is."""

import numpy as np
import pytest
from petsc4py import PETSc
from scipy.integrate import solve_ivp
from support import LORENZ, TESTS, assert_matches, numbers, python, resumed_until_done
from ts_solvers import demo, heated, lorenz, make_heat, ode

import sparsefr
from sparsefr.adapters import from_ts

STEADY = {"unstable_dim": 0, "segments": 24, "segment_steps": 10, "spinup": 300}
FIXED = "-ts_adapt_type none"


def cubic(settings, jacobian=lambda t, u: -3 * np.diag(u**2), prepare=lambda ts: None):
    """du/dt = q - u^3, so at q = 8, u = 2 and du/dq = 1 / 12."""
    p = {"q": 8.0}
    prepare(ts := ode(settings, lambda t, u: p["q"] - u**3, jacobian, [1.0], 0.02))
    return from_ts(ts, p, {"u": np.sum})


def slope_of(result):
    assert result.verdict == "reliable"
    return next(iter(result.derivative.values())).value


@pytest.mark.parametrize(
    ("settings", "has_mass"),
    [
        ("-ts_type beuler", False),
        ("-ts_type cn", True),
        ("-ts_type theta -ts_theta_theta 0.7", True),
        ("-ts_type theta -ts_theta_theta 0.6 -ts_theta_endpoint", False),
        ("-ts_type cn -snes_lag_jacobian -2 -snes_rtol 1e-13 -snes_stol 1e-14", True),
        ("-ts_type euler", False),
        ("-ts_type ssp", False),
        ("-ts_type ssp -ts_ssp_type rks3 -ts_ssp_nstages 4", False),
        (f"-ts_type rk -ts_rk_type 5dp {FIXED}", False),
    ],
)
def test_every_operator_and_transpose_follows_the_ts(settings, has_mass):
    report = sparsefr.check(lorenz(settings, has_mass))
    assert {test.status for test in report.tests} == {"ok"}, str(report)
    assert {"advance_segment", "apply_dX_transpose"} <= {test.operator for test in report.tests}


@pytest.mark.parametrize("settings", ["-snes_mf_operator", "-ksp_type cg -pc_type gamg"])
def test_tangents_use_the_solvers_own_ksp(settings):
    system, _ = heated(PETSc.COMM_SELF, settings)
    exact, _ = heated(PETSc.COMM_SELF, "-ksp_type preonly -pc_type lu")
    e, found = np.random.default_rng(0).normal(size=(25, 3)), []
    for each in (system, exact):
        each.prepare_tangents()
        each.linearize(np.ones(25))
        found.append([each.apply_jacobian(e), each.apply_jacobian_transpose(e)])
    assert np.abs(found).mean() > 0.1
    np.testing.assert_allclose(*found, atol=1e-8)


def test_a_chaotic_ts_gets_the_fast_response():
    system = lorenz("-ts_type rk -ts_rk_type 4", dt=0.02)
    settings = {"unstable_dim": 1, "segment_steps": 20, "segments": 70, "spinup": 200}
    result = sparsefr.linear_response(system, "rho", method="covariance", **settings)
    assert_matches(result.derivative["z", "rho"], LORENZ["rho"], 0.2)


@pytest.mark.parametrize("mode", ["tangent", "adjoint"])
def test_a_constraint(mode):
    """du/dt = 2 - v, with 0 = v - k u^2. So u = sqrt(2 / k)."""
    p = {"k": 0.5}
    ts = ode(
        "-ts_type beuler",
        lambda t, u: np.array([2 - u[1], u[1] - p["k"] * u[0] ** 2]),
        lambda t, u: np.array([[0, -1], [-2 * p["k"] * u[0], 1]]),
        *([1.0, 0.5], 0.1, lambda: np.diag([1.0, 0.0])),
    )
    result = sparsefr.linear_response(from_ts(ts, p, {"u": lambda u: u[0]}), mode=mode, **STEADY)
    assert slope_of(result) == pytest.approx(-2.0, rel=1e-6)
    assert result.settings["mode"] == mode


def test_the_steady_gradient_is_that_of_tsadjoint():
    system, cells = heated(PETSc.COMM_SELF)
    ours = sparsefr.linear_response(system, "source", **STEADY)
    assert ours.settings["mode"] == "adjoint"

    ts = make_heat(5, dict(system.parameters), PETSc.COMM_SELF)
    by_source = PETSc.Mat().createDense(25, array=-np.eye(25), comm=PETSc.COMM_SELF)
    ts.setIJacobianP(lambda *_: None, by_source)
    ts.getSNES().ksp.setTolerances(rtol=1e-12)
    ts.getSNES().setForceIteration(True)
    ts.setSaveTrajectory()
    ts.setMaxSteps(100)
    ts.solve(u := ts.getSolution())
    on_u, on_source = u.duplicate(2 * u.array_r * (1 + cells % 5) / 25), u.duplicate(np.zeros(25))
    ts.setCostGradients([on_u], [on_source])
    ts.adjointSolve()
    ts.removeTrajectory()
    assert on_source.array_r.min() > 1e-3
    np.testing.assert_allclose(ours.derivative["u2", "source"].value, on_source.array_r, rtol=1e-6)


@pytest.mark.parametrize(
    ("reason", "settings", "more"),
    [
        ("of type bdf", f"-ts_type bdf {FIXED}", {}),
        ("of type arkimex", "-ts_type arkimex", {}),
        ("adapts its steps", "-ts_type rk", {}),
        ("adapts its steps", "-ts_type cn -ts_adapt_type basic", {}),
        ("Jacobian", "-ts_type beuler -snes_fd", {"jacobian": None}),
        ("Jacobian", "-ts_type euler", {"jacobian": None}),
        ("inexact", "-ts_type beuler", {"jacobian": lambda t, u: -2 * np.diag(u**2)}),
        ("let its SNES iterate", "-ts_type beuler -snes_type ksponly", {}),
        ("after its steps", "-ts_type cn", {"prepare": lambda ts: ts.setPostStep(lambda ts: 0)}),
    ],
)
def test_any_other_ts_gets_differences_and_the_reason(reason, settings, more):
    result = sparsefr.linear_response(system := cubic(settings, **more), steps=4000)
    assert slope_of(result) == pytest.approx(1 / 12, rel=2e-3)
    assert result.averages and reason in str(result)
    with pytest.raises(sparsefr.UsageError, match=reason):
        sparsefr.linear_response(system, mode="adjoint")


def test_loose_tolerances_are_tightened_and_do_not_freeze_the_state():
    result = sparsefr.linear_response(cubic("-ts_type beuler -snes_atol 0.01"), steps=4000)
    assert slope_of(result) == pytest.approx(1 / 12, rel=1e-3)
    assert any("tightened to" in warning and "-snes_atol" in warning for warning in result.warnings)
    assert not cubic("-ts_type beuler").notes


@pytest.mark.parametrize("retries", ["", "-ts_max_snes_failures unlimited"])
def test_a_failed_solve_is_an_error(retries):
    system = cubic(f"-ts_type beuler -snes_max_it 3 {retries}")
    with pytest.raises(sparsefr.RunError, match=r"nonlinear solve \(SNES\) failed"):
        sparsefr.linear_response(system, {"q": 1e3})


def test_a_callbacks_exception_is_named():
    def rate(t, u):
        if p["q"] > 8.5:
            raise ValueError("too hot")
        return p["q"] - u**3

    ts, p = ode("-ts_type bdf", rate, lambda t, u: -3 * u[0] ** 2, [1.0], 0.02), {"q": 8.0}
    with pytest.raises(sparsefr.RunError, match="too hot"):
        sparsefr.linear_response(from_ts(ts, p, {"u": np.sum}), steps=4000)


def test_a_linear_ts_follows_its_parameters():
    """PETSc would keep its Jacobian, and with one Newton step the answer would then be wrong."""
    p = {"k": 2.0}
    ts = ode("-snes_lag_jacobian -2", lambda t, u: 1 - p["k"] * u, lambda t, u: -p["k"], [0.0], 0.1)
    ts.setType("beuler")
    ts.setProblemType(ts.ProblemType.LINEAR)
    system = from_ts(ts, p, {"u": np.sum})
    assert sparsefr.check(system)
    system.parameters["k"] = 5.0
    assert system.step(np.zeros(1)) == pytest.approx(0.1 / 1.5, rel=1e-12)
    assert p == {"k": 2.0}


def test_brief_forcing_is_seen_and_a_run_resumes(tmp_path):
    """A pulse in one step of every 40, which is off at the start."""
    p = {"height": 1.0}

    def rate(t, u):
        return p["height"] * (3.05 < t % 4 < 3.15) - u

    def run(**job):
        ts = ode("-ts_type beuler", rate, lambda t, u: -1.0, [0.0], 0.1)
        settings = {**STEADY, "segment_steps": 40, "method": "shadowing"}
        return sparsefr.linear_response(from_ts(ts, p, {"u": np.sum}), **settings, **job)

    assert (whole := run()).derivative["u", "height"].value == pytest.approx(1 / 40, rel=1e-4)
    resumed, stops = resumed_until_done(run, out=tmp_path)
    assert stops > 10 and numbers(resumed) == numbers(whole)


@pytest.mark.parametrize("settings", ["", "-imexform", "-implicitform"])
def test_petsc4pys_van_der_pol_demo(settings):
    def mean_square(mu):
        def rate(t, u):
            return u[1], mu * ((1 - u[0] ** 2) * u[1] - u[0]), u[0] ** 2

        def turns(t, u):
            return u[1]

        found = solve_ivp(rate, (0, 60), [2, 0, 0], events=turns, rtol=1e-11, atol=1e-12)
        return np.ptp(found.y_events[0][-3:, 2]) / np.ptp(found.t_events[0][-3:])

    names = demo("vanderpol.py", f"-mu 2 -ts_time_step 0.04 {settings}")
    names["ts"].setSolution(names["u"])
    system = from_ts(names["ts"], vars(names["ode"]), {"x2": lambda u: u[0] ** 2})
    truth = (mean_square(2.01) - mean_square(1.99)) / 0.02
    result = sparsefr.linear_response(system, method="differences", steps=12_000)
    assert slope_of(result) == pytest.approx(truth, rel=0.03)
    assert bool(sparsefr.check(system)) == ("implicit" in settings)


def test_a_ts_that_is_not_ready_is_refused():
    with pytest.raises(sparsefr.UsageError, match="petsc4py TS"):
        from_ts(None, {}, {})
    with pytest.raises(sparsefr.UsageError, match="setSolution"):
        from_ts(PETSc.TS().create(PETSc.COMM_SELF), {"q": 1.0}, {"u": np.sum})


@pytest.mark.ranks
@pytest.mark.parametrize("ranks", [2, 3])
def test_a_distributed_ts(ranks):
    checks = ["serial_gradient_on_all_ranks", "the_heat_demo_and_a_failed_solve"]
    python(TESTS / "ts_solvers.py", *checks[: 4 - ranks], ranks=ranks)


def test_forcing_by_the_number_of_the_step():
    p, sun = {"a": 1.0}, np.maximum(0, -np.cos(2 * np.pi * np.arange(40) / 40))
    ts = ode(
        "-ts_type euler",
        lambda t, u: p["a"] * (1 + 3 * sun[ts.getStepNumber() % 40]) - u,
        lambda t, u: -np.eye(1),
        [0.0],
        0.1,
    )
    result = sparsefr.linear_response(from_ts(ts, p, {"u": np.sum}), steps=20_000)
    assert slope_of(result) == pytest.approx(1 + 3 * sun.mean(), rel=1e-3)


def test_steps_that_a_function_sets_are_weighed():
    def limit(ts):
        ts.setTimeStep(min(0.2, 0.05 / (abs(ts.getSolution().array_r[0]) + 1e-12)))

    p, settings = {"A": 2.0}, f"-ts_type rk -ts_rk_type 4 {FIXED}"
    ts = ode(settings, lambda t, u: p["A"] * np.sin(t) - u, None, [0.0], 0.1)
    ts.setPostStep(limit)
    result = sparsefr.linear_response(from_ts(ts, p, {"u2": np.square}), steps=20_000)
    assert slope_of(result) == pytest.approx(1, rel=5e-3)


def test_a_monitor_may_watch_and_may_not_act():
    def monitored(monitor):
        p, boost = {"q": 8.0}, [0.0]
        ts = ode("-ts_type euler", lambda t, u: p["q"] + boost[0] - u, None, [1.0], 0.02)
        ts.setMonitor(lambda ts, n, t, u: monitor(n, boost))
        return from_ts(ts, p, {"u": np.sum})

    watching = monitored(lambda n, boost: None)
    assert slope_of(sparsefr.linear_response(watching, steps=20_000)) == pytest.approx(1, 1e-4)
    for acts_at in (range(30, 40), range(4000, 10**9)):
        with pytest.raises(sparsefr.UsageError, match="monitor of the TS changes its run"):
            monitored(lambda n, boost, steps=acts_at: boost.__setitem__(0, n in steps))


@pytest.mark.parametrize(
    ("settings", "words"),
    [("-ts_type glee", "state beside its solution"), ("-ts_time_span 0,1,2", "ts_time_span")],
)
def test_a_ts_that_cannot_be_restarted_or_prolonged_is_refused(settings, words):
    with pytest.raises(sparsefr.UsageError, match=words):
        cubic(settings)


def test_crank_nicolson_needs_a_consistent_start():
    def constrained(start):
        p, jacobian = {"a": 2.0}, np.array([[-1.0, 1], [-1, -1]])
        rate, mass = lambda t, z: jacobian @ z + [0, p["a"]], lambda: np.diag([1.0, 0])
        ts = ode("-ts_type cn", rate, lambda t, z: jacobian, start, 0.1, mass)
        return from_ts(ts, p, {"y2": lambda z: z[1] ** 2})

    with pytest.raises(sparsefr.UsageError, match="alternates from step to step"):
        constrained([0, 0])
    result = sparsefr.linear_response(constrained([0.5, 1.5]), method="differences", steps=8000)
    assert slope_of(result) == pytest.approx(1, rel=0.01)


def test_a_loose_linear_solve_is_tightened():
    p, L = {"q": 1.0}, 100 * (np.eye(30, k=1) + np.eye(30, k=-1) - 2 * np.eye(30))
    settings = "-ts_type beuler -snes_type ksponly -ksp_type gmres -pc_type jacobi -ksp_rtol 0.3"
    ts = ode(
        settings, lambda t, u: L @ u + p["q"] * np.cos(np.pi * t), lambda t, u: L, [0] * 30, 0.1
    )
    system = from_ts(ts, p, {"u2": lambda u: np.mean(u**2)})
    wave = np.linalg.solve((1 - np.exp(-0.1j * np.pi)) / 0.1 * np.eye(30) - L, np.ones(30))
    result = sparsefr.linear_response(system, steps=10_000, segments=60)
    assert slope_of(result) == pytest.approx(np.mean(abs(wave) ** 2), rel=1e-3)


def test_a_linear_problem_with_an_explicit_scheme_passes_its_check():
    p, A = {"k": 1.3}, np.array([[-1, 0.3], [0.2, -2]])
    ts = ode(
        "-ts_type euler", lambda t, u: 8 + p["k"] * A @ u, lambda t, u: p["k"] * A, [1, 2], 0.02
    )
    ts.setProblemType(PETSc.TS.ProblemType.LINEAR)
    report = sparsefr.check(from_ts(ts, p, {"u2": lambda u: u @ u}))
    assert report.ok, report
