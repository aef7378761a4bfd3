"""Solvers that depend on the time, and states that hold more than real numbers."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from models import TWO_PI, steep_circle
from support import STEEP, assert_matches, finish, numbers, resumed_until_done, start

import sparsefr
from sparsefr import adapters, linear_response

# y' = a y + 0.1 A cos(w n) has this mean square, and this mean of y cos(w n) over A.
W, GAIN = 0.3, 0.1 / (np.exp(0.3j) - 0.9)
SQUARE, IN_PHASE = abs(GAIN) ** 2 / 2, GAIN.real / 2


def tide(xp):
    return lambda y, p, t: 0.9 * y + 0.1 * p["A"] * xp.cos(2 * W * t)


def tidal_objectives(xp):
    return {"y2": lambda y: y[0] ** 2, "yc": lambda y, p, t: y[0] * xp.cos(2 * W * t)}


def by_step(folder):
    return adapters.from_step(tide(np), [0.0], {"A": 1.0}, tidal_objectives(np), dt=0.5)


def by_jax(folder):
    return adapters.from_jax(tide(jnp), [0.0], {"A": 1.0}, tidal_objectives(jnp), dt=0.5)


def by_callbacks(folder):
    return adapters.from_callbacks(
        *(tide(np), [0.0], {"A": 1.0}, tidal_objectives(np), 0.5),
        jacobian=lambda y, p: [[0.9]],
        perturbation=lambda y, p, t, name: [0.1 * np.cos(2 * W * t)],
    )


def by_equations(folder):
    return adapters.from_equations(
        lambda f, p: {"y": 0.9 * f["y"] + 0.1 * p["A"] * np.cos(W * f["t"])},
        {"y": 0.0},
        {"A": 1.0},
        {"y2": lambda f: f["y"] ** 2, "yc": lambda f: f["y"] * np.cos(W * f["t"])},
    )


def by_library(folder):
    (folder / "tide.c").write_text("""
        #include <math.h>
        #include "sparsefr.h"
        static double now, A = 1;
        int sparsefr_abi_version(void) { return SPARSEFR_ABI_VERSION; }
        int sparsefr_create(void **c, int comm, const char *o, sparsefr_description *d) {
            *d = (sparsefr_description){1, 0.5, "A", &A, "y2,yc"}; return 0; }
        int sparsefr_set_time(void *c, double t) { now = t; return 0; }
        int sparsefr_initial_state(void *c, int64_t seed, double *y) { *y = 0; return 0; }
        int sparsefr_step(void *c, const double *p, const double *y, double *out) {
            *out = 0.9 * *y + 0.1 * *p * cos(0.6 * now); return 0; }
        int sparsefr_observe(void *c, const double *p, const double *y, double *out) {
            out[0] = *y * *y; out[1] = *y * cos(0.6 * now); return 0; }""")
    flags = ["-shared", "-fPIC", f"-I{adapters.include_dir()}", "-o", "tide.so"]
    finish(start("cc", *flags, "tide.c", "-lm", cwd=folder))
    return adapters.from_library(folder / "tide.so")


def assert_tidal(result):
    assert result.verdict == "reliable", result
    assert_matches(result.derivative["y2", "A"], (2 * SQUARE, 1e-7), 1e-3 * SQUARE)
    assert_matches(result.derivative["yc", "A"], (IN_PHASE, 1e-7), 1e-3 * SQUARE)


@pytest.mark.parametrize(
    ("make", "settings"),
    [
        *[(make, {}) for make in (by_step, by_jax, by_callbacks, by_equations, by_library)],
        *[(make, {"mode": "adjoint"}) for make in (by_jax, by_callbacks, by_equations)],
    ],
)
def test_a_driven_system_has_no_neutral_direction(make, settings, tmp_path):
    system = make(tmp_path)
    assert sparsefr.check(system).ok
    assert_tidal(result := linear_response(system, segments=200, **settings))
    assert (result.settings["method"], result.settings["unknowns"]) == ("covariance", 1)
    assert "steady" not in str(result)


@pytest.mark.parametrize("make", [by_step, by_jax, by_callbacks, by_equations])
def test_differences_keep_each_orbits_time(make, tmp_path):
    assert_tidal(linear_response(make(tmp_path), method="differences", steps=30_000))


@pytest.mark.parametrize("settings", [{}, {"method": "differences", "steps": 600_000}])
def test_a_heater_that_is_on_for_half_of_a_long_cycle(settings):
    """A short run, or a short orbit, lies within one phase and looks steady."""

    def step(y, p, t):
        return 0.9 * y + 0.1 * p["A"] * float(t % 4000 < 2000)

    y, squares = 0.0, []
    for t in range(4000):
        squares.append((y := step(y, {"A": 1.0}, t)) ** 2)
    system = adapters.from_step(step, [0.0], {"A": 1.0}, {"y2": lambda y: y[0] ** 2})
    result = linear_response(system, **settings)
    assert result.verdict == "reliable"
    assert_matches(result.derivative["y2", "A"], (2 * np.mean(squares), 0), 0.05)


def test_an_executable_is_told_the_time(tmp_path):
    program = """BEGIN { getline y < "state.in"; OFMT = "%.17g"; print "# y2 yc" > "objectives.out"
        for (n = 0; n < steps; n++) { y = 0.9 * y + 0.1 * A * cos(0.6 * t); t += 0.5
            print y * y, y * cos(0.6 * t) > "objectives.out" }
        print y > "state.out" }"""
    command = ["awk", "-v", "steps={steps}", "-v", "A={A}", "-v", "t={time}", program]
    system = adapters.from_executable(command, [0.0], {"A": 1.0}, ["y2", "yc"], dt=0.5)
    assert_tidal(linear_response(system, method="differences", spinup=300, steps=30_000))


@pytest.mark.parametrize("mode", ["tangent", "adjoint"])
def test_the_stages_of_a_driven_rate_have_their_own_times(mode):
    """With all four at the step's start, the part in phase would be off by a tenth."""
    system = adapters.from_equations(
        lambda f, p: {"y": -p["k"] * f["y"] + np.cos(f["t"])},
        {"y": np.zeros(3)},
        {"k": 1.0},
        {"yc": lambda f: f["y"] * np.sin(f["t"])},
        dt=0.1,
    )
    result = linear_response(system, segments=300, mode=mode)
    assert result.verdict == "reliable"
    assert_matches(result.derivative["yc", "k"], (-0.25, 2e-6), 1e-4)  # of 1 / (2 + 2 k^2)


@pytest.mark.parametrize(("adapter", "xp"), [(adapters.from_step, np), (adapters.from_jax, jnp)])
def test_driven_chaos_in_a_frame_that_turns(adapter, xp):
    def step(x, p, t):
        return (steep_circle(x - t, p, xp) + t + 1) % TWO_PI

    objectives = {"cos": lambda x, p, t: xp.cos(x - t)}
    system = adapter(step, [1.0], {"g": 0.2}, objectives, periods=[TWO_PI])
    result = linear_response(system, segments=1000)
    assert (result.verdict, result.settings["unstable_dim"]) == ("reliable", 1)
    assert_matches(result.derivative["cos", "g"], STEEP, 0.04)


def test_the_time_is_resumed_and_passed_on(tmp_path):
    def run(**job):
        settings = {"segments": 20, "segment_steps": 10, "unstable_dim": 0, "spinup": 200}
        return linear_response(by_step(None), method="covariance", **settings, **job)

    resumed, stops = resumed_until_done(run, out=(first := tmp_path / "first"))
    assert stops > 5
    assert numbers(resumed) == numbers(run())
    assert np.load(first / "final_state.npy")[-1] > 200
    np.savetxt(tmp_path / "y.txt", [0.5])
    ends = []
    for given in (first, tmp_path / "y.txt", [0.5]):
        run(initial_state=given, out=(later := tmp_path / str(len(ends))))
        ends.append(np.load(later / "final_state.npy")[-1])
    assert ends[0] > 400
    assert ends[1] == ends[2] < ends[0]


def test_counters_stay_whole_and_round_starts_become_real():
    def step(x, p):
        assert type(x["n"]) is int and x["order"].dtype == np.int32
        x["v"][:] = x["v"] / 2 + p["a"] * np.array([1, 3])[x["order"][x["n"] % 2]] / 8
        return {**x, "n": x["n"] + 1, "y": x["v"][0]}

    def lenient(x, p):
        return step({**x, "n": int(x["n"]), "order": x["order"].astype(np.int32)}, p)

    first = {"n": 0, "order": np.array([1, 0], np.int32), "y": 0.0}
    for function, v in ((step, np.zeros(1)), (lenient, np.zeros(1, int))):
        system = adapters.from_step(
            function, {**first, "v": v}, {"a": 1.0}, {"y": lambda x: x["y"]}
        )
        result = linear_response(system, segments=100)
        assert (result.verdict, result.settings["method"]) == ("reliable", "covariance")
        assert result.derivative["y", "a"].value == pytest.approx(0.5, rel=1e-3)


@jax.tree_util.register_dataclass
@dataclass
class Particle:
    y: jax.Array
    key: jax.Array
    kicks: jax.Array
    spare: None = None


@pytest.mark.parametrize("new_key", [jax.random.key, jax.random.PRNGKey])
def test_a_pytree_with_a_random_key_gives_each_orbit_its_own_noise(new_key, tmp_path):
    def step(x, p):
        key, own = jax.random.split(x.key)
        return Particle(0.9 * x.y + p["s"] * jax.random.normal(own), key, x.kicks + 1)

    first = Particle(jnp.zeros(1), new_key(0), jnp.uint8(0))
    system = adapters.from_jax(step, first, {"s": 1.0}, {"y2": lambda x: x.y[0] ** 2})
    for seed in (1, 2):
        linear_response(
            system, method="differences", steps=2_000_000, seed=seed, out=tmp_path / str(seed)
        )
    merged = sparsefr.merge(tmp_path.iterdir())
    assert (merged.verdict, merged.warnings) == ("reliable", [])
    assert_matches(merged.derivative["y2", "s"], (2 / 0.19, 0), 0.4)


def test_single_precision_bars_tangents_only_if_the_step_uses_it():
    def system(weight):
        def step(x, p):
            rounded = x.astype(jnp.float32) + jnp.float32(0.1)
            return x / 2 + p["a"] + (rounded * weight if weight else 0)

        return adapters.from_jax(step, [1.0], {"a": 1.0}, {"x": sum})

    result = linear_response(system(0), method="covariance", segments=50)
    assert result.derivative["x", "a"].value == pytest.approx(2)
    with pytest.raises(sparsefr.UsageError, match="float32"):
        linear_response(system(0.1), method="covariance", segments=50)
