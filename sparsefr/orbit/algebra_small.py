"""`BlockAlgebra` compiled, for serial blocks so small that calling NumPy would dominate."""

import numpy as np

from sparsefr.arrays import Array
from sparsefr.compiling import kernel

LARGEST_BLOCK = 16384
_FAST = {"reassoc", "contract"}


@kernel(fastmath=_FAST)
def orthonormalize(e: Array) -> Array:
    """Gram-Schmidt, repeated on a column for as long as it shrinks enough to lose digits."""
    m, k = e.shape
    Q = np.empty((k, m))
    R = np.zeros((k, k))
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
    return R


@kernel(fastmath=_FAST)
def set_coefficients(Q: Array, v: Array, a: Array) -> Array:
    m, k = Q.shape
    b = np.empty((k, v.shape[1]))
    along = np.empty(k)
    for j in range(v.shape[1]):
        along[:] = 0.0
        for i in range(m):
            value = v[i, j]
            for c in range(k):
                along[c] += Q[i, c] * value
        for c in range(k):
            b[c, j] = along[c]
            along[c] = a[c, j] - along[c]
        for i in range(m):
            change = 0.0
            for c in range(k):
                change += Q[i, c] * along[c]
            v[i, j] += change
    return b


@kernel(fastmath=_FAST)
def invert(R: Array) -> Array:
    """The inverse of a matrix that is upper triangular but for its first column."""
    u = len(R)
    inverse = np.zeros((u, u))
    for i in range(u - 1, -1, -1):
        inverse[i, i] = 1.0
        for p in range(i + 1, u):
            entry = R[i, p]
            for c in range(u):
                inverse[i, c] -= entry * inverse[p, c]
        scale = 1 / R[i, i]
        for c in range(u):
            inverse[i, c] *= scale
    # The rest of the first column is a rank-one change (Sherman and Morrison).
    change = np.zeros(u)
    for p in range(1, u):
        if R[p, 0] != 0.0:
            for i in range(u):
                change[i] += inverse[i, p] * R[p, 0]
    for i in range(u - 1, -1, -1):
        if change[i] != 0.0:
            share = change[i] / (1 + change[0])
            for c in range(u):
                inverse[i, c] -= share * inverse[0, c]
    return inverse


@kernel(fastmath=_FAST)
def rescale(Q: Array, r: Array, R: Array) -> float:
    m, u = r.shape
    leading = np.empty((m, u))
    for i in range(m):
        for c in range(u):
            leading[i, c] = Q[i, c]
    scaled = np.dot(r, invert(R))
    along = np.dot(leading.T, scaled)
    removed = np.dot(leading, along)
    trace = 0.0
    for i in range(m):
        for c in range(u):
            r[i, c] = scaled[i, c] - removed[i, c]
    for c in range(u):
        trace += along[c, c]
    return trace


@kernel
def squared_lengths(v: Array) -> Array:
    squares = np.zeros(v.shape[1])
    for i in range(len(v)):
        for j in range(v.shape[1]):
            squares[j] += v[i, j] * v[i, j]
    return squares


def lengths(v: Array) -> Array:
    return np.sqrt(squared_lengths(v))
