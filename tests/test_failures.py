"""Solvers that fail in the middle of differences."""

import itertools

import numpy as np
import pytest
from support import TESTS, assert_matches, cli, numbers, python

import sparsefr
from sparsefr.adapters import from_step


def failing(fails, error=RuntimeError("the licence server timed out")):  # noqa: B008
    rng, calls = np.random.default_rng(0), itertools.count()

    def step(x, p):
        if fails(next(calls), p["a"]):
            raise error
        return x / 2 + p["a"] + rng.normal(scale=0.5, size=10)

    return from_step(step, np.zeros(10), {"a": 1.0}, {"J": lambda x: x[0]})


def run(system, **job):
    settings = {"method": "differences", "steps": 160_000, "spinup": 100, "ranges": {"a": 0.25}}
    return sparsefr.linear_response(system, **settings, **job)


@pytest.mark.parametrize("error", [RuntimeError("no licence"), KeyError("k"), OSError(5, "disk")])
def test_a_passing_failure_costs_only_the_latest_work(error):
    result = run(failing(lambda call, a: call == 150_000, error))
    assert result.verdict == "reliable"
    assert_matches(result.derivative["J", "a"], (2, 0), 0.08)
    (failure,) = result.settings["failures"]
    assert (failure["ended"], type(error).__name__ in failure["cause"]) == (False, True)
    assert f"a = {failure['parameters']['a']:.6g}" in result.warnings[0]


def test_a_solver_that_fails_now_and_then_still_gets_through():
    result = run(failing(lambda call, a: call % 7001 == 7000))
    assert result.verdict == "reliable"
    assert_matches(result.derivative["J", "a"], (2, 0), 0.13)
    assert len(result.settings["failures"]) > 3


def test_a_solver_that_stops_working_keeps_its_checkpoint(tmp_path):
    with pytest.raises(sparsefr.RunError, match=r"even where it has run before.*licence"):
        run(failing(lambda call, a: call > 100_000), out=tmp_path, checkpoint_every=0)
    assert sparsefr.load(tmp_path, partial=True).settings["steps"] > 60_000
    result = run(failing(lambda call, a: False), out=tmp_path)
    assert result.averages[0].settings["bundles"][0]["room"] == [-0.25, 0.25]  # no value is blamed
    assert_matches(result.derivative["J", "a"], (2, 0), 0.08)


def test_a_bound_that_is_met_late_leaves_the_other_orbits():
    result = run(failing(lambda call, a: call > 120_000 and a > 1.2))
    assert result.settings["ranges"]["a"][1] < 1.2
    assert_matches(result.derivative["J", "a"], (2, 0), 0.3)


def test_nothing_measured_is_an_error():
    with pytest.raises(sparsefr.RunError, match=r"Nothing could be measured.*licence"):
        run(failing(lambda call, a: a != 1))
    failed = cli("run", "solenoid", "--method=differences", "--steps=300", status=1)
    assert "too short" in failed.stderr


def test_a_resumed_run_keeps_its_failures(tmp_path):
    def step(x, p):
        return x / 2 + 10 + np.sqrt(1.1 - p["a"])

    system = from_step(step, [1.0], {"a": 1.0}, {"J": lambda x: x[0]})
    with pytest.raises(sparsefr.Stopped):
        for _ in range(3):
            run(system, out=tmp_path, walltime=0)
    assert numbers(run(system, out=tmp_path)) == numbers(run(system))
    assert "NaN" in sparsefr.load(tmp_path).settings["failures"][0]["cause"]


@pytest.mark.ranks
def test_a_failure_on_one_rank_is_retried():
    python(TESTS / "ranks.py", "one_rank_fails_in_differences", ranks=2)
