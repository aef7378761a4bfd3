"""The algebra of serial blocks that are so small that the calls would dominate."""

import numpy as np
from scipy.linalg.lapack import dgesv

from sparsefr.arrays import Array
from sparsefr.compiled.kernels import kernel
from sparsefr.compiled.lanes import NO_ALLOCATION

LARGEST_BLOCK = 16384
_FAST = {"reassoc", "contract"}


def orthonormalize(e: Array) -> Array:
    _gram_schmidt(e, np.empty(e.shape[::-1]), R := np.zeros((e.shape[1],) * 2))
    return R


@kernel(fastmath=_FAST, **NO_ALLOCATION)
def _gram_schmidt(e: Array, Q: Array, R: Array) -> None:
    """It is repeated on a column for as long as that shrinks enough to lose digits."""
    m, k = e.shape
    for i in range(m):
        for j in range(k):
            Q[j, i] = e[i, j]
    for j in range(k):
        for _ in range(4):
            removed = 0.0
            for p in range(j):
                along = 0.0
                for i in range(m):
                    along += Q[p, i] * Q[j, i]
                for i in range(m):
                    Q[j, i] -= along * Q[p, i]
                R[p, j] += along
                removed += along * along
            square = 0.0
            for i in range(m):
                square += Q[j, i] * Q[j, i]
            if removed <= 1e4 * square:
                break
        R[j, j] = np.sqrt(square)
        scale = 1 / R[j, j] if square > 0 else 0.0
        for i in range(m):
            Q[j, i] *= scale
            e[i, j] = Q[j, i]


def invert(R: Array) -> Array:
    """It is NaN if R is singular."""
    _, _, inverse, is_singular = dgesv(R, np.eye(len(R)))
    return np.ascontiguousarray(np.nan * R if is_singular else inverse)
