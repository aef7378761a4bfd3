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


def relaxed_coefficients(R: Array, b: Array, slack: float) -> Array:
    """Like `shadowing_coefficients`: a block QR forwards, then substitution backwards."""
    count, k, columns = b.shape
    identity, zero = np.eye(k), np.zeros((k, k))
    rows = np.empty((count, k, 2 * k + columns))
    known = np.hstack([identity, np.zeros((k, columns))])  # [T c] for the cost |T a_k - c|^2
    for n in range(count):
        jump = np.hstack([-R[n], identity, b[n]]) / slack
        past = np.hstack([known[:, :k], zero, known[:, k:]])
        length = np.hstack([zero, identity, np.zeros((k, columns))])
        factor = np.asarray(np.linalg.qr(np.vstack([jump, past, length]), mode="r"))
        rows[n], known = factor[:k], factor[k : 2 * k, k:]

    a = np.empty((count + 1, k, columns))
    a[count] = solve_triangular(known[:, :k], known[:, k:])
    for n in reversed(range(count)):
        T, coupling, c = np.split(rows[n], [k, 2 * k], axis=1)
        a[n] = solve_triangular(T, c - coupling @ a[n + 1], check_finite=False)
    return a
