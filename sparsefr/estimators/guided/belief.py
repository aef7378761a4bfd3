"""From an adjoint's gradients, and the slopes measured along a few lines, to the true gradient.

The true gradient g of one objective is taken to be

    g = size * unit + soft z * doubt + sqrt(shares) xi * rest,                                  (1)

with standard normal z and xi. `unit` is the adjoint's direction. `soft` holds the ways in which its
answer changed from batch to batch, and from one model to the other. Those are the slow modes of the
mean flow, so they hold most of its bias too. The last term is all else. The slopes y = lines^T g +
noise make this a linear Gaussian model (Rasmussen and Williams, Gaussian Processes for Machine
Learning, section 2.1), which is averaged over the two unknown sizes, `doubt` and `rest`.

Arrays have this rank's entries along their first axis. What sums over them is collective.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from typing import NamedTuple, Self

import numpy as np

from sparsefr.arrays import Array
from sparsefr.parallel.group import Group

_EARLY = 1 / 3  # of an adjoint's windows, in which it is still on its way
_BIASES, _GAP = (0.3, 0.15), 0.4  # likely, of the cautious and the bold adjoint; their gap's weight
_SHARES = 0.3, 0.5, 0.2  # of the rest: where the gradient is, where it varies, and everywhere
# How far each term of (1) is likely to be off, over the size; and the same over a bound on that, if
# the slopes do not bear the adjoint out.
_LIKELY, _IF_UNCONFIRMED = (0.35, 0.2, 0.13), (1.0, 0.3, 0.8)
_LOG_SPREAD = 0.7
_DEVIATIONS = np.array([*product(np.arange(-4.0, 6.1, 0.5), repeat=2)])
_CLEAR = 3.0  # errors
_MOST_SOFT, _MOST_COMPARED = 32, 512  # directions of a guess; and those that lines are chosen among


@dataclass(frozen=True)
class Guess:
    """The terms of (1). `factors` has `unit` and then `soft`, and each has a norm of 1."""

    factors: Array
    shares: Array
    size: float  # that the adjoint gave

    @classmethod
    def of(cls, group: Group, sums: Array, windows: Array) -> Self:
        """`sums` is (2, entries, batches), for the two adjoints over so many `windows`. The one
        whose batches agree better counts for more."""
        cautious, bold = both = [_Adjoint.of(group, own, windows) for own in sums]
        weights = 1 / (np.square(_BIASES) + [own.scatter for own in both])
        weights /= weights.sum()
        unit = _normalised(group, weights @ [cautious.unit, bold.unit])
        gap = _GAP * _normalised(group, bold.unit - cautious.unit)
        soft = np.column_stack(
            [*(w**0.5 * own.soft for w, own in zip(weights, both, strict=True)), gap]
        )
        soft = _normalised(group, _principal(group, _across(group, unit, soft), _MOST_SOFT)[0])
        everywhere = np.ones(len(unit)) / group.total(len(unit))
        shares = np.dot(_SHARES, [unit**2, (soft**2).sum(axis=1), everywhere])
        size = np.prod([own.size**weight for weight, own in zip(weights, both, strict=True)])
        return cls(np.column_stack([unit, soft]), shares / group.total(shares.sum()), float(size))


class _Adjoint(NamedTuple):
    unit: Array
    size: float
    soft: Array
    scatter: float  # the variance of its later batches, over the square of its size

    @classmethod
    def of(cls, group: Group, sums: Array, windows: Array) -> Self:
        is_late = (windows.cumsum() > _EARLY * windows.sum()) & (windows > 0)
        mean = sums[:, is_late].sum(axis=1) / max(windows[is_late].sum(), 1)
        unit, gaps = _normalised(group, mean), sums[:, is_late] / windows[is_late] - mean[:, None]
        size, variance = group.total(unit @ mean), group.total(np.vdot(gaps, gaps))
        soft = _normalised(group, _across(group, unit, sums / np.sqrt(np.fmax(windows, 1))))
        return cls(unit, size, soft, variance / is_late.sum() / size**2 if size else 1.0)


def _across(group: Group, unit: Array, columns: Array) -> Array:
    return columns - np.outer(unit, group.sum(unit @ columns))


def _principal(group: Group, factors: Array, count: int) -> tuple[Array, Array]:
    """Up to so many orthogonal factors that hold most of these, and their lengths."""
    variances, mixes = np.linalg.eigh(group.sum(factors.T @ factors))
    kept = np.flatnonzero(variances > 1e-10 * variances.max(initial=0.0))[::-1][:count]
    return factors @ mixes[:, kept], np.sqrt(variances[kept])


def _normalised(group: Group, array: Array) -> Array:
    return array / (np.sqrt(group.total(np.vdot(array, array))) or 1.0)


def least_known(group: Group, guesses: Sequence[Guess], count: int) -> Array:
    """Up to so many orthonormal directions, along which (1) leaves the gradients most open."""
    each, every = max(_MOST_COMPARED // len(guesses), 1), []
    for guess in guesses:
        weights = np.append(1.0, np.full(guess.factors.shape[1] - 1, _LIKELY[1]))
        every.append((guess.factors * weights)[:, :each])
    directions, lengths = _principal(group, np.hstack(every), count)
    return directions / lengths


class Posterior(NamedTuple):
    """The gradient is basis @ mean. Its covariance is basis @ covariance @ basis^T, and `rest`^2
    times the shares on the diagonal."""

    mean: Array
    covariance: Array
    rest: float


@dataclass(frozen=True)
class Sighted:
    """A guess as the lines see it. These small matrices are the same on every rank."""

    size: float  # that the adjoint gave, or 0 if it is not to be trusted
    along: Array  # lines^T factors
    of_rest: Array  # lines^T diag(shares) lines
    gram: Array  # basis^T basis
    in_span: Array  # the basis along orthonormal directions that span the lines
    rest_in_span: float  # the part of the shares that lies in that span
    reach: Array  # what a slope of 1 on each random line says of the whole norm; 0 for the others

    @classmethod
    def of(cls, group: Group, guess: Guess, lines: Array, random: int, is_blind: bool) -> Self:
        """The last so many lines are `random`."""
        basis, count = _basis(guess, lines), guess.factors.shape[1]
        on_lines, overlaps = group.sum(lines.T @ basis), group.sum(lines.T @ lines)
        variances, mixes = np.linalg.eigh(overlaps)
        is_kept = variances > 1e-10 * variances[-1]
        to_span = (mixes[:, is_kept] / np.sqrt(variances[is_kept])).T
        reach = np.sqrt(group.total(len(lines)) / (overlaps.diagonal() + 1e-300))
        reach[: len(reach) - random] = 0.0
        along, of_rest = on_lines[:, :count], on_lines[:, count:]
        rest_in_span = float(np.trace(to_span @ of_rest @ to_span.T))
        gram = group.sum(basis.T @ basis)
        size = 0.0 if is_blind else guess.size
        return cls(size, along, of_rest, gram, to_span @ on_lines, rest_in_span, reach)

    def posterior(self, slopes: Array, errors: Array) -> Posterior:
        """Each array has an axis for the pairs of a doubt and a rest, which are then mixed."""
        errors = np.hypot(errors, 1e-6 * np.abs(slopes).max() + 1e-100)
        scale, size, likely = self._prior(slopes, errors)
        y, count = (slopes - size * self.along[:, 0]) / scale, self.along.shape[1]
        doubt, rest = (likely[1:] * np.exp(_LOG_SPREAD * _DEVIATIONS)).T[:, :, None, None]
        prior = np.where(np.arange(count)[:, None], doubt, likely[0]) ** 2
        with_y = np.hstack([prior * self.along.T, rest**2 * np.eye(len(y))])
        of_y = (
            self.along @ with_y[:, :count] + rest**2 * self.of_rest + np.diag(errors / scale) ** 2
        )
        inverse = np.linalg.inv(of_y)
        misfits = y @ inverse @ y + np.linalg.slogdet(of_y)[1] + (_DEVIATIONS**2).sum(axis=1)
        chances = np.exp((misfits.min() - misfits) / 2)
        chances /= chances.sum()
        gains = with_y @ inverse
        gaps = gains @ y - (mean := chances @ (gains @ y))
        covariance = np.diag(np.append(chances @ prior[..., 0], 0 * y)) + (chances * gaps.T) @ gaps
        covariance -= np.tensordot(chances[:, None, None] * gains, with_y, ([0, 2], [0, 2]))
        mean[0] += size / scale
        return Posterior(
            scale * mean, scale**2 * covariance, scale * (chances @ rest.ravel() ** 2) ** 0.5
        )

    def _prior(self, slopes: Array, errors: Array) -> tuple[float, float, Array]:
        """The scale of the gradient, its expected size, and the likely doubts over that scale.

        Unless the slopes clearly bear the adjoint out, only the random lines bound the gradient.
        """
        unit = self.along[:, 0] / errors
        if self.size and (clarity := unit @ (slopes / errors)) > _CLEAR * np.linalg.norm(unit):
            measured, likely = float(clarity / (unit @ unit)), np.array(_LIKELY)
            likely[0] = max(likely[0], 2 * abs(self.size / measured - 1))  # if they are far apart
            return measured, self.size, likely
        bounds = (self.reach * np.hypot(slopes, errors))[self.reach > 0]
        return float(np.sqrt(np.mean(bounds**2))), 0.0, np.array(_IF_UNCONFIRMED)

    def norms(self, found: Posterior) -> Array:
        """Of the gradient, of its error, and of the part of that error outside the lines' span."""
        error = np.vdot(self.gram, found.covariance) + found.rest**2
        inside = np.vdot(self.in_span @ found.covariance, self.in_span)
        outside = error - inside - self.rest_in_span * found.rest**2
        return np.sqrt(np.fmax([found.mean @ self.gram @ found.mean, error, outside], 0.0))


def by_entry(guess: Guess, lines: Array, found: Posterior) -> Array:
    """(entries, 2): the gradient, and its error."""
    basis = _basis(guess, lines)
    variances = (basis @ found.covariance * basis).sum(axis=1) + found.rest**2 * guess.shares
    return np.column_stack([basis @ found.mean, np.sqrt(np.fmax(variances, 0.0))])


def _basis(guess: Guess, lines: Array) -> Array:
    return np.column_stack([guess.factors, guess.shares[:, None] * lines])
