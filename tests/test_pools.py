"""Steps that take many orbits at once, and the pools that differences make of them."""

import numpy as np
import pytest
from models import TWO_PI, compiled_map
from support import CIRCLE, assert_matches, numbers, resumed_until_done

import sparsefr
from sparsefr.adapters import from_equations, from_jax, from_step
from sparsefr.compiled.lanes import WIDTH


def circle_step(x, p, xp=np):
    return (2 * x + p["g"] * xp.sin(x)) % TWO_PI


def circles(step=circle_step, objective=lambda x: np.cos(x).mean(axis=0), start=(1.0, 2.0)):
    """Circle maps that do not touch each other, so each has the response of one."""
    periods = [TWO_PI] * len(start)
    return from_step(step, start, {"g": 0.3}, {"J": objective}, periods=periods, vectorized=True)


def differences(system, **settings):
    return sparsefr.linear_response(system, method="differences", **settings)


def copies_in(result):
    (copies,) = {orbit["copies"] for orbit in result.averages[0].settings["orbits"]}
    return copies


def test_a_vectorized_step_finds_the_true_slope_in_few_calls():
    widths = []

    def step(x, p):
        assert x.shape == (2, *p["g"].shape)
        widths.append(x.shape[-1])
        return circle_step(x, p)

    result = differences(circles(step), steps=4_000_000)
    assert result.verdict == "reliable"
    assert_matches(result.derivative["J", "g"], CIRCLE, 0.008)
    assert copies_in(result) > 8
    assert len(widths) < 4_000_000 / 30
    assert sum(widths) == pytest.approx(4_000_000, rel=0.01)  # every copy counts in the budget


def test_a_small_rule_finds_the_true_slope_in_pools():
    result = differences(compiled_map(circle_step, {"g": 0.3}, np.cos), steps=4_000_000)
    assert result.verdict == "reliable"
    assert_matches(result.derivative["J", "g"], CIRCLE, 0.008)
    assert copies_in(result) == WIDTH


def test_a_vectorized_step_gets_the_tangents_of_a_plain_one():
    plain = from_step(circle_step, [1.0], {"g": 0.3}, {"J": lambda x: np.cos(x[0])}, None, [TWO_PI])
    expected, found = (
        sparsefr.linear_response(system, method="covariance", segments=200).derivative["J", "g"]
        for system in (plain, circles(start=[1.0]))
    )
    assert found.value == pytest.approx(expected.value, abs=1e-3)
    assert found.error == pytest.approx(expected.error, rel=0.01)


def test_a_steady_system_is_not_pooled():
    result = differences(circles(lambda x, p: x / 2 + p["g"], lambda x: x[0]), steps=50_000)
    assert result.derivative["J", "g"].value == pytest.approx(2, rel=1e-6)
    assert copies_in(result) == 1


@pytest.mark.parametrize("method", ["auto", "differences"])
@pytest.mark.parametrize(
    ("fault", "changed"),
    [
        ("step", {"step": lambda x, p: circle_step(np.roll(x, 1), p)}),
        ("step", {"step": lambda x, p: circle_step(x + 0.1 * x.mean(), p)}),
        ("step", {"step": lambda x, p: circle_step(x, {"g": p["g"][0]})}),
        ("an objective", {"objective": lambda x: x[0] - x.mean()}),
    ],
)
def test_what_mixes_the_orbits_is_refused(fault, changed, method):
    with pytest.raises(sparsefr.UsageError, match=f"{fault} mixes the orbits"):
        sparsefr.linear_response(circles(**changed), method=method, steps=20_000)


def test_a_step_that_branches_on_a_parameter_is_told_the_cure():
    system = circles(lambda x, p: circle_step(x, p) if p["g"] > 0 else x)
    with pytest.raises(sparsefr.UsageError, match=r"one orbit but not several.*np\.where"):
        differences(system, steps=20_000)


@pytest.mark.parametrize("objective", [np.mean, np.transpose, lambda x: x.mean(axis=1)])
def test_an_objective_without_the_orbits_axis_is_refused(objective):
    with pytest.raises(sparsefr.UsageError, match=r"objective 'J' must .* axis for the orbits"):
        differences(circles(objective=objective), steps=20_000)


@pytest.mark.parametrize(
    "make", [circles, lambda: compiled_map(circle_step, {"g": 0.3}, np.cos)], ids=["step", "rule"]
)
def test_stopped_pools_resume_to_the_same_answer(make, tmp_path):
    def run(**job):
        return differences(make(), steps=1_000_000, **job)

    resumed, stops = resumed_until_done(run, out=tmp_path)
    assert stops > 10
    assert copies_in(resumed) > 1
    assert numbers(resumed) == numbers(run()) == numbers(sparsefr.load(tmp_path))


@pytest.mark.parametrize("by_chaos", [True, False], ids=["by the chaos", "by the parameter"])
def test_pools_do_not_hide_a_slow_variable(by_chaos):
    """z takes 100,000 steps to answer, and then doubles the response that short orbits show."""

    def rule(f, p):
        aim = np.cos(f["x"]) if by_chaos else CIRCLE[0] * (p["g"] - 0.3)
        return {"x": circle_step(f["x"], p), "z": f["z"] + (aim - f["z"]) / 1e5}

    objectives = {"J": lambda f: np.cos(f["x"]) + f["z"]}
    system = from_equations(rule, {"x": 1.0, "z": 0.0}, {"g": 0.3}, objectives)
    results = [differences(system, steps=20_000_000, seed=seed) for seed in range(8)]
    slopes = [result.derivative["J", "g"] for result in results if result.verdict == "reliable"]
    assert len(slopes) >= 6 and np.median([slope.error for slope in slopes]) < 0.015
    assert all(abs(slope.value - 2 * CIRCLE[0]) < 3 * slope.error for slope in slopes)
    assert {*map(copies_in, results)} == {1}


@pytest.mark.parametrize("sites", [1, 50], ids=["in one entry", "in a total"])
def test_pools_do_not_hide_a_slow_variable_in_fast_entries(sites):
    """Each entry of u is mostly a copy of cos x. The mean of what is left answers slowly."""
    import jax.numpy as jnp

    pattern = np.cos(2 * np.pi * np.arange(sites) / sites)

    def step(state, p):
        x, c = circle_step(state["x"], p, jnp), jnp.cos(state["x"])
        slow = (state["u"] - pattern * state["c"]).mean()
        slow += (CIRCLE[0] * (p["g"] - 0.3) - slow) / 1e5
        return {"x": x, "c": c, "u": slow + pattern * c}

    start = {"x": 1.0, "c": 0.0, "u": np.zeros(sites)}
    system = from_jax(step, start, {"g": 0.3}, {"J": lambda state: state["u"][0]})
    result = differences(system, steps=20_000_000)
    assert_matches(result.derivative["J", "g"], (2 * CIRCLE[0], 0.0), 0.015)
    assert copies_in(result) == 1


@pytest.mark.parametrize("clock", ["time", "counter"])
def test_pools_do_not_mistake_one_season_for_the_year(clock):
    """The objective is 1.5 times cos x for 100,000 steps, and then half of it for as long."""
    import jax.numpy as jnp

    def step(state, p):
        return {"x": circle_step(state["x"], p, jnp), "n": state["n"] + (clock == "counter")}

    def seasonal(state, n):
        return jnp.cos(state["x"]) * (1.5 - n // 100_000 % 2)

    objective = {
        "time": lambda state, p, t: seasonal(state, t),
        "counter": lambda state: seasonal(state, state["n"]),
    }[clock]
    system = from_jax(step, {"x": 1.0, "n": 0}, {"g": 0.3}, {"J": objective})
    result = differences(system, steps=20_000_000)
    assert_matches(result.derivative["J", "g"], CIRCLE, 0.015)
    assert copies_in(result) == 1


def test_a_cycle_that_is_reached_through_chaos_is_not_pooled():
    """Ikeda's map wanders for some hundreds of steps here. The truth is from brute force."""

    def rule(f, p):
        x, y = f["x"], f["y"]
        cos, sin = (part(0.4 - 6 / (1 + x**2 + y**2)) for part in (np.cos, np.sin))
        return {"x": 1 + p["u"] * (x * cos - y * sin), "y": p["u"] * (x * sin + y * cos)}

    system = from_equations(rule, {"x": 0.1, "y": 0.1}, {"u": 0.85}, {"J": lambda f: f["x"] ** 2})
    for seed in range(6):
        result = differences(system, steps=1_000_000, seed=seed)
        assert copies_in(result) == 1
        assert_matches(result.derivative["J", "u"], (6.4126143, 5.3e-6), 0.1)


def test_a_larger_budget_gives_wider_pools_and_longer_orbits():
    small, large = (differences(circles(), steps=steps) for steps in (200_000, 6_400_000))
    assert copies_in(large) >= 4 * copies_in(small) > 4
    assert large.settings["averaged"] > 1.5 * small.settings["averaged"]
