"""Ordinary systems that a run could get wrong and still call reliable."""

import math

import numpy as np
import pytest
from models import TWO_PI, Circle
from scipy.integrate import RK45
from support import SOLENOID, assert_matches

import sparsefr
from sparsefr import linear_response
from sparsefr.adapters import from_equations, from_jax, from_model, from_step
from sparsefr.systems.solenoid import Solenoid

FIRST = {"J": lambda x: x[0]}


def only(result):
    assert result.verdict == "reliable", result
    (estimate,) = result.derivative.values()
    return estimate


def doubt_of(result):
    assert result.verdict == "unreliable", result
    return result.warnings[0]


def noise(seed=0):
    return np.random.default_rng(seed).normal


# The user's own plain run is the referee.


def test_a_time_with_a_default_is_given():
    def step(x, p, t=0.0):
        return (x + p["a"] * math.cos(0.3 * t)) / 2

    result = linear_response(from_step(step, [0.0], {"a": 1.0}, {"J": np.square}), segments=2000)
    assert_matches(only(result), (1 / (5 - 4 * math.cos(0.3)), 1e-6), 1e-3)
    with pytest.raises(sparsefr.UsageError, match="t=0, which would never be given"):
        from_step(lambda x, p, dt=0.1, t=0: x, [0.0], {"a": 1.0}, FIRST)


@pytest.mark.parametrize("seed", [0, 1])
def test_an_absent_species_stays_absent(seed):
    def step(x, p):
        return x + 0.1 * x * (p["K"] * np.array([1, 2]) - x.sum())

    system = from_step(step, [0.5, 0.0], {"K": 1.0}, {"total": np.sum})
    assert only(linear_response(system, seed=seed, steps=20_000)).value == pytest.approx(1, 1e-5)


def test_whole_numbers_are_a_key_only_if_they_are_used_as_one():
    import jax

    def on_a_graph(s, p):
        x = s["x"]
        return s | {"x": x / 2 + x[s["edges"][:, 0]] / 4 + p["a"] * np.array([1.0, 0, 0])}

    def folded(s, p, t):
        return s | {"x": s["x"] / 2 + jax.random.normal(jax.random.fold_in(s["edges"], t))}

    first = {"J": lambda s: s["x"][0]}
    start = {"x": np.ones(3), "edges": np.array([[0, 1], [0, 2], [1, 0]], "uint32")}
    graph = from_jax(on_a_graph, start, {"a": 1.0}, first)
    result = linear_response(graph, steps=4000, method="differences")
    assert only(result).value == pytest.approx(4, 1e-4)
    noisy = from_jax(folded, start | {"edges": jax.random.PRNGKey(0)}, {"a": 1.0}, first)
    assert noisy.counters(6).keys.tolist() == [False] * 3 + [True] * 2 + [False]


def test_a_jax_step_with_a_callback_gets_differences():
    import jax

    def step(x, p):
        return jax.pure_callback(np.tanh, x, x, vmap_method="broadcast_all") / 2 + p["a"]

    result = linear_response(from_jax(step, np.array([0.1]), {"a": 0.3}, FIRST), steps=2000)
    truth = 1 / (1 - 0.5 / math.cosh(result.mean["J"].value) ** 2)
    assert only(result).value == pytest.approx(truth, 1e-4)


def test_a_sweep_starts_from_the_given_state(tmp_path):
    system = from_step(lambda x, p: x + 0.1 * (x - x**3 + p["a"]), [1.0], {"a": 0.0}, FIRST)
    settings = {"steps": 500, "tangents": 0, "out": tmp_path}
    swept = sparsefr.sweep(system, "a", [0, 0.1], initial_state=[-1.0], **settings)
    assert swept.mean["J"][0].value == pytest.approx(-1)
    for other in ([2.0], None):
        with pytest.raises(sparsefr.UsageError, match=r"initial.state"):
            sparsefr.sweep(system, "a", [0, 0.1], initial_state=other, **settings)


# Averages are over time.


def van_der_pol(p):
    def rate(t, y):
        return [y[1], p["mu"] * (1 - y[0] ** 2) * y[1] - y[0]]

    return RK45(rate, 0, [2.0, 0.0], np.inf, rtol=1e-6, atol=1e-9)


def test_a_model_with_adaptive_steps_needs_its_clock():
    given = van_der_pol, RK45.step, {"mu": 2.0}, {"J": lambda m: m.y[1] ** 2}
    with pytest.raises(sparsefr.UsageError, match=r"clock=lambda model: model\.t"):
        linear_response(from_model(*given))
    result = linear_response(from_model(*given, clock=lambda m: m.t), steps=40_000)
    assert_matches(only(result), (0.13547, 1e-4), 0.003)
    assert result.mean["J"].value == pytest.approx(2.19128, 3e-4)


def test_a_switch_holds_its_value_until_the_step_that_it_ends():
    class Valve:
        def __init__(self, p):
            self.times, self.is_open, self.t = (2.0, p["open"]), 0, 0.0

        def advance(self):
            self.t, self.is_open = self.t + self.times[self.is_open], 1 - self.is_open

    duty = {"J": lambda m: m.is_open}
    valve = from_model(Valve, Valve.advance, {"open": 1.0}, duty, clock=lambda m: m.t)
    assert linear_response(valve, steps=40_000).mean["J"].value == pytest.approx(1 / 3, 1e-3)


def test_a_count_holds_its_value_until_the_next_event():
    class Population:
        def __init__(self, p, rng):
            self.births, self.rng, self.count, self.time = p["births"], rng, 0, 0.0

        def advance(self):
            total = self.births + self.count
            self.time += self.rng.exponential(1 / total)
            self.count += 1 if self.rng.random() * total < self.births else -1

    given = Population, Population.advance, {"births": 1.0}, {"J": lambda m: m.count}
    result = linear_response(from_model(*given, clock=lambda m: m.time), steps=200_000)
    assert_matches(only(result), (1, 0), 0.06)
    assert_matches(result.mean["J"], (1, 0), 0.02)


# A fast response is confirmed.


def test_a_chaotic_answer_says_how_closely_it_was_confirmed():
    result = linear_response(Solenoid(), segments=20_000)
    ((slope,),) = (row.values() for row in result.settings["confirmation"].values())
    assert_matches(slope, SOLENOID, 0.03)
    assert "plain differences    confirm" in str(result)


def test_a_total_that_is_not_the_one_conserved():
    def rule(f, p):
        c, width, speed = f["c"], f["width"], p["v"] + 0.1 * np.cos(f["a"])
        flux = f["low"] * (speed * (c + c[-1]) / 2 - (c - c[-1]) / ((width + width[-1]) / 2))
        angle = (3 * f["a"] + 0.1 * np.sin(f["a"])) % TWO_PI
        return {"c": c + 0.8 * (flux - flux[1] * f["high"]) / width, "a": angle}

    system = from_equations(
        rule,
        {"c": 1.0, "a": lambda rng, i: rng.uniform(0, TWO_PI, len(i))},
        {"v": 0.2},
        {"J": lambda f: f["c"].at[0]},
        boundaries={"slope": 0.0},
        data={"width": 1.6 ** np.arange(4), "low": [0.0, 1, 1, 1], "high": [1.0, 1, 1, 0]},
        conserved=["c"],
    )
    assert_matches(only(linear_response(system, segments=4000)), (-2.151, 0.001), 0.06)
    result = linear_response(system, method="covariance", segments=4000)
    assert "plain differences give" in doubt_of(result)


@pytest.mark.parametrize("threshold", [0.85, 3.0])
def test_a_threshold_near_the_orbit_is_found_and_a_far_one_does_no_harm(threshold):
    def rule(f, p):
        angle = (3 * f["angle"] + 0.1 * np.sin(f["angle"])) % TWO_PI
        return {"angle": angle, "T": 0.8 * f["T"] + 0.2 * (p["q"] + np.cos(f["angle"]))}

    cost = {"J": lambda f: f["T"] + np.where(f["T"] > threshold, 1000.0, 0.0)}
    system = from_equations(rule, {"angle": 1.0, "T": 0.0}, {"q": 0.0}, cost, shape=())
    result = linear_response(system, method="covariance", segments=400)
    if threshold < 1:
        assert "J jumps" in doubt_of(result)
    else:
        assert only(result).value == pytest.approx(1, 1e-3)


def test_a_parameter_that_decides_random_events():
    import jax

    def step(s, p):
        key, draw = jax.random.split(s["key"])
        return {"x": s["x"] / 2 + (jax.random.uniform(draw) < p["rate"]), "key": key}

    start, first = {"x": 0.0, "key": jax.random.key(0)}, {"J": lambda s: s["x"]}
    result = linear_response(from_jax(step, start, {"rate": 0.1}, first), segments=200, steps=10**6)
    assert_matches(only(result), (2, 0), 0.1)
    assert "decides random events" in result.settings["reasons"][0]


def test_a_slope_of_zero_in_the_solvers_last_digits():
    def step(x, p):
        return (x + 1 + 1e-10 * (1e13 * math.sqrt(p["a"]) % 1)) / 2

    result = linear_response(from_step(step, [0.0], {"a": 1.0}, FIRST), method="differences")
    assert_matches(only(result), (0, 0), 1e-7)


def test_a_jump_that_only_the_later_orbit_reaches():
    def step(x, p, t):
        return (x + p["a"] * (math.sin(t) + 4 * math.exp(-(((t - 15_000) / 300) ** 2)))) / 2

    system = from_step(step, [0.0], {"a": 1.0}, {"J": lambda x: x[0] + (x[0] > 3)})
    result = linear_response(system, method="covariance", segments=1000, segment_steps=20)
    assert any("J jumps" in warning for warning in result.warnings)


@pytest.mark.parametrize("coupling", [1.0, 0.0])
def test_a_thick_wall_matters_only_if_the_air_feels_it(coupling):
    kick = noise()

    def step(x, p):
        air, wall = x.tolist()
        air_next = air + 0.2 * (p["q"] + coupling * wall - 2 * air) + 0.1 * kick()
        return np.array([air_next, wall + 1e-7 * (air - wall)])

    result = linear_response(from_step(step, [1.0, 1.0], {"q": 1.0}, FIRST), steps=150_000)
    if coupling:
        assert "will change after its end" in doubt_of(result)
    else:
        assert_matches(only(result), (0.5, 0), 0.03)


def test_a_table_of_months_with_steps_of_a_second():
    def step(x, p, t):
        sun = [0.2, 0.4, 0.8, 1.2, 1.6, 1.8, 1.8, 1.6, 1.2, 0.8, 0.4, 0.2]
        return x + 0.1 * (p["a"] * sun[int(t / 2.6e6) % 12] - x)

    result = linear_response(from_step(step, [0.0], {"a": 1.0}, FIRST), segments=100, steps=20_000)
    assert "will change after its end" in doubt_of(result)


# A doubt lowers the verdict.

STEPPED = {
    "a dose": (lambda x, p, t: x + 0.05 * ((t % 120 < 10 * p["a"]) * 12 / p["a"] - x), 1.05),
    "a switch": (lambda x, p, t: x + 0.2 * ((t % 24 < p["a"]) - x), 8.5),
    "three decimals": (lambda x, p: x + 0.2 * (round(p["a"], 3) ** 2 - x), 0.05),
}


@pytest.mark.parametrize("name", STEPPED)
def test_the_slope_of_one_tooth_is_no_answer(name):
    step, value = STEPPED[name]
    result = linear_response(
        from_step(step, [0.0], {"a": value}, FIRST), segments=100, steps=60_000
    )
    assert "not smooth" in doubt_of(result)


@pytest.mark.parametrize("method", ["auto", "differences"])
def test_an_unread_parameter_among_five(method):
    system = from_step(
        lambda x, p: (x + sum(p[name] for name in "abcd")) / 2,
        [0.0],
        dict.fromkeys("abcde", 1.0),
        FIRST,
    )
    assert "No value of e " in doubt_of(linear_response(system, method=method, steps=20_000))
    assert linear_response(system, [*"abcd"], method=method, steps=20_000).verdict == "reliable"


def test_an_unread_parameter_of_an_adjoint():
    system = from_jax(lambda x, p: x / 2 + p["a"], [0.0], {"a": 1.0, "b": np.ones(3)}, FIRST)
    assert "No value of b " in doubt_of(linear_response(system, mode="adjoint", segments=50))


def test_a_cap_that_is_never_reached_has_a_slope_of_zero():
    system = from_step(
        lambda x, p: x / 2 + min(p["a"], p["cap"]), [0.0], {"a": 1.0, "cap": 1.2}, FIRST
    )
    result = linear_response(system, segments=50)
    assert result.verdict == "reliable"
    assert [e.value for e in result.derivative.values()] == pytest.approx([2, 0], abs=1e-6)


def test_an_objective_that_is_zero_by_symmetry():
    wave = np.cos(TWO_PI * np.arange(9) / 9)
    objectives = {"mean": np.mean, "square": lambda x: np.mean(x * x)}
    system = from_step(lambda x, p: (x + p["a"] * wave) / 2, np.zeros(9), {"a": 1.0}, objectives)
    for method in ("covariance", "differences"):
        result = linear_response(system, method=method)
        assert result.verdict == "reliable"
        assert [e.value for e in result.derivative.values()] == pytest.approx([0, 1], abs=1e-5)


def test_a_small_entry_of_an_array_keeps_its_sign():
    kick = noise()

    def step(x, p):
        return (x + np.maximum(p["k"], 0)) / 2 + 0.1 * kick(size=2)

    system = from_step(step, [1.0, 0.0], {"k": np.array([1.0, 0.002])}, {"total": np.sum})
    estimate = only(linear_response(system, steps=100_000))
    for pair in zip(estimate.value, estimate.error, strict=True):
        assert_matches(dict(enumerate(pair)), (1, 0), 0.15)


def test_a_curve_must_agree_with_the_centre():
    kick = noise()

    def weather(x, p):
        return p["T"] + 0.9 * (x - p["T"]) + 3 * 0.19**0.5 * kick()

    band = from_step(weather, [293.0], {"T": 293.0}, {"J": lambda x: float(292 < x[0] < 298)})
    result = linear_response(band, method="differences", steps=200_000)
    assert_matches(only(result), (0.0926, 0), 0.02)
    assert_matches(result.mean["J"], (0.583, 0), 0.02)
    capped = from_step(
        lambda x, p: min(p["r"], 0.999) * x + kick(), [0.0], {"r": 0.95}, {"J": np.square}
    )
    result = linear_response(capped, method="differences", steps=400_000)
    assert_matches(only(result), (199.9, 0), 60)
    assert_matches(result.mean["J"], (10.26, 0), 1)


def test_names_and_ranges_that_could_not_mean_what_they_say():
    system = from_step(lambda x, p: x / 2, [0.0], {"k": np.ones(2), "k[0]": 1.0}, FIRST)
    with pytest.raises(sparsefr.UsageError, match="named like an entry"):
        linear_response(system)
    with pytest.raises(sparsefr.UsageError, match="lost in round-off"):
        linear_response(Circle(), ranges={"g": 1e-300})


def test_the_exponents_of_a_neuron_with_a_reset_are_refused():
    def step(x, p):
        v, u = x.tolist()
        v, u = v + 0.02 * (0.04 * v * v + 5 * v + 140 - u + p["I"]), u + 0.004 * (2 * v - u)
        return [-56.0, u - 16] if v >= 30 else [v, u]

    system = from_step(step, [-60.0, -110.0], {"I": -99.0}, FIRST, dt=0.02)
    with pytest.raises(sparsefr.RunError, match="jump, such as a reset"):
        sparsefr.lyapunov(system)
