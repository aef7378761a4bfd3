import numpy as np
import pytest
from models import Circle
from support import CIRCLE, PLATE, SOLENOID, assert_matches

import sparsefr
from sparsefr.systems.plate import Plate
from sparsefr.systems.solenoid import Solenoid

ESTIMATORS = ["covariance", pytest.param("fast-response", marks=pytest.mark.long)]


@pytest.mark.parametrize("method", ESTIMATORS)
def test_solenoid(method):
    result = sparsefr.linear_response(Solenoid(), method=method, segments=50_000, segment_steps=10)
    assert result.verdict == "reliable"
    assert_matches(result.derivative["phi", "gamma"], SOLENOID, 0.005)
    assert_matches(result.shadowing["phi", "gamma"], (0.3923, 0.0004), 0.002)
    assert result.settings["unstable_dim"] == 20


@pytest.mark.parametrize("method", ESTIMATORS)
def test_plate(method):
    result = sparsefr.linear_response(
        Plate(), method=method, segments=5000, segment_steps=8, window=10
    )
    assert result.verdict == "reliable"
    for pair, truth in PLATE.items():
        assert_matches(result.derivative[pair], truth, 0.007)
    np.testing.assert_allclose(result.lyapunov, [0.690] * 4, atol=0.004)


@pytest.mark.parametrize("method", ESTIMATORS)
def test_circle_map_where_every_direction_is_unstable(method):
    result = sparsefr.linear_response(Circle(), method=method)
    assert result.verdict == "reliable"
    assert_matches(result.derivative["cos", "g"], CIRCLE, 0.015)
    assert_matches(result.mean["cos"], (0.00997368, 0), 0.01)


def test_the_answer_does_not_depend_on_the_segment_length_or_the_weights():
    def run(steps, weights=None):
        system = Solenoid()
        system.weights = weights
        options = {"segments": 60_000 // steps, "segment_steps": steps, "window": 6, "spinup": 100}
        result = sparsefr.linear_response(system, method="fast-response", **options)
        return result.derivative["phi", "gamma"]

    first, *others = run(5), run(20), run(5, np.geomspace(1e-3, 1e3, 21))
    assert_matches(first, SOLENOID, 0.012)
    for other in others:  # the orbit is the same, so only the ends differ
        assert other.value == pytest.approx(first.value, abs=first.error / 10)


def test_shadowing_alone_needs_no_second_derivatives():
    class FirstOrder(Circle):
        apply_hessian = apply_dX = None

    result = sparsefr.linear_response(FirstOrder(), method="shadowing", segments=200)
    assert (result.verdict, result.unstable) == ("shadowing-only", {})
    assert result.derivative == result.shadowing


def test_spare_columns_stay_out_of_the_trace():
    exact, spare = (
        sparsefr.linear_response(
            Plate(n=8), unstable_dim=u, segments=400, segment_steps=4, spinup=50
        )
        for u in (4, 7)
    )
    assert (spare.settings["unstable_dim"], spare.settings["columns"]) == (4, 7)
    np.testing.assert_allclose(
        spare.series[0].trace[30:-30], exact.series[0].trace[30:-30], atol=1e-8
    )
    assert "Only 4 of the 7" in spare.warnings[0]


def test_operators_may_return_one_shared_buffer_or_a_view():
    class Frugal(Circle):
        buffer = np.empty(8)

        def __getattribute__(self, name):
            found = super().__getattribute__(name)
            if not name.startswith("apply_") and name not in ("step", "observe", "perturbation"):
                return found

            def into_buffer(*arguments):
                value = found(*arguments)
                self.buffer[: value.size] = value.ravel()
                return self.buffer[: value.size].reshape(value.shape)

            return into_buffer if not getattr(found, "is_placeholder", False) else found

    frugal, plain = (sparsefr.linear_response(kind(), segments=100) for kind in (Frugal, Circle))
    assert frugal.derivative == plain.derivative


def test_a_subclass_that_changes_an_operator_is_not_run_on_its_parents_kernels():
    class Doubled(Solenoid):
        def observe(self, x):
            return 2 * super().observe(x)

        def apply_gradient(self, e):
            return 2 * super().apply_gradient(e)

    assert_matches(
        sparsefr.linear_response(Doubled(), segments=200).mean["phi"], (0.686, 0.001), 0.02
    )


def test_many_weakly_stable_directions_do_not_swell_the_block():
    def step(x, p):
        return np.r_[(2 * x[0] + p["g"] * np.sin(x[0])) % (2 * np.pi), 0.9 * x[1:] + np.cos(x[0])]

    def jacobian(x, p):
        return lambda e: np.r_[
            (2 + p["g"] * np.cos(x[0])) * e[:1], 0.9 * e[1:] - np.sin(x[0]) * e[0]
        ]

    objectives, periods = {"y": lambda x: x[1:].mean()}, [2 * np.pi] + [0] * 299
    system = sparsefr.adapters.from_callbacks(
        step, np.ones(300), {"g": 0.3}, objectives, periods=periods, jacobian=jacobian, blocks=True
    )
    result = sparsefr.linear_response(system, segments=30)
    assert (result.settings["unstable_dim"], result.settings["columns"]) == (1, 4)
