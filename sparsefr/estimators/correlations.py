"""How the errors of a run's averages are correlated, and what that leaves in a function of them."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from sparsefr import components
from sparsefr.arrays import Array
from sparsefr.estimators.differences.averages import likely_errors
from sparsefr.estimators.differences.state import Orbit
from sparsefr.estimators.fast.series import Series
from sparsefr.estimators.function import Function
from sparsefr.statistics.estimate import Estimate, estimate_of

_PRECISION = 1e-15  # of an average


def deviations_along(records: Sequence[Series]) -> Array:
    """(n, K): errors that the averages over these orbits could have, but for their scale."""
    orbits = [Orbit() for _ in records]
    for orbit, series in zip(orbits, records, strict=True):
        orbit.record(series.objectives)
    return np.vstack([likely_errors(orbit, 0) * orbit.length for orbit in orbits])


def _scaled(deviations: Array, means: Mapping[str, Estimate]) -> tuple[Array, Array]:
    """So that their squares add up to the means' own variances; and the errors of those means that
    have no noise to go by."""
    errors = components.flattened({name: mean.error for name, mean in means.items()}, means)
    sizes = np.linalg.norm(deviations, axis=0)
    return deviations * (errors / np.where(sizes > 0, sizes, 1.0)), errors * (sizes == 0)


def likely_offsets(deviations: Array, means: Mapping[str, Estimate]) -> Array:
    """(n, K): each row is as large as the errors of the means."""
    return np.asarray(np.sqrt(len(deviations)) * _scaled(deviations, means)[0])


def covariance_of(means: Mapping[str, Estimate], deviations: Array) -> Array:
    shared, own = _scaled(deviations, means)
    return np.asarray(shared.T @ shared + np.diag(own**2))


def function_of(
    given: Callable[..., Any], means: Mapping[str, Estimate], deviations: Array
) -> Estimate:
    """Its error is of second order where it has no slope, as for the square of a zero mean."""
    function, own = Function(given, means), _scaled(deviations, means)[1]
    at, value = function.mean, function(function.mean)
    offs = likely_offsets(deviations, means)
    changes = np.array([function(at + sign * off) - value for off in offs for sign in (1, -1)])
    steady = np.abs(function.jacobian(at)).T @ (own + _PRECISION * np.abs(at))
    error = np.hypot(np.sqrt((changes**2).mean(axis=0)), steady)
    return estimate_of(value, np.nan_to_num(error, nan=np.inf), function.shape)
