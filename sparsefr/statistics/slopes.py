"""The slope of the averages over one range of the parameters, and whether they are smooth there.

The orbits lie on lines through the parameters' values, at offsets t between -1 and 1. A polynomial
is fitted along each line. Its slope at 0 is the estimate, the part that its higher terms change is
the curvature, and its residuals show a periodic window or a bifurcation.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import special

from sparsefr.arrays import Array
from sparsefr.statistics.orbit_means import OrbitMeans

# The curvature is the change from the slope over half the range to the estimate, which is about
# this share of the change from the slope of a parabola.
_HALF_RANGE = 0.4
# What the estimate still misses is of higher order. For a smooth average it is about 4 c^2 / slope,
# for a curvature c. The error bar takes more than that, and at least this share of c.
_LEAST_CURVATURE = 0.4
_CHANCE = 1e-3  # that a smooth average's residuals are taken for roughness
_HARMLESS = 2e-3  # residuals, as a share of the response, which only widen the error bar
_BINS = 16
_WINDOW = 1e-2  # a regular orbit's variance, at most, over that of its chaotic neighbours


@dataclass(frozen=True)
class Slopes:
    """For K objectives and L lines. Slopes are per unit of t."""

    means: OrbitMeans
    value: Array  # (K, L)
    noise: Array  # (K, L) one standard error, widened by any excess in the residuals
    curvature: Array  # (K, L)
    excess: Array  # (K,) the mean square of the residuals, over what noise explains
    chance: Array  # (K,) of so large an excess, were the average smooth
    is_rough: NDArray[np.bool]  # (K,)
    has_window: bool  # some orbits are regular, and others chaotic

    @property
    def is_smooth(self) -> bool:
        return not (self.is_rough.any() or self.has_window)

    def curvature_share(self) -> Array:
        """(K, 1): how much of the curvature goes into the error bar."""
        ratio = size(self.curvature) / (size(self.value) + 1e-300)
        return np.clip(2 * np.sqrt(ratio), _LEAST_CURVATURE, 1.0)[:, None]

    def error(self) -> Array:
        """(K,), in the norm over the lines."""
        return size(np.hypot(self.noise, self.curvature_share() * self.curvature))

    def relative_error(self) -> Array:
        return self.error() / (size(self.value) + 1e-300)


def size(by_line: Array) -> Array:
    return np.linalg.norm(by_line, axis=-1)


def polynomial_weights(t: Array, degree: int | None = None) -> Array:
    """Row j turns the averages at the offsets t into the coefficient of t^j."""
    if degree is None:
        degree = 4 if len(t) > 8 and t.min() < 0 < t.max() else 3
    return np.asarray(np.linalg.pinv(np.vander(t, degree + 1, increasing=True)))


def fit(means: OrbitMeans, offsets: Array, lines: NDArray[np.int64]) -> Slopes:
    count, objectives = lines.max() + 1, means.mean.shape[1]
    value, variance, curvature = np.empty((3, objectives, count))
    (squares, expected), freedom = np.zeros((2, 2, objectives)), np.zeros((2, 1))
    for line in range(count):
        on = lines == line
        t, y = offsets[on], means.mean[on] - means.mean[0]
        weights = polynomial_weights(t)
        value[:, line], variance[:, line] = weights[1] @ y, weights[1] ** 2 @ means.variance[on]
        curvature[:, line] = _HALF_RANGE * (weights[1] - polynomial_weights(t, 2)[1]) @ y
        leftover = np.eye(len(t)) - np.vander(t, len(weights), increasing=True) @ weights
        # Roughness that neighbouring orbits share is seen far better in their sums.
        bins = np.eye(min(len(t), _BINS))[np.argsort(np.argsort(t)) * min(len(t), _BINS) // len(t)]
        for j, residuals in enumerate((leftover, bins.T @ leftover)):
            squares[j] += ((residuals @ y) ** 2).sum(axis=0)
            expected[j] += (residuals**2).sum(axis=0) @ means.variance[on]
            freedom[j] += len(residuals) - len(weights)
    excess = squares / (expected + 1e-300)
    # Where a few orbits are much noisier than the rest, the residuals have less freedom.
    shares = means.variance / (means.variance.max(axis=0) + 1e-300)
    evenness = shares.mean(axis=0) ** 2 / ((shares**2).mean(axis=0) + 1e-300)
    effective = np.maximum(freedom * np.minimum(1.2 * evenness, 1.0), 1.0)
    chance = special.fdtrc(effective, 10 * len(offsets) * evenness + 1, excess).min(axis=0)
    response = (
        size(value) / np.sqrt(count) + 1e2 * np.spacing(np.abs(means.mean).max(axis=0)) / _HARMLESS
    )
    is_rough = (chance < _CHANCE / objectives) & (
        np.sqrt(squares / freedom)[0] > _HARMLESS * response
    )
    excess = excess.max(axis=0)
    noise = np.sqrt(variance * np.maximum(excess, 1.0)[:, None])
    return Slopes(means, value, noise, curvature, excess, chance, is_rough, _has_window(means))


def _has_window(means: OrbitMeans) -> bool:
    regular, chaotic = means.variance[means.is_regular], means.variance[means.is_chaotic]
    if not len(regular) or 2 * len(chaotic) < len(means.mean):
        return False
    return bool((regular <= _WINDOW * np.median(chaotic, axis=0)).all(axis=1).any())
