"""Averaging over time where a solver's steps differ in length.

All the statistics count steps alike. So such a history is replaced by its means over equal
intervals of time.
"""

from typing import Any

import numpy as np

from sparsefr.arrays import Array

_RANDOM = 0.7  # the median of |log| of a ratio of two steps. It is 1.1 for waits between events
_CUT, _UNLIKE = 0.3, 2.5  # such a |log|, from which a step was cut short, or is very unlike
_ENOUGH = 16  # steps, to tell that from
_ALIKE = 1e-3  # the relative spread of even steps
_MOST_DIGITS = 15


def rounding_of(numbers: Array) -> float:
    """The unit of the last digit that the largest of these was written with, as they all show."""
    largest = float(np.abs(numbers).max(initial=0.0)) or 1.0
    sizes = 10.0 ** np.floor(np.log10(np.where(numbers == 0, largest, np.abs(numbers))))
    for digits in range(_MOST_DIGITS):
        units = numbers / sizes * 10.0**digits
        if (np.abs(units - np.rint(units)) <= 1e-15 * np.abs(units)).all():
            return float(sizes.max(initial=1e-300) / 10.0**digits)
    return 1e-15 * largest


def are_even(times: Array) -> bool:
    """Whether the steps between them are alike, as far as their digits can show."""
    if len(steps := np.diff(times)) < 2 or np.ptp(steps) <= _ALIKE * steps.mean():
        return True
    off = np.abs(times - np.linspace(times[0], times[-1], len(times))).max()
    return bool(off <= 1.001 * rounding_of(times))


def over_time(times: Array, values: Array, count: int) -> Array:
    """(count, K): the means of the values over so many equal parts of their span of time."""
    from scipy.interpolate import make_interp_spline

    is_last = np.diff(times, append=np.inf) > 0  # an event may take no time
    times, values = times[is_last] - times[0], values[is_last]
    if len(times) < 2:
        return np.repeat(values, count, axis=0)
    if not np.isfinite(values).all():
        return np.full((count, values.shape[1]), np.nan)
    changes = values - values[0]  # so that what is constant stays so to the last bit
    steps, ends = np.diff(times), np.linspace(0, times[-1], count + 1)
    is_held = _held(steps, values)
    so_far = np.cumsum(np.vstack([changes[:1], changes[:-1] * steps[:, None]]), axis=0)
    totals = make_interp_spline(times, so_far, 1)(ends)
    if not is_held.all():
        # A cubic would swing wildly between steps that are very unlike.
        degree = 3 if len(steps) > 2 and _unlikeness(steps, 1).max() < _UNLIKE else 1
        smooth = make_interp_spline(times, changes, degree).antiderivative()(ends)
        totals = np.where(is_held, totals, smooth)
    return np.asarray(values[0] + np.diff(totals, axis=0) * count / times[-1])


def _held(steps: Array, values: Array) -> Any:
    """Which objectives change only at the steps' ends: all, in the random waits between events;
    and counts and switches, if steps are cut short for them."""
    if len(steps) >= _ENOUGH and min(np.median(_unlikeness(steps, n)) for n in (1, 2)) > _RANDOM:
        return np.ones(values.shape[1], bool)
    return (values == np.rint(values)).all(axis=0) & (_unlikeness(steps, 1) > _CUT).any()


def _unlikeness(steps: Array, lag: int) -> Array:
    return np.abs(np.log(steps[lag:] / steps[:-lag]))
