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
from sparsefr.estimators.differences.averages import averages_of
from sparsefr.estimators.differences.reading import Reading, readable
from sparsefr.estimators.differences.slopes import Fitted, by_information, final_fits
from sparsefr.estimators.differences.state import DifferencesRecord
from sparsefr.estimators.fast.samples import Samples, known_bias, parts_of
from sparsefr.estimators.fast.series import Series
from sparsefr.records import Table
from sparsefr.statistics import grouping
from sparsefr.statistics.estimate import Estimate, estimate_of
from sparsefr.statistics.summary import Summary


class Function:
    """The user's function, of a flat vector of averages."""

    def __init__(self, function: Callable[..., Any], means: Mapping[str, Estimate]) -> None:
        self._function, self._shapes = function, {n: np.shape(m.value) for n, m in means.items()}
        self.mean = components.flattened({n: m.value for n, m in means.items()}, means)
        self.error = components.flattened({n: m.error for n, m in means.items()}, means)
        try:
            value = np.asarray(function(components.unflattened(self.mean, self._shapes)))
        except KeyError as error:
            raise UsageError(f"There is no average {error}. Choices: {', '.join(means)}.") from None
        if value.dtype.kind not in "fiu" or not np.isfinite(value).all():
            raise UsageError(f"The function must give finite numbers at the averages, not {value}.")
        self.shape = value.shape

    def __call__(self, mean: Array) -> Array:
        return np.ravel(self._function(components.unflattened(mean, self._shapes))).astype(float)

    def jacobian(self, mean: Array) -> Array:
        """(K, entries of the function), over steps that are small beside the noise."""
        steps = np.fmax(1e-3 * self.error, 1e-7 * np.abs(mean)) + 1e-100
        return np.array([(self(mean + h) - self(mean - h)) / (2 * h.sum()) for h in np.diag(steps)])


def by_differences(
    function: Function, records: Sequence[DifferencesRecord], is_suspect: bool
) -> dict[str, Estimate]:
    """The function is taken of each orbit's own averages, and a curve is fitted through those."""
    fits = final_fits(records, is_suspect)[0]
    gradients = [Fitted.of(_of_function(f.reading, function), is_suspect).gradient() for f in fits]
    values, errors = by_information(gradients)
    shapes = grouping.parameter_shapes(records[0].about)
    return {
        name: estimate_of(values[:, place], errors[:, place], (*function.shape, *shapes[name]))
        for name, place in components.slices(shapes).items()
    }


def _of_function(reading: Reading, function: Function) -> Reading:
    orbits, derived = [o for o in readable(reading.every_orbit) if reading.is_near(o)], []
    for orbit, mean in zip(orbits, averages_of(orbits, reading.transient).mean, strict=True):
        blocks = (orbit.blocks[:] - [mean, 0 * mean]) @ function.jacobian(mean)
        blocks[:, 0] += function(mean)
        derived.append(replace(orbit, blocks=Table(blocks)))
    swings = reading.swings @ np.abs(function.jacobian(function.mean))
    return Reading(replace(reading.bundle, bends={}), derived, reading.span, swings)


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
    for p, direction in enumerate(derivative.T):
        if h := 0.1 * np.linalg.norm(function.error) / (np.linalg.norm(direction) or np.inf):
            above, below = (function.jacobian(function.mean + s * direction) for s in (h, -h))
            sensitivity[:, :, p] += swings @ (above - below) / (2 * h) * (not orbit.is_regular)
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
