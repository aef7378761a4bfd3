"""Steady and periodic solvers are cheap, and so is a pilot that is given up. All is counted."""

import sys
from functools import partial
from itertools import count

import numpy as np
import pytest
from support import ROOT, assert_matches

import sparsefr
from sparsefr import linear_response
from sparsefr.adapters import from_callbacks, from_model, from_step

sys.path.append(str(ROOT / "benchmarks"))
from thrift import COUPLINGS, SOLVERS, Solver, runge_kutta


def counted_run(solver, system, **settings):
    solver.calls = 0
    result = linear_response(system, **settings)
    assert result.verdict == "reliable", result
    assert result.timing["solver_steps"] == pytest.approx(solver.calls, rel=0.01, abs=40)
    assert f"{result.timing['solver_steps']:,} steps of the solver" in str(result)
    return result


@pytest.mark.parametrize("coupling", COUPLINGS)
@pytest.mark.parametrize(("name", "most"), [("slow rod", 10), ("spiral", 10), ("Brusselator", 5)])
def test_a_solver_without_noise_costs_a_few_plain_runs(name, most, coupling, tmp_path):
    solver = SOLVERS[name]
    result = counted_run(solver, COUPLINGS[coupling](solver), out=tmp_path)
    assert solver.calls < most * solver.plain_steps()
    (parameter,) = solver.p
    truth = solver.slope(parameter)
    assert_matches(result.derivative["J", parameter], (truth, 1e-7 * truth), 1e-4 * truth)


def test_a_quick_steady_state_takes_a_few_hundred_steps_and_a_tolerance_more_digits():
    solver = SOLVERS["halving"]
    counted_run(solver, COUPLINGS["callbacks"](solver))
    assert solver.calls < 600
    for coupling in ("callbacks", "step"):
        result = counted_run(solver, COUPLINGS[coupling](solver), tolerance=1e-5)
        assert_matches(result.derivative["J", "a"], (1, 0), 1e-5)


def test_a_steady_adjoint_by_a_field_is_cheap():
    weights, calls = np.linspace(1, 2, 200), []

    def step(x, p):
        calls.append(1)
        return 0.98 * x + 0.02 * weights @ p["k"] ** 2

    system = from_callbacks(
        *(step, [0.0], {"k": np.ones(200)}, {"J": np.sum}),
        jacobian=lambda x, p: np.array([[0.98]]),
        perturbation_transpose=lambda x, p, w: {"k": np.outer(0.04 * weights * p["k"], w[0])},
    )
    result = linear_response(system)
    assert (result.verdict, result.settings["mode"]) == ("reliable", "adjoint")
    assert result.derivative["J", "k"].value == pytest.approx(2 * weights, rel=1e-6)
    assert len(calls) < 10 * np.log(1e-10) / np.log(0.98)


def theta_method(dt, theta):
    def rate(x, p):
        q = x[0] ** 2 * x[1] - 2.6 * x[0]
        return np.array([p["A"] - x[0] + q, -q])

    def slope(x):
        a, b = 2 * x[0] * x[1] - 2.6, x[0] ** 2
        return np.array([[a - 1, b], [-a, -b]])

    def step(x, p):
        y, known = x, x + dt * (1 - theta) * rate(x, p)
        for _ in range(4):
            residual = y - known - dt * theta * rate(y, p)
            y = y - np.linalg.solve(np.eye(2) - dt * theta * slope(y), residual)
        return y

    def jacobian(x, p):
        implicit = np.eye(2) - dt * theta * slope(step(x, p))
        return np.linalg.solve(implicit, np.eye(2) + dt * (1 - theta) * slope(x))

    objectives = {"J": lambda x: x[0] ** 2}
    return from_callbacks(
        step, [0.5, 2.6], {"A": 1.0}, objectives, dt=dt, jacobian=jacobian, velocity=rate
    )


@pytest.mark.parametrize(
    ("dt", "theta", "mode", "truth"),
    [
        (0.1, 0.5, "tangent", 0.79621),
        pytest.param(0.05, 1.0, "tangent", 0.70008, marks=pytest.mark.long),
        pytest.param(0.1, 0.5, "adjoint", 0.79621, marks=pytest.mark.long),
        pytest.param(0.05, 1.0, "adjoint", 0.70008, marks=pytest.mark.long),
    ],
)
def test_an_implicit_cycle_keeps_its_fast_response(dt, theta, mode, truth):
    """The truths are from two plain runs."""
    result = linear_response(theta_method(dt, theta), mode=mode)
    assert (result.verdict, result.settings["method"]) == ("reliable", "covariance")
    assert_matches(result.derivative["J", "A"], (truth, 5e-5), 1e-3 * truth)
    assert_matches(result.shadowing["J", "A"], (truth, 5e-5), 0.1 * truth)


@pytest.mark.parametrize("length", [{"steps": 20_000}, {"tolerance": 0.1}])
def test_a_pilot_that_is_given_up_is_a_small_part_of_a_turbulent_run(length):
    def rate(x, p):
        return (np.roll(x, -1) - np.roll(x, 2)) * np.roll(x, 1) - x + p["F"]

    solver = Solver(runge_kutta(rate, 0.02), 8 + np.sin(np.arange(40.0)), {"F": 8.0}, np.var, 0.02)
    result = counted_run(solver, COUPLINGS["step"](solver), **length)
    assert 0.8 * solver.calls < result.settings["steps"] < solver.calls


@pytest.mark.parametrize("adapter", ["step", "model"])
def test_a_slow_response_behind_a_quick_one_is_not_cut_short(adapter):
    def step(x, p):
        return x + np.array([0.5, 1e-3]) * (p["a"] - x)

    system = from_step(step, [0.0, 1.0], {"a": 1.0}, {"J": np.sum})
    if adapter == "model":
        system = from_model(
            lambda p: {"x": np.array([0.0, 1.0]), "p": p},
            lambda model: model.update(x=step(model["x"], model["p"])),
            *({"a": 1.0}, {"J": lambda model: model["x"].sum()}),
        )
    result = linear_response(system)
    assert result.verdict == "reliable"
    assert_matches(result.derivative["J", "a"], (2, 0), 1e-3)


@pytest.mark.parametrize("adapter", ["step", "model"])
@pytest.mark.parametrize("rounds", ["state", "parameter"])
def test_a_steady_solver_that_rounds_is_not_wrong_and_reliable(rounds, adapter):
    rng, answered = np.random.default_rng(0), 0
    for decimals, value in zip([3, 4, 5, 7] * 2, rng.uniform(0.5, 3, 8), strict=True):

        def step(x, p, decimals=decimals):
            if rounds == "state":
                return np.round(x + 0.9 * (2 * p["q"] - x), decimals)
            return x + 0.9 * (p["q"] + round(p["q"], decimals) - x)

        system = COUPLINGS[adapter](Solver(step, np.ones(1), {"q": value}, np.sum))
        result = linear_response(system, tolerance=0.01)
        if result.verdict == "reliable":
            assert_matches(result.derivative["J", "q"], (2, 0), 0.03)
            answered += 1
    assert answered >= 6


class Tank:
    """It relaxes to its supply, which `gain` may scale."""

    def __init__(self, gain, p):
        self.gain, self.a, self.history, self.count = gain, p["a"], [], 0
        self.level, self.t, self.dose, self.fuel = 0.0, 0.0, 0.0, 1.0

    def advance(self):
        self.level += 0.5 * (self.gain(self) * self.a - self.level)
        self.history.append(self.level)
        self.count += 1
        self.t = 0.1 * self.count


@pytest.mark.parametrize(
    ("gain", "truth"),
    [
        (lambda tank: 1, 1),
        (lambda tank: 1 + 500 * (tank.count % 500 == 499), 2),
        (lambda tank: np.interp(tank.t, [100, 110], [1, 3]), 3),
        (lambda tank: vars(tank).update(dose=tank.dose + tank.level) or 1 + (tank.dose > 400), 2),
        (lambda tank: vars(tank).update(fuel=0.99 * tank.fuel) or 1 + (tank.fuel < 0.01), 2),
        (lambda tank: 1 + (len(tank.history) > 400), 2),
    ],
    ids=["idle clock", "monthly pulse", "late ramp", "dose", "fuel", "history"],
)
def test_a_model_that_waits_for_its_clock_is_not_taken_for_settled(gain, truth, monkeypatch):
    monkeypatch.setattr("sparsefr.orbit.budget._BUDGET", 3e9)
    system = from_model(partial(Tank, gain), Tank.advance, {"a": 1.0}, {"J": lambda m: m.level})
    result = linear_response(system)
    assert result.verdict == "reliable"
    assert_matches(result.derivative["J", "a"], (truth, 0), 0.02)
    assert (result.timing["solver_steps"] < 1000) == (truth == 1)


def in_a_closure(p):
    level, count = 0.0, 0

    def advance(by=1):
        nonlocal level, count
        count += by
        level += by * 0.5 * ((1 + (count > 400)) * p["a"] - level)
        return level

    return advance


class Slotted:
    __slots__ = ("calendar",)

    def __init__(self):
        self.calendar = [{"days": [0]}]

    def __call__(self):
        self.calendar[0]["days"][0] += 1
        return self.calendar[0]["days"][0]


@pytest.mark.parametrize("home", ["closure", "iterator", "slots"])
def test_a_clock_is_found_wherever_a_model_keeps_it(home, monkeypatch):
    def make(p):
        return {"level": 0.0, "a": p["a"], "clock": count() if home == "iterator" else Slotted()}

    def advance(model):
        now = next(model["clock"]) if home == "iterator" else model["clock"]()
        model["level"] += 0.5 * ((1 + (now > 400)) * model["a"] - model["level"])

    monkeypatch.setattr("sparsefr.orbit.budget._BUDGET", 3e9)
    system = from_model(make, advance, {"a": 1.0}, {"J": lambda model: model["level"]})
    if home == "closure":
        system = from_model(in_a_closure, lambda own: own(), {"a": 1.0}, {"J": lambda own: own(0)})
    result = linear_response(system)
    assert result.verdict == "reliable"
    assert_matches(result.derivative["J", "a"], (2, 0), 0.02)


@pytest.mark.parametrize("adapter", ["step", "model"])
@pytest.mark.parametrize("seed", [1e-14, 1e-8])
def test_an_instability_that_is_still_tiny_is_waited_for(seed, adapter, monkeypatch):
    def step(x, p):
        return np.array([x[0] + 0.3 * (p["a"] - x[0]), x[1] + 0.01 * x[1] * (x[0] - x[1] ** 2)])

    monkeypatch.setattr("sparsefr.orbit.budget._BUDGET", 4e9)
    solver = Solver(step, np.array([0, seed]), {"a": 1.0}, lambda x: x[0] + x[1] ** 2)
    result = linear_response(COUPLINGS[adapter](solver))
    assert result.verdict == "reliable"
    assert_matches(result.derivative["J", "a"], (2, 1e-6), 0.01)


def test_constant_integers_are_no_clock():
    def step(x, p):
        return {"u": x["u"][x["order"]] / 2 + p["a"], "order": x["order"]}

    start = {"u": np.array([0.1, 0.2]), "order": np.array([1, 0])}
    system = from_step(step, start, {"a": 1.0}, {"J": lambda x: x["u"][0]})
    result = linear_response(system, method="covariance")
    assert_matches(result.derivative["J", "a"], (2, 0), 1e-5)
    assert result.timing["solver_steps"] < 3000


@pytest.mark.parametrize("coupling", COUPLINGS)
def test_one_passing_exception_is_retried_wherever_it_comes(coupling, tmp_path):
    def step(x, p):
        if solver.calls == failing:
            raise OSError("the file server is busy")
        return (x + p["a"] ** 2) / 2

    solver, failing = Solver(step, np.zeros(1), {"a": 1.0}, np.sum), 0
    counted_run(solver, COUPLINGS[coupling](solver), out=tmp_path / "unbroken")
    for failing in np.unique(np.geomspace(1, solver.calls, 24).astype(int)):
        solver.calls = 0
        result = linear_response(COUPLINGS[coupling](solver), out=tmp_path / str(failing))
        assert result.verdict == "reliable", failing
        assert_matches(result.derivative["J", "a"], (2, 0), 1e-3)


def test_a_solver_that_always_fails_shows_its_own_exception():
    with pytest.raises(ZeroDivisionError):
        sparsefr.linear_response(from_step(lambda x, p: 1 // 0, [0.0], {"a": 1.0}, {"J": np.sum}))
