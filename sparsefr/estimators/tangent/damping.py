"""Shadowing where the system is not hyperbolic.

There the exact shadowing direction has spikes and long excursions with no finite mean, and a longer
orbit makes the estimate worse. Letting v jump a little at each interface removes them:

    minimise sum |a_k|^2 + |a_(k+1) - R_k a_k - b_k|^2 / slack^2.

The price is a bias that no error bar shows, so such a result is never `reliable`.
"""

import numpy as np
from scipy.linalg import solve_triangular

from sparsefr.arrays import Array

# The slack over the leading exponent's growth in a segment. Directions that grow or decay much
# more slowly than this share of it are damped, and the others hardly change.
SLACK = 0.5


def damped_coefficients(
    R: Array, b: Array, slack: float, past: Array | None = None, stop: int | None = None
) -> tuple[Array, Array]:
    """Like `shadowing_coefficients`: a block QR forwards, then substitution backwards."""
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
