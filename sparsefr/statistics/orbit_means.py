"""The long-time average of each of many orbits, with its error and without its transient.

The samples are blocks of steps, each with its mean and its first moment in time. From those come
means under triangular windows, or hats. A plain mean over a time T errs by period / T on a periodic
orbit, and a mean of hats by the square of that, so one estimator serves chaos and cycles alike.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from sparsefr.arrays import Array

FEWEST_BLOCKS = 64
_GROUPS = 16  # at least, in the part that is kept
_DROPPED = (1 / 16, 1 / 8, 1 / 4, 1 / 2)  # shares of an orbit to try leaving out
_DRIFT = 4.0  # standard deviations, for the first hat to count as transient
# Neighbouring hats overlap, and so have a correlation of 1/4 even where the orbit has no memory.
_OVERLAP, _MOST_CORRELATION = 0.25, 0.5
_NEGLIGIBLE = 1e-5  # noise and drift, as a share of the differences between the orbits
_ROUND_OFF = 1e-14
_REGULAR = 1e-3  # the variance under a bell over that under hats, which is about 1 in chaos
_CHAOTIC = 0.3  # the variance of hats over that of plain means, which is 2/3 in chaos


@dataclass(frozen=True)
class OrbitMeans:
    """For n orbits and K objectives."""

    mean: Array  # (n, K)
    variance: Array  # (n, K) of the mean
    floor: Array  # (K,) the part of that which is round-off
    is_regular: NDArray[np.bool]  # (n,) steady or periodic
    is_chaotic: NDArray[np.bool]  # (n,) clearly so; a short orbit may be neither
    dropped: int  # blocks
    is_long_enough: bool  # for the error bars to hold, and the transient to be gone


def orbit_means(blocks: Array) -> OrbitMeans:
    """`blocks` has shape (time, n, 2, K), with the mean and the first moment on its third axis."""
    origin = blocks[-1, :, 0].copy()  # taken off, so that a constant has exactly no variance
    blocks = blocks - np.stack([origin, 0 * origin], axis=1)
    for share in _DROPPED:
        plain, hats, dropped = _windows(blocks, share)
        if not (drifts := _drifts(hats + origin)):
            break
    count, mean = len(hats), origin + hats.mean(axis=0)
    spread = hats - hats.mean(axis=0)
    squares, lagged = (spread**2).mean(axis=0), (spread[1:] * spread[:-1]).mean(axis=0)
    correlation = lagged.sum(axis=0) / (squares.sum(axis=0) + 1e-300)
    correlation += (1 - correlation) * (1 + 2 * correlation) / count  # centring lowers it
    inflation = 1 + 2 * np.clip(correlation, _OVERLAP, 0.9)
    floor = (_ROUND_OFF * np.abs(mean).max(axis=0)) ** 2
    variance = squares * inflation / (count - inflation) + floor

    is_quiet = squares <= _NEGLIGIBLE**2 * mean.var(axis=0) + 1e4 * floor
    is_forgetful = (correlation < _MOST_CORRELATION) | is_quiet.all(axis=0)
    smooth, doubt = _smooth_means(blocks[dropped:])
    is_regular = (is_quiet | (doubt < _REGULAR * variance)).all(axis=1)
    is_chaotic = ~is_regular & (squares > _CHAOTIC * plain.var(axis=0)).any(axis=1)
    if is_regular.all():
        mean, variance, is_forgetful = origin + smooth, doubt + floor, np.array(True)
    is_long_enough = bool(is_forgetful.all() and not drifts)
    return OrbitMeans(mean, variance, floor, is_regular, is_chaotic, dropped, is_long_enough)


def _smooth_means(blocks: Array) -> tuple[Array, Array]:
    """Means under a bell, which err by (period / T)^5 on a cycle, and the squares of their errors.

    Those are judged from the same mean over the first, middle and last two thirds.
    """

    def under_bell(part: Array) -> Array:
        angle = np.pi * (np.arange(len(part)) + 0.5) / len(part)
        weight = np.sin(angle) ** 4
        slope = 4 * np.pi * np.sin(angle) ** 3 * np.cos(angle) / len(part)
        return np.einsum("mt,tnmk->nk", [weight, slope], part) / weight.sum()

    whole, cut = under_bell(blocks), len(blocks) // 6
    parts = [under_bell(blocks[i * cut : len(blocks) - (2 - i) * cut]) for i in range(3)]
    return whole, ((np.array(parts) - whole) ** 2).max(axis=0)


def _windows(blocks: Array, share: float) -> tuple[Array, Array, int]:
    """Plain means over groups of blocks, and hats over each two groups, after the dropped part."""
    size = int(len(blocks) * (1 - share)) // _GROUPS
    count = int(len(blocks) * (1 - share)) // size
    groups = blocks[-count * size :].reshape(count, size, *blocks.shape[1:])
    means, moments = groups[:, :, :, 0], groups[:, :, :, 1]
    centres = (np.arange(size) + 0.5) / size - 0.5
    plain = means.mean(axis=1)
    tilt = (np.einsum("s,gsnk->gnk", centres, means) + moments.mean(axis=1)) / size
    hats = (plain[:-1] + plain[1:]) / 2 + tilt[:-1] - tilt[1:]
    return plain, hats, len(blocks) - count * size


def _drifts(hats: Array) -> bool:
    """Whether the orbits are still moving apart, or together, when the first hat begins.

    They all start from one state, so a transient lies along the differences between their final
    averages. Those come from the last quarter, which is otherwise left out here.
    """
    quarter = len(hats) // 4
    apart = hats[-quarter:].mean(axis=0)
    apart -= apart.mean(axis=0)
    size = np.linalg.norm(apart, axis=0)
    weights = apart / (size + 1e-300)
    change = hats[0] - hats[quarter:-quarter].mean(axis=0)
    variance = hats[-2 * quarter :].var(axis=0, ddof=1) * 1.4
    floor = _NEGLIGIBLE * size + 1e2 * _ROUND_OFF * np.abs(hats).max(axis=(0, 1))
    along = np.abs((weights * change).sum(axis=0)), np.sqrt((weights**2 * variance).sum(axis=0))
    # A spin-up that was too short moves them all alike.
    shared = np.abs(change.sum(axis=0)), np.sqrt(variance.sum(axis=0))
    return any((shift > _DRIFT * noise + floor).any() for shift, noise in (along, shared))
