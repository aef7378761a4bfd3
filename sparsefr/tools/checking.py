"""`check`: every operator of a system against its `step`."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from sparsefr.errors import SparsefrError, whole_number
from sparsefr.parallel.group import open_group
from sparsefr.stepping import contract
from sparsefr.stepping.guard import fingerprint
from sparsefr.stepping.stepper import Stepper
from sparsefr.system import Array, Segment, System
from sparsefr.tools.check_report import CheckReport, Test
from sparsefr.tools.comparing import Comparer, Mismatch, parameter_at

_COLUMNS = 3
_WARM_UP = 10  # steps, to leave a first state that may be too special to show a mistake


def check(system: System, *, seed: int = 0) -> CheckReport:
    """Taylor tests of every operator against `step`, linearity, and bitwise repeatability.

    Collective. A wrong operator does not raise: the report names it.
    """
    contract.require_system(system)
    with open_group(system.comm) as group:
        stepper = Stepper(system, group, whole_number("seed", seed, 0))
        return CheckReport(tuple(_Checker(stepper).run()))


class _Checker:
    def __init__(self, stepper: Stepper) -> None:
        self.stepper, self.system = stepper, stepper.system
        self.compare = Comparer(stepper)
        self.x = stepper.origin
        self.count = len(self.system.objectives)
        self.wrong: set[str] = set()

    def run(self) -> Iterator[Test]:
        yield self.attempt("step", "shape and values", self.warm_up)
        if self.wrong:
            return
        self.e, self.v = (
            self.compare.directions(self.x, _COLUMNS),
            self.compare.directions(self.x, 1, 5)[:, 0],
        )
        yield self.attempt("step", "bitwise repeatable", self.repeatable)
        if self.has("observe"):
            yield self.attempt(
                "observe",
                "shape and values",
                self.observable,
            )
        if contract.has_own_segments(self.system) and not self.has("apply_jacobian"):
            yield self.attempt("advance_segment", "Taylor", self.segment_against_step)
        else:
            yield from self.operators()
        if self.system.dt is not None:
            yield from self.flow()
        if self.has("project_tangents"):
            yield self.attempt("project_tangents", "conserved", self.projection, "apply_jacobian")

    def has(self, name: str) -> bool:
        return contract.provides(self.system, name)

    def attempt(self, operator: str, test: str, body: Callable[[], float], *trusted: str) -> Test:
        """Run one test, unless an operator that it takes on trust is itself wrong or missing."""
        name = contract.written_as(self.system, operator)
        if not self.has(operator):
            if operator in (*contract.SECOND_ORDER, "apply_velocity_jacobian"):
                return Test(name, test, "skipped", note='missing, so use method="shadowing".')
            self.wrong.add(operator)
            return Test(name, test, "failed", note="missing. Define it.")
        if self.wrong.intersection(trusted):
            return Test(name, test, "skipped")
        try:
            return Test(name, test, "ok", body())
        except Mismatch as mismatch:
            error, note = mismatch.args
        except SparsefrError as fault:
            error, note = np.nan, str(fault)
        if test != "bitwise repeatable":
            self.wrong.add(operator)
        return Test(name, test, "failed", error, note)

    def step(self, x: Array) -> Array:
        return self.stepper.call(x.shape, "step", x.copy())

    def observe(self, x: Array) -> Array:
        return self.stepper.group.sum(self.stepper.call((self.count,), "observe", x.copy()))

    def at(self, x: Array, name: str, *arguments: Array) -> Array:
        """An operator, linearised at x."""
        self.system.linearize(x.copy())
        on_objectives = name in ("apply_gradient", "objective_perturbation")
        shape = (
            self.count if on_objectives else len(x),
            *(arguments[-1].shape[1:] if arguments else ()),
        )
        value = self.stepper.call(shape, name, *(argument.copy() for argument in arguments))
        return self.stepper.group.sum(value) if on_objectives else value

    def warm_up(self) -> float:
        for self.stepper.guard.step in range(1, _WARM_UP + 1):
            self.x = self.step(self.x)
        self.x = self.x + 1e-3 * self.compare.directions(self.x, 1, 4)[:, 0]
        return np.nan

    def observable(self) -> float:
        self.observe(self.x)
        return np.nan

    def repeatable(self) -> float:
        marks = set()
        for _ in range(4):
            marks.add(fingerprint(self.step(self.x)))
            self.step(self.x + 1e-6 * self.v)  # a solver with a memory shows it after other work
        if self.stepper.group.max(len(marks)) > 1:
            raise Mismatch(
                np.nan,
                "gives other bits on the same x. Fix that, or run with --out to store the orbit.",
            )
        return np.nan

    def taylor(self, function: Callable[[Array], Array], derivative: Array) -> float:
        """`derivative` against differences of `function` along each column of e."""

        def moved(direction: Array, h: float) -> Array:
            return function(self.x + h * direction)

        return max(
            self.compare.with_differences(partial(moved, direction), column)
            for direction, column in zip(self.e.T, derivative.T, strict=True)
        )

    def by_parameter(
        self, name: str, function: Callable[[], Array], operator: str, *arguments: Array
    ) -> float:
        self.system.parameter = name
        value = self.system.parameters[name]
        scale = abs(value) or 1.0
        derivative = self.at(self.x, operator, *arguments)

        def shifted(h: float) -> Array:
            with parameter_at(self.system, name, value + h * scale):
                return function()

        return self.compare.with_differences(shifted, scale * derivative, operator == "apply_dX")

    def linear(self, name: str, *fixed: Array) -> float:
        """Linear in e, the same column by column as on a block, and the same when called again."""
        mix = np.array([[0.5], [-2.0], [1.25]])
        whole = self.at(self.x, name, *fixed, self.e)
        return max(
            self.compare.exact(
                self.at(self.x, name, *fixed, self.e @ mix),
                whole @ mix,
                "is not linear in e, or mixes a block's columns.",
            ),
            self.compare.exact(
                self.at(self.x, name, *fixed, self.e),
                whole,
                "gives another result when called again.",
            ),
        )

    def operators(self) -> Iterator[Test]:
        x, e, v, attempt = self.x, self.e, self.v, self.attempt

        def jacobian(point: Array) -> Array:
            return self.at(point, "apply_jacobian", e)

        def hessian() -> float:
            return self.compare.with_differences(
                lambda h: jacobian(x + h * v), self.at(x, "apply_hessian", v, e), of_tangent=True
            )

        yield attempt("apply_jacobian", "Taylor", lambda: self.taylor(self.step, jacobian(x)))
        yield attempt(
            "apply_gradient",
            "Taylor",
            lambda: self.taylor(self.observe, self.at(x, "apply_gradient", e)),
            "observe",
        )
        yield attempt("apply_hessian", "Taylor", hessian, "apply_jacobian")
        # A RungeKutta builds each of these on the ones before it, and inherits their mistakes.
        is_derived = contract.written_as(self.system, "step") != "step"
        before = ["apply_jacobian", "apply_hessian", "perturbation"] if is_derived else []
        for name in self.system.parameters:
            test, by = f"Taylor in {name}", partial(self.by_parameter, name)
            moved = partial(by, partial(self.step, x), "perturbation")
            yield attempt("perturbation", test, moved, *before[:1])
            turned = partial(by, partial(jacobian, x), "apply_dX", e)
            yield attempt("apply_dX", test, turned, "apply_jacobian", *before)
            direct = partial(by, partial(self.observe, x), "objective_perturbation")
            yield from self.direct_dependence(test, direct)
        for name, fixed in (
            ("apply_jacobian", ()),
            ("apply_gradient", ()),
            ("apply_hessian", (v,)),
            ("apply_dX", ()),
        ):
            if self.has(name):
                yield attempt(name, "linearity", partial(self.linear, name, *fixed), name)
        if contract.has_own_segments(self.system):
            yield attempt(
                "advance_segment", "against operators", self.segment_against_operators, *self.wrong
            )

    def direct_dependence(self, test: str, body: Callable[[], float]) -> Iterator[Test]:
        if self.has("objective_perturbation"):
            yield self.attempt("objective_perturbation", test, body, "observe")
        elif "observe" not in self.wrong:
            try:
                body()
            except Mismatch:
                note = "missing, yet observe depends on a parameter directly. Define it."
                yield Test("objective_perturbation", test, "failed", note=note)

    def new_segment(self, second_order: bool) -> Segment:
        names = tuple(self.system.parameters)
        v = self.compare.directions(self.x, len(names), 6)
        r = np.zeros((len(names) * second_order, len(v), _COLUMNS - 1))
        r[:] = self.e[:, 1:]
        return self.stepper.segment(self.x.copy(), 2, self.e.copy(), v, r, names, sensitive=True)

    def segment_against_operators(self) -> float:
        second_order = all(map(self.has, contract.SECOND_ORDER))
        own, plain = self.new_segment(second_order), self.new_segment(second_order)
        self.stepper.advance(own, 0)
        self.stepper.is_fused = False
        try:
            self.stepper.advance(plain, 0)
        finally:
            self.stepper.is_fused = True
        return max(
            self.compare.exact(
                getattr(own, part),
                getattr(plain, part),
                f"gives another {part} than the operators.",
            )
            for part in ("x", "e", "v", "r", "objectives", "sensitivity")
        )

    def segment_against_step(self) -> float:
        segment = self.new_segment(False)
        self.stepper.advance(segment, 0)

        def orbit(x: Array) -> Array:
            alone = self.stepper.segment(x, segment.steps)
            self.stepper.advance(alone, 0)
            return alone.x

        return self.taylor(orbit, segment.e)

    def flow(self) -> Iterator[Test]:
        def velocity(x: Array) -> Array:
            return self.stepper.call(x.shape, "velocity", x.copy())

        def along_orbit() -> float:
            start = self.x
            for _ in range(_WARM_UP):  # lets the stiff part of the random offset die away
                start = self.step(start)
            end = self.step(start)
            mean = self.system.dt * (velocity(start) + velocity(end)) / 2  # type: ignore[operator]
            return self.compare.roughly(
                mean,
                end - start,
                start,
                "is not the direction and speed at which step moves. Check it, and dt.",
            )

        yield self.attempt("velocity", "along the orbit", along_orbit)
        yield self.attempt(
            "apply_velocity_jacobian",
            "Taylor",
            lambda: self.taylor(velocity, self.at(self.x, "apply_velocity_jacobian", self.e)),
            "velocity",
        )

    def projection(self) -> float:
        """A step keeps projected tangents admissible, so projecting them again changes nothing."""
        segment = self.stepper.segment(
            self.x.copy(),
            1,
            self.stepper.call(self.e.shape, "project_tangents", self.x, self.e.copy()),
        )
        self.stepper.advance(segment, 0)
        again = self.stepper.call(self.e.shape, "project_tangents", segment.x, segment.e.copy())
        return self.compare.exact(
            again, segment.e, "removes something that a step does not conserve."
        )
