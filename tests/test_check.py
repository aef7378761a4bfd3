import numpy as np
import pytest
from models import Circle, Henon, NoisyCircle, Relaxation, VanDerPol, cycle_step, lorenz96
from support import TESTS, cli

import sparsefr
from sparsefr.adapters import from_callbacks, from_step
from sparsefr.systems.kolmogorov import Kolmogorov
from sparsefr.systems.kuramoto import Kuramoto
from sparsefr.systems.lorenz63 import Lorenz63
from sparsefr.systems.plate import Plate
from sparsefr.systems.solenoid import Solenoid

CYCLE = (cycle_step, [1.2, 0.1], {"p": 1.5}, {"x": lambda x: x[0]}, 0.05)
SYSTEMS = {
    "solenoid": Solenoid,
    "plate": Plate,
    "plate with uneven strips": lambda: Plate(n=11, rotors=10),
    "plate of one cell": lambda: Plate(n=1, rotors=1),
    "lorenz63": Lorenz63,
    "kuramoto": Kuramoto,
    "kolmogorov": lambda: Kolmogorov(n=12),
    "circle": Circle,
    "henon": Henon,
    "runge-kutta": Relaxation,
    "from_step": lambda: from_step(*CYCLE),
    "from_callbacks": lambda: from_callbacks(*CYCLE),
    "from_jax": lorenz96,
}


@pytest.mark.parametrize("name", SYSTEMS)
def test_every_system_and_adapter_keeps_the_contract(name):
    report = sparsefr.check(SYSTEMS[name]())
    assert report, report
    skipped = [test.operator for test in report.tests if test.status == "skipped"]
    assert skipped == ["apply_jacobian_transpose"] * (name == "from_callbacks")  # it has no matrix


@pytest.mark.parametrize(
    "make", [lambda: Plate(n=12, rotors=11), Kuramoto, lambda: Kolmogorov(n=10), Lorenz63]
)
def test_kernels_match_the_operators_on_wide_blocks(make):
    from sparsefr.parallel.group import Group
    from sparsefr.stepping.stepper import Stepper

    system = make()
    stepper, names = Stepper(system, Group()), [*system.parameters, *system.parameters, None]
    segments = []
    for advance in (system.advance_segment, lambda s: sparsefr.System.advance_segment(system, s)):
        rng, m = np.random.default_rng(0), stepper.rows
        e, v, r = (rng.normal(size=shape) for shape in [(m, 19), (m, len(names)), (2, m, 10)])
        segment = stepper.segment(stepper.origin.copy(), 3, e, v, r, names, sensitive=True)
        segment.forcing *= rng.normal(size=segment.forcing.shape)
        advance(segment)
        segments.append(segment)
    for part in ("x", "e", "v", "r", "objectives", "sensitivity"):
        np.testing.assert_allclose(*(getattr(s, part) for s in segments), rtol=1e-9, atol=1e-10)


@pytest.mark.parametrize(
    ("make", "name"),
    [
        (Plate, name)
        for name in (
            "apply_jacobian",
            "apply_hessian",
            "apply_dX",
            "perturbation",
            "apply_gradient",
        )
    ]
    + [(VanDerPol, name) for name in ("rhs_jacobian", "rhs_perturbation", "rhs_hessian", "rhs_dX")]
    + [(lambda: Kolmogorov(n=10), "objective_perturbation")],
)
def test_an_operator_that_is_off_by_a_thousandth_is_named(make, name):
    system = make()
    operator = getattr(system, name)
    setattr(system, name, lambda *arguments: 1.001 * operator(*arguments))
    assert sparsefr.check(system).failed == [name]


def test_a_fused_segment_that_differs_from_the_operators():
    class Careless(Circle):
        def advance_segment(self, segment):
            super().advance_segment(segment)
            segment.r *= 1.001

    assert sparsefr.check(Careless()).failed == ["advance_segment"]


def test_other_mistakes():
    class FirstColumnOnly(Circle):
        def apply_dX(self, e):
            return np.cos(self.x) * np.abs(e)

    class Direct(Circle):
        def observe(self, x):
            return np.cos(x) + self.parameters["g"]

    class Slow(Lorenz63):
        def velocity(self, x):
            return super().velocity(x)

        def step(self, x):
            return super().step(super().step(x))

    assert sparsefr.check(FirstColumnOnly()).failed == ["apply_dX"]
    assert sparsefr.check(Direct()).failed == ["objective_perturbation"]
    assert "velocity" in sparsefr.check(Slow()).failed


def test_noise_in_the_last_bit_is_found_though_it_often_rounds_away():
    class Faint(NoisyCircle):
        def step(self, x):
            return (y := Circle.step(self, x)) + 0.5 * np.spacing(y) * self.rng.normal()

    assert [sparsefr.check(Faint(seed)).failed for seed in range(10)] == [["step"]] * 10


def test_the_command_fails_with_the_check():
    assert "Wrong: step." in cli("check", f"{TESTS}/models.py:NoisyCircle", status=1).stdout
