"""Dot-product tests of the adjoint's step backwards, against differences of `step`."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from sparsefr.arrays import Array
from sparsefr.checks.differencing import STEPS, surest_slope, trial_step, trying
from sparsefr.stepping.abilities import transpose_of
from sparsefr.stepping.entries import Entries
from sparsefr.stepping.probing import ROUND_OFF
from sparsefr.stepping.reversal import Reversal, zero_gradient
from sparsefr.stepping.stepper import Stepper

_TOLERANCE = 1e-4
_MOST_TESTED = 6  # parameters, each by itself; more are tested together


class TransposeTest:
    """Collective. Each test gives a relative error, which is 0 if differences cannot see one.

    A product of random vectors can be small by chance, so there are two of each, and an error
    counts against the larger.
    """

    def __init__(
        self, stepper: Stepper, x: Array, scale: Array, entries: Entries, second_order: bool
    ) -> None:
        self.stepper, self.x, self.entries, self.second_order = stepper, x, entries, second_order
        self.v, self.e, self.w = np.empty((3, len(x), 2))
        for stream, (block, power) in enumerate(((self.v, 1), (self.e, 1), (self.w, -1)), 6):
            stepper.randomize(block, stream)
            block *= scale[:, None] ** power
        none, count = np.empty((len(x), 0)), len(stepper.system.objectives)
        # By the state and by the parameters: of w^T f, of the objectives, and of trace(w^T Df e).
        self._claims = [self._reverse(none, none, self.w.copy(), False)]
        self._claims.append(self._reverse(none, none, np.zeros((len(x), count)), True))
        if second_order:
            self._claims.append(self._reverse(self.e, self.w.copy(), np.zeros((len(x), 1)), False))

    def _reverse(self, e: Array, eps: Array, nu: Array, is_forced: bool) -> tuple[Array, Array]:
        gradient = zero_gradient(self.stepper.system, self.entries.shapes, nu.shape[1])
        self.stepper.reverse(Reversal(self.x, e, eps, nu, 1, is_forced, 0, gradient))
        return nu, self.entries.collect(gradient)

    def errors(self) -> Iterator[tuple[str, float]]:
        """Each transposed operator, in an order in which a fault is first met in its cause."""
        abilities, sizes = self.stepper.abilities, self.entries.typical_sizes()
        operators = ["apply_jacobian_transpose", "objective_gradient", "apply_hessian_transpose"]
        by_state = [self._slopes(v, {}) for v in self.v.T]
        claimed = [self.stepper.group.sum(self.v.T @ claim[0]) for claim in self._claims]
        yield from zip(operators, self._compare(by_state, claimed), strict=False)

        operators = ["perturbation", "objective_perturbation", "apply_dX"]
        self.entries.layout.randomize(shifts := np.empty((self.entries.size, 2)), [6])
        names, worst = list(self.entries.shapes), np.zeros(len(self._claims))
        for group in [[name] for name in names] if len(names) <= _MOST_TESTED else [names]:
            is_moved = self.entries.own_values({n: n in group for n in names})
            directions = shifts * (sizes * is_moved)[:, None]
            held = [{name: self.entries.as_held(d, name) for name in group} for d in directions.T]
            slopes = [self._slopes(0 * self.x, along) for along in held]
            claimed = [self.stepper.group.sum(directions.T @ claim[1]) for claim in self._claims]
            worst = np.maximum(worst, self._compare(slopes, claimed))
        for name, error in zip(operators, worst, strict=False):
            yield transpose_of(name) if name in abilities.transposed else name, float(error)
        yield "apply_jacobian", self._against_forward("apply_jacobian")
        if abilities.has("project_tangents"):
            yield "project_tangents_transpose", self._against_forward("project_tangents")

    def _against_forward(self, operator: str) -> float:
        stepper, v, w = self.stepper, self.v, self.w
        if operator == "apply_jacobian":
            stepper.advance(segment := stepper.segment(self.x.copy(), 1, v.copy()), 0)
            forward, backward = segment.e, self._claims[0][0]
        else:
            forward = stepper.call(v.shape, operator, self.x, v.copy())
            backward = stepper.call(w.shape, transpose_of(operator), self.x, w.copy())
        one, other = stepper.group.sum(np.array([w.T @ forward, backward.T @ v]))
        error = np.abs(one - other).max() / (np.abs([one, other]).max() + 1e-300)
        return float(error * (error > max(_TOLERANCE, 10 * stepper.hints.precision**0.5)))

    def _outputs(self, x: Array, values: dict[str, Array]) -> list[Array]:
        """This rank's share of what each claim is a derivative of."""
        stepper, count = self.stepper, len(self.stepper.system.objectives)
        segment = trial_step(stepper, x, values, self.e if self.second_order else None)
        with trying(stepper, values):
            return [segment.x, stepper.call((count,), "observe", x.copy()), segment.e]
        return [segment.x, np.full(count, np.nan), segment.e]

    def _slopes(self, v: Array, along: dict[str, Array]) -> list[tuple[Array, Array]]:
        """For each claim, its difference along v and `along`, and a bound on the error of that."""
        stepper, values, w = self.stepper, self.stepper.system.parameters, self.w
        slopes = []
        for h in STEPS:
            above, below = (
                self._outputs(self.x + s * v, {n: values[n] + s * d for n, d in along.items()})
                for s in (h, -h)
            )
            changes: list[Any] = [stepper.difference(above[0], below[0]) @ w, above[1] - below[1]]
            sizes: list[Any] = [abs(above[0]) @ abs(w), abs(above[1])]
            if self.second_order:
                changes.append([np.vdot(above[2] - below[2], w)])
                sizes.append([np.vdot(abs(above[2]), abs(w)) * stepper.hints.precision / ROUND_OFF])
            slopes.append(stepper.group.sum(np.concatenate(changes)) / (2 * h))
        noise = 5e-16 * stepper.group.sum(np.concatenate(sizes))
        ends = np.cumsum([*map(len, sizes)])[:-1]
        found = [np.split(part, ends) for part in surest_slope(slopes, STEPS, noise)]
        return [*zip(*found, strict=True)]

    def _compare(
        self, slopes: list[list[tuple[Array, Array]]], claimed: list[Array]
    ) -> list[float]:
        errors = []
        for j, claim in enumerate(claimed):
            slope, doubt = np.array([along[j] for along in slopes]).swapaxes(0, 1)
            size = np.maximum(abs(slope), abs(claim)).max(axis=0) + 1e-300
            tolerance = max(_TOLERANCE, 10 * self.stepper.hints.precision**0.5 * (j == 2))
            is_wrong = abs(claim - slope) > 10 * doubt + tolerance * size
            errors.append(float((abs(claim - slope) / size)[is_wrong].max(initial=0.0)))
        return errors
