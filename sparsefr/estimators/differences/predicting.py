"""The averages at other values of the parameters, from the curves through the measured ones."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from sparsefr import components
from sparsefr.arrays import Array
from sparsefr.errors import UsageError, unknown
from sparsefr.estimators.differences.slopes import Fitted
from sparsefr.estimators.differences.state import DifferencesSettings
from sparsefr.statistics import grouping
from sparsefr.statistics.estimate import Estimate

_COUPLING = 0.3  # the share by which a slope may change over the range of another parameter
_SLACK = 1 + 5e-3  # on a range's ends, which the summary rounds


def predicted(
    values: Mapping[str, Any],
    means: Mapping[str, Estimate],
    about: DifferencesSettings,
    fits: Sequence[Fitted],
) -> dict[str, Estimate]:
    """Bundles were moved one at a time. So their changes are added, and the error allows for
    their effect on each other."""
    moves = _moves(values, about)
    mean = np.hstack([np.reshape([each.value, each.error], (2, -1)) for each in means.values()])
    changes, errors, shares, left = list[Array](), list[Array](), [], moves.copy()
    for fitted in fits:
        low, high = fitted.interval() * _SLACK
        if (own := left * ((low <= left) & (left <= high))).any():
            shares.append(share := float(np.max(own / np.where(own < 0, low, high + 1e-300))))
            value, error = _along(fitted, own, share, mean)
            changes, errors, left = [*changes, value - mean[0]], [*errors, error], left - own
    if left.any():
        raise _outside(about, fits, int(np.flatnonzero(left)[0]))
    others = sum(shares) - np.array(shares)
    coupled = _COUPLING * others @ np.abs(changes) if changes else 0.0
    # Each change is taken from the mean, whose error is then counted that often, less once.
    variance = np.sum(np.square(errors), axis=0) + abs(len(errors) - 1) * mean[1] ** 2
    error = np.sqrt(variance + coupled**2)
    return grouping.by_objective(about, mean[0] + np.sum(changes, axis=0), error)


def _along(fitted: Fitted, moves: Array, share: float, mean: Array) -> Array:
    """(2, K): the averages and their errors, with one bundle's entries moved."""
    directions = fitted.reading.bundle.directions[:]
    if len(directions) == 1:
        shift = float(moves @ directions[0] / (directions[0] @ directions[0]))
        return np.transpose([curve.at(shift) for curve in fitted.curves])
    slopes, errors = fitted.gradient()[:, :, moves != 0]
    unsure = np.linalg.norm(errors * moves[moves != 0], axis=1)
    error = np.linalg.norm([mean[1], unsure, fitted.bend(mean[0]) * share**2], axis=0)
    return np.array([mean[0] + slopes @ moves[moves != 0], error])


def _moves(values: Mapping[str, Any], about: DifferencesSettings) -> Array:
    shapes = grouping.parameter_shapes(about)
    if not isinstance(values, Mapping):
        raise UsageError('predict takes a dict from parameters to values, such as {"nu": 0.006}.')
    for name, value in values.items():
        if name not in shapes:
            raise unknown("parameter that this run moved,", name, shapes)
        given = np.asarray(value)
        if given.shape != shapes[name] or given.dtype.kind not in "fiu" or np.isnan(given).any():
            kind = f"an array of shape {shapes[name]}" if shapes[name] else "a number"
            raise UsageError(f"To predict, {name} must be {kind}, not {value!r:.60}.")
    own = components.flattened(about.parameters, shapes)
    return components.flattened({**about.parameters, **values}, shapes) - own


def _outside(about: DifferencesSettings, fits: Sequence[Fitted], entry: int) -> UsageError:
    label = list(components.labels_of(about.parameters, about.wrt))[entry]
    shifts = np.array([fitted.interval()[:, entry] for fitted in fits])
    ends = components.value_of(about.parameters, label) + shifts
    return UsageError(
        f"{label} was measured only from {ends.min():.6g} to {ends.max():.6g}, so nothing is known "
        "beyond. Make a run at a value that is closer, or a `sweep`."
    )
