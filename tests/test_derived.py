"""Functions of the averages, whose errors must allow for the objectives' correlation."""

import math

import numpy as np
import pytest
from models import TWO_PI
from support import assert_matches

import sparsefr
from sparsefr.adapters import from_jax, from_step


def variance(mean):
    return mean["T2"] - mean["T"] ** 2


def test_a_variance_by_differences(tmp_path):
    gauss = np.random.default_rng(0).normal
    objectives = {"T": lambda x: x[0], "T2": lambda x: x[0] ** 2}
    system = from_step(
        lambda x, p: 288 + 0.9 * (x - 288) + p["s"] * gauss(), [288.0], {"s": 1.0}, objectives
    )
    result = sparsefr.linear_response(system, method="differences", steps=200_000, out=tmp_path)
    assert result.derivative["T2", "s"].error > 20
    assert_matches(result.derived(variance)["s"], (2 / 0.19, 0), 0.8)
    assert sparsefr.load(tmp_path).derived(variance) == result.derived(variance)
    same = result.derived(lambda mean: [mean["T"], -mean["T"]])["s"]
    assert same.value == pytest.approx(np.array([1, -1]) * result.derivative["T", "s"].value, 0.05)
    with pytest.raises(sparsefr.UsageError, match="no average 'U'"):
        result.derived(lambda mean: mean["U"])


@pytest.mark.parametrize(
    "settings",
    [{}, {"method": "fast-response"}, {"mode": "adjoint"}, {"ensemble": 2}],
    ids=["covariance", "fast-response", "adjoint", "ensemble"],
)
def test_a_variance_by_the_fast_response(settings):
    import jax.numpy as jnp

    # The angle is uniform, so T = 288 + b + a cos x has a variance of a^2 / 2, whatever b is.
    def temperature(x, p):
        return 288 + p["b"].sum() + p["a"] * jnp.cos(x[0])

    objectives = {"T": temperature, "T2": lambda x, p: temperature(x, p) ** 2}
    system = from_jax(lambda x, p: 3 * x % TWO_PI, [1.0], {"a": 2.0, "b": np.ones(2)}, objectives)
    result = sparsefr.linear_response(system, segments=200, **{"method": "covariance", **settings})
    derived = result.derived(variance)
    assert result.verdict == "reliable"
    assert result.derivative["T2", "a"].error > 3
    assert_matches(derived["a"], (2, 0), 0.06)
    assert derived["b"].value.shape == (2,)
    assert (np.abs(derived["b"].value) <= 4 * derived["b"].error + 1e-5).all()
    same = result.derived(lambda mean: mean["T2"])["a"]
    assert vars(same) == pytest.approx(vars(result.derivative["T2", "a"]), rel=1e-4)


def test_a_ratio_at_a_steady_state():
    objectives = {"out": lambda x: x, "in": lambda x, p: p["q"]}
    system = from_step(lambda x, p: x / 2 + p["q"] ** 3, [1.0, 2.0], {"q": 3.0}, objectives)
    for method in ("covariance", "differences"):
        result = sparsefr.linear_response(system, method=method)
        derived = result.derived(lambda mean: mean["out"] / mean["in"])["q"]
        np.testing.assert_allclose(derived.value, [12, 12], rtol=1e-4)
        assert (derived.error < 0.01).all()


@pytest.mark.parametrize("method", ["covariance", "differences"])
def test_near_zero_near_a_pole_and_with_a_large_offset(method):
    def slope(step, start, a, objectives, function):
        system = from_step(step, start, {"a": a}, objectives)
        length = {"steps": 20_000} if method == "differences" else {"segments": 200}
        return sparsefr.linear_response(system, method=method, **length).derived(function)["a"]

    forces = {"lift": lambda x: x[0], "drag": lambda x: x[1]}
    found = slope(
        lambda x, p: (x + np.r_[p["a"], 1]) / 2, [0.0, 1.0], 0.0, forces, lambda m: sum(m.values())
    )
    assert_matches(found, (1, 1e-7), 1e-4)
    moments = {"T": lambda x: x[0], "T2": lambda x: x[0] ** 2}
    found = slope(lambda x, p: (x + p["a"]) / 2, [0.0], 1.01, moments, lambda m: 1 / (m["T"] - 1))
    assert_matches(found, (-1e4, 1e-3), 1.0)

    def in_kelvin(x, p, t):
        return (x + 300 + p["a"] * np.cos(np.pi * t / 10)) / 2

    found = slope(in_kelvin, [300.0], 0.3, moments, lambda mean: variance(mean) ** 0.5)
    assert_matches(found, ((10 - 8 * np.cos(np.pi / 10)) ** -0.5, 1e-6), 1e-3)


@pytest.mark.parametrize("root", [np.sqrt, math.sqrt], ids=["of complex numbers", "of real ones"])
def test_a_ripple_on_the_pressure_of_the_air(root):
    def step(x, p, t):
        return (x + 101_325 + p["b"] + 10 * np.cos(np.pi * t / 10)) / 2

    system = from_step(step, [101_325.0], {"b": 1.0}, {"T": np.sum, "T2": lambda x: x[0] ** 2})
    result = sparsefr.linear_response(system, segments=200)
    found = result.derived(lambda mean: root(variance(mean)))["b"]
    assert_matches(found, (0, 0), 0.02 if root is np.sqrt else 10)
    assert_matches(result.derived(lambda mean: root(mean["T2"]))["b"], (1, 1e-6), 1e-3)
