"""The averages at the parameters' own values, and how their errors are correlated.

They are a weighted sum of the orbits' averages, with the same weights for every objective. So the
noise cancels in a variance as it would in one plain run. No prior enters: the orbits at the centre
measure them directly, and each line adds the value there of a cubic through its other orbits.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sparsefr.arrays import Array
from sparsefr.estimators.differences.averages import (
    Averages,
    averages_of,
    likely_errors,
    with_shared_noise,
)
from sparsefr.estimators.differences.slopes import Fitted

_DEGREE, _RIDGE = 3, 1e-9
_GENTLE = 1.5  # the length of a bend that a cubic follows, over the range
_AGREES, _CONTRADICTS = 2.0, 3.0  # errors, within which the curve and the centre must bear them out


class Centre(NamedTuple):
    mean: Array  # (K,)
    error: Array
    deviations: Array  # (n, K), whose squares add up to the covariance, but for its scale


def centre_of(fits: Sequence[Fitted]) -> Centre:
    terms, counted = [], set[int]()
    for fitted in fits:
        reading = fitted.reading
        # What is left of a transient too small to be seen cancels between the two sides.
        transient = reading.transient // (1 if reading.has_transient else 4)
        own = averages_of(reading.orbits, transient)
        own = own if reading.is_regular else with_shared_noise(own)
        # Without noise, the curve shows what a short orbit's own error may miss.
        misses = reading.is_regular * (own.mean - [curve.level for curve in fitted.curves]) ** 2
        for i, weight in enumerate(_weights(fitted, own)):
            if weight and id(orbit := reading.orbits[i]) not in counted:  # bundles share the centre
                counted.add(id(orbit))
                modes = likely_errors(orbit, transient)
                variance = own.variance[i] * reading.unsureness + misses[i]
                terms.append((weight, own.mean[i], variance, modes / np.sqrt(len(modes))))
    if not any(not orbit.shift for fitted in fits for orbit in fitted.reading.orbits):
        levels = np.array([[curve.level, curve.level_error] for curve in fits[0].curves]).T
        return Centre(levels[0], levels[1], np.vstack([term[-1] for term in terms]))
    weights, means, variances, likely = zip(*terms, strict=True)
    shares = np.array(weights) / sum(weights)
    deviations = np.vstack([share * own for share, own in zip(shares, likely, strict=True)])
    mean = means[0] + shares @ (np.array(means) - means[0])
    return Centre(mean, np.sqrt(shares**2 @ np.array(variances)), deviations)


def _weights(fitted: Fitted, averages: Averages) -> Array:
    """Of each orbit. They add up to the steps of a plain run that would be as precise."""
    reading = fitted.reading
    shifts, lines = np.array([(orbit.shift, orbit.line) for orbit in reading.orbits]).T
    direct = np.where(shifts == 0, averages.steps, 0.0)
    is_gentle = all(curve.length() > _GENTLE * abs(curve.prior.unit) for curve in fitted.curves)
    is_doubted = fitted.doubt_of_shape or reading.doubt_of_length or not is_gentle
    if direct.any() and (reading.is_regular or is_doubted):
        return direct
    weights, is_settled = direct.copy(), ~reading.own.is_regular | reading.is_regular
    for line in np.unique(lines):
        own = (lines == line) & (shifts != 0) & is_settled
        steps, powers = averages.steps[own], np.vander(shifts[own] / abs(shifts).max(), _DEGREE + 1)
        normal = powers.T * steps @ powers + _RIDGE * (steps.sum() + 1) * np.eye(_DEGREE + 1)
        level = np.linalg.inv(normal)[-1]
        weights[own] = steps * (powers @ level) / level[-1]
    if not direct.any():
        return weights
    shares, means, variances = weights / weights.sum(), reading.own.mean, reading.averages.variance
    pull = shares - direct / direct.sum()
    off_the_curve = (shares @ means - [curve.level for curve in fitted.curves]) ** 2
    is_cubic = (off_the_curve <= _AGREES**2 * shares**2 @ variances).all()
    is_borne_out = ((pull @ means) ** 2 <= _CONTRADICTS**2 * pull**2 @ variances).all()
    return weights if is_cubic and is_borne_out else direct
