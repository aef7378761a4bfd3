"""Everything that decides whether a system counts as hyperbolic.

A system is hyperbolic if its growing and shrinking directions are the same in number all along the
orbit, and never come close to each other. Where that fails, v and U have spikes, and their averages
converge slowly or not at all. Both the choice to damp and the verdict go by the tests here.
"""

from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

from sparsefr.arrays import Array
from sparsefr.statistics.averages import BATCHES, average

_FEWEST_SAMPLES = 30  # below this, a tail is a handful of points
# P(|s| > t) ~ t^-alpha has a variance only above alpha = 2, and a mean only above 1. The first
# limit is lower than 2 because Hill's estimate is biased low on tails that are merely long.
_NO_VARIANCE, _NO_MEAN = 1.7, 1.0
# With a finite variance, the largest of n tail samples is about sqrt(n) times the smallest.
_LONE_SPIKE = 7.0
_TOPMOST, _CROWDED = 9, 4.0  # samples, and the index above which they show a bound
# A near tangency makes |v| many times its usual size. A v that is nearly constant can have a long
# tail about that constant, from a slow transient, which is no evidence.
_SPIKE_OVER_MEDIAN = 4.0
# A direction that grows against its exponent gives v a tail of index 2 |drift| / variance. It
# counts if that is below the first number, and one spell was seen to reach e^1.5.
_SPELL_INDEX, _SPELL_E_FOLDS = 1.5, 1.5
# In a hyperbolic map, only the choice of coordinates makes the leading direction shrink at all.
_FOLD_E_FOLDS = 2.5
# The typical |v| of a hyperbolic system is the same in every sixth of a run, to well within this.
_WANDERING = 2.5
_TOUCHING = 0.02  # of the typical angle between the growing and the shrinking directions
_CLEAR_SIGN = 3.0  # standard errors, for an exponent to differ from zero
_OVERTURNS = 2.0  # and for one to overturn the sign that earlier legs gave it


def _tail(samples: Array) -> Array:
    """The 2 sqrt(n) largest distances from the median, over the next one. Empty for round-off."""
    if len(samples) < _FEWEST_SAMPLES:
        return np.empty(0)
    centre, count = np.median(samples), int(2 * np.sqrt(len(samples))) + 1
    sizes = np.sort(np.partition(np.abs(samples - centre), -count)[-count:])
    noise = 1e-9 * abs(centre) + 1e-14
    return sizes[1:] / (sizes[0] + noise) if sizes[-1] > 1e3 * noise else np.empty(0)


def tail_index(samples: Array) -> tuple[float, float]:
    """Hill's estimate of alpha in P(|s| > t) ~ t^-alpha, and its standard error."""
    logs = np.log(np.maximum(_tail(samples), 1.0))
    if not logs.any():
        return np.inf, 0.0
    return float(1 / logs.mean()), float(1 / logs.mean() / np.sqrt(len(logs)))


def has_heavy_tails(samples: Array) -> bool:
    """By the tail as a whole, or by one spike: a short run may have met only one near tangency.

    A narrow forcing also gives a few large samples. But those are bounded, so the very largest
    crowd together, where in a heavy tail they are as far apart as the rest.
    """
    tail = _tail(samples)
    if tail.max(initial=0) > _LONE_SPIKE * np.sqrt(len(tail)):
        return True
    if sum(tail_index(samples)) >= _NO_VARIANCE:
        return False
    return bool(np.log(tail[-_TOPMOST:] / tail[-_TOPMOST - 1]).mean() > 1 / _CROWDED)


def has_no_mean(samples: Array) -> bool:
    has_spikes = np.abs(samples).max() > _SPIKE_OVER_MEDIAN * abs(np.median(samples))
    return bool(has_spikes) and sum(tail_index(samples)) < _NO_MEAN


def changes_sign(columns: Iterable[Array]) -> bool:
    """Whether any column spends long spells growing against its own Lyapunov exponent.

    Its log length is a random walk with a drift, so the tail that such spells give v is known
    however rarely the run has met them.
    """
    for column in columns:
        if len(column) >= _FEWEST_SAMPLES and column.min() * column.max() < 0:
            drift, error = average(column)
            is_seen = _deepest_setback(column) > _SPELL_E_FOLDS
            if is_seen and 2 * abs(drift) < _SPELL_INDEX * error**2 * len(column):
                return True
    return False


def _deepest_setback(growth: Array) -> float:
    walk = np.cumsum(np.sign(growth.mean()) * growth)
    return float((np.maximum.accumulate(walk) - walk).max())


def has_deep_setbacks(growth: Array) -> bool:
    """Whether a map's leading direction is at times squeezed hard, as it is at a fold."""
    return len(growth) > 0 and growth.mean() > 0 and _deepest_setback(growth) > _FOLD_E_FOLDS


def comes_close_to_touching(angles: Array) -> bool:
    """Whether the least of n angles is as small as 1 / n, as it is where directions touch."""
    return bool(angles.min() < max(_TOUCHING, 10 / len(angles)) * np.median(angles))


def wanders(lengths: Array) -> bool:
    """Whether the typical size of a positive series differs widely between its sixths."""
    if len(lengths) < _FEWEST_SAMPLES:
        return False
    typical = np.array([np.quantile(part, 0.75) for part in np.array_split(lengths, 6)])
    return bool(typical.max() > (_WANDERING + 100 / len(lengths)) * typical.min() > 0)


def needs_damping(lengths: Array, growth: Array) -> list[bool]:
    """Whether each column of exact |v| has spikes. A drift, as of a slow variable, is none."""

    def has_spikes(column: Array) -> bool:
        return has_heavy_tails(column) and column.max() > _SPIKE_OVER_MEDIAN * np.median(column)

    varies = changes_sign(growth.T)
    return [varies or has_spikes(column) for column in lengths.T]


def unstable_dimension(growth: Array, before: int | None = None) -> int:
    """The columns that grow. The number from `before` stands unless it is clearly wrong."""
    rates = growth.mean(axis=0)
    measured = int(np.sum(rates > 0))
    if before is None or before == measured:
        return measured
    doubt = _OVERTURNS * average(growth)[1]
    return before if np.sum(rates > doubt) <= before <= np.sum(rates > -doubt) else measured


def are_neutral(rates: Array, errors: Array, steps: int) -> NDArray[np.bool]:
    """Which exponents could be zero. Even such a direction changes length by some factor."""
    return np.abs(rates) < _CLEAR_SIGN * (errors + 1 / steps)


def keeps_its_length(growth: Array) -> bool:
    """Whether a direction is exactly neutral: its growth cancels, and makes no random walk."""
    batch = len(growth) // BATCHES
    walk = average(growth)[1] * np.sqrt(len(growth))
    return bool(growth.std() < 1e-6 or (batch >= 16 and walk < 2 * growth.std() / np.sqrt(batch)))
