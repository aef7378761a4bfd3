"""Signs that a series has no finite variance, or no stationary level."""

import numpy as np

from sparsefr.arrays import Array
from sparsefr.statistics.averages import average


def _tail(samples: Array) -> Array:
    """The 2 sqrt(n) largest distances from the median, over the next one. Empty for round-off."""
    if len(samples) < 30:
        return np.empty(0)
    centre = np.median(samples)
    sizes = np.sort(np.abs(samples - centre))[-int(2 * np.sqrt(len(samples))) - 1 :]
    noise = 1e-9 * abs(centre) + 1e-14
    return sizes[1:] / (sizes[0] + noise) if sizes[-1] > 1e3 * noise else np.empty(0)


def tail_index(samples: Array) -> tuple[float, float]:
    """Hill's estimate of alpha in P(|s| > t) ~ t^-alpha, and its standard error.

    The variance is finite only above 2, and the mean only above 1.
    """
    logs = np.log(np.maximum(_tail(samples), 1.0))
    if not logs.any():
        return np.inf, 0.0
    return float(1 / logs.mean()), float(1 / logs.mean() / np.sqrt(len(logs)))


def has_heavy_tails(samples: Array) -> bool:
    """By the tail as a whole, or by one spike: a short run may have met only one near tangency."""
    tail = _tail(samples)
    return sum(tail_index(samples)) < 1.7 or bool(tail.max(initial=0) > 7 * np.sqrt(len(tail)))


def changes_sign(growth: Array) -> bool:
    """Whether a direction spends long spells growing against its own Lyapunov exponent.

    Its log length is a random walk with a drift. Spells against the drift then give v a tail of
    index 2 |drift| / variance, however rarely the run has met them.
    """
    drift, error = average(growth)
    walk = np.cumsum(np.sign(drift) * growth)
    setback = (np.maximum.accumulate(walk) - walk).max()
    return bool(2 * abs(drift) < 1.5 * error**2 * len(growth) and setback > 1.5)


def wanders(lengths: Array) -> bool:
    """Whether the typical size of a positive series differs widely between its sixths."""
    if len(lengths) < 30:
        return False
    typical = np.array([np.quantile(part, 0.75) for part in np.array_split(lengths, 6)])
    return bool(typical.max() > (2.5 + 100 / len(lengths)) * typical.min() > 0)
