"""The derivatives of a function of the averages, such as a variance or an efficiency.

The objectives' errors are correlated, often so closely that they all but cancel in the function.
So it is made into an objective of its own, whose samples go through the same statistics.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from sparsefr import components
from sparsefr.arrays import Array
from sparsefr.errors import UsageError
from sparsefr.estimators.correlations import likely_offsets
from sparsefr.estimators.differences.averages import averages_of, likely_errors
from sparsefr.estimators.differences.reading import Reading, readable
from sparsefr.estimators.differences.slopes import Fitted, by_information, final_fits
from sparsefr.estimators.differences.state import DifferencesRecord
from sparsefr.estimators.fast.samples import Samples, known_bias, parts_of
from sparsefr.estimators.fast.series import Series
from sparsefr.estimators.function import Function
from sparsefr.records import Table
from sparsefr.statistics import grouping
from sparsefr.statistics.estimate import Estimate, estimate_of
from sparsefr.statistics.summary import Summary

_PRECISION = 1e-10  # of a slope by differences, at best


def by_differences(
    function: Callable[..., Any],
    means: Mapping[str, Estimate],
    records: Sequence[DifferencesRecord],
    is_suspect: bool,
) -> dict[str, Estimate]:
    fits = final_fits(records, is_suspect)[0]
    found = [_gradient(function, means, fitted, is_suspect) for fitted in fits]
    values, errors = by_information([gradient for gradient, _ in found])
    shapes, own = grouping.parameter_shapes(records[0].about), found[0][1]
    return {
        name: estimate_of(values[:, place], errors[:, place], (*own, *shapes[name]))
        for name, place in components.slices(shapes).items()
    }


def _gradient(
    given: Callable[..., Any], means: Mapping[str, Estimate], fitted: Fitted, is_suspect: bool
) -> tuple[Array, tuple[int, ...]]:
    """(2, entries of the function, P), and the function's shape.

    A curve is fitted to the function of each orbit's averages, and another to its linear part at
    the centre. The first is surer for a variance, and only the second holds if a pole is in range.
    """
    reading = fitted.reading
    centre = min(reading.orbits, key=lambda orbit: (abs(orbit.shift), -orbit.length))
    function = Function(given, means, averages_of([centre], reading.transient).mean[0])
    at, jacobian = function.mean, function.jacobian(function.mean)

    linear = _of_function(reading, lambda mean: ((mean - at) @ jacobian, jacobian), jacobian)
    if linear is None:
        raise UsageError("The function has no slope at the averages: it ends there.")
    values, errors = Fitted.of(linear, is_suspect).gradient()
    others = [function.jacobian(at + off) for off in likely_errors(centre, reading.transient)]
    changes = np.einsum("nkf,kp->nfp", others - jacobian, fitted.gradient()[0])
    errors = np.nan_to_num(
        np.hypot(errors, np.sqrt((changes**2).mean(axis=0))), nan=np.inf, posinf=np.inf
    )

    whole = _of_function(reading, lambda mean: (function(mean), function.jacobian(mean)), jacobian)
    if whole and (direct := Fitted.of(whole, is_suspect)).judged() is direct:
        own = direct.gradient()
        values, errors = np.where(own[1] < errors, own, [values, errors])
    if np.isinf(errors).all():
        raise UsageError(
            "The function is not defined within the errors of the averages, so it has no "
            "derivative that can be told. Raise --steps."
        )
    errors = np.hypot(errors, function.lost_in_cancelling(fitted.gradient()[0], _PRECISION))
    return np.array([values, errors]), function.shape


def _of_function(
    reading: Reading, linearised: Callable[[Array], tuple[Array, Array]], jacobian: Array
) -> Reading | None:
    """`linearised` gives a function's value and Jacobian at an orbit's averages."""
    orbits, derived = [o for o in readable(reading.every_orbit) if reading.is_near(o)], []
    for orbit, mean in zip(orbits, averages_of(orbits, reading.transient).mean, strict=True):
        value, own = linearised(mean)
        blocks = (orbit.blocks[:] - [mean, 0 * mean]) @ own
        blocks[:, 0] += value
        if not np.isfinite(blocks).all():
            return None
        derived.append(replace(orbit, blocks=Table(blocks), scatter=[]))
    swings = reading.swings @ np.abs(jacobian)
    bundle = replace(reading.bundle, grain=sorted(reading.bundle.grain)[-1:])  # the coarsest
    return Reading(bundle, derived, reading.span, swings)


def by_chain_rule(
    given: Callable[..., Any],
    means: Mapping[str, Estimate],
    derivative: Mapping[tuple[str, str], Estimate],
    deviations: Array,
) -> dict[str, Estimate]:
    """The correlation of the objectives' errors is not known, so they are taken to add up."""
    function, offs, found = Function(given, means), likely_offsets(deviations, means), {}
    jacobian = function.jacobian(function.mean)
    changes = np.array([function.jacobian(function.mean + off) for off in offs]) - jacobian
    for name in dict.fromkeys(name for _, name in derivative):
        own = [derivative[objective, name] for objective in means]
        rows = np.hstack([np.reshape([e.value, e.error], (2, -1)) for e in own])
        values, errors = rows.reshape(2, len(jacobian), -1)
        errors = np.hypot(
            np.abs(jacobian).T @ errors, np.sqrt(((changes.mT @ values) ** 2).mean(axis=0))
        )
        shape = np.shape(own[0].value)[np.ndim(next(iter(means.values())).value) :]
        found[name] = estimate_of(jacobian.T @ values, errors, (*function.shape, *shape))
    return found


def by_fast_response(
    function: Function,
    records: Sequence[Series],
    derivative: Mapping[tuple[str, str], Estimate],
    summary: Summary,
    part: int,
) -> dict[str, Estimate]:
    """`part` is the one of `parts_of` that the result reports as its `derivative`."""
    about, jacobian = records[0].about, function.jacobian(function.mean)
    used = [name for name, row in zip(about.objectives, jacobian, strict=True) if row.any()]
    # A difference of two objectives is exact only if both have the same window.
    longest = {
        label: max((summary.windows[o][about.parameter_of(label)] for o in used), default=0)
        for label in about.wrt
    }

    def estimates(of: Sequence[Series]) -> Array:
        orbits = [Samples(series) for series in of]
        windows = {(o, p): w for o in of[0].about.objectives for p, w in longest.items()}
        parts = parts_of(orbits, windows, about.window is None)
        return np.array([parts[part, 0], np.hypot(parts[part, 1], known_bias(orbits, parts))])

    plain = estimates(records)
    values, errors = estimates([_along(series, function, jacobian, plain[0]) for series in records])
    typical = np.abs(records[0].sensitivity).mean(axis=0) / about.segment_steps + np.abs(plain[0])
    errors = np.hypot(errors, function.lost_in_cancelling(typical, about.precision))
    kept = errors / (np.abs(jacobian).T @ plain[1] + 1e-300)  # the share that does not cancel
    found, objectives = {}, dict.fromkeys(objective for objective, _ in derivative)
    for name in summary.wrt:
        first = next(iter(objectives))
        own_axes = len(grouping.objective_shapes(about)[first])
        shape = np.shape(derivative[first, name].value)[own_axes:]
        columns = [
            about.wrt.index(c) for c in about.samples.get(name) or components.labels(name, shape)
        ]
        value, error = values[:, columns], errors[:, columns]
        if name in about.samples or len(records) < summary.ensemble:
            # The series of each entry, or of each orbit, are not at hand. Those that are show how
            # much of the objectives' errors is left.
            own = [derivative[objective, name] for objective in objectives]
            rows = np.hstack([np.reshape([e.value, e.error], (2, -1)) for e in own])
            rows = rows.reshape(2, len(jacobian), -1)
            share = np.sqrt((kept[:, columns] ** 2).mean(axis=1, keepdims=True))
            value, error = jacobian.T @ rows[0], share * (np.abs(jacobian).T @ rows[1])
        found[name] = estimate_of(value, error, (*function.shape, *shape))
    return found


def _along(series: Series, function: Function, jacobian: Array, derivative: Array) -> Series:
    """The series of the function's linear part. `derivative` is (K, P), of the objectives."""
    about, (count, entries) = replace(series.about), jacobian.shape
    sensitivity, orbit = np.einsum("akp,kf->afp", series.sensitivity, jacobian), Samples(series)
    # This averages to zero, and carries the uncertainty of the Jacobian into the error bar.
    swings = orbit.steps * orbit.centred_by_segment[: len(sensitivity)]
    for p, direction in enumerate(derivative.T if not orbit.is_regular else ()):
        sensitivity[:, :, p] += swings @ function.change_of_jacobian(direction)
    about.objectives = [str(entry) for entry in range(entries)]
    if about.level is not None:
        about.level = (np.array(about.level) @ jacobian).tolist()
    if about.discrepancy is not None:
        about.discrepancy = (np.abs(jacobian).T @ np.abs(about.discrepancy)).tolist()
    trace = series.trace
    if orbit.has_psi and orbit.has_trace:
        trace = np.einsum("akp,kf->afp", trace.reshape(len(trace), count, -1), jacobian)
    return replace(
        series,
        about=about,
        objectives=series.objectives @ jacobian,
        sensitivity=sensitivity,
        trace=trace.reshape(len(trace), trace[:1].size),
    )
