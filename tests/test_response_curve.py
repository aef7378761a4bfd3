"""Differences on solvers whose averages are known exactly: the range, the time, and the verdict."""

import math
import re

import numpy as np
import pytest
from models import TWO_PI, Relaxing
from support import assert_matches

import sparsefr
from sparsefr.adapters import from_step

FIRST = {"J": lambda x: x[0]}


def differences(system, steps=1_200_000, **settings):
    return sparsefr.linear_response(system, method="differences", steps=steps, **settings)


def only(result):
    assert result.verdict == "reliable", result
    (estimate,) = result.derivative.values()
    return estimate


def generated(rng):
    """A curve of slope 1 at u = 0, whose parameter and objective are shifted and scaled."""
    bend, cap = rng.uniform(-1, 1), rng.choice([np.inf, np.inf, 0.15, -0.15])
    shape = [
        lambda u: u + bend * u**2,
        lambda u: np.expm1(bend * u) / bend,
        lambda u: np.sin(u + bend / 2) / np.cos(bend / 2),
    ][rng.integers(3)]
    zero, unit, size = rng.choice([0, 1, -1, 300, 1e5]), *10.0 ** rng.integers(-6, 7, 2)
    level, slow = rng.choice([0, 300]), rng.random() < 0.25

    def target(p):
        u = p / unit - zero
        return size * (level + shape(min(u, cap) if cap > 0 else max(u, cap)) if abs(u) < 3 else u)

    reservoir = {"slow": 0.5, "memory": rng.choice([3e2, 3e3, 3e4])} if slow else {}
    system = Relaxing(
        target, zero * unit, size * rng.choice([0.3, 1, 3]), rng.integers(99), **reservoir
    )
    return system, size / unit, reservoir.get("memory") == 3e4


def test_shifted_scaled_capped_and_slowed_curves():
    rng, off, errors, refused = np.random.default_rng(0), [], [], 0
    for seed in range(60):
        system, truth, is_too_slow = generated(rng)
        result = differences(system, 400_000, seed=seed)
        (estimate,) = result.derivative.values()
        if result.verdict == "reliable":
            off.append(abs(estimate.value - truth) / estimate.error)
            errors.append(estimate.error / truth)
        else:
            refused += not is_too_slow
    assert refused <= 6
    assert np.mean(np.less(off, 2)) >= 0.85
    assert max(off) < 4
    assert np.median(errors) < 0.05
    assert np.mean(np.less(errors, 0.25)) > 0.85


@pytest.mark.parametrize("zero", [0.0, 273.15, 274.0, 273.999])
def test_the_answer_does_not_depend_on_where_the_parameters_zero_is(zero):
    def target(p):
        return p + zero + 0.5 * math.tanh((p + zero - 273.15) / 2)

    result = differences(Relaxing(target, 274.0 - zero, 20.0), 2_400_000)
    assert_matches(only(result), (1 + 0.25 / math.cosh(0.425) ** 2, 0), 0.15)
    assert np.ptp(result.settings["ranges"]["p"]) < 10


def test_a_pressure_is_not_moved_by_a_quarter():
    def target(p):
        assert abs(p - 1e5) < 3000, "the solver would crash here"
        return (p - 1e5) / 50

    result = differences(Relaxing(target, 1e5, 3.0), 200_000)
    assert_matches(only(result), (1 / 50, 0), 0.0006)
    assert result.settings["failures"] == []


@pytest.mark.parametrize("noise", [0.0, 0.1])
def test_a_cap_is_not_stepped_over(noise):
    result = differences(Relaxing(lambda e: min(e, 1.0), 0.98, noise))
    assert_matches(only(result), (1, 0), 0.06)


def test_a_cap_that_the_noise_hides_is_refused_or_in_the_error_bar():
    for seed in range(4):
        result = differences(Relaxing(lambda e: min(e, 1.0), 0.98, 5.0, seed), seed=seed)
        (estimate,) = result.derivative.values()
        assert result.settings["doubts"] == ["kink"] or abs(estimate.value - 1) < 3 * estimate.error
        assert 0.2 < estimate.value < 1.6


@pytest.mark.parametrize("method", ["auto", "differences"])
@pytest.mark.parametrize("side", [1, -1])
def test_a_parameter_on_a_bound_is_moved_one_way(method, side):
    def step(x, p):
        assert side * (p["e"] - 1) <= 0
        return x / 2 + p["e"] ** 2

    result = sparsefr.linear_response(from_step(step, [2.0], {"e": 1.0}, FIRST), method=method)
    assert_matches(only(result), (4, 0), 0.003)
    if result.averages:  # a tangent may happen to move it the way that is allowed
        assert 1.0 in result.settings["ranges"]["e"]
        assert "AssertionError" in result.warnings[0]


def test_an_array_on_a_bound_is_moved_entry_by_entry():
    def step(x, p):
        assert (p["s"] >= 0).all()
        return x / 2 + [1, 2, 3] @ p["s"] + 1

    result = differences(from_step(step, [2.0], {"s": np.zeros(3)}, FIRST), 30_000)
    np.testing.assert_allclose(only(result).value, [2, 4, 6], rtol=1e-4)


def test_many_numbers_share_their_orbits():
    values = {f"a{i}": 10.0**i for i in range(7)}
    system = from_step(
        lambda x, p: x / 2 + sum(p[n] / v for n, v in values.items()), [1.0], dict(values), FIRST
    )
    result = differences(system, 40_000)
    assert len(result.averages[0].settings["bundles"]) == 1
    for name, value in values.items():
        assert result.derivative["J", name].value == pytest.approx(2 / value, rel=1e-4)


def test_a_sawtooth_does_not_give_the_slope_of_one_tooth():
    def step(x, p):
        v = p["I"] + (x[0] - p["I"]) * math.exp(-0.01)
        return np.array([0.0 if v >= 1 else v])

    result = differences(from_step(step, [0.0], {"I": 1.5}, FIRST, dt=0.01), 400_000)
    assert_matches(result.derivative["J", "I"], (-0.1047, 0), 0.04)


@pytest.mark.parametrize(("memory", "verdict"), [(3e3, "reliable"), (5e5, "unreliable")])
def test_a_slow_reservoir_is_waited_for_or_named(memory, verdict):
    result = differences(Relaxing(lambda p: p, 3.7, 1.0, slow=0.37, memory=memory))
    assert result.verdict == verdict
    if verdict == "reliable":
        assert_matches(only(result), (1, 0), 0.03)
    else:
        assert "still drifting" in result.warnings[0]


def test_a_measured_exponent_shows_a_mode_that_the_orbits_cannot():
    def step(x, p):
        w, T, deep = x.tolist()
        weather = (2 * w + 0.3 * math.sin(w)) % TWO_PI
        T += 0.1 * (p["F"] - 1.2 * T - 0.7 * (T - deep)) + 0.3 * math.sin(w)
        return np.array([weather, T, deep + (T - deep) / 1e5])

    start, objectives = [1.0, 3.7 / 1.2, 3.7 / 1.2], {"J": lambda x: x[1]}
    system = from_step(step, start, {"F": 3.7}, objectives, periods=[TWO_PI, 0, 0])
    result = sparsefr.linear_response(system, segments=400, steps=10_000)
    assert (result.verdict, result.settings["doubts"]) == ("unreliable", ["slow_exponent"])


def test_a_slow_beat_does_not_end_the_run_early():
    def step(x, p):
        a, b, y = x.tolist()
        tide = p["A"] * math.sin(a) + math.sin(b)
        return np.array([(a + 0.1) % TWO_PI, (b + 0.100002) % TWO_PI, y + 0.1 * (tide - y)])

    result = differences(
        from_step(step, [0.0] * 3, {"A": 1.0}, {"J": lambda x: x[2] ** 2}), 150_000
    )
    assert (result.settings["doubts"], result.settings["steps"] > 149_000) == (["drift"], True)


def test_a_delay_is_waited_for():
    def step(x, p):  # a change arrives 3,000 steps after it is made
        age = (x[2] + 1) * (x[1] == p["a"])
        return np.array([x[0] / 2 + (p["a"] if age > 3000 else 1.0), p["a"], age])

    result = differences(from_step(step, [2.0, 1.0, 0.0], {"a": 1.0}, FIRST), 150_000)
    assert_matches(only(result), (2, 0), 0.01)


def test_only_a_steady_state_ends_a_run_before_its_budget():
    steady = differences(
        from_step(lambda x, p: x / 2 + p["a"] ** 3, [1.0], {"a": 1.0}, FIRST), None
    )
    assert_matches(only(steady), (6, 0), 1e-3)
    assert steady.settings["steps"] < 100_000


@pytest.mark.parametrize("seed", range(3))
def test_rare_hops_and_infinite_means_are_refused(seed):
    gauss = np.random.default_rng(seed).normal

    def well(x, p):
        return x + 0.05 * (x - x**3 + p["c"]) + math.sqrt(0.005) * gauss()

    def garch(x, p):
        return 0.02 + (p["c"] * gauss() ** 2 + 0.71) * x

    for step, value in ((well, 0.02), (garch, 0.3)):
        result = differences(from_step(step, [1.0], {"c": value}, FIRST), 150_000, seed=seed)
        assert result.verdict == "unreliable"
        assert re.search("hop|too short", result.warnings[0]), result
        # Orbits may be stuck in different wells, which is no change.
        if step is well and "the change may be further off" not in result.warnings[0]:
            assert_matches(result.change["J", "c"], (0.1, 0.1), 2.0)


def test_an_error_larger_than_the_derivative_is_said_in_words():
    result = differences(Relaxing(lambda p: 1.0, 2.0, 1.0), 100_000, ranges={"p": 0.5})
    assert_matches(only(result), (0, 0), 0.02)
    assert "d J / d p cannot be told from zero" in result.warnings[-1]


def test_the_change_over_the_range_is_measured_whatever_the_verdict():
    def target(p):
        return abs(p - 1) + 0.3 * p

    for noise in (0.3, 0.0):
        result = differences(Relaxing(target, 1.0, noise), 300_000)
        low, high = result.settings["ranges"]["p"]
        assert "not smooth" in result.warnings[0]
        assert high - low > 0.05  # wider than the range that the search for a slope ended on
        assert_matches(result.change["J", "p"], (target(high) - target(low), 0), 0.02)
        assert result.to_dict()["change"]["J"]["p"] == result.change["J", "p"].to_dict()
        assert str(result.change["J", "p"]) in repr(result)


def test_merge_weighs_by_information_and_counts_an_orbit_once(tmp_path):
    def run(name, noise_seed, **settings):
        system = Relaxing(lambda p: 2 * p, 1.0, 10.0, noise_seed)
        return differences(system, 200_000, out=tmp_path / name, **settings)

    def merged(*names):
        result = sparsefr.merge([tmp_path / str(name) for name in names])
        assert_matches(only(result), (2, 0), 0.2)
        return only(result).error, any("counted once" in text for text in result.warnings)

    errors = [only(run(str(seed), seed, seed=seed)).error for seed in range(4)]
    run("narrow", 4, seed=4, ranges={"p": 0.01})
    run("again", 0, seed=5)
    # The noise halves, and what the orbits leave unknown of the bend hardly falls.
    together, has_repeats = merged(0, 1, 2, 3)
    assert 0.5 * np.mean(errors) < together < min(errors) and not has_repeats
    assert merged(0, "narrow") == (pytest.approx(errors[0], rel=0.15), False)
    assert merged(0, "again") == (pytest.approx(errors[0], rel=0.15), True)
