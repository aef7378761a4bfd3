"""A user's function of the averages, and its slopes."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from math import prod
from typing import Any
from warnings import catch_warnings

import numpy as np

from sparsefr import components
from sparsefr.arrays import Array
from sparsefr.errors import UsageError
from sparsefr.statistics.estimate import Estimate

_ENOUGH = 1e-6  # the relative error of a slope of the function
_IMAGINARY, _ROUND_OFF = 1e-60, 1e-15


class Function:
    """It takes a flat vector of averages, near `at` or else near the `means`.

    Its terms may cancel to the last few digits, as in a variance on a large offset. So a slope
    comes from an imaginary step, which loses none, wherever differences bear that out.
    """

    def __init__(
        self, function: Callable[..., Any], means: Mapping[str, Estimate], at: Array | None = None
    ) -> None:
        if not callable(function):
            raise UsageError(f"Give a function of the dict of averages, not {function!r:.60}.")
        self._function, self._shapes = function, {n: np.shape(m.value) for n, m in means.items()}
        values = components.flattened({n: m.value for n, m in means.items()}, means)
        self.mean = values if at is None else at
        try:
            value = np.asarray(function(components.unflattened(self.mean, self._shapes)))
        except KeyError as error:
            raise UsageError(f"There is no average {error}. Choices: {', '.join(means)}.") from None
        if value.dtype.kind not in "fiu" or not np.isfinite(value).all():
            raise UsageError(f"The function must give finite numbers at the averages, not {value}.")
        self.shape = value.shape
        self._steps, doubts = np.transpose([*map(self._best_step, range(len(self.mean)))])
        self._is_exact = [self._is_analytic(k, doubt) for k, doubt in enumerate(doubts)]
        self._doubts = np.where(self._is_exact, _ROUND_OFF, np.nan_to_num(doubts, posinf=0.0))

    def __call__(self, mean: Array) -> Array:
        """It is NaN where the function is not defined."""
        with suppress(ArithmeticError, ValueError), np.errstate(all="ignore"):
            value = self._function(components.unflattened(mean, self._shapes))
            return np.ravel(value).astype(mean.dtype)
        return np.full(prod(self.shape), np.nan)

    def jacobian(self, mean: Array) -> Array:
        """(K, entries of the function)."""
        slopes = [
            self._imaginary_slope(mean, k) if self._is_exact[k] else self._slope(mean, k, h)
            for k, h in enumerate(self._steps)
        ]
        return np.array(slopes) + 0 * self(mean)  # a complex root exists where a real one does not

    def lost_in_cancelling(self, derivative: Array, precision: float) -> Array:
        """The error in the function's derivative from the digits of its slopes, and from those of
        the (K, P) `derivative` of the objectives."""
        doubts = np.abs(self.jacobian(self.mean)).T * (self._doubts + precision)
        return np.asarray(doubts @ np.abs(derivative))

    def change_of_jacobian(self, direction: Array) -> Array:
        """Its derivative along a direction in the averages."""
        h = 100 * np.min(self._steps / (np.abs(direction) + 1e-300)) * direction.any()
        above, below = (self.jacobian(self.mean + s * direction) for s in (h, -h))
        return (above - below) / (2 * h or 1.0)

    def _slope(self, mean: Array, k: int, h: float) -> Array:
        above, below = mean.copy(), mean.copy()
        above[k], below[k] = mean[k] + h, mean[k] - h
        return (self(above) - self(below)) / (above[k] - below[k])

    def _imaginary_slope(self, mean: Array, k: int) -> Array:
        return self(mean + 1j * _IMAGINARY * (np.arange(len(mean)) == k)).imag / _IMAGINARY

    def _is_analytic(self, k: int, doubt: float) -> bool:
        slope = self._slope(self.mean, k, self._steps[k])
        with suppress(Exception), catch_warnings(action="error"):  # it need not take such numbers
            off = np.abs(self._imaginary_slope(self.mean, k) - slope).max()
            return bool(off < 10 * min(doubt, 1e-2) * np.abs(slope).max())
        return False

    def _best_step(self, k: int) -> tuple[float, float]:
        """The step in one average from which longer ones stop gaining on round-off, and the
        relative error of its slope.

        No size of the average itself will do: it may be zero, or far larger than a pole is near.
        """
        size, largest = abs(self.mean[k]), max(np.abs(self.mean).max(), 1.0)
        h, round_off = max(1e-14 * size, 1e-40), 1e-16 * np.abs(self(self.mean)).max()
        best, least, slope = 1e-6 * (size or 1.0), np.inf, self._slope(self.mean, k, h)
        while h < largest:
            longer = self._slope(self.mean, k, 8 * h)
            doubt = (np.abs(longer - slope).max() + round_off / h) / (np.abs(slope).max() or np.nan)
            if doubt < least:
                best, least = h, doubt
            elif least < _ENOUGH:
                break
            h, slope = 8 * h, longer
        return float(best), float(least)
