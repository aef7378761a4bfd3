"""Choosing the window W where the curve U.C.(W) levels off."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from sparsefr.arrays import Array
from sparsefr.estimators.fast.samples import Samples
from sparsefr.statistics.averages import BATCHES, average, pool

_LOOK_AHEAD = 4  # grid points, which span a factor of 4 in W
_SIGNIFICANT = 2.5  # standard errors
_MARGIN = 2  # grid points past the plateau's start, since a bias below the noise goes unseen


class Curve:
    """U.C.(W) of one objective on a geometric grid of windows, computed as needed."""

    def __init__(self, orbits: Sequence[Samples], objective: int) -> None:
        self.orbits, self.objective = orbits, objective
        self.lengths = [orbit.length for orbit in orbits]
        # A window must fit in a batch, or the error bar would miss the correlation that it brings.
        longest = max(min(self.lengths) // (2 * BATCHES), 1)
        powers = np.arange(int(2 * np.log2(longest)) + 1)
        self.grid: list[int] = np.unique(np.rint(2 ** (powers / 2)).astype(int)).tolist()
        self._samples: dict[int, list[Array]] = {}
        self._changes: dict[tuple[int, int], tuple[Array, Array]] = {}

    @cached_property
    def _least(self) -> float:
        return max(_memory(orbit, self.objective) for orbit in self.orbits)

    def samples(self, window: int) -> list[Array]:
        if window not in self._samples:
            self._samples[window] = [o.unstable(self.objective, window) for o in self.orbits]
        return self._samples[window]

    def at(self, window: int) -> tuple[Array, Array]:
        return pool([average(samples) for samples in self.samples(window)], self.lengths)

    def _differs(self, short: int, long: int, errors: float = _SIGNIFICANT) -> NDArray[np.bool]:
        if (short, long) not in self._changes:
            pairs = zip(self.samples(short), self.samples(long), strict=True)
            self._changes[short, long] = pool([average(b - a) for a, b in pairs], self.lengths)
        change, error = self._changes[short, long]
        return np.abs(change) > errors * error

    def still_moves(self, window: int, parameter: int) -> int | None:
        """A longer window at which the curve is, beyond doubt, somewhere else."""
        ahead = [long for long in self.grid if long >= 2 * window][:_LOOK_AHEAD]
        return next((long for long in ahead if self._differs(window, long, 5.0)[parameter]), None)

    def choose(self, parameter: int) -> tuple[int, bool]:
        """The window for one parameter, and whether the curve was seen to level off by then."""
        grid = self.grid
        for place, window in enumerate(grid):
            ahead = grid[place + 1 : place + 1 + _LOOK_AHEAD]
            if window < self._least or not ahead:
                continue
            if not any(self._differs(window, long)[parameter] for long in ahead):
                return ahead[:_MARGIN][-1], True
        return grid[-1], False


def _memory(orbit: Samples, objective: int) -> float:
    """Steps for which the objective is correlated with itself, less those that a segment covers.

    Before that, the curve can look level only because it has not started to move.
    """
    from scipy import fft

    values = orbit.centred[orbit.kept.start * orbit.steps :, objective]
    lags = len(values) // BATCHES + 1
    size, power = fft.next_fast_len(2 * lags, real=True), 0.0
    for start in range(0, len(values), lags):  # in pieces, to keep the transforms small
        piece, ahead = (fft.rfft(values[start : start + n * lags], size) for n in (1, 2))
        power = power + piece.conj() * ahead
    covariance = fft.irfft(power, size)[:lags]
    if not covariance[0] > 0:
        return 0.0
    # The first lag after which it stays small for as long again, so that oscillation counts.
    large = np.flatnonzero(np.abs(covariance) > 0.3 * covariance[0]) + 1
    quiet = np.flatnonzero(large[1:] > 2 * large[:-1] + 1)
    return float(large[quiet[0] if len(quiet) else -1]) - orbit.steps / 4
