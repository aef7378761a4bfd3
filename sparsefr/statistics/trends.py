"""Telling the numbers that are on their way somewhere from those that rest, jitter or go round."""

from typing import Any

import numpy as np

from sparsefr.arrays import Array

SAMPLES = 4
_EVEN, _FAR, _ROUND_OFF = 1e-6, 1e-6, 4e-16  # all relative
_SMALL = 1e-3  # of the largest number: the least size that one which is dying away is held against


def on_their_way(samples: Array) -> Any:
    """For (SAMPLES, n) numbers, a step apart: which change by an even factor, and will go far.

    A clock does, and so do a slow response and an instability, however small it still is.
    """
    first, second, third = np.diff(samples, axis=0)
    size = np.abs(samples[-1])
    with np.errstate(all="ignore"):
        factor, doubt = third / second, 8 * _ROUND_OFF * size / np.abs(second)
        is_even = (np.abs(factor - second / first) <= _EVEN + doubt) & (doubt < 1e-2)
        far = _FAR * np.fmax(size, _SMALL * size.max(initial=0.0))
        return is_even & (factor > 0) & (np.abs(third) > far * (1 - factor))
