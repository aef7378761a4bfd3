"""The single tests behind `check`. Each returns a relative error, or raises `Mismatch`."""

from collections.abc import Callable, Iterator
from functools import partial
from math import prod

import numpy as np

from sparsefr import components
from sparsefr.arrays import Array
from sparsefr.checks.differencing import scales_of, surest_slope
from sparsefr.checks.own_check import check_on_attractor, coarse_velocity, jumps_on_attractor
from sparsefr.checks.scouting import scout, velocity_error
from sparsefr.checks.transposes import TransposeTest
from sparsefr.orbit.budget import affordable_steps
from sparsefr.stepping import contract, probing
from sparsefr.stepping.entries import Entries
from sparsefr.stepping.guard import fingerprint
from sparsefr.stepping.operator_loop import select
from sparsefr.stepping.segment import Segment
from sparsefr.stepping.stepper import Stepper

_COLUMNS = 3
_WARM_UP = 10  # steps, to leave a first state that may be too special to show a mistake
_REPEATS = 16
_STEPS = 10.0 ** -np.arange(2, 9)  # more than in a run's own check, which must be brief


class Mismatch(Exception):
    """Carries the relative error, and what to tell the user."""


class Trials:
    """Collective. `warm_up` comes first: it picks the point x and the directions e and v."""

    def __init__(self, stepper: Stepper) -> None:
        self.stepper, self.system = stepper, stepper.system
        self._size = stepper.group.largest  # so that one wrong row in a million shows
        # Operators that are themselves differences cannot be held to round-off.
        self._tolerance = 10 * np.sqrt(stepper.hints.precision)
        shapes = {
            name: np.shape(value)
            for name, value in self.system.parameters.items()
            if not contract.is_held_in_parts(self.system, name)
        }
        labels = (  # of an array, its first, middle and last entry
            components.label_of(name, np.unravel_index(place, shape))
            for name, shape in shapes.items()
            for place in (0, prod(shape) // 2, prod(shape) - 1)
        )
        self.labels = tuple(dict.fromkeys(labels))

    def warm_up(self) -> float:
        x, directions = self.stepper.origin, self._directions
        for self.stepper.guard.step in range(1, _WARM_UP + 1):
            x = self._step(x)
        self.x = x = x + 1e-3 * directions(x, 1, 4)[:, 0]
        self.e, self.v = directions(x, _COLUMNS), directions(x, 1, 5)[:, 0]
        return np.nan

    def observable(self) -> float:
        self._observe(self.x)
        return np.nan

    def repeatable(self) -> float:
        """At many points, since noise in the last bit often rounds the same way twice."""
        x, differs = self.x, False
        for _ in range(_REPEATS):
            mark = fingerprint(self._step(x))
            self._step(x + 1e-6 * self.v)  # a solver with a memory shows it after other work
            differs |= mark != fingerprint(x := self._step(x))
        if self.stepper.group.max(differs):
            cure = "Fix that, or run with --out to store the orbit."
            raise Mismatch(np.nan, f"gives other bits on the same x. {cure}")
        return np.nan

    def jacobian(self) -> float:
        return self._taylor(self._step, self._tangents(self.x))

    def gradient(self) -> float:
        return self._taylor(self._observe, self._at(self.x, "apply_gradient", self.e))

    def hessian(self) -> float:
        x, v = self.x, self.v
        claimed = self._at(x, "apply_hessian", v, self.e)
        return self._against_differences(
            lambda h: self._tangents(x + h * v), claimed, of_tangent=True
        )

    def perturbation(self, name: str) -> float:
        return self._by_parameter(name, self._step, "perturbation")

    def dX(self, name: str) -> float:
        return self._by_parameter(name, self._tangents, "apply_dX", self.e)

    def objective_perturbation(self, name: str) -> float:
        return self._by_parameter(name, self._observe, "objective_perturbation")

    def linear(self, name: str) -> float:
        """Linear in e, the same column by column as on a block, and the same when called again."""
        operator = partial(self._at, self.x, name, *[self.v] * (name == "apply_hessian"))
        whole, mix, exact = operator(self.e), np.array([[0.5], [-2.0], [1.25]]), self._exact
        return max(
            exact(operator(self.e @ mix), whole @ mix, "is not linear in e, or mixes its columns."),
            exact(operator(self.e), whole, "gives another result when called again."),
        )

    def segment_against_operators(self) -> float:
        second_order = self.stepper.abilities.has(*contract.SECOND_ORDER)
        own, plain = self._segment(second_order), self._segment(second_order)
        self.stepper.advance(own, 0)
        self.stepper.is_fused = False
        try:
            self.stepper.advance(plain, 0)
        finally:
            self.stepper.is_fused = True
        complaint = "gives another {} than the operators.".format
        return max(
            self._exact(getattr(own, part), getattr(plain, part), complaint(part))
            for part in ("x", "e", "v", "r", "objectives", "sensitivity")
        )

    def segment_against_step(self) -> float:
        segment = self._segment(second_order=False)
        self.stepper.advance(segment, 0)

        def orbit(x: Array) -> Array:
            alone = self.stepper.segment(x, segment.steps)
            self.stepper.advance(alone, 0)
            return alone.x

        return self._taylor(orbit, segment.e)

    def velocity(self) -> float:
        start = self.x
        for _ in range(_WARM_UP):  # lets the stiff part of the random offset die away
            start = self._step(start)
        end = self._step(start)
        trapezoid = (self.system.dt or 1.0) * (self._velocity(start) + self._velocity(end)) / 2
        norm = self.stepper.norm
        error = norm(trapezoid - (end - start)) / (norm(end - start) + 1e-9 * norm(start) + 1e-300)
        if error > 0.15:  # beyond that of the trapezoid rule over one step
            raise Mismatch(
                error, "is not the direction and speed at which step moves. Check it, and dt."
            )
        return error

    def velocity_jacobian(self) -> float:
        return self._taylor(self._velocity, self._at(self.x, "apply_velocity_jacobian", self.e))

    def projection(self) -> float:
        """A step keeps projected tangents admissible, so projecting them again changes nothing."""
        project = partial(self.stepper.call, self.e.shape, "project_tangents")
        segment = self.stepper.segment(self.x.copy(), 1, project(self.x, self.e.copy()))
        self.stepper.advance(segment, 0)
        complaint = "removes something that a step does not conserve."
        return self._exact(project(segment.x, segment.e.copy()), segment.e, complaint)

    def _step(self, x: Array) -> Array:
        return self.stepper.call(x.shape, "step", x.copy())

    def _velocity(self, x: Array) -> Array:
        return self.stepper.call(x.shape, "velocity", x.copy())

    def _observe(self, x: Array) -> Array:
        share = self.stepper.call((len(self.system.objectives),), "observe", x.copy())
        return self.stepper.group.sum(share)

    def _tangents(self, x: Array) -> Array:
        return self._at(x, "apply_jacobian", self.e)

    def _at(self, x: Array, name: str, *arguments: Array) -> Array:
        """An operator, linearised at x."""
        self.system.linearize(x.copy())
        on_objectives = name in ("apply_gradient", "objective_perturbation")
        rows = len(self.system.objectives if on_objectives else x)
        shape = (rows, arguments[-1].shape[1]) if arguments else (rows,)
        value = self.stepper.call(shape, name, *(argument.copy() for argument in arguments))
        return self.stepper.group.sum(value) if on_objectives else value

    def _taylor(self, function: Callable[[Array], Array], derivative: Array) -> float:
        """`derivative` against differences of `function` along each column of e."""

        def moved(direction: Array, h: float) -> Array:
            return function(self.x + h * direction)

        return max(
            self._against_differences(partial(moved, direction), column)
            for direction, column in zip(self.e.T, derivative.T, strict=True)
        )

    def _by_parameter(
        self, name: str, function: Callable[[Array], Array], operator: str, *arguments: Array
    ) -> float:
        """`operator` against differences of `function` at x in one parameter."""
        select(self.system, name)
        scale = self._scale_of(name)
        derivative = self._at(self.x, operator, *arguments)

        def shifted(h: float) -> Array:
            with contract.parameters_at(
                self.system, components.shifted(self.system.parameters, name, h * scale)
            ):
                return function(self.x)

        return self._against_differences(shifted, scale * derivative, operator == "apply_dX")

    def _scale_of(self, name: str) -> float:
        """A parameter's scale is its value, unless its effect on the state says otherwise."""
        value = components.value_of(self.system.parameters, name)
        reach, bend = scales_of(self.stepper, name, [self.x], self._scale(self._step(self.x)), 0.0)
        is_tiny = abs(value) <= 1e-4 * bend < np.inf
        return bend if is_tiny else probing.difference_scale(value, reach, bend)

    def _scale(self, x: Array) -> Array:
        return np.abs(x) + 0.05 * (self._size(x) or 20.0)

    def _directions(self, x: Array, count: int, stream: int = 0) -> Array:
        """Random columns on the scale of x, entry by entry."""
        self.stepper.randomize(block := np.empty((len(x), count)), stream)
        return block * self._scale(x)[:, None]

    def _against_differences(
        self, function: Callable[[float], Array], derivative: Array, of_tangent: bool = False
    ) -> float:
        """`derivative` against central differences of `function` at 0, within their own error."""
        slopes = [(function(h) - function(-h)) / (2 * h) for h in _STEPS]
        value = self._size(function(0.0))
        noise = self.stepper.hints.precision if of_tangent else probing.ROUND_OFF
        slope, doubt = surest_slope(slopes, _STEPS, noise * value, self._size)
        scale = max(self._size(slope), self._size(derivative))
        error = self._size(derivative - slope)
        # Where the tangent is itself a difference, its derivative is a difference of differences.
        floor = value if noise > 1e-12 else 1e-3 * value
        if error > 10 * doubt + self._tolerance * (scale + floor):
            text = "is not the derivative that it should be"
            text += ", or step does not read `parameters`" * (self._size(slope) == 0)
            relative = error / scale
            raise Mismatch(
                relative, f"{text}: it differs from finite differences by {relative:.1e}."
            )
        return error / max(scale, 1e-3 * value, 1e-300)

    def _exact(self, value: Array, expected: Array, complaint: str) -> float:
        gap = self._size(value - expected)
        error = gap / max(self._size(expected), 1e-300)
        if error > self._tolerance and gap > 1e-12:
            raise Mismatch(error, complaint)
        return error if error <= self._tolerance else 0.0

    def transposes(self, second_order: bool) -> Iterator[tuple[str, float]]:
        entries = Entries(self.system, self.stepper.group, list(self.system.parameters))
        test = TransposeTest(self.stepper, self.x, self._scale(self.x), entries, second_order)
        return test.errors()

    def fit_for_tangents(self) -> float:
        self.stepper.require_operators(contract.FIRST_ORDER)
        return np.nan

    def as_a_run_would(self) -> float:
        """Further along the orbit, where digits, jumps and a coarse velocity show."""
        stepper, abilities = self.stepper, self.stepper.abilities
        steps = min(affordable_steps(stepper, 0) // 100, 2000)
        stepper.advance(segment := stepper.segment(self.x.copy(), steps), 0)
        is_fused_alone = stepper.is_fused and not abilities.has("apply_jacobian")
        second_order = is_fused_alone or abilities.has(*contract.SECOND_ORDER)
        is_flow = abilities.is_autonomous_flow and abilities.has("velocity")
        sample = scout(stepper, segment.x, steps // 2)
        found = check_on_attractor(stepper, sample, self.labels, second_order, steps)
        found += coarse_velocity(velocity_error(stepper, sample)) if is_flow else []
        if findings := found + jumps_on_attractor(stepper, segment.x, steps // 2, steps):
            raise Mismatch(np.nan, " ".join(finding.message for finding in findings))
        return np.nan

    def _segment(self, second_order: bool) -> Segment:
        names = self.labels
        v = self._directions(self.x, len(names), 6)
        r = np.zeros((len(names) * second_order, len(v), _COLUMNS - 1))
        r[:] = self.e[:, 1:]
        return self.stepper.segment(self.x.copy(), 2, self.e.copy(), v, r, names, sensitive=True)
