from functools import partial

import numpy as np
import pytest
from models import TWO_PI, Circle, Henon, Relaxation, lorenz96

import sparsefr
from sparsefr.statistics.hyperbolicity import has_heavy_tails
from sparsefr.systems.kolmogorov import Kolmogorov
from sparsefr.systems.kuramoto import Kuramoto
from sparsefr.systems.lorenz63 import Lorenz63
from sparsefr.systems.plate import Plate
from sparsefr.systems.solenoid import Solenoid

fast_response = partial(sparsefr.linear_response, method="covariance")


def assert_warns(result, words, verdicts=("shadowing-only", "unreliable")):
    assert result.verdict in verdicts
    assert any(words in warning for warning in result.warnings), result.warnings
    assert repr(result.derivative) == repr(result.shadowing)  # an error may be NaN


def test_the_papers_settings_are_reliable():
    result = fast_response(Solenoid(), segments=200, segment_steps=20, window=10)
    assert (result.verdict, result.warnings) == ("reliable", [])


@pytest.mark.parametrize("method", ["covariance", "fast-response"])
@pytest.mark.parametrize("seed", range(3))
def test_henon(method, seed):
    result = fast_response(Henon(), method=method, segments=400, seed=seed)
    assert_warns(result, "not hyperbolic")


@pytest.mark.parametrize("seed", range(6))
def test_short_runs_of_a_small_pde_are_not_called_reliable(seed):
    result = fast_response(Kuramoto(n=35, length=36, c=0), segments=100, seed=seed)
    assert_warns(result, "not hyperbolic")


def test_one_huge_spike_counts_as_a_heavy_tail():
    samples = np.random.default_rng(0).normal(size=500)
    assert not has_heavy_tails(samples)
    assert has_heavy_tails(np.r_[samples, 1e3])
    assert has_heavy_tails(np.r_[samples, 1e20])


@pytest.mark.long
def test_lorenz96():
    assert_warns(fast_response(lorenz96(), segments=200), "not hyperbolic")


@pytest.mark.parametrize("unstable_dim", [None, 1])
def test_a_flow_passed_off_as_a_map(unstable_dim):
    linear = np.array([[-10, 10, 0], [28, -1, 0], [0, 0, -8 / 3]])
    turn = np.array([[0, 0, 0], [0, 0, -1], [0, 1, 0]])
    system = sparsefr.adapters.from_jax(
        lambda x, p: x + 0.005 * (linear @ x + p["c"] * x[0] * (turn @ x)),
        [1.0, 1.0, 20.0],
        {"c": 1.0},
        {"z": lambda x: x[2]},
    )
    result = fast_response(system, segments=600, unstable_dim=unstable_dim)
    assert_warns(result, "flow passed off as a map", ["unreliable"])


def test_an_undeclared_conserved_quantity():
    def step(x, p):
        return np.array([(2 * x[0] + p["g"] * x[1] * np.sin(x[0])) % TWO_PI, x[1]])

    system = sparsefr.adapters.from_step(
        step, [1.0, 1.0], {"g": 0.3}, {"cos": lambda x: np.cos(x[0])}, periods=[TWO_PI, 0]
    )
    assert_warns(fast_response(system, segments=200), "cannot be told from zero")


def test_an_undeclared_conserved_quantity_at_a_steady_state():
    class Undeclared(Kolmogorov):
        project_tangents = None

        def initial_state(self, rng):
            return np.zeros(3 * self.n**2)

    result = fast_response(
        Undeclared(n=8, viscosity=1, wavenumber=1), segments=50, segment_steps=20, unstable_dim=0
    )
    assert_warns(result, "conserved quantity", ["unreliable"])


def test_a_spin_up_that_is_too_short_for_a_steady_state():
    result = fast_response(Relaxation(rate=0.02), spinup=0, segment_steps=10, segments=100)
    assert_warns(result, "spin-up is too short", ["unreliable"])


def test_a_spin_up_that_is_too_short_for_chaos():
    def step(x, p):
        return np.array(
            [(2 * x[0] + p["g"] * np.sin(x[0])) % TWO_PI, 0.997 * x[1] + 0.003 * np.cos(x[0])]
        )

    system = sparsefr.adapters.from_step(
        step, [1.0, 50.0], {"g": 0.3}, {"y": lambda x: x[1]}, periods=[TWO_PI, 0]
    )
    result = fast_response(system, spinup=0, segments=1000, segment_steps=4)
    assert_warns(result, "spin-up is too short", ["unreliable"])


def test_a_wrong_second_derivative_shows_in_the_mean_of_u():
    class Wrong(Circle):
        def apply_dX(self, e):
            return (np.cos(self.x) + 0.3) * e

    result = fast_response(Wrong(), segments=1000)
    for words in ("should average to zero", "second derivative of step in g is off"):
        assert_warns(result, words, ["shadowing-only"])


def test_a_run_too_short_to_tell():
    assert_warns(fast_response(Solenoid(), segments=20), "too short", ["unreliable"])


@pytest.mark.parametrize("segments", [1, 2, 5])
def test_the_shortest_runs_still_give_a_result(segments):
    for system in (Solenoid(), Lorenz63(), Relaxation()):
        assert_warns(fast_response(system, segments=segments), "too short", ["unreliable"])


def test_a_window_that_is_too_short():
    result = fast_response(Plate(n=8), "gamma", segments=20_000, segment_steps=1, window=0)
    assert_warns(result, "window is too short", ["unreliable"])


def test_a_narrow_forcing_is_no_heavy_tail():
    angles = np.random.default_rng(0).uniform(0, TWO_PI, (1000, 4))
    peaked = np.cos(np.multiply.outer(angles, np.arange(1, 41))).sum(axis=(1, 2))
    assert not has_heavy_tails(peaked)
    assert has_heavy_tails(np.random.default_rng(0).standard_cauchy(1000))


def test_warnings_that_differ_only_in_a_digit_are_both_kept():
    values = {"a": 1.0, "b1": 1.0, "b2": 1.0}
    system = sparsefr.adapters.from_step(lambda x, p: x / 2 + p["a"], [1.0], values, {"J": sum})
    result = fast_response(system, ensemble=2)
    assert ["b1" in text for text in result.warnings] == [True, False]
    assert "b2" in result.warnings[1]
