"""Whether anything in the state varies slowly, from samples of it at even intervals.

What is slow varies far more over all its samples than from one to the next. Von Neumann's ratio of
the two is 1 for independent samples, and 21 for 64 samples of a random walk. It is taken of each
entry. A slow variable may also share its entries with fast ones, as a total that is nearly
conserved does. So it is taken of every combination of the sums over a few parts of the state.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from sparsefr.arrays import Array
from sparsefr.components import Field

SAMPLES = 64
_SLOW = 3.0  # that ratio
_PARTS = 16
_ROUND_OFF = 1e-12  # of the state
_IN_PRODUCTS = 1e-14  # the round-off of a covariance, over the variances


def parts_of(fields: Sequence[Field], is_watched: Any) -> list[Any]:
    """The rows of each part. They are single entries if the state has few enough."""
    rows: Any = np.arange(len(is_watched))
    own = [part[is_watched[part]] for part in (field.of(rows).ravel() for field in fields)]
    if sum(map(len, own)) <= _PARTS or len(own) > _PARTS:
        return np.array_split(np.concatenate(own), _PARTS)
    return [part for whole in own for part in np.array_split(whole, _PARTS // len(own))]


class Samples:
    """Of the states of some orbits, as (orbits, m). Only sums are kept of the entries."""

    def __init__(self, first: Array, is_watched: Any, parts: Sequence[Any]) -> None:
        self._first, self._is_watched, self._parts = first, is_watched, parts
        self._latest, self._total, self._squares, self._jumps = np.zeros((4, *first.shape))
        self._sums = [self._summed(self._latest)]

    def _summed(self, x: Array) -> Array:
        return np.stack([x[:, part].sum(axis=1) for part in self._parts], axis=1)

    def add(self, x: Array) -> None:
        moved = x - self._first
        self._total += moved
        self._squares += moved**2
        self._jumps += (moved - self._latest) ** 2
        self._latest = moved
        self._sums.append(self._summed(moved))

    def has_slow_entry(self) -> bool:
        variation = self._squares - self._total**2 / len(self._sums)
        allowed = _SLOW * self._jumps / 2 + SAMPLES * (_ROUND_OFF * self._first) ** 2
        return bool((variation.sum(axis=0) > allowed.sum(axis=0))[self._is_watched].any())

    def has_slow_combination(self) -> bool:
        sums = np.array(self._sums)
        spread, jumps = (
            np.einsum("tni,tnj->ij", each, each)
            for each in (sums - sums.mean(axis=0), np.diff(sums, axis=0))
        )
        round_off = SAMPLES * ((_ROUND_OFF * self._summed(abs(self._first))) ** 2).sum(axis=0)
        sizes = np.sqrt(spread.diagonal() + round_off) + 1e-150
        margin = (_SLOW * jumps / 2 + np.diag(round_off) - spread) / sizes / sizes[:, None]
        return bool(np.linalg.eigvalsh(margin)[0] < -_IN_PRODUCTS)
