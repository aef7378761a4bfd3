"""Judging an operator's result against differences, or against another result."""

from collections.abc import Callable
from itertools import pairwise

import numpy as np

from sparsefr.arrays import Array
from sparsefr.stepping.stepper import Stepper

_STEPS = 10.0 ** -np.arange(2, 9)


class Mismatch(Exception):
    """Carries the relative error, and what to tell the user."""


class Comparer:
    """Collective. Sizes are maximum norms, so that one wrong row in a million shows."""

    def __init__(self, stepper: Stepper) -> None:
        self.stepper = stepper
        # Operators that are themselves differences cannot be held to round-off.
        self.tolerance = 10 * np.sqrt(stepper.hints.precision)

    def size(self, values: Array) -> float:
        return self.stepper.group.largest(values)

    def directions(self, x: Array, count: int, stream: int = 0) -> Array:
        """Random columns on the scale of x, entry by entry."""
        block = np.empty((len(x), count))
        self.stepper.randomize(block, stream)
        return block * (np.abs(x) + 0.05 * (self.size(x) or 20.0))[:, None]

    def with_differences(
        self, function: Callable[[float], Array], derivative: Array, of_tangent: bool = False
    ) -> float:
        """`derivative` against central differences of `function` at 0, within their own error.

        That error is read off where the differences at two steps agree best: a longer step sees
        curvature or a wrapped angle, and a shorter one round-off, of which a tangent may have more.
        """
        slopes = [(function(h) - function(-h)) / (2 * h) for h in _STEPS]
        value = self.size(function(0.0))
        noise = self.stepper.hints.precision if of_tangent else 2e-16
        doubts = [
            self.size(long - short) + noise * value / h
            for (long, short), h in zip(pairwise(slopes), _STEPS[1:], strict=True)
        ]
        best = int(np.argmin(doubts))
        slope = slopes[best + 1]
        scale = max(self.size(slope), self.size(derivative))
        error = self.size(derivative - slope)
        # Where the tangent is itself a difference, its derivative is a difference of differences.
        floor = value if of_tangent and noise > 1e-12 else 1e-3 * value
        if error > 10 * doubts[best] + self.tolerance * (scale + floor):
            cure = "is not the derivative that it should be"
            if self.size(slope) == 0:
                cure += ", or step does not read `parameters`"
            raise Mismatch(
                error / scale, f"{cure}: it differs from finite differences by {error / scale:.1e}."
            )
        return error / max(scale, 1e-3 * value, 1e-300)

    def exact(self, value: Array, expected: Array, complaint: str) -> float:
        error = self.size(value - expected) / max(self.size(expected), 1e-300)
        if error > self.tolerance and self.size(value - expected) > 1e-12:
            raise Mismatch(error, complaint)
        return error if error <= self.tolerance else 0.0

    def roughly(self, change: Array, expected: Array, x: Array, complaint: str) -> float:
        """Within the error of a trapezoid rule over one step."""
        norm = self.stepper.norm
        error = norm(change - expected) / (norm(expected) + 1e-9 * norm(x) + 1e-300)
        if error > 0.15:
            raise Mismatch(error, complaint)
        return error
