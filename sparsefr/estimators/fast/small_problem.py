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
from scipy.linalg import solve_triangular

from sparsefr.arrays import Array
from sparsefr.compiled.kernels import kernel
from sparsefr.compiled.lanes import NO_ALLOCATION, load_number, store_number

_FAST = {"reassoc", "contract"}
# The slack over the leading exponent's growth in a segment. Directions that grow or decay much
# more slowly than this share of it are damped, and the others hardly change.
SLACK = 0.5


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
    a, c = np.zeros((count + 1, k, columns)), np.empty(b.shape)
    if k:
        R, b = np.ascontiguousarray(R), np.ascontiguousarray(b)
        factors, scratch = np.empty((count, k * (k + 1) // 2, 2)), np.zeros((2, k, k + columns))
        a[0] = known[:, k:]
        tables = (R, b, a[1:], factors, c)
        _forwards(*(table[:stop] for table in tables), known, *scratch)
        _forwards(*(table[stop:] for table in tables), known.copy(), *scratch)
        _backwards(factors, c, a, np.zeros((columns, k)))
    return a[: stop + 1], known


@kernel(fastmath=_FAST, **NO_ALLOCATION)
def _forwards(
    R: Array,
    b: Array,
    centres: Array,
    factors: Array,
    c: Array,
    known: Array,
    work: Array,
    top: Array,
) -> None:
    """`known` is [L centre], `work` is [S m], and `top` is [T c].

    `factors` takes the triangles of T and L side by side, which is all the memory it needs.
    """
    k, width = known.shape
    for n in range(len(R)):
        place = 0
        for i in range(k):  # row i of the product needs only the rows from i on
            for p in range(k - i):
                factors[n, place + p, 1] = known[i, i + p]
            place += k - i
            for j in range(i, width):
                known[i, j] *= R[n, i, i]
            for p in range(i + 1, k):
                _add_row(known, i, R[n, i, p], known, p, p)
            for j in range(k, width):
                known[i, j] += b[n, i, j - k]
            for j in range(i, width):
                work[i, j] = known[i, j]
        _triangularize(work, top)
        _divide(known, top)
        place = 0
        for i in range(k):
            for j in range(k, width):
                centres[n, i, j - k], c[n, i, j - k] = known[i, j], top[i, j]
            for p in range(k - i):
                factors[n, place + p, 0] = top[i, i + p]
            place += k - i


@kernel(fastmath=_FAST, **NO_ALLOCATION)
def _backwards(factors: Array, c: Array, a: Array, z: Array) -> None:
    count, k, columns = c.shape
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


@kernel(fastmath=_FAST, no_cpython_wrapper=True, **NO_ALLOCATION)
def _add_row(target: Array, i: int, weight: float, source: Array, p: int, start: int) -> None:
    """target[i, start:] += weight source[p, start:]"""
    width = target.shape[1]
    for j in range(start, width):
        change = weight * load_number(source, p * width + j)
        store_number(target, i * width + j, load_number(target, i * width + j) + change)


@kernel(fastmath=_FAST, no_cpython_wrapper=True, **NO_ALLOCATION)
def _triangularize(work: Array, top: Array) -> None:
    """Householder QR of [I 0; S m], with work = [S m], giving the top rows [T c]."""
    k, width = work.shape
    for j in range(k):
        for p in range(j, width):
            top[j, p] = 0.0
        for i in range(j + 1):
            _add_row(top, j, work[i, j], work, i, j)
        length = np.sqrt(1.0 + top[j, j])
        for i in range(j + 1):
            _add_row(work, i, -work[i, j] / (length * (1.0 + length)), top, j, j + 1)
        top[j, j] = length
        for p in range(j + 1, width):
            top[j, p] /= length


@kernel(fastmath=_FAST, no_cpython_wrapper=True, **NO_ALLOCATION)
def _divide(known: Array, top: Array) -> None:
    """From [S m] to [L centre], where L = S T^-1 and centre = m - L c."""
    for j in range(len(known)):
        for i in range(j + 1):
            entry = known[i, j] / top[j, j]
            known[i, j] = entry if abs(entry) > 1e-150 else 0.0  # stable columns would go subnormal
            _add_row(known, i, -entry, top, j, j + 1)


def damped_coefficients(
    R: Array, b: Array, slack: float, past: Array | None = None, stop: int | None = None
) -> tuple[Array, Array]:
    """Like `shadowing_coefficients`, for a system that is not hyperbolic.

    There the exact shadowing direction has spikes and long excursions with no finite mean, and a
    longer orbit makes the estimate worse. Letting v jump a little at each interface removes them:

        minimise sum |a_k|^2 + |a_(k+1) - R_k a_k - b_k|^2 / slack^2.

    The price is a bias that no error bar shows, so such a result is never `reliable`.
    """
    count, k, columns = b.shape
    identity, zero = np.eye(k), np.zeros((k, k))
    rows = np.empty((count, k, 2 * k + columns))
    stop = count if stop is None else stop
    # [T c], for the cost |T a_k - c|^2 of the segments so far.
    known = at_stop = np.eye(k, k + columns) if past is None else past
    for n in range(count):
        jump = np.hstack([-R[n], identity, b[n]]) / slack
        before = np.hstack([known[:, :k], zero, known[:, k:]])
        length = np.hstack([zero, identity, np.zeros((k, columns))])
        factor = np.asarray(np.linalg.qr(np.vstack([jump, before, length]), mode="r"))
        rows[n], known = factor[:k], factor[k : 2 * k, k:]
        if n + 1 == stop:
            at_stop = known.copy()

    a = np.empty((count + 1, k, columns))
    a[count] = solve_triangular(known[:, :k], known[:, k:])
    for n in reversed(range(count)):
        T, coupling, c = np.split(rows[n], [k, 2 * k], axis=1)
        a[n] = solve_triangular(T, c - coupling @ a[n + 1], check_finite=False)
    return a[: stop + 1], at_stop
