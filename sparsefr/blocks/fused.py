"""A whole interface in two passes over the blocks and one reduction, where e is well conditioned.

The first pass takes e^T e, e^T v and e^T r. A Cholesky factor of the first is R, and with it the
other two give b and the trace. The second pass then updates all the blocks together.
"""

import numpy as np

from sparsefr.arrays import Array
from sparsefr.compiled.kernels import kernel
from sparsefr.parallel.group import Group
from sparsefr.parallel.tiles import TILE, add_inner, set_product

# Q loses orthogonality by eps |R^-1|^2, for columns of unit length. This keeps it below 2e-12.
_LARGEST_INVERSE = 100.0


def renormalize(
    group: Group, e: Array, v: Array, r: Array, a: Array, R: Array, b: Array, trace: Array
) -> bool:
    """Collective. Fills in R, b and the trace as `Interface` describes.

    Returns False, and leaves the blocks as they were, if e needs TSQR.
    """
    if group.size == 1:
        return _on_one_rank(e, v, r, a, R, b, trace)
    return _finish(group.sum(_products(e, v, r)), e, v, r, a, R, b, trace)


@kernel
def _on_one_rank(e: Array, v: Array, r: Array, a: Array, R: Array, b: Array, trace: Array) -> bool:
    return _finish(_products(e, v, r), e, v, r, a, R, b, trace)


@kernel
def _finish(
    products: Array, e: Array, v: Array, r: Array, a: Array, R: Array, b: Array, trace: Array
) -> bool:
    (k, columns), u = b.shape, r.shape[2]
    if not _cholesky(products, R):
        return False
    inverse, size = _invert(R), 0.0
    for i in range(k):
        for j in range(i, k):
            size += inverse[i, j] ** 2 * products[i, i]
    if not size < _LARGEST_INVERSE**2 + 4 * k:
        return False
    by_Q = np.zeros(products.shape)  # Q^T [e v r]
    add_inner(inverse, products, by_Q, False)
    change, removed = np.empty(b.shape), np.empty((len(r), u, u))
    leading = inverse[:u, :u].copy()
    for i in range(k):
        for c in range(columns):
            b[i, c] = by_Q[i, k + c]
            change[i, c] = a[i, c] - b[i, c]
    for block in range(len(r)):
        for i in range(u):
            for c in range(u):
                removed[block, i, c] = -by_Q[i, k + columns + block * u + c]
        set_product(removed[block], False, removed[block], leading, True)
        trace[block] = 0.0
        for i in range(u):
            trace[block] -= removed[block, i, i]
    _update(e, v, r, inverse, leading, change, removed)
    return True


@kernel(fastmath={"contract"})
def _cholesky(products: Array, R: Array) -> bool:
    k = len(R)
    for i in range(k):
        for j in range(k):
            R[i, j] = products[i, j] if j >= i else 0.0
    for i in range(k):
        if not 1e-280 < R[i, i] < 1e280:
            return False
        scale, row = 1 / np.sqrt(R[i, i]), R[i]
        for j in range(i, k):
            row[j] *= scale
        for p in range(i + 1, k):
            below, entry = R[p], row[p]
            for j in range(np.uint64(p), np.uint64(k)):
                below[j] -= entry * row[j]
    return True


@kernel(fastmath={"contract"})
def _invert(R: Array) -> Array:
    """Of an upper triangle."""
    k = len(R)
    inverse = np.zeros((k, k))
    for i in range(k - 1, -1, -1):
        inverse[i, i] = 1.0
        for p in range(i + 1, k):
            entry = R[i, p]
            for c in range(k):
                inverse[i, c] -= entry * inverse[p, c]
        scale = 1 / R[i, i]
        for c in range(k):
            inverse[i, c] *= scale
    return inverse


@kernel
def _products(e: Array, v: Array, r: Array) -> Array:
    """e^T [e v r], of which the part below the diagonal is not to be read."""
    k, columns, u = e.shape[1], v.shape[1], r.shape[2]
    of_e, of_v, of_r = np.zeros((k, k)), np.zeros((columns, k)), np.zeros((len(r), k, u))
    for start in range(0, len(e), TILE):
        tile = e[start : start + TILE]
        add_inner(tile, tile, of_e, True)
        add_inner(v[start : start + TILE], tile, of_v, False)
        for block in range(len(r)):
            add_inner(tile, r[block][start : start + TILE], of_r[block], False)
    products = np.empty((k, k + columns + len(r) * u))
    for i in range(k):
        for c in range(k + columns):
            products[i, c] = of_e[i, c] if c < k else of_v[c - k, i]
        for c in range(len(r) * u):
            products[i, k + columns + c] = of_r[c // u, i, c % u]
    return products


@kernel
def _update(
    e: Array, v: Array, r: Array, inverse: Array, leading: Array, change: Array, removed: Array
) -> None:
    for start in range(0, len(e), TILE):
        Q = e[start : start + TILE]
        set_product(Q, False, Q, inverse, True)
        set_product(v[start : start + TILE], True, Q, change, False)
        for block in range(len(r)):
            tile = r[block][start : start + TILE]
            set_product(tile, False, tile, leading, True)
            set_product(tile, True, Q, removed[block], False)
