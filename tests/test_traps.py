"""Ordinary systems that could give a wrong number without a word. Each must be right, or say
why."""

from collections import namedtuple
from functools import partial

import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from models import TWO_PI, Circle, rk4, steep_circle
from support import LORENZ, STEEP, assert_matches

import sparsefr
from sparsefr import linear_response
from sparsefr.adapters import from_callbacks, from_jax, from_step
from sparsefr.systems.lorenz63 import Lorenz63
from sparsefr.systems.plate import Plate
from sparsefr.systems.solenoid import Solenoid

VAN_DER_POL = 0.111398


def circle(x, p):
    return (2 * x + p["g"] * np.sin(x)) % TWO_PI


def on_circle(objective, step=circle, g=0.3):
    return from_step(step, [1.0], {"g": g}, {"J": objective}, periods=[TWO_PI])


def relax(x, p):
    return x / 2 + p["a"]


steady_tangent = partial(linear_response, method="covariance", segments=30)


def only(result, verdict="reliable"):
    assert result.verdict == verdict, result
    (estimate,) = result.derivative.values()
    return estimate


def van_der_pol(repeats, **options):
    import jax

    def rate(y, p):
        return jax.numpy.array([y[1], p["mu"] * (1 - y[0] ** 2) * y[1] - y[0]])

    def step(x, p):
        return jax.lax.fori_loop(0, repeats, lambda _, y: rk4(lambda z: rate(z, p), y, 0.05), x)

    options, objectives = {name: rate for name in options}, {"J": lambda x: x[0] ** 2}
    return from_jax(step, [2.0, 0.0], {"mu": 1.0}, objectives, 0.05 * repeats, **options)


@pytest.mark.long
def test_a_flow_that_is_sampled_coarsely():
    coarse = van_der_pol(5)
    assert only(linear_response(coarse)).value == pytest.approx(VAN_DER_POL, rel=3e-4)
    explicit = linear_response(coarse, method="covariance")
    assert_matches(only(explicit), (VAN_DER_POL, 1e-5), 2e-3)
    exact = only(linear_response(van_der_pol(5, velocity=True), method="covariance"))
    assert_matches(exact, (VAN_DER_POL, 1e-5), 2e-3)  # its error bar holds the quadrature's bias
    assert exact.value == pytest.approx(VAN_DER_POL, rel=2e-3)
    finer = linear_response(van_der_pol(2), method="covariance")
    assert (
        finer.verdict != "reliable" or abs(only(finer).value - VAN_DER_POL) < 3 * only(finer).error
    )


@pytest.mark.parametrize(
    "objective",
    [
        lambda x: float(np.cos(x[0]) > 0.5),
        lambda x: np.cos(x[0]) + 0.05 * (np.cos(x[0]) > 0.99),
        lambda x: round(np.cos(x[0]), 4),
        lambda x: x[0],  # it jumps where the angle wraps
    ],
)
def test_a_rough_objective_bars_the_tangent(objective):
    result = linear_response(on_circle(objective), method="covariance", segments=100)
    assert result.verdict == "unreliable"
    assert any(words in result.warnings[0] for words in ("J jumps", "J keeps only about"))


def test_a_run_that_is_extended_looks_further_for_jumps(tmp_path):
    system = on_circle(lambda x: np.cos(x[0]) + 3.0 * (abs(x[0] - 2.0) < 0.02))
    settings = {"method": "covariance", "segment_steps": 2, "unstable_dim": 1, "out": tmp_path}
    short, long = (linear_response(system, segments=count, **settings) for count in (20, 2000))
    assert short.series[0].objectives.max() <= 1 < long.series[0].objectives.max()
    assert "J jumps" in long.warnings[0]


def test_a_threshold_gets_its_derivative_from_differences():
    import jax.numpy as jnp

    system = from_jax(
        lambda x, p: (2 * x + p["g"] * jnp.sin(x)) % TWO_PI,
        [1.0],
        {"g": 0.3},
        {"J": lambda x: jnp.cos(x[0]) > 0.5},
    )
    assert_matches(only(linear_response(system, steps=200_000_000)), (0.037, 0.001), 0.003)


@pytest.mark.parametrize("adapter", [from_step, from_callbacks, from_jax])
@pytest.mark.parametrize("way", ["argument", "system", "dict"])
def test_an_objective_that_holds_a_parameter(adapter, way):
    values = {"a": 0.3}
    objective = {
        "argument": lambda x, p: x[0] + p["a"] ** 2,
        "system": lambda x: x[0] + system.parameters["a"] ** 2,
        "dict": lambda x: x[0] + values["a"] ** 2,
    }[way]
    system = adapter(relax, [1.0], values, {"J": objective})
    assert only(steady_tangent(system)).value == pytest.approx(2.6)
    assert values == system.parameters == {"a": 0.3}


@pytest.mark.parametrize("adapter", [from_step, from_callbacks])
@pytest.mark.parametrize("value", [1e-6, 5.5e-17, -1e-9])
def test_a_small_parameter(adapter, value):
    system = adapter(lambda x, p: x + 0.1 * (300 + p["b"] - x), [1.0], {"b": value}, {"J": sum})
    assert sparsefr.check(system)
    assert only(steady_tangent(system)).value == pytest.approx(1, rel=1e-4)


@pytest.mark.parametrize(
    ("step", "digits"),
    [
        (lambda x, p: np.array([float(f"{circle(x[0], p):.6g}")]), "6"),
        (lambda x, p: circle(x.astype("f4"), p), "7"),
    ],
)
def test_a_solver_that_rounds(step, digits):
    try:
        result = linear_response(on_circle(np.cos, step), method="covariance", segments=50)
        reason = result.warnings[0] * (result.verdict == "unreliable")
    except sparsefr.UsageError as refusal:
        reason = str(refusal)
    assert f"about {digits} digits" in reason
    assert sparsefr.check(on_circle(np.cos, step)).failed == ["step"]


def test_a_small_map_that_rounds_does_not_fall_into_a_cycle():
    system = on_circle(np.cos, lambda x, p: np.array([float(f"{steep_circle(x[0], p):.6g}")]), 0.2)
    result = linear_response(system, steps=160_000, ranges={"g": 0.15})
    assert_matches(only(result), STEEP, 0.05)


def test_a_solver_with_ten_digits_is_measured_and_still_has_tangents():
    system = on_circle(np.cos, lambda x, p: np.round(steep_circle(x, p), 10), 0.2)
    assert_matches(only(linear_response(system, method="covariance", segments=1000)), STEEP, 0.04)


def test_a_slow_variable_is_not_damped():
    def step(x, p):
        return np.array([circle(x[0], {"g": 0.3}), x[1] + 0.01 * (p["q"] + np.cos(x[0]) - x[1])])

    system = from_step(step, [1.0, 1.017], {"q": 1.0}, {"J": lambda x: x[1]}, periods=[TWO_PI, 0])
    assert_matches(only(linear_response(system, segments=2000)), (1, 1e-6), 1e-4)


def test_damping_can_be_turned_off():
    from models import Henon

    for damping in (True, False):
        result = linear_response(Henon(), method="covariance", segments=400, damping=damping)
        assert (result.settings["relaxed"], result.verdict != "reliable") == (["a"] * damping, True)


def test_lyapunov_on_long_segments_on_few_steps_and_in_full():
    long = sparsefr.lyapunov(Lorenz63(), 2, segments=2000, segment_steps=200)
    np.testing.assert_allclose(long.exponents, [0.9056, -14.572], atol=0.01)
    assert not long.warnings
    np.testing.assert_allclose(
        sparsefr.lyapunov(Lorenz63(), 3).exponents, [0.9056, 0, -14.572], atol=0.01
    )
    assert "too short" in repr(sparsefr.lyapunov(Lorenz63(), 1, segments=8, segment_steps=1))


@pytest.mark.parametrize("method", ["covariance", "differences"])
@pytest.mark.parametrize("start", [[1.0, 1.0], [0.0, 0.0]])
def test_a_symmetric_start_leaves_its_symmetry(method, start):
    def step(x, p):  # two copies of one map, which stay equal if they start so
        return (2 * x + 1 + p["g"] * np.sin(x)) % TWO_PI

    objectives = {"J": lambda x: np.cos(x[0] - x[1])}
    system = from_step(step, start, {"g": 0.3}, objectives, periods=TWO_PI)
    length = {"segments": 300} if method == "covariance" else {"steps": 20_000}
    assert abs(linear_response(system, method=method, **length).mean["J"].value) < 0.15


@pytest.mark.parametrize("seed", [0, 1])
def test_a_counter_in_the_state_is_not_nudged(seed):
    def step(x, p):
        return np.array([x[0] / 2 + p["a"] * (x[1] == 0), (x[1] + 1) % 4])

    system = from_step(step, [1.0, 1.0], {"a": 1.0}, {"J": lambda x: x[0]})
    result = linear_response(system, method="differences", steps=20_000, seed=seed)
    assert only(result).value == pytest.approx(0.5, rel=1e-4)


def test_a_start_on_an_unstable_fixed_point():
    result = linear_response(Lorenz63(), "rho", initial_state=np.zeros(3), segments=500)
    assert_matches(only(result), LORENZ["rho"], 0.01)
    with pytest.raises(sparsefr.RunError, match="unstable fixed point"):
        linear_response(Circle(), initial_state=np.zeros(1), spinup=100)
    with pytest.raises(sparsefr.RunError, match="unstable fixed point"):
        linear_response(
            from_step(
                lambda x, p: (2 * x + p["a"] * np.sin(TWO_PI * x)) % 1,
                [0.3],
                {"a": 0.0},
                {"J": sum},
                periods=[1],
            )
        )


@pytest.mark.parametrize("method", ["covariance", "differences"])
def test_a_parameter_that_is_never_read(method):
    system = from_step(lambda x, p: relax(x, {"a": 1}), [1.0], {"a": 1.0}, {"J": sum})
    result = linear_response(system, method=method)
    assert abs(only(result, "unreliable").value) < 1e-12
    assert "No value of a" in result.warnings[0]


def test_values_in_a_dict_of_parameters_are_used():
    system = Lorenz63()
    assert linear_response(system, {"rho": 35.0}, segments=300).mean["z"].value == pytest.approx(
        30.6, abs=0.2
    )
    assert system.parameters["rho"] == 28


def test_a_grid_kept_in_self_x():
    class Rod(Circle):
        def __init__(self):
            self.parameters, self.x = {"g": 0.3}, np.ones(1)

        def step(self, x):
            return x / 2 + self.parameters["g"] * self.x

    with pytest.raises(sparsefr.UsageError, match=r"self\.x"):
        linear_response(Rod())


def test_a_subclass_that_changes_a_helper_is_not_run_on_its_parents_kernels():
    class Leaky(Plate):
        def _diffuse(self, field):
            return super()._diffuse(field) - 0.3 * field

    result = linear_response(Leaky(n=4, rotors=1), "heat", segments=100)
    assert result.derivative["T", "heat"].value == pytest.approx(1.25, abs=0.05)


def test_a_wrong_operator_bars_reliable_and_auto_goes_round_it():
    class Wrong(Solenoid):
        def perturbation(self):
            return 1.05 * super().perturbation()

    result = linear_response(Wrong(dim=3), method="covariance", segments=100)
    assert (result.verdict, "step in gamma is off" in result.warnings[0]) == ("unreliable", True)
    assert linear_response(Wrong(dim=3), steps=10_000).settings["method"] == "differences"


Pair = namedtuple("Pair", ["u", "z"])


@pytest.mark.parametrize("adapter", [from_step, from_callbacks, from_jax])
@pytest.mark.parametrize(
    ("make", "parts"),
    [(lambda u, z: {"u": u, "z": z}, dict.values), (Pair, tuple), (lambda *both: both, tuple)],
    ids=["dict", "named tuple", "tuple"],
)
def test_nested_and_complex_states(adapter, make, parts):
    def step(state, p):
        u, z = parts(state)
        return make(relax(u, p), 0.5j * z + p["a"])

    def objective(state):
        u, z = parts(state)
        return u[0, 1] + (z[0] * z[0].conj()).real

    system = adapter(step, make(np.ones((2, 2)), np.array([1j])), {"a": 1.0}, {"J": objective})
    assert only(steady_tangent(system)).value == pytest.approx(2 + 1.6)


def test_a_jax_step_with_reverse_derivatives_only():
    from jax.experimental.ode import odeint

    def step(x, p):
        return odeint(lambda y, t, a: a - y, x, np.array([0, 0.5]), p["a"])[-1]

    system = from_jax(step, [0.0], {"a": 1.0}, {"J": lambda x: x[0]})
    with pytest.raises(sparsefr.UsageError, match="ForwardMode"):
        linear_response(system, method="covariance")
    assert only(linear_response(system, steps=20_000)).value == pytest.approx(1)


@pytest.mark.parametrize(
    ("adapter", "step", "start", "objectives", "words"),
    [
        (from_step, lambda x: x, [1.0], {"J": sum}, r"step\(x, p\)"),
        (from_step, lambda x, p: x * p["A"], [1.0], {"J": sum}, "Unknown parameter 'A'"),
        (from_step, relax, "one", {"J": sum}, "initial_state must be"),
        (from_step, relax, [1.0], sum, "objectives must be a dict"),
        (from_step, relax, [1.0], {"J": lambda x: None}, "must return real numbers"),
        (from_step, lambda x, p: 1j * x, [1.0], {"J": sum}, "complex state"),
        (from_jax, lambda x, p: np.sin(x), [1.0], {"J": sum}, "JAX cannot trace step"),
        (
            from_jax,
            relax,
            [1.0],
            {"J": lambda x: 1 if x[0] > 0 else 0},
            "cannot trace an objective",
        ),
    ],
)
def test_ordinary_mistakes_are_named(adapter, step, start, objectives, words):
    with pytest.raises(sparsefr.UsageError, match=words):
        linear_response(adapter(step, start, {"a": 1.0}, objectives))


def test_a_range_narrower_than_the_solvers_rounding_is_not_taken_for_a_slope_of_zero():
    def step(x, p):
        return np.round(x + 0.9 * (100 + 2 * p["q"] - x), 3)

    system = from_step(step, [101.0], {"q": 0.0}, {"y": sum})
    result = linear_response(system, segments=150, steps=30_000)
    assert_matches(result.derivative["y", "q"], (2, 0), 0.05)
    result = linear_response(system, method="differences", ranges={"q": 1.0}, steps=30_000)
    assert result.derivative["y", "q"].value == pytest.approx(2, abs=0.01)


def test_a_steady_state_that_creeps_within_its_solvers_tolerance_is_not_too_short():
    def step(x, p):
        return [x[0] + 0.2 * (1 + 1e-3 * p["q"] - x[0]), 0.999 * x[1]]

    rng = np.random.default_rng(0)
    system = from_step(step, [0, 1e-8], {"q": 1.0}, {"y": lambda x: sum(x) + 1e-9 * rng.normal()})
    result = linear_response(system, method="differences", spinup=500, steps=12_000)
    assert_matches(only(result), (1e-3, 0), 2e-5)  # the goal of a noisy run is 2%


def test_a_slow_steady_state_keeps_its_inner_orbits():
    system = from_step(
        lambda x, p: x + 0.027 * (p["q"] - x), [0.0], {"q": 1.0}, {"y": lambda x: x[0] ** 2}
    )
    result = linear_response(system, method="differences", spinup=1000, steps=14_000)
    assert_matches(only(result), (2, 0), 1e-3)


def test_inner_orbits_that_are_still_settling_count_for_what_they_are_worth():
    def response(steps_to_settle):
        def step(y, p):
            return y + (np.exp(-p["a"]) + p["a"] ** 2 / 4 - y) / steps_to_settle

        system = from_step(step, [0.0], {"a": 1.5}, {"y": sum})
        return linear_response(system, method="differences", spinup=4000, steps=40_000)

    assert_matches(only(response(550)), (0.75 - np.exp(-1.5), 0), 0.03)
    assert response(1000).settings["doubts"] == ["drift"]


def test_a_cycle_that_beats_with_the_blocks_is_no_drift():
    """Three of its periods are 63 steps, and these orbits end with blocks of 64."""

    def step(x, p):
        return [(x[0] + 0.3) % TWO_PI, 0.9 * x[1] + 0.1 * p["A"] * np.cos(x[0])]

    system = from_step(step, [0, 0], {"A": 1.0}, {"y2": lambda x: x[1] ** 2}, dt=1.0)
    result = linear_response(system, method="differences", steps=30_000)
    assert_matches(only(result), (0.01 / abs(np.exp(0.3j) - 0.9) ** 2, 0), 1e-5)


POWERS = st.integers(-9, 9).map(lambda power: 10.0**power)


def test_no_reliable_result_is_far_off():
    errors = []  # relative, or infinite where the answer was refused

    @settings(phases=[Phase.generate])  # shrinking a failure would take minutes
    @given(
        kind=st.sampled_from(["steady", "steady", "cycle", "chaos"]),
        unit=POWERS,
        parameter_unit=POWERS,
        offset=st.sampled_from([0, 1e2, 1e5]),
        value=st.sampled_from([0, 1e-9, 0.3]),
        rate=st.sampled_from([0.9, 0.3, 0.02]),
        digits=st.sampled_from([None, None, 12, 9, 6]),
        method=st.sampled_from(["auto", "auto", "covariance"]),
    )
    def run(**case):
        errors.append(checked_error(**case))

    run()
    assert np.median(errors) < 0.01


def checked_error(kind, unit, parameter_unit, offset, value, rate, digits, method):
    """A variable y relaxes towards 2 q + q^2, plus a signal of mean zero that q does not change."""

    def step(x, p):
        q, y = p["q"] / parameter_unit, x[0] / unit - offset
        drive, signal = x[1:], 0.0
        if kind == "chaos":
            drive, signal = circle(drive, {"g": 0.3}), 0.1 * np.sin(drive[0])
        elif kind == "cycle":  # as coarsely as 1 / rate steps to a radian
            z = complex(*drive) * np.exp(1j * rate * (1 + q))
            z /= abs(z) ** 0.5
            drive, signal = [z.real, z.imag], 0.1 * z.real
        new = np.r_[unit * (offset + y + rate * (2 * q + q**2 + signal - y)), drive]
        return np.array([float(f"{number:.{digits}g}") for number in new]) if digits else new

    drive = {"steady": [], "chaos": [1.0], "cycle": [1.0, 0.0]}[kind]
    system = from_step(
        step,
        [unit * (offset + 1), *drive],
        {"q": value * parameter_unit},
        {"y": lambda x: x[0]},
        dt=1.0 if kind == "cycle" else None,
        periods=[0, TWO_PI] if kind == "chaos" else None,
    )
    try:
        result = linear_response(
            system, method=method, segments=150, **{"steps": 30_000} if method == "auto" else {}
        )
    except sparsefr.SparsefrError:
        return np.inf
    (estimate,), truth = result.derivative.values(), (2 + 2 * value) * unit / parameter_unit
    if result.verdict != "reliable":
        return np.inf
    assert abs(estimate.value - truth) < 5 * estimate.error + 2e-3 * truth, result
    return estimate.error / truth
