"""`check`: which tests a system gets, in which order, and which operator takes the blame."""

import re
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from sparsefr.checks.report import CheckReport, Test
from sparsefr.checks.trials import Mismatch, Trials
from sparsefr.errors import SparsefrError, UsageError, whole_number
from sparsefr.estimators.adjoint.estimator import Adjoint
from sparsefr.estimators.request import Request
from sparsefr.parallel.opening import open_group
from sparsefr.stepping import contract
from sparsefr.stepping.stepper import Stepper
from sparsefr.stepping.system import System

_DOT = "dot-product"


def check(system: System, *, seed: int = 0) -> CheckReport:
    """Taylor tests of every operator against `step`, dot-product tests of the transposes, and tests
    of linearity and bitwise repeatability.

    Collective. A wrong operator does not raise: the report names it.
    """
    contract.require_system(system)
    try:
        system = contract.with_state(system)
    except UsageError as error:
        return CheckReport((Test("step", "fit for tangents", "failed", note=str(error)),))
    with open_group(system.comm) as group:
        stepper = Stepper(system, group, whole_number("seed", seed, 0))
        stepper.require_own_x_unused()
        return CheckReport(tuple(_Checker(stepper).run()))


class _Checker:
    def __init__(self, stepper: Stepper) -> None:
        self.stepper, self.trials = stepper, Trials(stepper)
        self.wrong: set[str] = set()

    def has(self, operator: str) -> bool:
        return self.stepper.abilities.has(operator)

    def run(self) -> Iterator[Test]:
        trials, attempt = self.trials, self.attempt
        yield attempt("step", "shape and values", trials.warm_up)
        if self.wrong:
            return
        if self.stepper.abilities.is_adapter:
            yield attempt("step", "fit for tangents", trials.fit_for_tangents)
            if self.wrong:
                return
        yield attempt("step", "bitwise repeatable", trials.repeatable)
        if self.has("observe"):
            yield attempt("observe", "shape and values", trials.observable)
        if self.stepper.abilities.has_own_segments and not self.has("apply_jacobian"):
            yield attempt("advance_segment", "Taylor", trials.segment_against_step)
        else:
            yield from self.operators()
        if self.stepper.abilities.is_autonomous_flow:
            yield attempt("velocity", "along the orbit", trials.velocity)
            yield attempt("apply_velocity_jacobian", "Taylor", trials.velocity_jacobian, "velocity")
        if self.has("project_tangents"):
            yield attempt("project_tangents", "conserved", trials.projection, "apply_jacobian")
        if not self.wrong:
            yield from self.transposes()
        if self.trials.labels and self.has_tangents():
            yield attempt("step", "along the orbit", trials.as_a_run_would, *self.wrong)

    def operators(self) -> Iterator[Test]:
        trials, attempt = self.trials, self.attempt
        yield attempt("apply_jacobian", "Taylor", trials.jacobian)
        if not self.has_tangents():
            return
        yield attempt("apply_gradient", "Taylor", trials.gradient, "observe")
        yield attempt("apply_hessian", "Taylor", trials.hessian, "apply_jacobian")
        # A RungeKutta builds each of these on the ones before it, and inherits their mistakes.
        is_derived = self.stepper.abilities.is_derived("step")
        before = ["apply_jacobian", "apply_hessian", "perturbation"] if is_derived else []
        for name in trials.labels:
            test = f"Taylor in {name}"
            yield attempt("perturbation", test, partial(trials.perturbation, name), *before[:1])
            yield attempt("apply_dX", test, partial(trials.dX, name), "apply_jacobian", *before)
            yield from self.direct_dependence(test, partial(trials.objective_perturbation, name))
        for name in filter(self.has, ("apply_jacobian", "apply_gradient", *contract.SECOND_ORDER)):
            yield attempt(name, "linearity", partial(trials.linear, name), name)
        if self.stepper.abilities.has_own_segments:
            trial = trials.segment_against_operators
            yield attempt("advance_segment", "against operators", trial, *self.wrong)

    def has_tangents(self) -> bool:
        """A system that is written for the adjoint alone needs no forward operator but Df."""
        return self.has("perturbation") or not self.has("perturbation_transpose")

    def transposes(self) -> Iterator[Test]:
        """Dot-product tests, where the system offers an adjoint."""
        for request in (Request(), Request(unstable_dim=0)):
            try:
                self.stepper.require_operators(Adjoint.operators(self.stepper.system, request))
            except UsageError as refused:
                refusal = str(refused)
            else:
                break
        else:
            if self.has("apply_jacobian_transpose"):
                name = self.stepper.abilities.written_as["apply_jacobian_transpose"]
                yield Test(name, _DOT, "skipped", note=f"there is no adjoint. {refusal}")
            return
        # A RungeKutta's step runs through all of them, so a mistake in one shows in those after it.
        is_derived = self.stepper.abilities.is_derived("step")
        try:
            for operator, error in self.trials.transposes(request.unstable_dim is None):
                name = self.stepper.abilities.written_as[operator]
                note = f"fails a {_DOT} test by {error:.1e}."
                if self.wrong and (is_derived or operator == "apply_jacobian"):
                    yield Test(name, _DOT, "skipped")
                elif error:
                    self.wrong.add(operator)
                    yield Test(name, _DOT, "failed", error, note)
                else:
                    yield Test(name, _DOT, "ok")
        except SparsefrError as fault:
            self.stepper.group.require_shared(fault)
            self.wrong.add("transposes")
            named = re.search(r"\w+_transpose|objective_gradient", str(fault))
            yield Test(named[0] if named else "transposes", _DOT, "failed", note=str(fault))

    def direct_dependence(self, test: str, trial: Callable[[], float]) -> Iterator[Test]:
        if self.has("objective_perturbation"):
            yield self.attempt("objective_perturbation", test, trial, "observe")
        elif "observe" not in self.wrong:
            try:
                trial()
            except Mismatch:
                note = "missing, yet observe depends on a parameter directly. Define it."
                self.wrong.add("objective_perturbation")
                yield Test("objective_perturbation", test, "failed", note=note)

    def attempt(self, operator: str, test: str, trial: Callable[[], float], *trusted: str) -> Test:
        """Run one test, unless an operator that it takes on trust is itself wrong or missing."""
        name = self.stepper.abilities.written_as[operator]
        if not self.has(operator):
            if operator in (*contract.SECOND_ORDER, "apply_velocity_jacobian"):
                return Test(name, test, "skipped", note='missing, so use method="shadowing".')
            self.wrong.add(operator)
            return Test(name, test, "failed", note="missing. Define it.")
        if self.wrong.intersection(trusted):
            return Test(name, test, "skipped")
        try:
            return Test(name, test, "ok", trial())
        except Mismatch as mismatch:
            error, note = mismatch.args
        except SparsefrError as fault:
            self.stepper.group.require_shared(fault)
            error, note = np.nan, str(fault)
        if test != "bitwise repeatable":
            self.wrong.add(operator)
        return Test(name, test, "failed", error, note)
