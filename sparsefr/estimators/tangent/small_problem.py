"""The shadowing coefficients: minimise sum |a_k|^2 subject to a_(k+1) = R_k a_k + b_k.

Running the recurrence blows up forwards in the unstable columns and backwards in the stable ones,
and the Schur complement squares the condition number. This is a block QR, which does neither.

The sweep forwards keeps every solution of the constraints so far as a_k = centre + L z, with
|z|^2 their cost above the least. The next constraint gives a_(k+1) = m + S z, with S = R L and
m = R centre + b, and adds |m + S z|^2 to the cost. The QR of [I; S], with triangle T, turns the sum
back into |z'|^2 for z' = T z + c. The best z' is 0 at the end, and the sweep backwards recovers z.
All of R, L, S and T are upper triangular, and |L| and |T^-1| never exceed 1.
"""

import numpy as np

from sparsefr.arrays import Array
from sparsefr.compiling import kernel

_FAST = {"reassoc", "contract"}


def shadowing_coefficients(
    R: Array, b: Array, past: Array | None = None, stop: int | None = None
) -> tuple[Array, Array]:
    """a at interfaces 0 to `stop`, from R of shape (A, k, k) and b of shape (A, k, J).

    The sweep forwards is a filter. `past` is its [L centre] after the segments before these, and
    the second result is the same at `stop`.
    """
    count, k, columns = b.shape
    stop = count if stop is None else stop
    known = np.eye(k, k + columns) if past is None else past.copy()
    a = np.zeros((count + 1, k, columns))
    if k:
        R, b = np.ascontiguousarray(R), np.ascontiguousarray(b)
        _solve(R, b, a, known, stop, np.empty((count, k * (k + 1) // 2, 2)), np.empty(b.shape))
    return a[: stop + 1], known


@kernel(fastmath=_FAST)
def _solve(R: Array, b: Array, a: Array, known: Array, stop: int, factors: Array, c: Array) -> None:
    """`factors` takes the triangles of T and L side by side, which is all the memory it needs."""
    count, k, columns = b.shape
    work, L, T, next_L = np.empty((k, k + columns)), np.eye(k), np.zeros((k, k)), np.zeros((k, k))
    S, m, shift = np.empty((k, k)), np.empty((k, columns)), np.empty((k, columns))
    for i in range(k):
        for j in range(k):
            L[i, j] = known[i, j]
        for j in range(columns):
            a[0, i, j] = known[i, k + j]
    for n in range(count):
        np.dot(R[n], L, S)
        np.dot(R[n], a[n], m)
        for i in range(k):
            for j in range(k):
                work[i, j] = S[i, j]
            for j in range(columns):
                m[i, j] += b[n, i, j]
                work[i, k + j] = m[i, j]
        _triangularize(work, T, c[n])
        _divide(S, T, next_L)
        np.dot(next_L, c[n], shift)
        place = 0
        for i in range(k):
            for j in range(columns):
                a[n + 1, i, j] = m[i, j] - shift[i, j]
            for p in range(i, k):
                factors[n, place, 0], factors[n, place, 1] = T[i, p], L[i, p]
                place += 1
        L, next_L = next_L, L
        if n + 1 == stop:
            for i in range(k):
                for j in range(k + columns):
                    known[i, j] = L[i, j] if j < k else a[stop, i, j - k]

    z = np.zeros((columns, k))
    for n in range(count - 1, -1, -1):
        for j in range(columns):
            diagonal = factors.shape[1]
            for i in range(k - 1, -1, -1):
                diagonal -= k - i
                rest, change = z[j, i] - c[n, i, j], 0.0
                for p in range(1, k - i):
                    rest -= factors[n, diagonal + p, 0] * z[j, i + p]
                    change += factors[n, diagonal + p, 1] * z[j, i + p]
                z[j, i] = rest / factors[n, diagonal, 0]
                a[n, i, j] += change + factors[n, diagonal, 1] * z[j, i]


@kernel(inline="always")
def _span(start: int, stop: int) -> range:
    """Unsigned, which spares each access a test for a negative index."""
    return range(np.uint64(start), np.uint64(stop))


@kernel(fastmath=_FAST)
def _triangularize(work: Array, T: Array, c: Array) -> None:
    """Householder QR of [I 0; S m], with work = [S m], giving the top rows [T c]."""
    k, width = work.shape
    along = np.empty(width)
    for j in range(k):
        along[:] = 0.0
        for i in range(j + 1):
            entry = work[i, j]
            for p in _span(j, width):
                along[p] += entry * work[i, p]
        length = np.sqrt(1.0 + along[j])
        for i in range(j + 1):
            entry = work[i, j] / (length * (1.0 + length))
            for p in _span(j + 1, width):
                work[i, p] -= entry * along[p]
        T[j, j] = length
        for p in range(j + 1, k):
            T[j, p] = along[p] / length
        for p in range(k, width):
            c[j, p - k] = along[p] / length


@kernel(fastmath=_FAST)
def _divide(S: Array, T: Array, L: Array) -> None:
    """L = S T^-1, using S up."""
    k = len(S)
    for j in range(k):
        for i in range(j + 1):
            entry = S[i, j] / T[j, j]
            L[i, j] = entry if abs(entry) > 1e-150 else 0.0  # stable columns would go subnormal
            for p in _span(j + 1, k):
                S[i, p] -= entry * T[j, p]
