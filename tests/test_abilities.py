"""The record of what a system can do."""

import numpy as np
import pytest

import sparsefr
from sparsefr.adapters import from_callbacks
from sparsefr.parallel.group import Group
from sparsefr.stepping import guard
from sparsefr.stepping.abilities import abilities_of
from sparsefr.stepping.stepper import Stepper
from sparsefr.systems.solenoid import Solenoid


class Decay(sparsefr.RungeKutta):
    objectives, dt = ("x",), 0.1

    def __init__(self):
        self.parameters = {"rate": 1.0}

    def initial_state(self, rng):
        return np.ones(1)

    def observe(self, x):
        return x

    def rhs(self, x):
        return -self.parameters["rate"] * x


def test_a_runge_kutta_has_the_operators_that_follow_from_its_right_hand_side():
    abilities = abilities_of(Decay())
    assert abilities.has("step", "velocity") and not abilities.has("apply_jacobian")
    assert abilities.written_as["apply_jacobian"] == "rhs_jacobian"
    assert abilities.is_derived("step") and not abilities.is_derived("observe")


def test_a_replaced_operator_loses_the_kernels_and_its_inherited_transpose():
    class Subclass(Solenoid):
        def apply_jacobian(self, e):
            return 2 * super().apply_jacobian(e)

    instance = Solenoid()
    before = abilities_of(instance)
    assert before.has_own_segments and "apply_jacobian" in before.transposed
    instance.apply_jacobian = lambda e: e
    for after in map(abilities_of, (instance, Subclass())):
        assert not after.has_own_segments
        assert before.transposed - after.transposed == {"apply_jacobian"}


def test_a_users_own_names_are_not_taken_for_an_adapters():
    class Forced(Decay):
        is_driven = True

        def prepare_tangents(self):
            raise AssertionError

    abilities = abilities_of(Forced())
    assert abilities.is_autonomous_flow and not (abilities.is_adapter or abilities.is_driven)


def test_the_stepper_learns_of_an_operator_that_preparing_the_adjoint_adds():
    system = from_callbacks(
        lambda x, p: p["a"] * x + 1,
        np.ones(1),
        {"a": 0.5},
        {"x": lambda x: x[0]},
        jacobian=lambda x, p: np.array([[p["a"]]]),
    )
    stepper = Stepper(system, Group())
    assert "objective_perturbation" not in stepper.abilities.transposed
    stepper.require_operators(["apply_jacobian_transpose"])
    assert "objective_perturbation" in stepper.abilities.transposed
    assert stepper.guard.abilities is stepper.abilities


def test_a_segment_does_no_reflection(monkeypatch):
    stepper = Stepper(Decay(), Group())
    monkeypatch.setattr(guard, "abilities_of", pytest.fail)
    stepper.advance(stepper.segment(np.ones(1), 3), 0)
