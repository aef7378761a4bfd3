"""The response curve: one model of the averages, from which the slope and its error follow.

An orbit whose parameters are shifted by t along a line has the average

    y = level + slope trend(t) + bend(t) + defect(t) + noise.                                  (1)

The level and each line's slope are free, and a *shape* from `shapes.py` fixes the rest.
For one shape, (1) is a generalised least-squares problem. The answer is the average
over them all, weighted by their prior and their evidence. The equation numbers in square brackets
are those of Rasmussen and Williams, Gaussian Processes for Machine Learning.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr

from sparsefr.arrays import Array
from sparsefr.estimators.differences import shapes as known
from sparsefr.estimators.differences.shapes import Prior

_NEAR = 0.3  # a defect within this could be on either side of the centre
_LIKELY = 64  # shapes that are enough to foresee an error
_LEAST_OCCAM = 0.02  # so that hope cannot bring back a shape that the points have ruled out
_MOST_POINTS = 48  # on a line
_TWO_ERRORS = ndtr(2) - ndtr(-2)
_RESOLVED = 1e-6  # of the averages' change; a finer noise would make the covariance singular


class Points(NamedTuple):
    """The averages of one objective, one for each orbit."""

    line: Any
    shift: Array
    mean: Array
    variance: Array


@dataclass(frozen=True)
class Curve:
    """The posterior. `slope` and its errors have an entry for each line."""

    points: Points
    prior: Prior
    shapes: Any
    weights: Array
    size: float  # of the change over a unit of t
    slope: Array
    error: Array
    level: float
    level_error: float

    def chance_of_roughness(self) -> float:
        return self._chance(known.ROUGH, np.inf)

    def chance_of_kink(self, within: float = _NEAR) -> float:
        return self._chance(known.KINK, within)

    def chance_of_jump(self) -> float:
        """Or of a feature that is too narrow for these points, near the centre."""
        breaks = self._chance(known.BREAK, _NEAR) + self._chance(known.BREAKS, _NEAR)
        return breaks + self._chance(known.FEATURE, _NEAR)

    def chance_of_defect(self) -> float:
        return float(self.weights[self._has_defect()].sum())

    def _has_defect(self) -> Any:
        """Which shapes have one that stands out of the noise, or a bend too short to be followed.

        Slight roughness is none. The error allows for it, and a narrower range has more of it.
        """
        is_rough = self.shapes["kind"] == known.ROUGH
        least = np.where(is_rough, known.TOO_ROUGH, np.sqrt(self.points.variance.min()) / self.size)
        return (self.shapes["amount"] >= least) | (self.shapes["length"] < 1)

    def _chance(self, kind: int, within: float) -> float:
        is_such = (self.shapes["kind"] == kind) & (np.abs(self.shapes["place"]) <= within)
        return float(self.weights[is_such & (self.shapes["amount"] >= known.TOO_ROUGH)].sum())

    def typical_slope(self) -> float:
        return self.size / abs(self.prior.unit)

    def length(self) -> float:
        """The likely shift over which the curve bends, or within which it has a defect."""
        shapes, kinds = self.shapes, self.shapes["kind"]
        lengths = np.where(kinds == known.FEATURE, 3 * shapes["place"], 1.0)
        lengths = np.where(self._has_defect() & (kinds != known.NONE), lengths, shapes["length"])
        return abs(self.prior.unit) * float(np.exp(self.weights @ np.log(lengths)))

    def jitter(self) -> float:
        """How far the average of one orbit may lie from that of its closest neighbour."""
        is_rough = ~np.isin(self.shapes["kind"], (known.NONE, known.KINK))
        return float(self.size * np.sqrt(self.weights @ (is_rough * self.shapes["amount"] ** 2)))

    def foreseen(self, points: Points) -> float:
        """The error that these points would leave, if they bring no surprise.

        They would then count against the shapes that could have explained one, by Occam's factor.
        """
        likely = np.argsort(self.weights)[-_LIKELY:]
        points = _thinned(points._replace(variance=points.variance + 1e-200), self.prior.unit)
        now, then = (
            _solve(self.shapes[likely], self.prior, each._replace(mean=0 * each.mean), self.size)
            for each in (self.points, points)
        )
        occam = then.evidence - now.evidence
        variances = then.slope_variance.mean(axis=1, keepdims=True)
        weights = self.weights[likely] * np.fmax(np.exp(occam - occam.max()), _LEAST_OCCAM)
        return float(_mixed(weights, 0 * variances, variances)[1][0])

    def at(self, shift: float) -> Array:
        """The curve's value and its error, where there is one line."""
        likely = np.argsort(self.weights)[-_LIKELY:]
        solved = _solve(self.shapes[likely], self.prior, self.points, self.size, shift)
        return np.ravel(_mixed(self.weights[likely], solved.level, solved.level_variance))


def fit(points: Points, prior: Prior) -> Curve:
    floor = (_RESOLVED * np.ptp(points.mean)) ** 2 + 1e-200
    points = _thinned(points._replace(variance=points.variance + floor), prior.unit)
    size = _size(points, prior.unit)
    shapes, odds = prior.shapes(size, np.sqrt(points.variance.min()))
    solved = _solve(shapes, prior, points, size)
    weights = odds * np.exp(solved.evidence - solved.evidence.max())
    weights /= weights.sum()
    slope, error = _mixed(weights, solved.slope, solved.slope_variance)
    level, level_error = _mixed(weights, solved.level, solved.level_variance)
    return Curve(points, prior, shapes, weights, size, slope, error, level[0], level_error[0])


def _thinned(points: Points, unit: float) -> Points:
    """Join close neighbours, if a line has so many points that its fit would be slow."""
    if np.bincount(points.line).max() <= _MOST_POINTS:
        return points
    cells = np.column_stack([points.line, np.rint(np.cbrt(points.shift / unit) * _MOST_POINTS / 2)])
    cells, own = np.unique(cells, axis=0, return_inverse=True)
    total = np.bincount(own, weights := points.variance.min() / points.variance)
    shift, mean = (np.bincount(own, weights * v) / total for v in (points.shift, points.mean))
    return Points(cells[:, 0].astype(int), shift, mean, points.variance.min() / total)


def _size(points: Points, unit: float) -> float:
    """How much the averages change over a unit of t. It is never less than the least noise."""
    third_least = np.sort(points.variance)[:3].max()  # so that three points count, at least
    weights = 1 / (1 + points.variance / third_least)
    weights /= weights.sum()
    y_and_t = (points.mean, points.shift / unit)
    y_spread, t_spread = (weights @ (v - weights @ v) ** 2 for v in y_and_t)
    from_noise = (weights * (1 - weights)) @ points.variance
    return float(np.sqrt(max(y_spread - from_noise, points.variance.min()) / t_spread))


class _Solved(NamedTuple):
    """With a row for each shape."""

    slope: Array
    slope_variance: Array
    level: Array
    level_variance: Array
    evidence: Array  # its logarithm


def _solve(shapes: Any, prior: Prior, points: Points, size: float, at: float = 0.0) -> _Solved:
    """The generalised least-squares fit [2.42] and its evidence [2.45], for each shape.

    The lines share only the free terms, so each is whitened by itself. With one line, the level
    may be taken `at` another shift.
    """
    trend, unit = prior.trends(shapes, shifts := np.append(points.shift, at))
    t, places = trend[:, :-1] - trend[:, -1:], shifts / prior.unit
    y = (points.mean - (origin := points.mean[0])) / size
    # Every line moves every entry as far, so the entries' own bends add up to one that all share.
    shared = [np.ones_like(t), *([t**2, abs(t)] if points.line.any() else [])]
    columns = np.stack(np.broadcast_arrays(t, y, *shared), axis=-1)
    counts, order = np.bincount(points.line), np.argsort(points.line, kind="stable")
    log_determinant = np.zeros(len(t))
    for n in set(counts.tolist()):  # all the lines with n points at once
        own = order[counts[points.line[order]] == n].reshape(-1, n)
        k = known.covariance(shapes, places[None] if at else places[own])
        if at:
            k = k[..., :n, :n] - k[..., :n, n:] - k[..., n:, :n] + k[..., n:, n:]
        diagonal = np.einsum("...ii->...i", k)  # a view
        noise = shapes["noise"][:, None, None] * points.variance[own] / size**2
        diagonal += noise + _RESOLVED**2 + 1e-14 * diagonal
        root: Any = np.linalg.cholesky(k)
        columns[:, own] = _substituted(root, columns[:, own])
        log_determinant += 2 * np.log(np.diagonal(root, axis1=2, axis2=3)).sum(axis=(1, 2))

    # Take each line's slope out of the other columns, and then solve for what they share.
    sums = np.add.reduceat((columns * columns[..., :1])[:, order], counts.cumsum() - counts, axis=1)
    tt, on_t = sums[..., 0], sums[..., 1:] / sums[..., :1]
    rest = columns[..., 1:] - on_t[:, points.line] * columns[..., :1]
    y, terms = rest[..., :1], rest[..., 1:]
    precision = terms.mT @ terms + np.diag([0, 1e-4, 1e-4][: len(shared)])
    covariance = np.linalg.inv(precision)
    found = covariance @ (terms.mT @ y)
    misfit = ((y - terms @ found) ** 2).sum(axis=(1, 2))
    log_determinant += np.log(tt).sum(axis=1) + np.linalg.slogdet(precision)[1]
    pulls = on_t[..., 1:]
    return _Solved(
        (on_t[..., 0] - (pulls @ found)[..., 0]) * size / unit,
        (1 / tt + (pulls @ covariance * pulls).sum(axis=2)) * (size / unit) ** 2,
        origin + size * found[:, 0],
        size**2 * covariance[:, 0, :1],
        -(misfit + log_determinant) / 2,
    )


def _substituted(root: Array, columns: Array) -> Array:
    """Solve with a stack of lower triangles, in place. NumPy's solver would factor each again."""
    for i in range(root.shape[-1]):
        columns[..., i : i + 1, :] -= root[..., i : i + 1, :i] @ columns[..., :i, :]
        columns[..., i, :] /= root[..., i, i, None]
    return columns


def _mixed(weights: Array, means: Array, variances: Array) -> tuple[Array, Array]:
    """The middle of a mixture of Gaussians, and an error such that two of them hold 95% of it."""
    matters = weights > 1e-5 * weights.max()
    weights, means, variances = weights[matters], means[matters], variances[matters]
    weights = weights / weights.sum()
    deviations = np.sqrt(variances)
    # An unlikely shape that says next to nothing of a value must not pull it far.
    pulls = weights[:, None] / np.hypot(deviations, np.exp(weights @ np.log(deviations)))
    gaps = means - (mean := means[0] + (pulls * (means - means[0])).sum(axis=0) / pulls.sum(axis=0))
    low, high = deviations.min(axis=0), (abs(gaps) + deviations).max(axis=0)
    for _ in range(14):  # bisection
        error = np.sqrt(low * high)
        held = ndtr((gaps + 2 * error) / deviations) - ndtr((gaps - 2 * error) / deviations)
        is_enough = weights @ held > _TWO_ERRORS
        low, high = np.where(is_enough, low, error), np.where(is_enough, error, high)
    return mean, high
