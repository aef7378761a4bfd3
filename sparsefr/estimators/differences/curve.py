"""The response curve: one model of the averages, from which the slope and its error follow.

An orbit whose parameters are shifted by t along a line has the average

    y = level + slope t + bend(t) + kink(t) + rough(t) + noise.                                (1)

The level and each line's slope are free. The other terms are Gaussian processes, with a covariance
that a *shape* fixes. For one shape, (1) is a generalised least-squares problem. The answer is the
average over a grid of shapes, weighted by their prior and their evidence. The equation numbers in
square brackets are those of Rasmussen and Williams, Gaussian Processes for Machine Learning.
"""

from dataclasses import dataclass
from functools import cache
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr

from sparsefr.arrays import Array

# The grid of shapes, each value with its prior weight. Lengths and places are in units of the
# furthest shift, and sizes in units of the average's change out to there.
_LENGTHS = {0.5: 0.01, 1.0: 0.03, 2.0: 0.1, 4.0: 0.26, 8.0: 0.3, 16.0: 0.2, 64.0: 0.1}
_BENDS = {0.03: 0.05, 0.2: 0.15, 1.0: 0.7, 4.0: 0.1}
_INFLECTION = {1.0: 0.01, 2.0: 0.04, 4.0: 0.03}  # lengths of a bend that is odd about the centre
_KINKS = (-0.8, -0.55, -0.3, -0.15, -0.04, 0.04, 0.15, 0.3, 0.55, 0.8)
_ROUGHNESSES = (1e-5, 1e-4, 1e-3, 4e-3, 0.015, 0.05, 0.15, 0.5)
_TOO_ROUGH = 0.05  # from here on, a slope depends too much on its range to be a derivative
_NEAR = 0.3  # a kink within this could be on either side of the centre
# The odds of each, with no sign of it, with one sign, and with more.
_ODDS_OF_KINK, _ODDS_OF_ROUGHNESS = (0.03, 0.3, 5.0), (0.03, 1.0, 10.0)
_LIKELY = 64  # shapes that are enough to foresee an error
_TWO_ERRORS = ndtr(2) - ndtr(-2)
_SHARP = 1 / 3  # a bend, over the rise, that is a sign of a kink
_RESOLVED = 1e-6  # of the averages' change; a finer noise would make the covariance singular
# The shapes of a family have the same first three traits, and so the same smooth term.
_SHAPE = [("family", int), ("is_log", bool), ("is_odd", bool)] + [
    (name, float) for name in ("length", "bend", "kink", "roughness", "odds")
]


class Points(NamedTuple):
    """The averages of one objective, one for each orbit."""

    line: Any
    shift: Array
    mean: Array
    variance: Array


class Prior(NamedTuple):
    """What is known of a curve, apart from its points."""

    unit: float  # of t: the shift of the furthest orbit, with its sign
    pivot: float = 0.0  # the parameter's value, if the curve may be straight in its logarithm
    earlier_bend: float = 0.0  # that of the `_parabola` over a wider range, which was left for it
    earlier_signs_of_kink: int = 0  # there
    signs_of_roughness: int = 0
    objectives: int = 1  # that are judged together, any one of which could raise a false alarm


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
        return float(self.weights[self.shapes.roughness >= _TOO_ROUGH].sum())

    def jitter(self) -> float:
        """How far the average of one orbit may lie from that of its closest neighbour."""
        return float(self.size * np.sqrt(self.weights @ self.shapes.roughness**2))

    def chance_of_kink(self, within: float = _NEAR) -> float:
        return float(self.weights[np.abs(self.shapes.kink) <= within].sum())

    def is_too_bent(self) -> bool:
        """Whether the bend is so sharp that it could be a kink, and the points cannot tell."""
        return self.chance_of_kink() > 0.1 and _signs_of_kink(self.points, self.prior) > 0

    def bend(self) -> list[float]:
        """The curve's bend and its signs of a kink, for the prior of a narrower range."""
        return [_parabola(self.points, self.prior)[0], _signs_of_kink(self.points, self.prior)]

    def evidence_of_bend(self) -> float:
        """The factor by which the points have lowered the chance that the curve is straight."""
        is_straight = self.shapes.length == max(_LENGTHS)
        is_straight &= np.isnan(self.shapes.kink) & (self.shapes.roughness < _TOO_ROUGH)
        before = self.shapes.odds[is_straight].sum() / self.shapes.odds.sum()
        return float(before / (self.weights[is_straight].sum() + 1e-300))

    def foreseen(self, points: Points) -> float:
        """The error that these points would leave, whatever their means turn out to be."""
        likely = np.argsort(self.weights)[-_LIKELY:]
        variances = _solve(self.shapes[likely], self.prior, points, self.size).slope_variance
        variances = variances.mean(axis=1, keepdims=True)
        return float(_mixed(self.weights[likely], 0 * variances, variances)[1][0])

    def at(self, shifts: Array) -> Array:
        """The curve itself in its likeliest shape, where there is one line [2.41]."""
        shape, points = self.shapes[[self.weights.argmax()]], self.points
        t, unit = _coordinates(shape.is_log, self.prior, np.append(points.shift, shifts))
        solved, n = _solve(shape, self.prior, points, self.size), len(points.shift)
        straight = (solved.level + solved.slope * unit * t)[0]
        covariance = self.size**2 * _covariance(shape, t[:, None])[0, 0, :, :n]
        with_noise = covariance[:n] + np.diag(points.variance)
        pulls = np.linalg.solve(with_noise, points.mean - straight[:n])
        return np.asarray(straight[n:] + covariance[n:] @ pulls)


def fit(points: Points, prior: Prior) -> Curve:
    floor = (_RESOLVED * np.ptp(points.mean)) ** 2 + 1e-200
    points = points._replace(variance=points.variance + floor)
    kinks, size = _signs_of_kink(points, prior), _size(points, prior)
    shapes = _grid(kinks, prior.signs_of_roughness, prior.objectives, bool(prior.pivot))
    solved = _solve(shapes, prior, points, size)
    weights = shapes.odds * np.exp(solved.evidence - solved.evidence.max())
    weights /= weights.sum()
    slope, error = _mixed(weights, solved.slope, solved.slope_variance)
    level, level_error = _mixed(weights, solved.level[:, None], solved.level_variance[:, None])
    return Curve(points, prior, shapes, weights, size, slope, error, level[0], level_error[0])


@cache
def _grid(signs_of_kink: int, signs_of_roughness: int, objectives: int, has_pivot: bool) -> Any:
    """The shapes, with their prior odds."""

    def odds(by_signs: tuple[float, ...], signs: int) -> float:
        return by_signs[: signs + 1][-1] / (1 if signs else objectives)

    extras = [(bend, np.nan, 0.0, weight) for bend, weight in _BENDS.items()]
    of_each_kink = odds(_ODDS_OF_KINK, signs_of_kink) / len(_KINKS)
    extras += [(1.0, place, 0.0, of_each_kink) for place in _KINKS]
    extras += [
        (1.0, np.nan, size, odds(_ODDS_OF_ROUGHNESS, signs_of_roughness * (size >= _TOO_ROUGH)) / 3)
        for size in _ROUGHNESSES
    ]
    families = [(False, *pair, extras) for pair in _LENGTHS.items()]
    families += [(True, *pair, [(1.0, np.nan, 0.0, 1.0)]) for pair in _INFLECTION.items()]
    rows = [
        (number, is_log, is_odd, length, *extra, weight * share)
        for number, (is_log, (is_odd, length, weight, own)) in enumerate(
            product({False, has_pivot}, families)
        )
        for *extra, share in own
    ]
    return np.array(rows, _SHAPE).view(np.recarray)


def _parabola(points: Points, prior: Prior) -> tuple[float, float, float]:
    """Fit a parabola, and return its bend, its rise and the bend's error, per unit of shift.

    It is fitted in the parameter and in its logarithm, and the straighter of the two counts.
    """
    weights, fits = np.sqrt(points.variance.min() / points.variance), []
    for t in _coordinates(np.array([False, True]), prior, points.shift)[0]:
        inverse = np.linalg.pinv(np.vander(t, 3) * weights[:, None])
        bend, rise, _ = inverse @ ((points.mean - points.mean[0]) * weights)
        noise = np.linalg.norm(inverse[0]) * np.sqrt(points.variance.min())
        fits.append(tuple(float(abs(part / prior.unit)) for part in (bend, rise, noise)))
    return min(fits)  # type: ignore[return-value]


def _signs_of_kink(points: Points, prior: Prior) -> int:
    """Count the signs of a kink: a sharp bend, and one that does not shrink as the range narrows.

    With many lines the bends of all the entries add up, which says nothing of any one of them.
    """
    if points.line.any():
        return 0
    bend, rise, noise = _parabola(points, prior)
    if (staying := 0.7 * prior.earlier_bend) and bend + noise > staying:
        return max(prior.earlier_signs_of_kink, 1 + (bend - 2 * noise > staying / 2))
    return int(bend - 2 * noise > _SHARP * rise)


def _size(points: Points, prior: Prior) -> float:
    """How much the averages change over a unit of t. It is never less than the least noise."""
    third_least = np.sort(points.variance)[:3].max()  # so that three points count, at least
    weights = 1 / (1 + points.variance / third_least)
    weights /= weights.sum()
    y_and_t = (points.mean, points.shift / prior.unit)
    y_spread, t_spread = (weights @ (v - weights @ v) ** 2 for v in y_and_t)
    from_noise = (weights * (1 - weights)) @ points.variance
    bend, _, noise = np.multiply(_parabola(points, prior), prior.unit * (not points.line.any()))
    least = points.variance.min() / t_spread
    squares = ((y_spread - from_noise) / t_spread, bend**2 - noise**2, least)
    return float(np.sqrt(max(squares)))


def _covariance(shapes: Any, t: Array) -> Array:
    """Of bend + kink + rough in (1). `t` is (shapes, lines, n), and the result has n twice."""
    names = ("is_odd", "length", "bend", "kink", "roughness")
    is_odd, length, bend, place, roughness = (shapes[name][:, None, None, None] for name in names)
    a, b = t[..., :, None], t[..., None, :]
    _, first, family = np.unique(shapes.family, return_index=True, return_inverse=True)
    smooth = _smooth(a[first], b[first], length[first], is_odd[first])[family]
    # A change of slope beyond one place. Where there is none, that is NaN, which fmax ignores.
    beyond = np.fmax((a - place) * np.sign(place), 0)
    # Half of it differs between any two values, and half is a random walk from the centre.
    a, b = a[first], b[first]
    rough = ((a == b) + np.minimum(abs(a), abs(b)) * (a * b > 0))[family]
    return np.asarray(bend**2 * smooth + 2 * beyond * beyond.mT + roughness**2 / 2 * rough)


def _smooth(a: Array, b: Array, length: Array, is_odd: Any) -> Array:
    """A squared-exponential kernel [4.9], given that it has no value and no slope at the centre."""
    ab = a * b / length**2
    higher_terms = np.where(is_odd, np.sinh(ab), np.expm1(ab)) - ab
    return np.asarray(length**2 * np.exp(-(a**2 + b**2) / (2 * length**2)) * higher_terms)


def _coordinates(is_log: Any, prior: Prior, shift: Array) -> tuple[Array, Array]:
    """t for each shape, and the shift that a unit of t stands for at the centre."""
    both = np.append(shift, prior.unit)
    logs = prior.pivot * np.log1p(both / prior.pivot) if prior.pivot else both
    warped = np.where(is_log[:, None], logs, both)
    return warped[:, :-1] / warped[:, -1:], warped[:, -1:]


class _Solved(NamedTuple):
    """With a row for each shape."""

    slope: Array
    slope_variance: Array
    level: Array
    level_variance: Array
    evidence: Array  # its logarithm


def _solve(shapes: Any, prior: Prior, points: Points, size: float) -> _Solved:
    """The generalised least-squares fit [2.42] and its evidence [2.45], for each shape.

    The lines share only the free terms, so each is whitened by itself.
    """
    t, unit = _coordinates(shapes.is_log, prior, points.shift)
    y = (points.mean - (origin := points.mean[0])) / size
    # Every line moves every entry as far, so the entries' own bends add up to one that all share.
    shared = [np.ones_like(t), *([t**2, abs(t)] if points.line.any() else [])]
    columns = np.stack(np.broadcast_arrays(t, y, *shared), axis=-1)
    counts, order = np.bincount(points.line), np.argsort(points.line, kind="stable")
    log_determinant = np.zeros(len(t))
    for n in set(counts.tolist()):  # all the lines with n points at once
        own = order[counts[points.line[order]] == n].reshape(-1, n)
        noise = np.eye(n) * (points.variance[own][..., None] / size**2 + _RESOLVED**2)
        root = np.linalg.cholesky(_covariance(shapes, t[:, own]) + noise)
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
        origin + size * found[:, 0, 0],
        size**2 * covariance[:, 0, 0],
        -(misfit + log_determinant) / 2,
    )


def _substituted(root: Array, columns: Array) -> Array:
    """Solve with a stack of lower triangles, in place. NumPy's solver would factor each again."""
    for i in range(root.shape[-1]):
        columns[..., i : i + 1, :] -= root[..., i : i + 1, :i] @ columns[..., :i, :]
        columns[..., i, :] /= root[..., i, i, None]
    return columns


def _mixed(weights: Array, means: Array, variances: Array) -> tuple[Array, Array]:
    """The mean of a mixture of Gaussians, and an error such that two of them hold 95% of it."""
    matters = weights > 1e-5 * weights.max()
    weights, means, variances = weights[matters], means[matters], variances[matters]
    weights = weights / weights.sum()
    mean = weights @ means
    gaps, deviations = means - mean, np.sqrt(variances)
    low, high = deviations.min(axis=0), (abs(gaps) + deviations).max(axis=0)
    for _ in range(16):  # bisection
        error = np.sqrt(low * high)
        held = ndtr((gaps + 2 * error) / deviations) - ndtr((gaps - 2 * error) / deviations)
        is_enough = weights @ held > _TWO_ERRORS
        low, high = np.where(is_enough, low, error), np.where(is_enough, error, high)
    return mean, high
