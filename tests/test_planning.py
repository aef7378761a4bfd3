"""`sparsefr plan`, and the forecast that `status` and the warnings share with it."""

import re

import numpy as np
import pytest
from support import cli, cli_json, numbers

import sparsefr
from sparsefr import linear_response, plan
from sparsefr.adapters import from_callbacks, from_equations, from_step
from sparsefr.presenting.status import status_of


def ring():
    def rule(f, p):
        x = f["x"]
        return {"x": (x[1] - x[-2]) * x[-1] - x + p["F"]}

    start = {"x": 8 + np.sin(np.arange(72.0))}
    return from_equations(rule, start, {"F": 8.0}, {"J": lambda f: f["x"]}, dt=0.02)


def circle(**more):
    def step(x, p):
        return (2 * x + p["g"] * np.sin(x)) % (2 * np.pi)

    adapter = from_callbacks if more else from_step
    return adapter(step, [1.0], {"g": 0.3}, {"J": np.cos}, periods=[2 * np.pi], **more)


@pytest.mark.parametrize(
    ("words", "method"),
    [
        (["kuramoto", "--tolerance=0.02"], "differences"),
        (["solenoid", "--tolerance=0.05"], "covariance"),
    ],
)
def test_the_run_keeps_the_pilots_work_and_costs_what_was_planned(words, method, tmp_path):
    planned = cli_json("plan", *words, "--out", tmp_path)
    (low, high), (part,) = planned["steps"], cli_json("status", tmp_path)["progress"]
    assert planned["method"] == method
    assert planned["pilot"][0] < low < high <= 4 * low
    assert 0 < planned["seconds"][0] < planned["seconds"][1]
    assert 5e7 < planned["memory"] < 2e9
    assert part["share"] > 0.02  # of the forecast, and not of the budget

    result, unplanned = cli_json("run", *words, "--out", tmp_path), cli_json("run", *words)
    assert numbers(result) == numbers(unplanned)
    assert low < result["timing"]["solver_steps"] < high
    assert result["timing"]["solver_steps"] < 1.05 * unplanned["timing"]["solver_steps"]


def test_a_plan_with_a_fixed_length_knows_it():
    planned = plan(ring(), steps=3_000_000)
    assert (planned.method, planned.mode) == ("differences", None)
    assert planned.pilot[0] < 600_000
    steps = linear_response(ring(), steps=3_000_000).timing["solver_steps"]
    assert planned.steps == pytest.approx((steps, steps), rel=0.03)


def test_a_steady_solvers_pilot_is_its_whole_run(tmp_path):
    system = from_step(lambda x, p: (x + p["a"]) / 2, [0.0], {"a": 1.0}, {"J": np.sum})
    planned = plan(system, tolerance=0.05, out=tmp_path)
    assert planned.steps == (sparsefr.load(tmp_path).timing["solver_steps"],) * 2
    assert "whole run" in str(planned)


def test_a_plan_names_the_missing_callback():
    def jacobian(x, p):
        return np.array([2 + p["g"] * np.cos(x)])

    advice = " ".join(plan(circle(jacobian=jacobian), tolerance=0.3).advice)
    assert "`gradient`" in advice
    assert "`jacobian`" not in advice


def test_a_pilot_that_has_no_time_says_so_and_keeps_its_work(tmp_path):
    with pytest.raises(sparsefr.RunError, match="longer --walltime"):
        plan(circle(), tolerance=0.05, walltime=0, out=tmp_path)
    assert status_of(tmp_path).progress
    with pytest.raises(sparsefr.UsageError, match="Did you mean 'tolerance'"):
        plan(circle(), tolerence=0.05)


def test_a_missed_tolerance_names_a_length_that_comes_close():
    short = linear_response(ring(), tolerance=0.02, steps=40_000)
    (steps,) = re.findall(r"Raise --steps to ([\d.e]+),", " ".join(short.warnings))
    longer = linear_response(ring(), tolerance=0.02, steps=int(float(steps)))
    slope = longer.derivative["J", "F"]
    assert slope.error < 1.5 * 0.02 * slope.value < short.derivative["J", "F"].error
    assert "Raise --steps to 1200" in linear_response(ring(), steps=300).warnings[0]


def test_a_tolerance_costs_about_what_it_needs_and_not_the_usual_budget():
    """That is 2e7 steps. With a budget of 1e6, the error is about 2.5%."""
    results = [linear_response(ring(), tolerance=0.02, seed=seed) for seed in range(5)]
    assert all(result.verdict == "reliable" for result in results)
    assert np.median([result.timing["solver_steps"] for result in results]) < 4e6


@pytest.mark.ranks
@pytest.mark.parametrize("system", [["kuramoto"], ["lorenz63", "--ensemble=2"]])
def test_a_plan_on_two_ranks(system):
    lines = cli("plan", *system, "--tolerance=0.02", ranks=2).stdout.splitlines()
    assert lines[0].startswith("method")
    assert "on 2 rank(s)" in lines[2]
