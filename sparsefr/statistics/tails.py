"""Signs that a series has no finite variance, or no stationary level."""

import numpy as np

from sparsefr.system import Array


def tail_index(samples: Array) -> tuple[float, float]:
    """Hill's estimate of alpha in P(|s| > t) ~ t^-alpha, and its standard error.

    The variance is finite only above 2, and the mean only above 1.
    """
    sizes = np.sort(np.abs(samples - np.median(samples))) if len(samples) >= 30 else np.zeros(1)
    count = int(2 * np.sqrt(len(samples)))
    if len(sizes) == 1 or not sizes[-1] > sizes[-count - 1] > 1e-9 * np.abs(samples).max():
        return np.inf, 0.0
    alpha = 1 / float(np.mean(np.log(sizes[-count:] / sizes[-count - 1])))
    return alpha, alpha / np.sqrt(count)


def has_heavy_tails(samples: Array) -> bool:
    alpha, error = tail_index(samples)
    return alpha + error < 1.7


def wanders(lengths: Array) -> bool:
    """Whether the typical size of a positive series differs widely between its sixths."""
    if len(lengths) < 30:
        return False
    typical = np.array([np.median(part) for part in np.array_split(lengths, 6)])
    return bool(typical.max() > (2.5 + 100 / len(lengths)) * typical.min() > 0)
