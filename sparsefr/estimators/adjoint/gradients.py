"""From the adjoint's running sums to the gradient by each array, with an error bar on each entry.

The verdict and the window come from the series along a few sampled directions in each array. A
table of estimates has the axes (entry, part, value or error, objective), with the parts in PARTS.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from sparsefr import components
from sparsefr.arrays import Array
from sparsefr.estimators.adjoint.running_sums import RunningSums
from sparsefr.estimators.fast.samples import Samples
from sparsefr.estimators.fast.series import Series
from sparsefr.estimators.result import Result, reported_part
from sparsefr.statistics.estimate import Estimate

PARTS = ("shadowing", "unstable", "derivative")


def table_of(
    sums: RunningSums, series: Series, windows: Mapping[str, Any], places: Mapping[str, slice]
) -> Array:
    orbit, about = Samples(series), series.about
    table = np.zeros((len(sums.total), len(PARTS), 2, len(about.objectives)))
    for name, labels in about.samples.items():
        columns = [about.wrt.index(label) for label in labels]
        for k, objective in enumerate(about.objectives):
            wanted = max(windows[objective][label] for label in labels)
            rung = min(int(np.searchsorted(sums.windows, wanted)), len(sums.windows) - 1)
            values, errors = _estimates(sums, places[name], orbit, k, rung)
            errors *= _inflation(sums, orbit, k, columns, rung)[:, None]
            # The mean of Phi is uncertain too, and what biases the samples biases the entries.
            slip = sums.slip[places[name], 0] / (sums.segments * orbit.steps)
            more = np.hypot(orbit.mean[1][k] * slip, _relative_bias(orbit, k, columns) * values[0])
            errors[::2] = np.hypot(errors[::2], more)
            table[places[name], :, 0, k], table[places[name], :, 1, k] = values.T, errors.T
    return table


def _estimates(sums: RunningSums, rows: slice, orbit: Samples, k: int, rung: int) -> Array:
    """(2, 3, entries): the values, and their errors by short batches."""
    count, steps = len(orbit.about.objectives), sums.segments * orbit.steps
    offset = orbit.mean[0][k] - np.array(orbit.about.level)[k]
    total = (sums.total[rows, k] + sums.batch[rows, k] - offset * sums.slip[rows, 0]) / steps
    zero = np.zeros_like(total)
    if sums.is_regular:
        error = np.abs(sums.squares[rows, k]) / steps + 1e-14 * np.abs(total)
        return np.array([[total, zero, total], [error, zero, error]])

    batches, length = sums.segments // sums.batch_length, sums.batch_length * orbit.steps

    def covariance(products: Array, one: int, other: int) -> Array:
        """The covariance of two columns' means, from the sum of their batches' products."""
        centred = products - sums.total[rows, one] * sums.total[rows, other] / max(batches, 1)
        return centred / ((batches - 1) * length * steps) if batches > 1 else zero + np.nan

    unstable, variances = zero, [covariance(sums.squares[rows, k], k, k), zero, zero]
    if sums.windows:
        j, span = (1 + rung) * count + k, orbit.span(sums.windows[rung])
        share = max(1 - span / steps, 0.5)
        unstable = sums.total[rows, j] + sums.batch[rows, j] - offset * span * sums.trace[rows, 0]
        unstable = unstable / steps / share
        variances[1] = covariance(sums.squares[rows, j], j, j) / share**2
        variances[2] = covariance(sums.products[rows, j - count], k, j) / share
    variances[2] = variances[0] + variances[1] - 2 * variances[2]
    return np.array([[total, unstable, total - unstable], np.sqrt(np.maximum(variances, 0.0))])


def _inflation(sums: RunningSums, orbit: Samples, k: int, columns: list[int], rung: int) -> Array:
    """For each part, by how much the short batches understate the sampled directions' errors."""
    along = orbit.shadowing[:, k, columns]
    if sums.is_regular or len(along) < 2 * sums.batch_length:
        return np.ones(len(PARTS))
    across = orbit.unstable(k, sums.windows[rung])[:, columns] if sums.windows else 0 * along
    samples = np.stack([along, across, along - across], axis=1)
    count = len(samples) // sums.batch_length
    batches = samples[: count * sums.batch_length].reshape(count, -1, *samples.shape[1:])
    short = batches.mean(axis=1).var(axis=0, ddof=1) / count
    ratios = orbit.average(samples)[1] ** 2 / np.where(short > 0, short, np.inf)
    return np.sqrt(np.maximum(ratios.mean(axis=1), 1.0))


def _relative_bias(orbit: Samples, k: int, columns: list[int]) -> float:
    shadowing = orbit.average(orbit.shadowing)[0]
    parts = (orbit.known_bias(shadowing), shadowing)
    bias, size = (np.linalg.norm(part[k, columns]) for part in parts)
    return float(np.hypot(bias / (size or np.inf), 100 * orbit.about.precision))


def pooled(
    tables: Sequence[Array], shares: Iterable[float], summed: Callable[[Array], Array]
) -> Array:
    """The weighted mean of independent orbits' tables. `summed` adds those on other ranks."""
    total = np.zeros(tables[0].shape)
    for table, share in zip(tables, shares, strict=True):
        total[:, :, 0] += share * table[:, :, 0]
        total[:, :, 1] += (share * table[:, :, 1]) ** 2
    total = summed(total)
    total[:, :, 1] = np.sqrt(total[:, :, 1])
    return total


def shares_of(runs: Iterable[Iterable[Series]]) -> Array:
    """The weight of each run's gradient, which is its share of all the finished steps."""
    steps = np.array([sum(len(s.objectives) for s in run if len(s.sensitivity)) for run in runs])
    return steps / max(steps.sum(), 1)


def without_samples(result: Result) -> Result:
    """An adjoint's result by the parameters' own names, with nothing yet for the arrays."""
    if not result.series or result.about.arrays or not (about := result.series[0].about).samples:
        return result
    labels = about.sample_labels()

    def kept(table: Mapping[Any, Any]) -> dict[Any, Any]:
        return {k: v for k, v in table.items() if (k[1] if type(k) is tuple else k) not in labels}

    def by_name(table: Mapping[str, Any]) -> dict[str, Any]:
        """Each array takes the largest value among its samples."""
        return {
            objective: kept(row)
            | {name: max(row[s] for s in group) for name, group in about.samples.items()}
            for objective, row in table.items()
        }

    summary = replace(
        result.about,
        wrt=list(about.shapes),
        parameters=kept(result.about.parameters),
        arrays={name: about.shapes[name] for name in about.samples},
        estimator=by_name(result.about.estimator),
    )
    if summary.fast:
        summary.fast = replace(summary.fast, windows=by_name(summary.fast.windows))
    tables: dict[str, Any] = {part: kept(getattr(result, part)) for part in PARTS}
    return replace(result, about=summary, **tables)


def _sources(result: Result) -> dict[str, int]:
    """Which of PARTS each of the result's own tables takes."""
    if result.about.guided:
        return {"derivative": PARTS.index("derivative")}
    has_unstable = result.series[0].about.has_unstable_part
    sources = {"shadowing": 0, **({"unstable": 1} if has_unstable else {})}
    return sources if result.averages else {**sources, "derivative": reported_part(result)}


def _objective_shapes(result: Result) -> dict[str, tuple[int, ...]]:
    return {name: np.shape(mean.value) for name, mean in result.mean.items()}


def with_norms(result: Result, norms: Mapping[str, Array]) -> Result:
    """Each array's estimates as their norms, which are also noted in the settings."""
    result = without_samples(result)
    shapes, noted = _objective_shapes(result), dict[str, Any]()
    for part, source in _sources(result).items():
        for objective, place in components.slices(shapes).items():
            for name in result.about.arrays:
                norm = Estimate(*np.linalg.norm(norms[name][source, :, place], axis=1).tolist())
                getattr(result, part)[objective, name] = norm
                noted.setdefault(part, {}).setdefault(objective, {})[name] = norm.to_dict()
    result.about.norms = noted
    return result


def fill_in(result: Result, name: str, table: Array) -> None:
    """Put in one array's estimates, from its rows of a table, which have the array's own axes."""
    shapes = _objective_shapes(result)
    for part, source in _sources(result).items():
        for objective, place in components.slices(shapes).items():
            value, error = np.moveaxis(table[..., source, :, place], (-2, -1), (0, 1))
            shape = (*shapes[objective], *table.shape[:-3])
            pair = (own.reshape(shape) if shape else own.item() for own in (value, error))
            getattr(result, part)[objective, name] = Estimate(*pair)


def whole_tables(result: Result, table: Array) -> dict[str, Array]:
    """Each array's rows of a table that has every entry."""
    shapes = {name: result.about.arrays.get(name, []) for name in result.about.wrt}
    places = components.slices(shapes).items()
    return {n: table[at].reshape(*shapes[n], *table.shape[1:]) for n, at in places if shapes[n]}
