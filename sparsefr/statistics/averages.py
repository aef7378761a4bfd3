"""Averages of correlated series, with standard errors. Time is always the first axis."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from sparsefr.arrays import Array

BATCHES = 24
_AT_ONCE = 1 << 18  # numbers


def average(samples: Array) -> tuple[Array, Array]:
    """The mean and its error by overlapping batch means, each a 24th of the series long."""
    n = len(samples)
    if n < 2:
        unknown = np.full(samples.shape[1:], np.nan)
        return samples[0] if n else unknown, unknown
    if samples.size > _AT_ONCE and samples.ndim > 1 and samples.shape[1] < n:
        # Column by column, so that no temporary is as large as the series.
        means, errors = zip(*map(average, samples.swapaxes(0, 1)), strict=True)
        return np.array(means), np.array(errors)
    mean = samples.mean(axis=0)
    length = max(n // BATCHES, 1)
    running = np.zeros((n + 1, *samples.shape[1:]))
    np.cumsum(np.subtract(samples, mean, out=running[1:]), axis=0, out=running[1:])
    sums = running[length:] - running[:-length]
    return mean, np.sqrt(np.square(sums, out=sums).mean(axis=0) / length / (n - length))


def bump_weights(count: int) -> Array:
    """They add up to 1, and go to zero at both ends faster than any power."""
    t = (np.arange(count) + 0.5) / count
    weights = np.exp(-1 / (t * (1 - t)))
    return weights / weights.sum()


def _bump_mean(samples: Array) -> Array:
    return samples[0] + np.tensordot(bump_weights(len(samples)), samples - samples[0], axes=1)


def regular_average(samples: Array) -> tuple[Array, Array]:
    """For steady and periodic orbits, where a plain mean errs by the last unfinished period.

    A smooth weight removes that error. What is left is judged from the spread of the same mean
    over each half and each third of the series.
    """
    if len(samples) < 6:
        return average(samples)
    mean = _bump_mean(samples)
    parts = [_bump_mean(part) for count in (2, 3) for part in np.array_split(samples, count)]
    spread = np.sqrt(np.mean((np.array(parts) - mean) ** 2, axis=0))
    return mean, np.maximum(spread, 1e-14 * np.abs(samples).max(axis=0))


def best_average(samples: Array) -> tuple[Array, Array]:
    """The smooth mean where it is far surer, as on a periodic orbit, and else the plain one."""
    plain, smooth = average(samples), regular_average(samples)
    is_regular = smooth[1] < 0.02 * plain[1]
    return np.where(is_regular, smooth[0], plain[0]), np.where(is_regular, smooth[1], plain[1])


def pool(estimates: Sequence[Any], lengths: Sequence[int]) -> tuple[Array, Array]:
    """Combine independent orbits. Weighting by their noisy errors would bias the mean."""
    weights = np.array(lengths) / sum(lengths)
    values, errors = (np.array(column) for column in zip(*estimates, strict=True))
    return np.tensordot(weights, values, axes=1), np.sqrt(np.tensordot(weights**2, errors**2, 1))
